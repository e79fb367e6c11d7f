//! Putting keys into a database's table and taking them out. All writes end here or in
//! [`edit`](crate::store::edit). These note how to undo themselves; their callers name the effect.

use triomphe::Arc;

use super::{Contents, Db};
use crate::dict::{Hashed, Place, Seed};
use crate::rdb::Key;
use crate::store::KeyRef;
use crate::store::collection::View;
use crate::store::journal::{Effect, Journal, Undo, UndoLog};
use crate::store::record::{self, Body, Flags, Header, KeyEntry, Keys, Large};
use crate::store::types::StreamEffect;

/// A key's value and attributes, apart from its name.
pub(in crate::store) struct Detached {
    record: Vec<u8>,
    large: Option<Arc<Large>>,
    /// What its nested table is hashed with.
    seed: Seed,
}

#[inline]
fn note_record(journal: &mut Journal, old: &KeyEntry<'_>) {
    let undo = Undo::Record { value: journal.undo.keep(old.value), large: old.attachment.cloned() };
    journal.undo.push_for(journal.db, old.name(), undo);
}

impl Db {
    #[inline]
    pub(in crate::store) fn table(&self) -> &Keys {
        &self.contents.keys
    }

    #[inline]
    pub(in crate::store) fn table_mut(&mut self) -> &mut Keys {
        Arc::make_mut(&mut self.contents.keys)
    }

    #[inline(always)]
    pub(in crate::store) fn find_live(&self, name: Hashed<'_>) -> Option<(Place, KeyRef<'_>)> {
        let (place, entry) = self.table().find(name)?;
        Some((place, KeyRef::stored(&entry, &self.seed).live(|| self.expiry_time())?))
    }

    /// The key at `place`, whether or not it has expired.
    #[inline(always)]
    pub(in crate::store) fn key_at(&self, place: Place) -> KeyRef<'_> {
        KeyRef::stored(&self.table().at(place), &self.seed)
    }

    #[inline(always)]
    pub(in crate::store) fn view_at(&self, place: Place) -> View<'_> {
        record::view(&self.table().at(place), &self.seed)
    }

    /// Tells the journal, if there is one, what a change does to `key`.
    #[inline(always)]
    pub(in crate::store) fn record(&mut self, key: &[u8], effect: Effect<'_>) {
        if let Some(journal) = &mut self.journal {
            journal.record(journal.db, key, effect);
        }
    }

    /// Whether effects go to a log, and so are worth working out.
    #[inline]
    pub(in crate::store) fn is_logged(&self) -> bool {
        self.journal.as_ref().is_some_and(|journal| journal.redo.as_ref().is_some_and(|redo| redo.is_kept))
    }

    /// Records that the key at `place` has been given a whole new value.
    pub(in crate::store) fn record_value(&mut self, place: Place) {
        if let Some(journal) = &mut self.journal {
            let found = KeyRef::stored(&self.contents.keys.at(place), &self.seed);
            journal.record(journal.db, found.name(), Effect::Value(&found));
        }
    }

    /// Notes both the effect and the undo of a step that the stream at `place` is about to take.
    pub(in crate::store) fn record_stream(&mut self, place: Place, effect: StreamEffect<'_>) {
        let Some(journal) = &mut self.journal else { return };
        let entry = self.contents.keys.at(place);
        if let Some(before) = KeyRef::stored(&entry, &self.seed).stream_data() {
            journal.record(journal.db, entry.key, Effect::Stream { effect, before });
            journal.undo.push_for(journal.db, entry.name(), Undo::Stream(Box::new(effect.inverse(before))));
        }
    }

    /// Like [`record`](Self::record), for the key at `place`.
    #[inline(always)]
    pub(in crate::store) fn record_at(&mut self, place: Place, effect: Effect<'_>) {
        if let Some(journal) = &mut self.journal {
            journal.record(journal.db, self.contents.keys.at(place).key, effect);
        }
    }

    #[inline(always)]
    pub(in crate::store) fn note_undo_at(
        &mut self,
        place: Place,
        undo: impl FnOnce(&mut UndoLog, KeyRef<'_>) -> Undo,
    ) {
        if let Some(journal) = &mut self.journal {
            let entry = self.contents.keys.at(place);
            let undo = undo(&mut journal.undo, KeyRef::stored(&entry, &self.seed));
            journal.undo.push_for(journal.db, entry.name(), undo);
        }
    }

    /// Stores a value under `name`, with the deadline and hints of `key`.
    #[inline(always)]
    pub(in crate::store) fn put(&mut self, name: Hashed<'_>, key: &Key<'_>, body: Body<'_>) -> Place {
        let header = Header::new(key, body.kind, body.field_expiry);
        self.put_record(name, &header.with(key, body.payload), body.large)
    }

    /// Stores the pieces of a record, of which the first is not empty.
    #[inline(always)]
    pub(in crate::store) fn put_record(
        &mut self,
        name: Hashed<'_>,
        record: &[&[u8]],
        large: Option<Arc<Large>>,
    ) -> Place {
        let journal = &mut self.journal;
        let (place, replaced) = Arc::make_mut(&mut self.contents.keys).insert(name, record, large, |old| {
            if let Some(journal) = journal {
                note_record(journal, &old);
            }
            Flags::of(old.value)
        });
        if let (Some(journal), None) = (journal, replaced) {
            journal.undo.push_for(journal.db, name, Undo::Absent);
        }
        self.count_flags(place, replaced, Flags::of(record[0]));
        place
    }

    /// Keeps the census and the table's times, once the key at `place` has new flags.
    #[inline(always)]
    pub(in crate::store) fn count_flags(&mut self, place: Place, old: Option<Flags>, new: Flags) {
        if old != Some(new) {
            if let Some(old) = old {
                self.contents.census.remove(old);
            }
            self.contents.census.add(new);
        }
        if new.depends_on_time() || old.is_some_and(Flags::depends_on_time) {
            self.table_mut().note_due(place);
        }
    }

    /// Removes the key at `place`, for a reason that a replay will have too.
    pub(in crate::store) fn discard(&mut self, place: Place) {
        if let Some(journal) = &mut self.journal {
            note_record(journal, &self.contents.keys.at(place));
        }
        self.forget(place);
    }

    /// Removes the key at `place` and records that, without counting a change.
    pub(in crate::store) fn evict(&mut self, place: Place) {
        self.record_at(place, Effect::Remove);
        self.discard(place);
    }

    /// Removes the key at `place` with no way back but the caller's.
    pub(in crate::store) fn forget(&mut self, place: Place) {
        self.contents.census.remove(Flags::of(self.table().at(place).value));
        self.table_mut().remove(place);
    }

    /// A copy of the key at `place`. A large value is shared.
    pub(in crate::store) fn detach(&self, place: Place) -> Detached {
        let entry = self.table().at(place);
        Detached { record: entry.value.to_vec(), large: entry.attachment.cloned(), seed: self.seed }
    }

    pub(in crate::store) fn attach(&mut self, name: &[u8], detached: Detached) -> Place {
        let Detached { record, mut large, seed } = detached;
        // Seeds differ only if a caller has swapped in a database of another store.
        if seed != self.seed
            && let Some(Large::Collection(collection)) = large.as_mut().map(Arc::make_mut)
        {
            collection.rehash(&self.seed);
        }
        self.put_record(self.seed.hash(name), &[&record], large)
    }

    /// Like [`attach`](Self::attach), for a key that was [forgotten](Self::forget) under `old_name` in
    /// database `old_db`, or in this one.
    pub(in crate::store) fn attach_moved(
        &mut self,
        name: &[u8],
        detached: Detached,
        old_db: Option<u32>,
        old_name: &[u8],
    ) {
        self.attach(name, detached);
        if let Some(journal) = &mut self.journal {
            let undo =
                Undo::MovedFrom { db: old_db.unwrap_or(journal.db), name: journal.undo.keep(old_name) };
            journal.undo.push_for(journal.db, self.seed.hash(name), undo);
        }
    }

    pub(in crate::store) fn replace_contents(&mut self, contents: Contents) -> Contents {
        std::mem::replace(&mut self.contents, contents)
    }

    /// Removes every key.
    pub(in crate::store) fn discard_all(&mut self) {
        self.changes += self.stored_len() as u64;
        let old = self.replace_contents(Contents::default());
        if let Some(journal) = &mut self.journal {
            journal.undo.push(journal.db, Undo::Contents(Box::new(old)));
        }
    }
}
