//! Counting distinct elements in a string of at most 12 KiB.

mod estimate;
mod format;

use format::{COUNT_AT, REGISTERS, Registers, STALE, STALE_AT};

use super::strings::string_of;
use crate::store::{Db, Error, Expiry};

/// HyperLogLogs, which estimate how many distinct elements they were given, with a standard error of 0.81%.
///
/// One is a string, byte for byte as a server keeps it. On any other string these methods fail with
/// [`Error::NotAHyperLogLog`] or [`Error::DamagedHyperLogLog`].
///
/// ```
/// let mut store = snapdict::Store::new();
/// let db = store.db_mut(0);
/// db.hll_add("monday", ["ada", "bob"])?;
/// db.hll_add("tuesday", ["bob", "eve"])?;
/// assert_eq!(db.hll_count(["monday", "tuesday"])?, 3);
/// # Ok::<(), snapdict::Error>(())
/// ```
impl Db {
    fn hll(&self, key: &[u8]) -> Result<Option<&[u8]>, Error> {
        self.get(key)?.map(format::check).transpose()
    }

    /// The HyperLogLogs among these keys, at one time.
    fn hlls(&self, keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<Vec<&[u8]>, Error> {
        let reading = self.reading();
        let found = keys.into_iter().filter_map(|key| reading.entry(key));
        found.map(|found| format::check(string_of(found)?)).collect()
    }

    fn store_hll(&mut self, key: &[u8], mut string: Vec<u8>) {
        string[STALE_AT] |= STALE;
        self.insert_with(key, string, Expiry::Keep);
    }

    /// Adds elements to the HyperLogLog at `key`, or to a new one. Returns whether the key changed.
    #[doc(alias = "PFADD")]
    pub fn hll_add(
        &mut self,
        key: impl AsRef<[u8]>,
        elements: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<bool, Error> {
        let key = key.as_ref();
        let updates = elements.into_iter().map(|element| estimate::register_of(element.as_ref()));
        self.at_one_time(|db| {
            let stored = db.hll(key)?;
            if stored.is_some_and(format::is_dense) {
                return db.patch_dense_hll(key, updates);
            }
            let mut changed = stored.is_none();
            let mut string = stored.map_or_else(format::empty, <[u8]>::to_vec);
            for (index, value) in updates {
                changed |= format::raise(&mut string, index, value);
            }
            if changed {
                db.store_hll(key, string);
            }
            Ok(changed)
        })
    }

    /// Most elements raise no register, and the others only two of the 12,304 bytes.
    fn patch_dense_hll(
        &mut self,
        key: &[u8],
        updates: impl Iterator<Item = (usize, u8)>,
    ) -> Result<bool, Error> {
        let mut string = self.string(key)?;
        let mut changed = false;
        for (index, value) in updates {
            if let Some(patch) = format::dense_patch(string, index, value) {
                self.overwrite(key, patch.offset, patch.bytes())?;
                string = self.string(key)?;
                changed = true;
            }
        }
        if changed && string[STALE_AT] & STALE == 0 {
            let marked = string[STALE_AT] | STALE;
            self.overwrite(key, STALE_AT, &[marked])?;
        }
        Ok(changed)
    }

    /// About how many distinct elements these HyperLogLogs hold between them.
    #[doc(alias = "PFCOUNT")]
    pub fn hll_count(&self, keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<u64, Error> {
        let mut named = 0;
        let strings = self.hlls(keys.into_iter().inspect(|_| named += 1))?;
        let cached = strings.first().filter(|_| named == 1).and_then(|string| format::cached_count(string));
        Ok(cached.unwrap_or_else(|| estimate::count(&union(&strings))))
    }

    /// Adds all that the HyperLogLogs at `keys` hold to the one at `to`, or to a new one.
    #[doc(alias = "PFMERGE")]
    pub fn hll_merge(
        &mut self,
        to: impl AsRef<[u8]>,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<(), Error> {
        let to = to.as_ref();
        self.at_one_time(|db| {
            let mut string = db.hll(to)?.map_or_else(format::empty, <[u8]>::to_vec);
            let sources = db.hlls(keys)?;
            if sources.iter().any(|source| format::is_dense(source)) {
                format::make_dense(&mut string);
            }
            for (index, value) in union(&sources).into_iter().enumerate().filter(|(_, value)| *value > 0) {
                format::raise(&mut string, index, value);
            }
            db.store_hll(to, string);
            Ok(())
        })
    }

    /// Stores the count in the string's header, as a server's `PFCOUNT` does.
    pub(crate) fn hll_cache_count(&mut self, key: &[u8]) -> Result<(), Error> {
        self.at_one_time(|db| {
            if db.hll(key)?.is_some_and(|string| format::cached_count(string).is_none()) {
                let count = db.hll_count([key])?;
                db.overwrite(key, COUNT_AT, &count.to_le_bytes())?;
            }
            Ok(())
        })
    }

    /// Gives it the dense encoding, as a server's `PFDEBUG` can.
    pub(crate) fn hll_make_dense(&mut self, key: &[u8]) -> Result<(), Error> {
        self.at_one_time(|db| {
            let mut string = db.hll(key)?.ok_or(Error::NoSuchKey)?.to_vec();
            format::make_dense(&mut string);
            db.insert_with(key, string, Expiry::Keep);
            Ok(())
        })
    }
}

fn union(strings: &[&[u8]]) -> Registers {
    let mut registers = [0; REGISTERS];
    for string in strings {
        format::merge_into(&mut registers, string);
    }
    registers
}
