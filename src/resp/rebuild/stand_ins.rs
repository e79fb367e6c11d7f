//! The entries to `XADD` when a stream is rebuilt with commands.
//!
//! `XCLAIM` makes an entry pending only if it exists. So each pending entry that is gone gets a
//! stand-in, which is removed after the claims.

use std::collections::BTreeSet;

use crate::rdb::{Item, StreamFields, StreamId, StreamState};

pub(super) struct StandIns {
    /// The IDs that must exist and have not been passed yet.
    wanted: BTreeSet<StreamId>,
    has_entry: bool,
    /// Whether any come before the first entry. Trimming those, unlike deleting them, leaves the
    /// highest deleted ID alone.
    pub(super) trimmed: bool,
    /// The others.
    pub(super) deleted: Vec<StreamId>,
}

impl StandIns {
    /// Makes sure of the entries with these IDs.
    pub(super) fn new(wanted: impl IntoIterator<Item = StreamId>) -> Self {
        Self { wanted: wanted.into_iter().collect(), has_entry: false, trimmed: false, deleted: Vec::new() }
    }

    pub(super) fn pending_in(state: &StreamState) -> impl Iterator<Item = StreamId> {
        state.groups.iter().flat_map(|group| &group.pending).map(|pending| pending.id)
    }

    /// Takes the stream's next item, and calls `add` with each entry that is now due.
    pub(super) fn take<E>(
        &mut self,
        item: Item<'_>,
        mut add: impl FnMut(StreamId, StreamFields<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        let entry = if let Item::StreamEntry { id, fields } = item { Some((id, fields)) } else { None };
        while let Some(&gone) = self.wanted.first().filter(|wanted| entry.is_none_or(|(id, _)| **wanted < id))
        {
            self.wanted.pop_first();
            add(gone, StreamFields::pack(&mut Vec::new(), [("", "")]))?;
            if self.has_entry {
                self.deleted.push(gone);
            } else {
                self.trimmed = true;
            }
        }
        let Some((id, fields)) = entry else { return Ok(()) };
        self.wanted.remove(&id);
        self.has_entry = true;
        add(id, fields)
    }
}
