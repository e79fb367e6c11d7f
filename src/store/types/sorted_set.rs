//! Sorted sets.

use std::cmp::Ordering;
use std::fmt;
use std::ops::{Bound, Range, RangeBounds};

use super::Text;
use crate::rdb::Kind;
use crate::sequence::{Sequence, clamp};
use crate::store::collection::{Table, View};
use crate::store::editor::Editor;
use crate::store::{Cursor, Error, Page, Scan};

/// The member and score of an item: eight bytes of score, then the member.
#[inline]
pub(in crate::store) fn split_scored(item: &[u8]) -> (&[u8], f64) {
    item.split_first_chunk().map_or((item, 0.0), |(score, member)| (member, f64::from_le_bytes(*score)))
}

/// By score, with -0 equal to 0, and then by member.
#[inline]
pub(in crate::store) fn scored_order(a: (&[u8], f64), b: (&[u8], f64)) -> Ordering {
    a.1.partial_cmp(&b.1).unwrap_or(Ordering::Equal).then_with(|| a.0.cmp(b.0))
}

/// A view of a sorted set: members with scores, ranked from the lowest score, ties by member.
///
/// Finding a rank, or the start of a range, takes logarithmic time.
///
/// ```
/// let mut store = snapdict::Store::new();
/// let db = store.db_mut(0);
/// for (player, score) in [("ada", 97.0), ("bob", 61.0), ("eve", 80.0)] {
///     db.sorted_set_mut("board")?.insert(player, score)?;
/// }
/// let board = db.sorted_set("board")?;
/// assert_eq!(board.iter().next_back(), Some((&b"ada"[..], 97.0)));
/// assert_eq!(board.range_by_score(70.0..).len(), 2);
/// # Ok::<(), snapdict::Error>(())
/// ```
#[derive(Clone, Copy)]
pub struct SortedSet<'a>(View<'a>);

impl<'a> SortedSet<'a> {
    pub(in crate::store) fn new(view: View<'a>) -> Self {
        Self(view)
    }

    /// How many members it has.
    #[doc(alias = "ZCARD")]
    pub fn len(self) -> usize {
        self.0.items.len()
    }

    /// Whether it has none, which means that the key does not exist.
    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// The score of a member.
    #[doc(alias = "ZSCORE")]
    pub fn score(self, member: impl AsRef<[u8]>) -> Option<f64> {
        match self.0.table {
            Some(table) => {
                table.get(self.0.seed.hash(member.as_ref())).map(|entry| split_scored(entry.value).1)
            }
            None => self.iter().find(|(found, _)| *found == member.as_ref()).map(|(_, score)| score),
        }
    }

    /// How many members come before this one.
    #[doc(alias = "ZRANK")]
    pub fn rank(self, member: impl AsRef<[u8]>) -> Option<usize> {
        self.score(&member).map(|score| self.place_of(member.as_ref(), score))
    }

    fn place_of(self, member: &[u8], score: f64) -> usize {
        self.0.items.partition_point(|item| scored_order(split_scored(item), (member, score)).is_lt())
    }

    /// The members with their scores, by rank.
    pub fn iter(self) -> impl DoubleEndedIterator<Item = (&'a [u8], f64)> + ExactSizeIterator + Clone {
        self.range(..)
    }

    /// The members with these ranks, as far as there are any.
    #[doc(alias = "ZRANGE")]
    pub fn range<R: RangeBounds<usize>>(
        self,
        ranks: R,
    ) -> impl DoubleEndedIterator<Item = (&'a [u8], f64)> + ExactSizeIterator + Clone + use<'a, R> {
        self.0.items.range(ranks).map(split_scored)
    }

    /// The members with these scores.
    #[doc(alias = "ZRANGEBYSCORE")]
    pub fn range_by_score<R: RangeBounds<f64>>(
        self,
        scores: R,
    ) -> impl DoubleEndedIterator<Item = (&'a [u8], f64)> + ExactSizeIterator + Clone + use<'a, R> {
        self.range(self.ranks_by_score(scores))
    }

    /// The ranks of the members with these scores.
    #[doc(alias = "ZCOUNT")]
    pub fn ranks_by_score(self, scores: impl RangeBounds<f64>) -> Range<usize> {
        ranks_within(self.0.items, (scores.start_bound(), scores.end_bound()), |item, bound| {
            split_scored(item).1.partial_cmp(bound)
        })
    }

    /// The ranks of the members between two byte strings, in a set whose scores are all equal.
    #[doc(alias = "ZRANGEBYLEX", alias = "ZLEXCOUNT")]
    pub fn ranks_by_member(self, from: Bound<&[u8]>, to: Bound<&[u8]>) -> Range<usize> {
        ranks_within(self.0.items, (from, to), |item, bound| Some(split_scored(item).0.cmp(bound)))
    }

    /// One page of a [`Scan`] over the members and their scores.
    #[doc(alias = "ZSCAN")]
    pub fn scan(self, cursor: Cursor, scan: &Scan) -> Result<Page<(&'a [u8], f64)>, Error> {
        scan.collection_page(cursor, self.0, self.iter().map(|scored| (scored.0, scored)), |entry| {
            Some((entry.key, split_scored(entry.value).1))
        })
    }
}

/// The indexes of the sorted `items` that lie within `bounds`. A bound that compares with nothing,
/// such as NaN, has nothing within it.
pub(super) fn ranks_within<B: Copy>(
    items: Sequence<'_>,
    bounds: (Bound<B>, Bound<B>),
    compare: impl Fn(&[u8], B) -> Option<Ordering>,
) -> Range<usize> {
    let start = match bounds.0 {
        Bound::Unbounded => 0,
        Bound::Included(bound) => {
            items.partition_point(|item| compare(item, bound).is_none_or(Ordering::is_lt))
        }
        Bound::Excluded(bound) => {
            items.partition_point(|item| compare(item, bound).is_none_or(Ordering::is_le))
        }
    };
    let end = match bounds.1 {
        Bound::Unbounded => items.len(),
        Bound::Included(bound) => {
            items.partition_point(|item| compare(item, bound).is_some_and(Ordering::is_le))
        }
        Bound::Excluded(bound) => {
            items.partition_point(|item| compare(item, bound).is_some_and(Ordering::is_lt))
        }
    };
    start..end.max(start)
}

impl fmt::Debug for SortedSet<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_map().entries(self.iter().map(|(member, score)| (Text(member), score))).finish()
    }
}

/// A handle on a sorted set. The database has the changes once it is dropped.
#[derive(Debug)]
pub struct SortedSetMut<'a>(Editor<'a>);

impl<'a> SortedSetMut<'a> {
    pub(in crate::store) fn new(editor: Editor<'a>) -> Self {
        Self(editor)
    }

    /// The sorted set as it is now.
    pub fn view(&self) -> SortedSet<'_> {
        SortedSet(self.0.view())
    }

    /// Adds a member or changes its score, and returns the score that it had.
    ///
    /// # Errors
    /// [`Error::NotANumber`] if the score is NaN.
    #[doc(alias = "ZADD")]
    pub fn insert(&mut self, member: impl AsRef<[u8]>, score: f64) -> Result<Option<f64>, Error> {
        let member = member.as_ref();
        if score.is_nan() {
            return Err(Error::NotANumber);
        }
        let old = self.view().score(member);
        if old == Some(score) {
            return Ok(old);
        }
        let (set, seed) = self.0.change();
        if let Some(old) = old {
            let rank = SortedSet(set.view(seed)).place_of(member, old);
            set.items.remove(rank..rank + 1);
        }
        let rank = SortedSet(set.view(seed)).place_of(member, score);
        set.items.insert(rank, &[&score.to_le_bytes(), member]);
        let index = |table: &mut Table, (member, score): (&[u8], f64)| {
            _ = table.insert(seed.hash(member), &[&score.to_le_bytes()], None, |_| ())
        };
        if let Some(table) = &mut set.table {
            index(table, (member, score));
        } else if set.needs_table(Kind::SortedSet) {
            let table = set.table.insert(Table::default());
            Sequence::Rope(&set.items).iter().for_each(|item| index(table, split_scored(item)));
        }
        Ok(old)
    }

    /// Adds to a member's score, or adds the member with that score. Returns the new score.
    ///
    /// # Errors
    /// [`Error::NotANumber`] if the sum is NaN.
    #[doc(alias = "ZINCRBY")]
    pub fn increment(&mut self, member: impl AsRef<[u8]>, by: f64) -> Result<f64, Error> {
        let sum = self.view().score(&member).map_or(by, |score| score + by);
        self.insert(member, sum).map(|_| sum)
    }

    /// Removes a member, and returns the score that it had.
    #[doc(alias = "ZREM")]
    pub fn remove(&mut self, member: impl AsRef<[u8]>) -> Option<f64> {
        let score = self.view().score(&member)?;
        let rank = self.view().place_of(member.as_ref(), score);
        self.remove_range(rank..=rank);
        Some(score)
    }

    /// Removes the members with these ranks, and returns how many there were.
    #[doc(alias = "ZREMRANGEBYRANK", alias = "ZREMRANGEBYSCORE")]
    pub fn remove_range(&mut self, ranks: impl RangeBounds<usize>) -> usize {
        let ranks = clamp(ranks, self.view().len());
        if !ranks.is_empty() {
            let (set, seed) = self.0.change();
            if let Some(table) = &mut set.table {
                Sequence::Rope(&set.items)
                    .range(ranks.clone())
                    .for_each(|item| _ = table.remove(seed.hash(split_scored(item).0), |_| ()));
            }
            set.items.remove(ranks.clone());
        }
        ranks.len()
    }

    /// Takes the member with the lowest score.
    #[doc(alias = "ZPOPMIN")]
    pub fn pop_min(&mut self) -> Option<(Vec<u8>, f64)> {
        self.take(0)
    }

    /// Takes the member with the highest score.
    #[doc(alias = "ZPOPMAX")]
    pub fn pop_max(&mut self) -> Option<(Vec<u8>, f64)> {
        self.take(self.view().len().checked_sub(1)?)
    }

    fn take(&mut self, rank: usize) -> Option<(Vec<u8>, f64)> {
        let taken = self.view().range(rank..).next().map(|(member, score)| (member.to_vec(), score));
        self.remove_range(rank..=rank);
        taken
    }
}
