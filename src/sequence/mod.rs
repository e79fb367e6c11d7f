//! Sequences of byte strings: packed into one buffer when short, a shared tree when long.
//!
//! Lists, the order of sorted sets, stream entries and the deadlines of hash fields all use them.

mod packed;
mod rope;
mod run;

use std::cmp::Ordering;
use std::ops::{Bound, Range, RangeBounds};

use packed::Items;
pub(crate) use packed::{NewItem, Packed, Position, Splice, Tag};
use rope::Lead;
pub(crate) use rope::{Rope, RopeBuilder};
pub(crate) use run::Run;

use crate::encoding::pieces::{put_pieces, total_len};

/// A view of either form.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Sequence<'a> {
    Packed(Packed<'a>),
    Rope(&'a Rope),
}

impl<'a> Sequence<'a> {
    pub(crate) const EMPTY: Self = Self::Packed(Packed::EMPTY);

    #[inline]
    pub(crate) fn len(self) -> usize {
        match self {
            Self::Packed(packed) => packed.len(),
            Self::Rope(rope) => rope.len(),
        }
    }

    #[inline]
    pub(crate) fn get(self, index: usize) -> Option<&'a [u8]> {
        (index < self.len()).then(|| match self {
            Self::Packed(packed) => packed.get(index),
            Self::Rope(rope) => {
                let (first, leaf) = rope.leaf_at(index);
                leaf.get(index - first)
            }
        })
    }

    /// The index of the first item that is not `before`, in a sequence sorted that way.
    #[inline]
    pub(crate) fn partition_point(self, before: impl Fn(&[u8]) -> bool) -> usize {
        self.partition_point_by_lead(|_| Ordering::Equal, before)
    }

    /// The same but faster, if `by_lead` can often tell from an item's first bytes that it is
    /// before (`Less`) or not (`Greater`).
    #[inline]
    pub(crate) fn partition_point_by_lead(
        self,
        by_lead: impl Fn(Lead) -> Ordering,
        before: impl Fn(&[u8]) -> bool,
    ) -> usize {
        match self {
            Self::Packed(packed) => packed.iter().partition_point(before),
            Self::Rope(rope) => rope.partition_point(by_lead, before),
        }
    }

    /// The items at these indexes, as far as there are any.
    #[inline]
    pub(crate) fn range(self, range: impl RangeBounds<usize>) -> Iter<'a> {
        let indexes = clamp(range, self.len());
        match self {
            Self::Packed(packed) => Iter { front: packed.iter().slice(indexes), ..Iter::default() },
            Self::Rope(rope) => Iter { rope: Some(rope), between: indexes, ..Iter::default() },
        }
    }

    #[inline]
    pub(crate) fn iter(self) -> Iter<'a> {
        self.range(..)
    }
}

/// The part of `range` that lies within `0..len`.
#[inline]
pub(crate) fn clamp(range: impl RangeBounds<usize>, len: usize) -> Range<usize> {
    let start = match range.start_bound() {
        Bound::Included(start) => *start,
        Bound::Excluded(before) => before.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match range.end_bound() {
        Bound::Included(last) => last.saturating_add(1),
        Bound::Excluded(end) => *end,
        Bound::Unbounded => len,
    };
    start.min(end).min(len)..end.min(len)
}

/// The items that are left: those of `front`, those of the rope at `between`, and those of `back`.
#[derive(Clone, Debug, Default)]
pub(crate) struct Iter<'a> {
    front: Items<'a>,
    rope: Option<&'a Rope>,
    between: Range<usize>,
    back: Items<'a>,
}

impl<'a> Iter<'a> {
    /// The part of `between` that lies in the same leaf as item `index`.
    fn leaf_part(&self, index: usize) -> Items<'a> {
        let Some(rope) = self.rope.filter(|_| !self.between.is_empty()) else { return Items::default() };
        let (first, leaf) = rope.leaf_at(index);
        leaf.slice(self.between.start.saturating_sub(first)..leaf.len().min(self.between.end - first))
    }

    fn next_from_another_leaf(&mut self) -> Option<&'a [u8]> {
        self.front = self.leaf_part(self.between.start);
        self.between.start += self.front.len();
        self.front.next().or_else(|| self.back.next())
    }

    fn next_back_from_another_leaf(&mut self) -> Option<&'a [u8]> {
        self.back = self.leaf_part(self.between.end.saturating_sub(1));
        self.between.end -= self.back.len();
        self.back.next_back().or_else(|| self.front.next_back())
    }
}

impl<'a> Iterator for Iter<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.front.next().or_else(|| self.next_from_another_leaf())
    }

    fn nth(&mut self, skipped: usize) -> Option<Self::Item> {
        let of_front = skipped.min(self.front.len());
        let of_rope = (skipped - of_front).min(self.between.len());
        let of_back = (skipped - of_front - of_rope).min(self.back.len());
        self.front = self.front.split_at(of_front).1;
        self.between.start += of_rope;
        self.back = self.back.split_at(of_back).1;
        self.next()
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        let len = self.front.len() + self.between.len() + self.back.len();
        (len, Some(len))
    }
}

impl DoubleEndedIterator for Iter<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        self.back.next_back().or_else(|| self.next_back_from_another_leaf())
    }
}

impl ExactSizeIterator for Iter<'_> {}
