//! Reading sorted sets.

use std::cmp::Ordering;
use std::fmt;
use std::ops::{Bound, Range, RangeBounds};

use super::{SortedSetIter, Text};
use crate::rdb::Kind;
use crate::sequence::Sequence;
use crate::store::collection::View;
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
    #[inline]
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
        self.0.find(Kind::SortedSet, member.as_ref()).map(|found| split_scored(found.stored).1)
    }

    /// How many members come before this one.
    #[doc(alias = "ZRANK")]
    pub fn rank(self, member: impl AsRef<[u8]>) -> Option<usize> {
        self.find(member.as_ref()).map(|(rank, _)| rank)
    }

    /// A member's rank and score.
    #[inline(always)]
    pub(super) fn find(self, member: &[u8]) -> Option<(usize, f64)> {
        let found = self.0.find(Kind::SortedSet, member)?;
        let (_, score) = split_scored(found.stored);
        Some((found.index.unwrap_or_else(|| self.place_of(member, score)), score))
    }

    /// The rank that this member has, or would have, with this score.
    #[inline]
    pub(super) fn place_of(self, member: &[u8], score: f64) -> usize {
        self.0.items.partition_point_by_lead(
            |lead| f64::from_le_bytes(lead).partial_cmp(&score).unwrap_or(Ordering::Equal),
            |item| scored_order(split_scored(item), (member, score)).is_lt(),
        )
    }

    /// The members with their scores, by rank.
    pub fn iter(self) -> SortedSetIter<'a> {
        SortedSetIter(self.0.items.iter())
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

impl<'a> IntoIterator for SortedSet<'a> {
    type Item = (&'a [u8], f64);
    type IntoIter = SortedSetIter<'a>;

    fn into_iter(self) -> SortedSetIter<'a> {
        self.iter()
    }
}

impl fmt::Debug for SortedSet<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_map().entries(self.iter().map(|(member, score)| (Text(member), score))).finish()
    }
}
