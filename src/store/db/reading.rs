//! Looking at several keys at one time.

use std::cell::OnceCell;

use super::Db;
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
    pub(crate) fn now(&self) -> Timestamp {
        *self.now.get_or_init(|| self.db.now())
    }

    pub(crate) fn entry(&self, name: impl AsRef<[u8]>) -> Option<KeyRef<'a>> {
        self.live(&self.db.table().get(self.db.seed.hash(name.as_ref()))?)
    }

    #[inline]
    pub(super) fn live(&self, entry: &KeyEntry<'a>) -> Option<KeyRef<'a>> {
        KeyRef::stored(entry, &self.db.seed).live(|| self.now())
    }
}
