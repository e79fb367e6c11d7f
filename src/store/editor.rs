//! A collection that is taken out of its database to be changed, and put back on drop.

use triomphe::Arc;

use super::collection::{Collection, View};
use super::record::{Body, Large, StreamData};
use super::types::has_field_expiry;
use super::{Db, Error, KeyRef};
use crate::dict::{Hashed, Seed};
use crate::rdb::{Key, Kind};
use crate::sequence::{Packed, Sequence};
use crate::time::Timestamp;

#[derive(Debug)]
pub(super) struct Editor<'a> {
    db: &'a mut Db,
    name: Vec<u8>,
    hash: u32,
    kind: Kind,
    /// What a write keeps of the key: all but its idle time.
    kept: Key<'static>,
    module_data: Option<Vec<u8>>,
    value: Option<Arc<Large>>,
    /// Whether the table must get the value back, changed or not.
    must_return: bool,
    changed: bool,
    /// Whether the key was a hash in which some field had a deadline.
    pub(super) had_field_expiry: bool,
}

impl<'a> Editor<'a> {
    /// Opens the key, or an empty value if there is none.
    pub(super) fn open(db: &'a mut Db, name: &[u8], kind: Kind) -> Result<Self, Error> {
        let hashed = db.seed.hash(name);
        let found = db.find_live(hashed).map(|key| key.expect(kind)).transpose()?;
        let blank = || {
            if kind == Kind::Stream {
                Large::Stream(StreamData::default())
            } else {
                Large::Collection(Collection::default())
            }
        };
        let unpack = |key: &KeyRef<'_>| {
            Large::Collection(Collection { items: key.view().items.iter().collect(), table: None })
        };

        let mut kept = Key::default();
        if let Some(KeyRef { key, .. }) = found {
            (kept.expires_at, kept.idle_seconds, kept.frequency) =
                (key.expires_at, key.idle_seconds, key.frequency);
        }
        let module_data = found.and_then(|found| found.key.module_data).map(<[u8]>::to_vec);
        let had_field_expiry = found.is_some_and(|found| found.flags.has_field_expiry());
        let must_return = found.is_some_and(|found| found.large.is_some());
        let value = match found {
            // Taking it leaves it unshared, unless a snapshot has it too.
            Some(_) if must_return => db.take_large(hashed),
            Some(found) if kind != Kind::Stream => Some(Arc::new(unpack(&found))),
            _ => Some(Arc::new(blank())),
        };
        Ok(Self {
            db,
            name: name.to_vec(),
            hash: hashed.hash,
            kind,
            kept,
            module_data,
            value,
            must_return,
            changed: false,
            had_field_expiry,
        })
    }

    pub(super) fn now(&self) -> Timestamp {
        self.db.now()
    }

    pub(super) fn view(&self) -> View<'_> {
        match self.value.as_deref() {
            Some(Large::Collection(collection)) => collection.view(&self.db.seed),
            _ => View::empty(&self.db.seed),
        }
    }

    /// The collection, for a change that counts as a write.
    pub(super) fn change(&mut self) -> (&mut Collection, &Seed) {
        self.changed = true;
        self.tidy()
    }

    /// The collection, for removing what has expired, which callers cannot tell from no change.
    pub(super) fn tidy(&mut self) -> (&mut Collection, &Seed) {
        self.must_return = true;
        match self.value.as_mut().map(Arc::make_mut) {
            Some(Large::Collection(collection)) => (collection, &self.db.seed),
            _ => unreachable!("opened as a collection"),
        }
    }

    pub(super) fn stream(&self) -> Option<&StreamData> {
        self.value
            .as_deref()
            .and_then(|large| if let Large::Stream(data) = large { Some(data) } else { None })
    }

    pub(super) fn change_stream(&mut self) -> &mut StreamData {
        (self.changed, self.must_return) = (true, true);
        match self.value.as_mut().map(Arc::make_mut) {
            Some(Large::Stream(data)) => data,
            _ => unreachable!("opened as a stream"),
        }
    }
}

impl Drop for Editor<'_> {
    fn drop(&mut self) {
        let field_expiry = self.must_return && self.kind == Kind::Hash && has_field_expiry(self.view());
        let Some(value) = self.value.take().filter(|_| self.must_return) else { return };
        let (hashed, mut key) = (Hashed { hash: self.hash, key: &self.name }, self.kept);
        key.module_data = self.module_data.as_deref();
        key.idle_seconds = key.idle_seconds.filter(|_| !self.changed);
        self.db.changes += u64::from(self.changed);

        let mut payload = Vec::new();
        let large = match &*value {
            Large::Collection(collection) if collection.is_empty() => return self.db.discard(hashed),
            Large::Collection(collection) if collection.is_small(self.kind) => {
                payload.reserve(collection.items.bytes() + 2 * collection.items.len() + 2);
                Packed::write(&mut payload, Sequence::Rope(&collection.items).iter());
                None
            }
            _ => Some(value),
        };
        self.db.put(hashed, &key, Body { kind: self.kind, field_expiry, payload: &payload, large });
    }
}
