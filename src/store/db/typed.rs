//! The ways in to lists, sets, sorted sets, hashes and streams.

use super::Db;
use crate::rdb::Kind;
use crate::store::collection::View;
use crate::store::editor::Editor;
use crate::store::{
    Error, Hash, HashMut, KeyRef, List, ListMut, Set, SetMut, SortedSet, SortedSetMut, Stream, StreamMut,
};

impl Db {
    fn typed(&self, key: &[u8], kind: Kind) -> Result<Option<KeyRef<'_>>, Error> {
        self.entry(key).map(|found| found.expect(kind)).transpose()
    }

    fn view(&self, key: &[u8], kind: Kind) -> Result<View<'_>, Error> {
        Ok(self.typed(key, kind)?.map_or(View::empty(&self.seed), |found| found.view()))
    }

    /// The list at `key`.
    pub fn list(&self, key: impl AsRef<[u8]>) -> Result<List<'_>, Error> {
        self.view(key.as_ref(), Kind::List).map(List::new)
    }

    /// The list at `key`, to change.
    pub fn list_mut(&mut self, key: impl AsRef<[u8]>) -> Result<ListMut<'_>, Error> {
        Editor::open(self, key.as_ref(), Kind::List).map(ListMut::new)
    }

    /// The set at `key`. To store a string, as `SET` does, use [`insert`](Self::insert).
    pub fn set(&self, key: impl AsRef<[u8]>) -> Result<Set<'_>, Error> {
        self.view(key.as_ref(), Kind::Set).map(Set::new)
    }

    /// The set at `key`, to change.
    pub fn set_mut(&mut self, key: impl AsRef<[u8]>) -> Result<SetMut<'_>, Error> {
        Editor::open(self, key.as_ref(), Kind::Set).map(SetMut::new)
    }

    /// The sorted set at `key`.
    pub fn sorted_set(&self, key: impl AsRef<[u8]>) -> Result<SortedSet<'_>, Error> {
        self.view(key.as_ref(), Kind::SortedSet).map(SortedSet::new)
    }

    /// The sorted set at `key`, to change.
    pub fn sorted_set_mut(&mut self, key: impl AsRef<[u8]>) -> Result<SortedSetMut<'_>, Error> {
        Editor::open(self, key.as_ref(), Kind::SortedSet).map(SortedSetMut::new)
    }

    /// The hash at `key`.
    pub fn hash(&self, key: impl AsRef<[u8]>) -> Result<Hash<'_>, Error> {
        Ok(self
            .typed(key.as_ref(), Kind::Hash)?
            .map_or(Hash::new(View::empty(&self.seed), None), |found| found.hash()))
    }

    /// The hash at `key`, to change.
    pub fn hash_mut(&mut self, key: impl AsRef<[u8]>) -> Result<HashMut<'_>, Error> {
        Editor::open(self, key.as_ref(), Kind::Hash).map(HashMut::new)
    }

    /// The stream at `key`.
    pub fn stream(&self, key: impl AsRef<[u8]>) -> Result<Stream<'_>, Error> {
        Ok(self.typed(key.as_ref(), Kind::Stream)?.map_or(Stream::new(None), |found| found.stream()))
    }

    /// The stream at `key`, to change.
    pub fn stream_mut(&mut self, key: impl AsRef<[u8]>) -> Result<StreamMut<'_>, Error> {
        Editor::open(self, key.as_ref(), Kind::Stream).map(StreamMut::new)
    }
}
