//! Changing part of a string.

use super::Db;
use crate::store::{Error, Expiry};

impl Db {
    /// Writes `bytes` at `offset` in the string at `key`, padding with zeros. Returns the new length.
    pub(crate) fn overwrite(&mut self, key: &[u8], offset: usize, bytes: &[u8]) -> Result<usize, Error> {
        let old = self.get(key)?.unwrap_or_default();
        if let Some(gap) = offset.checked_sub(old.len()) {
            return self.append(key, [&vec![0; gap], bytes].concat());
        }
        let new = [&old[..offset], bytes, old.get(offset + bytes.len()..).unwrap_or_default()].concat();
        self.insert_with(key, &new, Expiry::Keep);
        Ok(new.len())
    }
}
