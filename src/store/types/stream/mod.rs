//! Streams, and the view that reads one.

mod claims;
mod effect;
mod entries;
mod groups;
mod handle;
#[cfg(test)]
mod tests;
mod undo;

use std::fmt;
use std::ops::RangeBounds;
use std::sync::LazyLock;

pub use claims::{Claim, Claimed};
pub(in crate::store) use effect::StreamEffect;
pub(crate) use entries::{CounterConflict, References, Threshold};
pub use handle::StreamMut;
pub(in crate::store) use undo::StreamUndo;

use super::sorted_set::ranks_within;
use crate::rdb::{Group, StreamFields, StreamId, StreamState};
use crate::sequence::{self, Sequence};
use crate::store::record::StreamData;

fn split_entry(item: &[u8]) -> (StreamId, StreamFields<'_>) {
    let (id, fields) = item.split_first_chunk().expect("an entry starts with its ID");
    (StreamId::from_bytes(*id), StreamFields(fields))
}

/// A view of a stream: its entries by ascending ID, and its groups and counters.
#[derive(Clone, Copy)]
pub struct Stream<'a> {
    entries: Sequence<'a>,
    state: &'a StreamState,
}

impl<'a> Stream<'a> {
    pub(in crate::store) fn new(data: Option<&'a StreamData>) -> Self {
        static BLANK: LazyLock<StreamState> = LazyLock::new(StreamState::default);
        Self {
            entries: data.map_or(Sequence::EMPTY, |data| Sequence::Rope(&data.entries)),
            state: data.map_or_else(|| &*BLANK, |data| &*data.state),
        }
    }

    /// How many entries it has.
    #[doc(alias = "XLEN")]
    pub fn len(self) -> usize {
        self.entries.len()
    }

    /// Whether it has none. Unlike other types, a stream can be empty and still exist.
    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// Its last ID, counters, groups, consumers, pending entries and idempotency records.
    #[doc(alias = "XINFO")]
    pub fn state(self) -> &'a StreamState {
        self.state
    }

    /// The entries.
    pub fn iter(
        self,
    ) -> impl DoubleEndedIterator<Item = (StreamId, StreamFields<'a>)> + ExactSizeIterator + Clone {
        self.range(..)
    }

    /// The entries with these IDs. Finding them takes logarithmic time.
    #[doc(alias = "XRANGE", alias = "XREVRANGE")]
    pub fn range<R: RangeBounds<StreamId>>(
        self,
        ids: R,
    ) -> impl DoubleEndedIterator<Item = (StreamId, StreamFields<'a>)> + ExactSizeIterator + Clone + use<'a, R>
    {
        self.entries(ids)
    }

    /// The fields of the entry with this ID.
    pub fn get(self, id: StreamId) -> Option<StreamFields<'a>> {
        self.entries(id..=id).next().map(|(_, fields)| fields)
    }

    /// The consumer group of this name, with its consumers and pending entries.
    #[doc(alias = "XPENDING")]
    pub fn group(self, name: impl AsRef<[u8]>) -> Option<&'a Group> {
        self.state.groups.iter().find(|group| group.name == name.as_ref())
    }

    /// The ID of the first entry, or `0-0` if there is none.
    pub(crate) fn first_id(self) -> StreamId {
        self.entries.get(0).map_or(StreamId::MIN, |item| split_entry(item).0)
    }

    /// How many entries a group has yet to read, unless deletions hide that.
    pub(crate) fn lag(self, group: &Group) -> Option<i64> {
        let read = match group.entries_read {
            _ if self.state.entries_added == 0 => 0,
            Some(read) if !self.has_holes_from(group.last_delivered) => read,
            _ => self.entries_added_through(group.last_delivered)?,
        };
        Some(self.state.entries_added.wrapping_sub(read) as i64)
    }

    /// Whether an entry may have been deleted at or after `id`. A trim does not count.
    fn has_holes_from(self, id: StreamId) -> bool {
        let deleted = self.state.max_deleted_id;
        !self.is_empty() && deleted != StreamId::MIN && deleted >= id
    }

    fn entries_added_through(self, id: StreamId) -> Option<u64> {
        self.state.entries_added_through(id, self.first_id(), self.len() as u64)
    }

    /// How many entries come before `id`.
    fn index_of(self, id: StreamId) -> usize {
        self.entries.partition_point(|item| split_entry(item).0 < id)
    }

    pub(crate) fn entries(self, ids: impl RangeBounds<StreamId>) -> StreamIter<'a> {
        let indexes = ranks_within(self.entries, (ids.start_bound(), ids.end_bound()), |item, bound| {
            Some(split_entry(item).0.cmp(bound))
        });
        StreamIter(self.entries.range(indexes))
    }
}

/// Entries of a [`Stream`], by ascending ID.
#[derive(Clone)]
pub struct StreamIter<'a>(sequence::Iter<'a>);

impl<'a> Iterator for StreamIter<'a> {
    type Item = (StreamId, StreamFields<'a>);

    fn next(&mut self) -> Option<Self::Item> {
        self.0.next().map(split_entry)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.0.size_hint()
    }
}

impl DoubleEndedIterator for StreamIter<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.0.next_back().map(split_entry)
    }
}

impl ExactSizeIterator for StreamIter<'_> {}

impl fmt::Debug for StreamIter<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_list().entries(self.clone()).finish()
    }
}

impl<'a> IntoIterator for Stream<'a> {
    type Item = (StreamId, StreamFields<'a>);
    type IntoIter = StreamIter<'a>;

    fn into_iter(self) -> StreamIter<'a> {
        self.entries(..)
    }
}

impl<'a> IntoIterator for &Stream<'a> {
    type Item = (StreamId, StreamFields<'a>);
    type IntoIter = StreamIter<'a>;

    fn into_iter(self) -> StreamIter<'a> {
        self.entries(..)
    }
}

impl fmt::Debug for Stream<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_map().entries(self.iter().map(|(id, fields)| (id.to_string(), fields))).finish()
    }
}
