//! Parts of a string.

use std::ops::RangeBounds;

use crate::rdb::Kind;
use crate::sequence::clamp;
use crate::store::{Db, Error, KeyRef, ValueRef};

/// How far a write at an offset may grow a string. Servers hold no longer one unless configured to.
pub(crate) const MAX_STRING_LEN: usize = 512 << 20;

/// Checks that a string may reach to `len` bytes after `offset`.
pub(super) fn check_reach(offset: usize, len: usize) -> Result<(), Error> {
    if offset.saturating_add(len) > MAX_STRING_LEN { Err(Error::TooLong) } else { Ok(()) }
}

pub(super) fn string_of(key: KeyRef<'_>) -> Result<&[u8], Error> {
    match key.value() {
        ValueRef::String(string) => Ok(string),
        _ => Err(Error::WrongType { expected: Kind::String, found: key.kind() }),
    }
}

impl Db {
    /// The string at `key`, where a missing one is empty.
    pub(crate) fn string(&self, key: impl AsRef<[u8]>) -> Result<&[u8], Error> {
        Ok(self.get(key)?.unwrap_or_default())
    }

    /// The bytes at these offsets of the string at `key`, as far as there are any.
    #[doc(alias = "GETRANGE", alias = "SUBSTR")]
    pub fn get_range(&self, key: impl AsRef<[u8]>, offsets: impl RangeBounds<usize>) -> Result<&[u8], Error> {
        let string = self.string(key)?;
        Ok(&string[clamp(offsets, string.len())])
    }

    /// Writes `bytes` over the string at `key` from `offset` on, and returns the new length.
    ///
    /// A gap is filled with zeros, and the deadline stays. Writing no bytes changes nothing.
    ///
    /// # Errors
    /// [`Error::TooLong`] if the bytes would end beyond 512 MiB.
    #[doc(alias = "SETRANGE")]
    pub fn set_range(
        &mut self,
        key: impl AsRef<[u8]>,
        offset: usize,
        bytes: impl AsRef<[u8]>,
    ) -> Result<usize, Error> {
        let key = key.as_ref();
        let bytes = bytes.as_ref();
        self.at_one_time(|db| {
            let len = db.string(key)?.len();
            if bytes.is_empty() {
                return Ok(len);
            }
            check_reach(offset, bytes.len())?;
            db.overwrite(key, offset, bytes)
        })
    }

    /// Like [`append`](Self::append), but [`Error::TooLong`] where a server would refuse.
    pub(crate) fn append_within_limit(&mut self, key: &[u8], suffix: &[u8]) -> Result<usize, Error> {
        self.at_one_time(|db| {
            let len = db.string(key)?.len();
            check_reach(len, suffix.len())?;
            db.overwrite(key, len, suffix)
        })
    }
}
