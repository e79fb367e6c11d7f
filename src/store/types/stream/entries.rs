//! Adding and removing entries.

use super::StreamMut;
use super::effect::{Counters, StreamEffect, pending_index};
use crate::rdb::{StreamFields, StreamId};
use crate::store::Error;

/// Which entries a trim keeps.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Threshold {
    MaxLen(usize),
    MinId(StreamId),
}

/// What a removal does about the groups that still refer to an entry. Only Redis 8.2 and later have a choice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum References {
    /// Their pending records stay.
    #[default]
    Keep,
    /// Their pending records go too.
    Remove,
    /// The entry stays until every group has read and acknowledged it.
    Respect,
}

/// Why counters cannot be set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CounterConflict {
    BelowDeletedId,
    BelowLastEntry,
    FewerThanLength,
}

impl StreamMut<'_> {
    /// Adds an entry under an ID made from the store's clock, and returns that ID.
    ///
    /// # Errors
    /// [`Error::EmptyStreamEntry`], or [`Error::StreamIdTooSmall`] once the highest ID is used.
    #[doc(alias = "XADD")]
    pub fn append(
        &mut self,
        fields: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
    ) -> Result<StreamId, Error> {
        let by_clock = StreamId::new(self.now().as_millis().max(0) as u64, 0);
        let id = self.state().last_id.next().ok_or(Error::StreamIdTooSmall)?.max(by_clock);
        self.append_with_id(id, fields)?;
        Ok(id)
    }

    /// The lowest ID that an entry can get in this millisecond.
    pub(crate) fn next_id_in(&self, millis: u64) -> Result<StreamId, Error> {
        let next = self.state().last_id.next().filter(|next| next.millis <= millis);
        Ok(next.ok_or(Error::StreamIdTooSmall)?.max(StreamId::new(millis, 0)))
    }

    /// Adds an entry under `id`.
    ///
    /// # Errors
    /// [`Error::EmptyStreamEntry`], or [`Error::StreamIdTooSmall`] unless `id` is above the last.
    pub fn append_with_id(
        &mut self,
        id: StreamId,
        fields: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
    ) -> Result<(), Error> {
        if id <= self.state().last_id {
            return Err(Error::StreamIdTooSmall);
        }
        let mut buffer = Vec::new();
        let fields = StreamFields::pack(&mut buffer, fields);
        if fields.0.is_empty() {
            return Err(Error::EmptyStreamEntry);
        }
        self.apply(StreamEffect::Append { id, fields });
        Ok(())
    }

    /// Removes the entry with this ID, and returns whether there was one. It stays pending if it was.
    #[doc(alias = "XDEL")]
    pub fn remove(&mut self, id: StreamId) -> bool {
        let present = self.get(id).is_some();
        if present {
            self.apply(StreamEffect::RemoveEntry(id));
        }
        present
    }

    /// The same with a choice about the groups.
    pub(crate) fn remove_with(&mut self, id: StreamId, references: References) -> bool {
        match references {
            References::Respect if self.is_referenced(id) => return false,
            References::Remove => self.remove_references(id),
            References::Keep | References::Respect => {}
        }
        self.remove(id)
    }

    /// Whether some group has yet to read or to acknowledge this ID.
    fn is_referenced(&self, id: StreamId) -> bool {
        self.state().groups.iter().any(|group| group.last_delivered < id || pending_index(group, id).is_ok())
    }

    fn remove_references(&mut self, id: StreamId) {
        for group in 0..self.state().groups.len() {
            self.remove_pending(group, id);
        }
    }

    /// Removes the oldest entries until at most `max_len` are left, and returns how many went.
    #[doc(alias = "XTRIM", alias = "MAXLEN")]
    pub fn trim(&mut self, max_len: usize) -> usize {
        self.trim_with(Threshold::MaxLen(max_len), usize::MAX, References::Keep)
    }

    /// Removes the entries whose IDs are below `id`, and returns how many went.
    #[doc(alias = "MINID")]
    pub fn trim_before(&mut self, id: StreamId) -> usize {
        self.trim_with(Threshold::MinId(id), usize::MAX, References::Keep)
    }

    /// Removes up to `limit` of the entries that `threshold` does not keep, and returns how many went.
    pub(crate) fn trim_with(&mut self, threshold: Threshold, limit: usize, references: References) -> usize {
        if references == References::Respect {
            let mut ids = self.unreferenced_excess(threshold);
            ids.truncate(limit);
            self.trim_scattered(&ids);
            return ids.len();
        }
        let count = self.excess(threshold).min(limit);
        if references == References::Remove {
            let ids: Vec<_> = self.iter().take(count).map(|(id, _)| id).collect();
            for id in ids {
                self.remove_references(id);
            }
        }
        if count > 0 {
            self.apply(StreamEffect::Trim(count));
        }
        count
    }

    fn excess(&self, threshold: Threshold) -> usize {
        match threshold {
            Threshold::MaxLen(max_len) => self.len().saturating_sub(max_len),
            Threshold::MinId(id) => self.view().index_of(id),
        }
    }

    /// The entries that a trim takes if it passes over those that a group refers to.
    fn unreferenced_excess(&self, threshold: Threshold) -> Vec<StreamId> {
        let read_by_all = self.state().groups.iter().map(|group| group.last_delivered).min();
        let candidates = self.range(..=read_by_all.unwrap_or(StreamId::MAX)).map(|(id, _)| id);
        let is_free = |id: &StreamId| !self.is_referenced(*id);
        match threshold {
            Threshold::MaxLen(_) => candidates.filter(is_free).take(self.excess(threshold)).collect(),
            Threshold::MinId(_) => candidates.take(self.excess(threshold)).filter(is_free).collect(),
        }
    }

    /// How many entries a server surely takes in such a trim to `max_len`, if it may or may not take more.
    ///
    /// Having passed over some entries, it makes up for them only to the end of one of its nodes.
    pub(crate) fn certain_part_of_trim(&self, max_len: usize) -> Option<usize> {
        /// A server's default limits for a node, and generous room for an entry's framing.
        const NODE_ENTRIES: u64 = 100;
        const NODE_BYTES: u64 = 4096;
        const FRAMING: u64 = 16;
        let excess = self.excess(Threshold::MaxLen(max_len));
        let ids = self.unreferenced_excess(Threshold::MaxLen(max_len));
        let certain = ids.partition_point(|id| self.view().index_of(*id) <= excess);
        let added = self.state().entries_added;
        let is_one_node = added <= NODE_ENTRIES
            && self.iter().all(|(_, fields)| added * (fields.0.len() as u64 + FRAMING) < NODE_BYTES);
        (certain < ids.len() && !is_one_node).then_some(certain)
    }

    /// Unlike a deletion, a trim leaves the highest deleted ID alone.
    fn trim_scattered(&mut self, ids: &[StreamId]) {
        let at_front = self.iter().zip(ids).take_while(|((stored, _), id)| stored == *id).count();
        if at_front > 0 {
            self.apply(StreamEffect::Trim(at_front));
        }
        let counters = Counters::of(self.state());
        for id in &ids[at_front..] {
            self.apply(StreamEffect::RemoveEntry(*id));
        }
        if counters != Counters::of(self.state()) {
            self.apply(StreamEffect::SetCounters(counters));
        }
    }

    /// Sets the ID that new entries must exceed. A missing stream is created, empty.
    ///
    /// # Errors
    /// [`Error::StreamIdTooSmall`] if `id` is below an entry that the stream has, or has had removed.
    #[doc(alias = "XSETID")]
    pub fn set_last_id(&mut self, id: StreamId) -> Result<(), Error> {
        self.set_counters(id, None, None).map_err(|_| Error::StreamIdTooSmall)
    }

    /// Lowers the largest deleted ID, so that `last_id` can become the last unless an entry is in the way.
    pub(crate) fn forget_deletions_after(&mut self, last_id: StreamId) {
        let old = Counters::of(self.state());
        if last_id < old.max_deleted_id && self.iter().next_back().is_none_or(|(id, _)| id <= last_id) {
            self.apply(StreamEffect::SetCounters(Counters { max_deleted_id: last_id, ..old }));
        }
    }

    /// Sets the last ID, and the other counters as far as they are given.
    pub(crate) fn set_counters(
        &mut self,
        last_id: StreamId,
        entries_added: Option<u64>,
        max_deleted_id: Option<StreamId>,
    ) -> Result<(), CounterConflict> {
        let old = Counters::of(self.state());
        let new = Counters {
            last_id,
            max_deleted_id: max_deleted_id.unwrap_or(old.max_deleted_id),
            entries_added: entries_added.unwrap_or(old.entries_added),
        };
        if last_id < old.max_deleted_id.max(new.max_deleted_id) {
            return Err(CounterConflict::BelowDeletedId);
        }
        if self.iter().next_back().is_some_and(|(id, _)| last_id < id) {
            return Err(CounterConflict::BelowLastEntry);
        }
        if new.entries_added < self.len() as u64 {
            return Err(CounterConflict::FewerThanLength);
        }
        if self.is_empty() && self.state().groups.is_empty() {
            self.apply(StreamEffect::Create);
        }
        if new != old {
            self.apply(StreamEffect::SetCounters(new));
        }
        Ok(())
    }
}
