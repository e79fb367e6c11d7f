//! The handle on a stream, and the one way by which it changes it.

use std::ops::RangeBounds;

use super::effect::StreamEffect;
use super::{Stream, StreamIter};
use crate::rdb::{Group, StreamFields, StreamId, StreamState};
use crate::store::edit::Editor;
use crate::time::Timestamp;

/// A handle on a stream.
///
/// ```
/// let mut store = snapdict::Store::new();
/// let id = store.db_mut(0).stream_mut("events")?.append([("kind", "login"), ("user", "ada")])?;
/// let (_, fields) = store.db(0).stream("events")?.range(id..).next().expect("one entry");
/// assert_eq!(fields.get("user"), Some(&b"ada"[..]));
/// # Ok::<(), snapdict::Error>(())
/// ```
// The field is private to this file, so that no operation can go around `apply`.
#[derive(Debug)]
pub struct StreamMut<'a>(Editor<'a>);

impl<'a> StreamMut<'a> {
    pub(in crate::store) fn new(editor: Editor<'a>) -> Self {
        Self(editor)
    }

    /// Every change to a stream goes through here.
    pub(super) fn apply(&mut self, effect: StreamEffect<'_>) {
        #[cfg(test)]
        super::tests::observe(&effect, self.0.stream().unwrap_or(&Default::default()));
        self.0.change_stream(effect);
    }

    pub(super) fn now(&self) -> Timestamp {
        self.0.now()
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

    /// See [`Stream::group`].
    pub fn group(&self, name: impl AsRef<[u8]>) -> Option<&Group> {
        self.view().group(name)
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
}

impl<'a> IntoIterator for &'a StreamMut<'_> {
    type Item = (StreamId, StreamFields<'a>);
    type IntoIter = StreamIter<'a>;

    fn into_iter(self) -> StreamIter<'a> {
        self.iter()
    }
}
