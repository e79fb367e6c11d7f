//! Cursors and pages for `SCAN`, `SSCAN`, `HSCAN` and `ZSCAN`.
//!
//! # Why each element comes exactly once
//!
//! An element's hash depends on its name and the store's seed, and on nothing else. A cursor is a
//! position in hash space, and a page is all the elements whose hash lies from that position up to
//! the next cursor. The pages of one scan therefore cover hash space in ranges that do not
//! overlap. An element that is present throughout lies in exactly one of those ranges, and is in
//! the table when that page is read. One that is removed and added again has the same hash, so it
//! cannot come twice.
//!
//! Nothing in this argument mentions the table's size or layout, or the process. It holds across
//! splits, merges and reloads, and for a packed collection, which is filtered by the same hashes.
//! Elements with equal hashes always share a page, so no cursor falls between them.
//!
//! # The cursor, which is part of the stored format
//!
//! ```text
//! bits 63-53  zero, so that a double holds it exactly
//! bits 52-32  fingerprint: 1 + SipHash-1-3(seed, "snapdict cursor") mod (2^21 - 1)
//! bits 31-0   position: the lowest hash not yet returned
//! ```

use std::fmt;
use std::num::ParseIntError;
use std::ops::Range;
use std::str::FromStr;

use super::collection::{SMALL, View};
use super::{Error, KeyRef};
use crate::dict::{Entry, HASH_SPACE, Seed};
use crate::glob::Pattern;
use crate::rdb::Kind;

/// Where a scan goes on. It stays good across saves, restarts and later releases of this crate.
///
/// It is a number below 2^53: keep it as a `u64` or as text. A cursor from a store with another
/// [`Seed`](crate::Seed) is refused, but for a chance of one in two million.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Cursor(u64);

impl Cursor {
    /// The cursor that starts a scan: zero.
    pub const START: Self = Self(0);

    fn fingerprint(seed: &Seed) -> u64 {
        1 + seed.hash64(b"snapdict cursor") % ((1 << 21) - 1)
    }

    fn at(position: u32, seed: &Seed) -> Self {
        Self(Self::fingerprint(seed) << 32 | u64::from(position))
    }

    fn position(self, seed: &Seed) -> Result<u64, Error> {
        if self == Self::START || self.0 >> 32 == Self::fingerprint(seed) {
            Ok(self.0 % HASH_SPACE)
        } else {
            Err(Error::ForeignCursor)
        }
    }
}

impl From<u64> for Cursor {
    fn from(number: u64) -> Self {
        Self(number)
    }
}

impl From<Cursor> for u64 {
    fn from(cursor: Cursor) -> Self {
        cursor.0
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

impl FromStr for Cursor {
    type Err = ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse().map(Self)
    }
}

/// One page of a scan. It may be empty and still not be the last.
///
/// Its items are borrowed, so there is nothing to save by asking for names only, as `NOVALUES` and
/// `NOSCORES` do.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Page<T> {
    /// What this page found.
    pub items: Vec<T>,
    /// Where to go on, or `None` when the scan is complete.
    pub next: Option<Cursor>,
}

/// What a scan looks for, and how much work a page may take.
///
/// A full scan returns each element that was present throughout exactly once, and none twice.
///
/// ```
/// use snapdict::{Cursor, Scan, Store};
///
/// let mut store = Store::new();
/// for id in 0..100 {
///     store.db_mut(0).insert(format!("user:{id}"), "active");
/// }
///
/// let scan = Scan::new().matching("user:?").count(25);
/// let mut cursor = Some(Cursor::START);
/// let mut found = 0;
/// while let Some(at) = cursor {
///     let page = store.db(0).scan(at, &scan)?;
///     found += page.items.len();
///     cursor = page.next;
/// }
/// assert_eq!(found, 10);
/// # Ok::<(), snapdict::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Scan {
    count: usize,
    pattern: Option<Pattern>,
    type_name: Option<Vec<u8>>,
    share: Range<u64>,
}

impl Default for Scan {
    fn default() -> Self {
        Self::new()
    }
}

impl Scan {
    /// A scan for everything, ten elements to a page.
    pub fn new() -> Self {
        Self { count: 10, pattern: None, type_name: None, share: 0..HASH_SPACE }
    }

    /// How many elements a page looks at, before any filter. At least one.
    ///
    /// A set, sorted set or hash of up to 128 elements comes in one page regardless.
    #[must_use]
    pub fn count(self, count: usize) -> Self {
        Self { count: count.max(1), ..self }
    }

    /// Only names that match this glob [`Pattern`].
    #[must_use]
    #[doc(alias = "MATCH")]
    pub fn matching(self, pattern: impl AsRef<[u8]>) -> Self {
        Self { pattern: Some(Pattern::new(pattern)), ..self }
    }

    /// Only keys of this type. Scans inside a collection ignore it.
    #[must_use]
    #[doc(alias = "TYPE")]
    pub fn kind(self, kind: Kind) -> Self {
        self.type_name(kind.name())
    }

    /// Like [`kind`](Self::kind), by the name that `TYPE` gives, such as `zset` or `ReJSON-RL`.
    #[must_use]
    pub fn type_name(self, name: impl AsRef<[u8]>) -> Self {
        Self { type_name: Some(name.as_ref().to_vec()), ..self }
    }

    /// Splits the scan into `count` scans that together find each element once, for as many threads.
    ///
    /// ```
    /// use snapdict::{Scan, Store};
    ///
    /// let mut store = Store::new();
    /// for id in 0..1000 {
    ///     store.db_mut(0).insert(id.to_string(), "");
    /// }
    /// let db = store.db(0);
    /// let total: usize = std::thread::scope(|scope| {
    ///     let shares = Scan::new().shares(4).into_iter();
    ///     let threads: Vec<_> = shares.map(|share| scope.spawn(move || db.scan_iter(&share).count())).collect();
    ///     threads.into_iter().map(|thread| thread.join().unwrap()).sum()
    /// });
    /// assert_eq!(total, 1000);
    /// ```
    pub fn shares(&self, count: usize) -> Vec<Self> {
        let (count, Range { start, end }) = (count.max(1), self.share.clone());
        let edge = |index: usize| start + (u128::from(end - start) * index as u128 / count as u128) as u64;
        (0..count).map(|index| Self { share: edge(index)..edge(index + 1), ..self.clone() }).collect()
    }

    /// The hashes that are left from `cursor` on.
    pub(super) fn remaining(&self, cursor: Cursor, seed: &Seed) -> Result<Range<u64>, Error> {
        Ok(cursor.position(seed)?.max(self.share.start)..self.share.end)
    }

    pub(super) fn share(&self) -> Range<u64> {
        self.share.clone()
    }

    #[inline]
    fn wants_name(&self, name: &[u8]) -> bool {
        self.pattern.as_ref().is_none_or(|pattern| pattern.matches(name))
    }

    #[inline]
    pub(super) fn wants_key(&self, key: &KeyRef<'_>) -> bool {
        self.type_name.as_ref().is_none_or(|name| key.has_type_name(name)) && self.wants_name(key.name())
    }

    /// A page of what `pick` takes from the first of `entries`.
    pub(super) fn page<'a, A: 'a, T>(
        &self,
        entries: impl Iterator<Item = Entry<'a, A>>,
        seed: &Seed,
        pick: impl FnMut(Entry<'a, A>) -> Option<T>,
    ) -> Page<T> {
        take_page(self.count, entries, seed, pick)
    }

    /// A page of a collection. `small` lists the elements of one that has no table, with their
    /// names, and `pick` turns an entry of a table into an element.
    pub(super) fn collection_page<'a, T>(
        &self,
        cursor: Cursor,
        view: View<'a>,
        small: impl Iterator<Item = (&'a [u8], T)>,
        mut pick: impl FnMut(Entry<'a, ()>) -> Option<T>,
    ) -> Result<Page<T>, Error> {
        let remaining = self.remaining(cursor, view.seed)?;
        let Some(table) = view.table else {
            // It may have had a table when the scan began, so what lies before the cursor has been seen.
            let unseen =
                |name| remaining == (0..HASH_SPACE) || remaining.contains(&view.seed.hash(name).hash.into());
            return Ok(Page {
                items: small
                    .filter(|(name, _)| self.wants_name(name) && unseen(name))
                    .map(|(_, element)| element)
                    .collect(),
                next: None,
            });
        };
        let count = if table.len() <= SMALL { SMALL } else { self.count };
        Ok(take_page(count, table.range(remaining), view.seed, |entry| {
            if self.wants_name(entry.key) { pick(entry) } else { None }
        }))
    }
}

fn take_page<'a, A: 'a, T>(
    count: usize,
    entries: impl Iterator<Item = Entry<'a, A>>,
    seed: &Seed,
    mut pick: impl FnMut(Entry<'a, A>) -> Option<T>,
) -> Page<T> {
    let mut items = Vec::new();
    let mut last_hash = 0;
    for (looked_at, entry) in entries.enumerate() {
        if looked_at >= count && entry.hash != last_hash {
            return Page { items, next: Some(Cursor::at(entry.hash, seed)) };
        }
        last_hash = entry.hash;
        items.extend(pick(entry));
    }
    Page { items, next: None }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_hashes_share_a_page() {
        let seed = Seed::from_bytes([1; 16]);
        let entries =
            [3, 7, 7, 7, 9].map(|hash| Entry::<()> { hash, key: b"", value: b"", attachment: None });
        let page = take_page(2, entries.into_iter(), &seed, |entry| Some(entry.hash));
        assert_eq!(page, Page { items: vec![3, 7, 7, 7], next: Some(Cursor::at(9, &seed)) });
    }

    #[test]
    fn cursors_are_never_zero_and_fit_in_a_double() {
        for byte in 0..=u8::MAX {
            let seed = Seed::from_bytes([byte; 16]);
            assert!(Cursor::at(0, &seed).0 > 0 && Cursor::at(u32::MAX, &seed).0 < 1 << 53);
        }
    }
}
