//! The steps that take a write back.

use std::ops::Range;

use triomphe::Arc;

use crate::dict::Hashed;
use crate::encoding::varint;
use crate::rdb::Metadata;
use crate::store::Store;
use crate::store::db::Contents;
use crate::store::edit::ValueMut;
use crate::store::record::{Header, Large};
use crate::store::types::StreamUndo;

/// Bytes that an [`UndoLog`] keeps.
type Kept = Range<usize>;

/// One step back. Each holds only what its change took away.
#[derive(Debug)]
pub(in crate::store) enum Undo {
    /// The database had counted this many changes.
    Changes(u64),
    /// The database held this.
    Contents(Box<Contents>),
    /// The database was swapped with this one.
    Swap(u32),
    /// The store had these libraries.
    Libraries(std::sync::Arc<[Metadata]>),
    /// The key was not stored.
    Absent,
    /// The key was stored like this.
    Record {
        value: Kept,
        large: Option<Arc<Large>>,
    },
    /// The key was in this database under this name. Holding its value instead would make the next change copy it.
    MovedFrom {
        db: u32,
        name: Kept,
    },
    Header(Header),
    /// The string was `len` long, with these bytes at `offset`.
    Bytes {
        offset: usize,
        bytes: Kept,
        len: usize,
    },
    /// The sequence lacked item `added`, and had the `removed` ones at `index`.
    Items {
        added: Option<usize>,
        index: usize,
        removed: Kept,
    },
    /// The table had this under `member`.
    Entry {
        member: Kept,
        value: Option<Kept>,
    },
    /// The last `len` bytes under `member` were `suffix`.
    EntrySuffix {
        member: Kept,
        len: usize,
        suffix: Kept,
    },
    Stream(Box<StreamUndo>),
}

#[derive(Debug)]
struct Step {
    db: u32,
    hash: u32,
    name: Kept,
    undo: Undo,
}

/// A point in an [`UndoLog`] to go back to.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Mark(usize);

#[derive(Debug, Default)]
pub(in crate::store) struct UndoLog {
    steps: Vec<Step>,
    bytes: Vec<u8>,
}

impl UndoLog {
    #[inline]
    pub(in crate::store) fn keep(&mut self, bytes: &[u8]) -> Kept {
        self.bytes.extend_from_slice(bytes);
        self.bytes.len() - bytes.len()..self.bytes.len()
    }

    #[inline]
    pub(in crate::store) fn keep_all<'i>(&mut self, items: impl Iterator<Item = &'i [u8]>) -> Kept {
        let start = self.bytes.len();
        for item in items {
            varint::put_bytes(&mut self.bytes, item);
        }
        start..self.bytes.len()
    }

    /// Adds a step that concerns no key.
    #[inline]
    pub(in crate::store) fn push(&mut self, db: u32, undo: Undo) {
        self.steps.push(Step { db, hash: 0, name: 0..0, undo });
    }

    #[inline]
    pub(in crate::store) fn push_for(&mut self, db: u32, key: Hashed<'_>, undo: Undo) {
        let repeated = self
            .steps
            .last()
            .map(|last| last.name.clone())
            .filter(|name| self.bytes[name.clone()] == *key.key);
        let name = repeated.unwrap_or_else(|| self.keep(key.key));
        self.steps.push(Step { db, hash: key.hash, name, undo });
    }

    #[inline]
    pub(super) fn mark(&self) -> Mark {
        Mark(self.steps.len())
    }

    #[inline]
    pub(super) fn has_changes_since(&self, mark: Mark) -> bool {
        self.steps[mark.0..].iter().any(|step| !matches!(step.undo, Undo::Changes(_)))
    }

    #[inline]
    pub(super) fn clear(&mut self) {
        self.steps.clear();
        self.bytes.clear();
        self.steps.shrink_to(1 << 10);
        self.bytes.shrink_to(1 << 16);
    }

    pub(super) fn roll_back(&mut self, store: &mut Store, mark: Mark) {
        for step in self.steps.drain(mark.0..).rev() {
            step.take_back(store, &self.bytes);
        }
    }
}

impl Step {
    fn take_back(self, store: &mut Store, kept: &[u8]) {
        let name = Hashed { hash: self.hash, key: &kept[self.name] };
        let db = store.db_mut(self.db);
        let place = db.table().find(name).map(|(place, _)| place);
        match (self.undo, place) {
            (Undo::Changes(changes), _) => db.changes = changes,
            (Undo::Contents(contents), _) => _ = db.replace_contents(*contents),
            (Undo::Swap(other), _) => store.swap_contents(self.db, other),
            (Undo::Libraries(metadata), _) => {
                store.metadata = metadata;
                store.library_changes -= 1;
            }
            (Undo::Record { value, large }, _) => _ = db.put_record(name, &[&kept[value]], large),
            (Undo::Absent, Some(place)) => db.discard(place),
            (Undo::MovedFrom { db: source, name }, Some(place)) => {
                let detached = db.detach(place);
                store.db_mut(source).attach(&kept[name], detached);
            }
            (undo, Some(place)) => take_back_edit(undo, ValueMut { db, place }, kept),
            (undo, None) => unreachable!("{undo:?} follows a write to its key"),
        }
    }
}

fn take_back_edit(undo: Undo, mut value: ValueMut<'_>, kept: &[u8]) {
    match undo {
        Undo::Header(header) => value.set_header(header),
        Undo::Bytes { offset, bytes, len } => value.write_bytes(offset, &kept[bytes], len),
        Undo::Items { added, mut index, removed } => {
            if let Some(added) = added {
                value.splice(added..added + 1, None);
            }
            let mut items = &kept[removed];
            while !items.is_empty() {
                value.restore_item(index, varint::take_bytes(&mut items));
                index += 1;
            }
            // A field's deadline may have come back with them.
            value.db.table_mut().note_due(value.place);
        }
        Undo::Entry { member, value: None } => value.set_entry(&kept[member], None),
        Undo::Entry { member, value: Some(old) } => value.set_entry(&kept[member], Some(&[&kept[old]])),
        Undo::EntrySuffix { member, len, suffix } => {
            value.set_entry_suffix(&kept[member], len, &kept[suffix])
        }
        Undo::Stream(undo) => undo.apply(value.stream()),
        other => unreachable!("{other:?} is no edit"),
    }
}
