//! Looking at several keys at one time.

use std::cell::OnceCell;

use super::Db;
use crate::dict::Hashed;
use crate::store::KeyRef;
use crate::store::record::KeyEntry;
use crate::time::Timestamp;

/// Lookups that agree on what has expired. It reads the clock at most once.
pub(crate) struct Reading<'a> {
    db: &'a Db,
    now: OnceCell<Timestamp>,
}

impl Db {
    pub(crate) fn reading(&self) -> Reading<'_> {
        Reading { db: self, now: OnceCell::new() }
    }

    /// Goes on with a reading whose time is known.
    pub(crate) fn reading_at(&self, now: Timestamp) -> Reading<'_> {
        Reading { db: self, now: now.into() }
    }
}

impl<'a> Reading<'a> {
    /// The time by which it hides what has expired.
    pub(crate) fn now(&self) -> Timestamp {
        *self.now.get_or_init(|| self.db.expiry_time())
    }

    pub(crate) fn entry(&self, name: impl AsRef<[u8]>) -> Option<KeyRef<'a>> {
        self.live(&self.db.table().get(self.db.seed.hash(name.as_ref()))?)
    }

    /// The [`entry`](Self::entry) of each name, fetched from memory a batch at a time.
    pub(crate) fn entries(self, names: &[impl AsRef<[u8]>]) -> impl Iterator<Item = Option<KeyRef<'a>>> {
        const BATCH: usize = 32;
        let mut hashes = [0; BATCH];
        names.iter().enumerate().map(move |(index, name)| {
            if index % BATCH == 0 {
                let batch = &names[index..names.len().min(index + BATCH)];
                for (hash, name) in hashes.iter_mut().zip(batch) {
                    *hash = self.db.seed.hash(name.as_ref()).hash;
                }
                self.db.table().warm(&hashes[..batch.len()]);
            }
            self.live(&self.db.table().get(Hashed { hash: hashes[index % BATCH], key: name.as_ref() })?)
        })
    }

    #[inline]
    pub(super) fn live(&self, entry: &KeyEntry<'a>) -> Option<KeyRef<'a>> {
        KeyRef::stored(entry, &self.db.seed).live(|| self.now())
    }
}
