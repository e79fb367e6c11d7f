//! Streams.

use std::fmt;
use std::ops::RangeBounds;
use std::sync::LazyLock;

use triomphe::Arc;

use super::sorted_set::ranks_within;
use crate::rdb::{StreamFields, StreamId, StreamState};
use crate::sequence::{self, Sequence};
use crate::store::Error;
use crate::store::editor::Editor;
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

    fn entries(self, ids: impl RangeBounds<StreamId>) -> StreamIter<'a> {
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

impl<'a> IntoIterator for &'a StreamMut<'_> {
    type Item = (StreamId, StreamFields<'a>);
    type IntoIter = StreamIter<'a>;

    fn into_iter(self) -> StreamIter<'a> {
        self.iter()
    }
}

/// Which entries a trim keeps.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Threshold {
    MaxLen(usize),
    MinId(StreamId),
}

impl fmt::Debug for Stream<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_map().entries(self.iter().map(|(id, fields)| (id.to_string(), fields))).finish()
    }
}

/// A handle on a stream. The database has the changes once it is dropped.
///
/// ```
/// let mut store = snapdict::Store::new();
/// let id = store.db_mut(0).stream_mut("events")?.append([("kind", "login"), ("user", "ada")])?;
/// let (_, fields) = store.db(0).stream("events")?.range(id..).next().expect("one entry");
/// assert_eq!(fields.get("user"), Some(&b"ada"[..]));
/// # Ok::<(), snapdict::Error>(())
/// ```
#[derive(Debug)]
pub struct StreamMut<'a>(Editor<'a>);

impl<'a> StreamMut<'a> {
    pub(in crate::store) fn new(editor: Editor<'a>) -> Self {
        Self(editor)
    }

    /// The stream as it is now.
    pub fn view(&self) -> Stream<'_> {
        Stream::new(self.0.stream())
    }

    /// See [`Stream::len`].
    pub fn len(&self) -> usize {
        self.view().len()
    }

    /// See [`Stream::is_empty`].
    pub fn is_empty(&self) -> bool {
        self.view().is_empty()
    }

    /// See [`Stream::state`].
    pub fn state(&self) -> &StreamState {
        self.view().state()
    }

    /// See [`Stream::get`].
    pub fn get(&self, id: StreamId) -> Option<StreamFields<'_>> {
        self.view().get(id)
    }

    /// See [`Stream::iter`].
    pub fn iter(&self) -> StreamIter<'_> {
        self.view().into_iter()
    }

    /// See [`Stream::range`].
    pub fn range(&self, ids: impl RangeBounds<StreamId>) -> StreamIter<'_> {
        self.view().entries(ids)
    }

    /// Adds an entry under an ID made from the store's clock, and returns that ID.
    ///
    /// # Errors
    /// [`Error::EmptyStreamEntry`], or [`Error::StreamIdTooSmall`] once the highest ID is used.
    #[doc(alias = "XADD")]
    pub fn append(
        &mut self,
        fields: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
    ) -> Result<StreamId, Error> {
        let by_clock = StreamId::new(self.0.now().as_millis().max(0) as u64, 0);
        let id = self.view().state.last_id.next().ok_or(Error::StreamIdTooSmall)?.max(by_clock);
        self.append_with_id(id, fields).map(|()| id)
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
        if id <= self.view().state.last_id {
            return Err(Error::StreamIdTooSmall);
        }
        let mut packed = Vec::new();
        if StreamFields::pack(&mut packed, fields).0.is_empty() {
            return Err(Error::EmptyStreamEntry);
        }
        let stream = self.0.change_stream();
        stream.entries.push(&[&id.to_bytes(), &packed]);
        let state = Arc::make_mut(&mut stream.state);
        state.last_id = id;
        state.entries_added = state.entries_added.saturating_add(1);
        Ok(())
    }

    /// Removes the entry with this ID, and returns whether there was one. It stays pending if it was.
    #[doc(alias = "XDEL")]
    pub fn remove(&mut self, id: StreamId) -> bool {
        let present = self.view().range(id..=id).len() > 0;
        if present {
            let index = self.view().range(..id).len();
            let stream = self.0.change_stream();
            stream.entries.remove(index..index + 1);
            let state = Arc::make_mut(&mut stream.state);
            state.max_deleted_id = state.max_deleted_id.max(id);
        }
        present
    }

    /// Removes the oldest entries until at most `max_len` are left, and returns how many went.
    #[doc(alias = "XTRIM", alias = "MAXLEN")]
    pub fn trim(&mut self, max_len: usize) -> usize {
        self.trim_at_most(Threshold::MaxLen(max_len), usize::MAX)
    }

    /// Removes the entries whose IDs are below `id`, and returns how many went.
    #[doc(alias = "MINID")]
    pub fn trim_before(&mut self, id: StreamId) -> usize {
        self.trim_at_most(Threshold::MinId(id), usize::MAX)
    }

    /// Removes up to `limit` of the entries that `threshold` does not keep.
    pub(crate) fn trim_at_most(&mut self, threshold: Threshold, limit: usize) -> usize {
        let excess = match threshold {
            Threshold::MaxLen(max_len) => self.len().saturating_sub(max_len),
            Threshold::MinId(id) => self.range(..id).len(),
        };
        let count = excess.min(limit);
        if count > 0 {
            self.0.change_stream().entries.remove(0..count);
        }
        count
    }
}
