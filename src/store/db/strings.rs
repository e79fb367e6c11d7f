//! Operations on strings.

use super::Db;
use crate::encoding::number::parse_integer;
use crate::rdb::{Key, Kind};
use crate::store::expiry::Lifetime;
use crate::store::record::Body;
use crate::store::{Error, Expiry};

impl Db {
    /// The string at `key`.
    ///
    /// # Errors
    /// [`Error::WrongType`] if the key holds something else, as with every typed operation.
    #[inline]
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<&[u8]>, Error> {
        self.entry(key).map(|found| Ok(found.expect(Kind::String)?.payload)).transpose()
    }

    /// Stores a string that does not expire, replacing a key of any type.
    #[inline]
    #[doc(alias = "SET")]
    pub fn insert(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        self.put_string(key.as_ref(), value.as_ref(), Expiry::Never);
    }

    /// Like [`insert`](Self::insert), with a [`Duration`](std::time::Duration), a
    /// [`Timestamp`](crate::Timestamp) or an [`Expiry`]. A time that is not ahead removes the key.
    #[doc(alias = "SETEX")]
    pub fn insert_with(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>, expiry: impl Into<Expiry>) {
        self.put_string(key.as_ref(), value.as_ref(), expiry.into());
    }

    fn put_string(&mut self, key: &[u8], value: &[u8], expiry: Expiry) {
        let name = self.seed.hash(key);
        match expiry.resolve(|| self.now(), || self.find_live(name)?.expires_at()) {
            Lifetime::Over => _ = self.remove(key),
            Lifetime::Until(deadline) => {
                self.changes += 1;
                self.put(name, &Key::default().expiring(deadline), Body::string(value));
            }
        }
    }

    /// Adds to the integer at `key`, or to zero, keeping the deadline. Returns the sum.
    ///
    /// # Errors
    /// [`Error::NotAnInteger`] or [`Error::Overflow`].
    #[doc(alias = "INCR", alias = "INCRBY", alias = "DECR", alias = "DECRBY")]
    pub fn increment(&mut self, key: impl AsRef<[u8]>, by: i64) -> Result<i64, Error> {
        let name = self.seed.hash(key.as_ref());
        let found = self.find_live(name).map(|found| found.expect(Kind::String)).transpose()?;
        let sum = add_to_text(found.map(|found| found.payload), by)?;
        let module_data = found.and_then(|found| found.key.module_data).map(<[u8]>::to_vec);
        let mut kept = Key::default().expiring(found.and_then(|found| found.expires_at()));
        (kept.frequency, kept.module_data) =
            (found.and_then(|found| found.frequency()), module_data.as_deref());
        self.changes += 1;
        self.put(name, &kept, Body::string(itoa::Buffer::new().format(sum).as_bytes()));
        Ok(sum)
    }

    /// Adds bytes to the end of the string at `key`, or makes one of them. Returns the new length.
    pub fn append(&mut self, key: impl AsRef<[u8]>, suffix: impl AsRef<[u8]>) -> Result<usize, Error> {
        self.at_one_time(|db| {
            let len = db.get(&key)?.map_or(0, <[u8]>::len);
            db.overwrite(key.as_ref(), len, suffix.as_ref())
        })
    }

    /// Writes `bytes` at `offset` in the string at `key`, padding with zeros. Returns the new length.
    pub(crate) fn overwrite(&mut self, key: &[u8], offset: usize, bytes: &[u8]) -> Result<usize, Error> {
        let len = self.get(key)?.map(<[u8]>::len).unwrap_or_else(|| {
            self.insert(key, []);
            0
        });
        self.touch(key);
        let name = self.seed.hash(key);
        let header_len = self.table().get(name).map_or(0, |entry| entry.value.len() - len);
        self.changes += 1;
        self.table_mut().patch(name, header_len + offset, bytes);
        Ok(len.max(offset + bytes.len()))
    }
}

/// Adds `by` to an integer in decimal text. No text counts as zero.
pub(in crate::store) fn add_to_text(text: Option<&[u8]>, by: i64) -> Result<i64, Error> {
    text.map_or(Some(0), parse_integer).ok_or(Error::NotAnInteger)?.checked_add(by).ok_or(Error::Overflow)
}
