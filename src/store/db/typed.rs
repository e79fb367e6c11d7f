//! The ways in to lists, sets, sorted sets, hashes and streams.

use super::Db;
use crate::rdb::Kind;
use crate::store::collection::View;
use crate::store::edit::Editor;
use crate::store::record::{self, Flags};
use crate::store::{
    Error, Hash, HashMut, KeyRef, List, ListMut, Set, SetMut, SortedSet, SortedSetMut, Stream, StreamMut,
};
use crate::time::Timestamp;

impl Db {
    fn typed(&self, key: &[u8], kind: Kind) -> Result<Option<KeyRef<'_>>, Error> {
        self.entry(key).map(|found| found.expect(kind)).transpose()
    }

    /// A collection, and the time by which its fields have expired if any has a deadline.
    fn view(&self, key: &[u8], kind: Kind) -> Result<(View<'_>, Option<Timestamp>), Error> {
        let empty = Ok((View::empty(&self.seed), None));
        let Some(entry) = self.table().get(self.seed.hash(key)) else { return empty };
        if Flags::of(entry.value).is_timeless(kind) {
            return Ok((record::view(&entry, &self.seed), None));
        }
        match KeyRef::stored(&entry, &self.seed).live(|| self.expiry_time()) {
            Some(found) => Ok((found.expect(kind)?.view(), found.now)),
            None => empty,
        }
    }

    fn edit(&mut self, key: &[u8], kind: Kind) -> Result<Editor<'_>, Error> {
        Editor::open(self, key, kind)
    }

    /// The list at `key`.
    pub fn list(&self, key: impl AsRef<[u8]>) -> Result<List<'_>, Error> {
        self.view(key.as_ref(), Kind::List).map(|(view, _)| List::new(view))
    }

    /// The list at `key`, to change.
    pub fn list_mut(&mut self, key: impl AsRef<[u8]>) -> Result<ListMut<'_>, Error> {
        self.edit(key.as_ref(), Kind::List).map(ListMut::new)
    }

    /// The set at `key`. To store a string, as `SET` does, use [`insert`](Self::insert).
    pub fn set(&self, key: impl AsRef<[u8]>) -> Result<Set<'_>, Error> {
        self.view(key.as_ref(), Kind::Set).map(|(view, _)| Set::new(view))
    }

    /// The set at `key`, to change.
    pub fn set_mut(&mut self, key: impl AsRef<[u8]>) -> Result<SetMut<'_>, Error> {
        self.edit(key.as_ref(), Kind::Set).map(SetMut::new)
    }

    /// The sorted set at `key`.
    pub fn sorted_set(&self, key: impl AsRef<[u8]>) -> Result<SortedSet<'_>, Error> {
        self.view(key.as_ref(), Kind::SortedSet).map(|(view, _)| SortedSet::new(view))
    }

    /// The sorted set at `key`, to change.
    pub fn sorted_set_mut(&mut self, key: impl AsRef<[u8]>) -> Result<SortedSetMut<'_>, Error> {
        self.edit(key.as_ref(), Kind::SortedSet).map(SortedSetMut::new)
    }

    /// The hash at `key`.
    pub fn hash(&self, key: impl AsRef<[u8]>) -> Result<Hash<'_>, Error> {
        self.view(key.as_ref(), Kind::Hash).map(|(view, now)| Hash::new(view, now))
    }

    /// The hash at `key`, to change.
    pub fn hash_mut(&mut self, key: impl AsRef<[u8]>) -> Result<HashMut<'_>, Error> {
        self.edit(key.as_ref(), Kind::Hash).map(HashMut::new)
    }

    /// The stream at `key`.
    pub fn stream(&self, key: impl AsRef<[u8]>) -> Result<Stream<'_>, Error> {
        Ok(self.typed(key.as_ref(), Kind::Stream)?.map_or(Stream::new(None), |found| found.stream()))
    }

    /// The stream at `key`, to change.
    pub fn stream_mut(&mut self, key: impl AsRef<[u8]>) -> Result<StreamMut<'_>, Error> {
        self.edit(key.as_ref(), Kind::Stream).map(StreamMut::new)
    }
}
