//! Operations on keys of any type.

use std::ops::Range;

use super::Db;
use crate::dict::HASH_SPACE;
use crate::rdb::Kind;
use crate::store::edit::ValueMut;
use crate::store::journal::Effect;
use crate::store::record::KeyEntry;
use crate::store::{Cursor, Error, KeyRef, Page, Scan};

impl Db {
    /// How many keys there are.
    ///
    /// This takes constant time, unless something has expired since the last
    /// [sweep](crate::Store::sweep). Then it looks at the keys with deadlines that lie near that.
    #[doc(alias = "DBSIZE")]
    pub fn len(&self) -> usize {
        self.stored_len() - self.expired_len()
    }

    /// Whether there are no keys.
    pub fn is_empty(&self) -> bool {
        self.iter().next().is_none()
    }

    /// How many keys are stored, counting those that have expired and are not yet freed.
    pub fn stored_len(&self) -> usize {
        self.table().len()
    }

    /// How many of the [stored](Self::stored_len) keys have a deadline.
    pub fn expiring_len(&self) -> usize {
        self.census().with_deadline
    }

    /// The key with its value, whatever its type.
    #[inline]
    pub fn entry(&self, key: impl AsRef<[u8]>) -> Option<KeyRef<'_>> {
        self.find_live(self.seed.hash(key.as_ref())).map(|(_, found)| found)
    }

    /// Whether the key exists.
    #[doc(alias = "EXISTS")]
    pub fn contains(&self, key: impl AsRef<[u8]>) -> bool {
        self.entry(key).is_some()
    }

    /// The type of the key's value.
    #[doc(alias = "TYPE")]
    pub fn kind(&self, key: impl AsRef<[u8]>) -> Option<Kind> {
        self.entry(key).map(|found| found.kind())
    }

    /// Removes a key, and returns whether it existed.
    #[doc(alias = "DEL", alias = "UNLINK")]
    pub fn remove(&mut self, key: impl AsRef<[u8]>) -> bool {
        let name = self.seed.hash(key.as_ref());
        let Some((place, entry)) = self.table().find(name) else { return false };
        let existed = KeyRef::stored(&entry, &self.seed).live(|| self.expiry_time()).is_some();
        self.changes += u64::from(existed);
        self.evict(place);
        existed
    }

    /// Removes every key.
    #[doc(alias = "FLUSHDB")]
    pub fn clear(&mut self) {
        if self.stored_len() > 0 {
            self.record(&[], Effect::ClearDatabase);
            self.discard_all();
        }
    }

    /// Gives a key another name, keeping its deadline and replacing any key of that name.
    ///
    /// # Errors
    /// [`Error::NoSuchKey`] if `from` does not exist.
    pub fn rename(&mut self, from: impl AsRef<[u8]>, to: impl AsRef<[u8]>) -> Result<(), Error> {
        let from = from.as_ref();
        let to = to.as_ref();
        let (place, _) = self.find_live(self.seed.hash(from)).ok_or(Error::NoSuchKey)?;
        if from != to {
            self.changes += 1;
            self.record(from, Effect::Rename(to));
            let moved = self.detach(place);
            self.forget(place);
            self.attach_moved(to, moved, None, from);
        }
        Ok(())
    }

    /// Copies a key with its deadline, replacing any key called `to`. Returns whether `from` exists.
    pub fn copy(&mut self, from: impl AsRef<[u8]>, to: impl AsRef<[u8]>) -> bool {
        let from = from.as_ref();
        let to = to.as_ref();
        let Some((place, _)) = self.find_live(self.seed.hash(from)) else { return false };
        if from != to {
            self.changes += 1;
            self.record(from, Effect::Copy { db: None, name: to });
            self.attach(to, self.detach(place));
        }
        true
    }

    /// Clears a key's [idle time](KeyRef::idle_seconds), and returns whether the key exists.
    pub fn touch(&mut self, key: impl AsRef<[u8]>) -> bool {
        let name = self.seed.hash(key.as_ref());
        let Some((place, found)) = self.find_live(name) else { return false };
        self.changes += u64::from(found.idle_seconds().is_some());
        ValueMut { db: self, place }.clear_idle_time();
        true
    }

    /// Some key, chosen at random.
    #[doc(alias = "RANDOMKEY")]
    pub fn random_key(&self) -> Option<KeyRef<'_>> {
        let live = self.live_filter();
        let tried = std::iter::from_fn(|| self.table().random()).take(64).find_map(|entry| live(&entry));
        // Nearly all have expired.
        tried.or_else(|| fastrand::choice(self.iter().collect::<Vec<_>>()))
    }

    /// Every key with its value, in the order of a scan.
    pub fn iter(&self) -> impl Iterator<Item = KeyRef<'_>> {
        self.live_range(0..HASH_SPACE)
    }

    /// The names that match a glob [`Pattern`](crate::Pattern).
    pub fn keys(&self, pattern: impl AsRef<[u8]>) -> impl Iterator<Item = &[u8]> {
        self.scan_iter(&Scan::new().matching(pattern)).map(|found| found.name())
    }

    /// One page of a [`Scan`] over the keys.
    ///
    /// # Errors
    /// [`Error::ForeignCursor`] if the cursor is not one of this store's.
    pub fn scan(&self, cursor: Cursor, scan: &Scan) -> Result<Page<KeyRef<'_>>, Error> {
        let entries = self.table().range(scan.remaining(cursor, &self.seed)?);
        let live = self.live_filter();
        Ok(scan.page(entries, &self.seed, |entry| live(&entry).filter(|found| scan.wants_key(found))))
    }

    /// All the keys that a [`Scan`] finds, with no pages.
    pub fn scan_iter<'a>(&'a self, scan: &Scan) -> impl Iterator<Item = KeyRef<'a>> + use<'a> {
        let scan = scan.clone();
        self.live_range(scan.share()).filter(move |found| scan.wants_key(found))
    }

    fn live_range(&self, range: Range<u64>) -> impl Iterator<Item = KeyRef<'_>> {
        let live = self.live_filter();
        self.table().range(range).filter_map(move |entry| live(&entry))
    }

    /// Hides expired keys, reading the clock at most once.
    fn live_filter<'a>(&'a self) -> impl Fn(&KeyEntry<'a>) -> Option<KeyRef<'a>> {
        let reading = self.reading();
        move |entry| reading.live(entry)
    }
}
