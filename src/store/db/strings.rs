//! Operations on strings.

use super::Db;
use crate::encoding::number::parse_integer;
use crate::rdb::{Key, Kind};
use crate::store::edit::Editor;
use crate::store::expiry::Lifetime;
use crate::store::journal::Effect;
use crate::store::record::{Body, Flags};
use crate::store::{Error, Expiry, KeyRef};

impl Db {
    /// The string at `key`.
    ///
    /// # Errors
    /// [`Error::WrongType`] if the key holds something else, as with every typed operation.
    #[inline]
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<&[u8]>, Error> {
        self.get_string(key.as_ref())
    }

    fn get_string(&self, key: &[u8]) -> Result<Option<&[u8]>, Error> {
        let Some(entry) = self.table().get(self.seed.hash(key)) else { return Ok(None) };
        if Flags::of(entry.value) == Flags::PLAIN_STRING && entry.attachment.is_none() {
            return Ok(Some(&entry.value[1..]));
        }
        string_of(KeyRef::stored(&entry, &self.seed).live(|| self.expiry_time()))
    }

    /// The string at each of `keys`. Among many keys this is several times as fast as one
    /// [`get`](Self::get) after another, since the lookups wait for memory together.
    #[doc(alias = "MGET")]
    pub fn get_many(&self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<Option<&[u8]>>, Error> {
        let mut strings = Vec::with_capacity(keys.len());
        for found in self.reading().entries(keys) {
            strings.push(string_of(found)?);
        }
        Ok(strings)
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
        let key = key.as_ref();
        let value = value.as_ref();
        let expiry = expiry.into();
        self.at_one_time(|db| db.put_string(key, value, expiry));
    }

    fn put_string(&mut self, key: &[u8], value: &[u8], expiry: Expiry) {
        let name = self.seed.hash(key);
        match self.lifetime(expiry, || self.find_live(name)?.1.expires_at()) {
            Lifetime::Over => _ = self.remove(key),
            Lifetime::Until(deadline) => {
                self.changes += 1;
                self.record(key, Effect::String { value, deadline });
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
        let mut editor = Editor::open(self, key.as_ref(), Kind::String)?;
        let sum = add_to_text(editor.key().map(|found| found.payload), by)?;
        let mut digits = itoa::Buffer::new();
        let text = digits.format(sum).as_bytes();
        editor.write(Effect::Increment(by), |string| string.write_bytes(0, text, text.len()));
        Ok(sum)
    }

    /// Adds bytes to the end of the string at `key`, or makes one of them. Returns the new length.
    pub fn append(&mut self, key: impl AsRef<[u8]>, suffix: impl AsRef<[u8]>) -> Result<usize, Error> {
        self.write_at(key.as_ref(), None, suffix.as_ref())
    }

    /// Writes `bytes` at `offset` in the string at `key`, padding with zeros. Returns the new length.
    pub(crate) fn overwrite(&mut self, key: &[u8], offset: usize, bytes: &[u8]) -> Result<usize, Error> {
        self.write_at(key, Some(offset), bytes)
    }

    /// With no `offset`, at the end.
    fn write_at(&mut self, key: &[u8], offset: Option<usize>, bytes: &[u8]) -> Result<usize, Error> {
        let mut editor = Editor::open(self, key, Kind::String)?;
        let old_len = editor.key().map_or(0, |found| found.payload.len());
        let offset = offset.unwrap_or(old_len);
        let effect = match bytes {
            // A server pads a string only for some byte to write.
            [] if offset > old_len => Effect::Overwrite { offset: offset - 1, bytes: &[0] },
            _ if bytes.is_empty() || offset == old_len => Effect::Append(bytes),
            _ => Effect::Overwrite { offset, bytes },
        };
        let len = old_len.max(offset + bytes.len());
        editor.write(effect, |string| string.write_bytes(offset, bytes, len));
        Ok(len)
    }
}

#[inline]
fn string_of(found: Option<KeyRef<'_>>) -> Result<Option<&[u8]>, Error> {
    found.map(|found| Ok(found.expect(Kind::String)?.payload)).transpose()
}

/// Adds `by` to an integer in decimal text. No text counts as zero.
#[inline]
pub(in crate::store) fn add_to_text(text: Option<&[u8]>, by: i64) -> Result<i64, Error> {
    let Some(number) = text.map_or(Some(0), parse_integer) else { return Err(Error::NotAnInteger) };
    number.checked_add(by).ok_or(Error::Overflow)
}
