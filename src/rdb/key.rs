//! Everything a file says about a key, apart from its value.

use super::LossKind;
use crate::time::Timestamp;

/// A key's name, database, deadline and eviction hints.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Key<'a> {
    /// The number of its database.
    pub db: u32,
    /// Its name.
    pub name: &'a [u8],
    /// When it expires. The time may have passed.
    pub expires_at: Option<Timestamp>,
    /// Seconds since it was last used, which servers record under an LRU policy.
    pub idle_seconds: Option<u64>,
    /// Its logarithmic use counter, which servers record under an LFU policy.
    pub frequency: Option<u8>,
    /// What modules attached to it (`KEY_META`, Redis 8.6 and later), as it lies in the file.
    pub module_data: Option<&'a [u8]>,
    /// What a fork saved with it that no target holds.
    pub(crate) lost: Option<LossKind>,
}

impl<'a> Key<'a> {
    /// A key with no deadline and no hints.
    pub fn new(db: u32, name: &'a [u8]) -> Self {
        Self { db, name, ..Self::default() }
    }

    /// The same key with this deadline.
    #[must_use]
    pub fn expiring(self, expires_at: Option<Timestamp>) -> Self {
        Self { expires_at, ..self }
    }
}
