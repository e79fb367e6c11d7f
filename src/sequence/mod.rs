//! Sequences of byte strings: packed into one buffer when short, a shared tree when long.
//!
//! Lists, the order of sorted sets, stream entries and the deadlines of hash fields all use them.

mod packed;
mod rope;
mod run;

use std::ops::{Bound, Range, RangeBounds};

pub(crate) use packed::Packed;
pub(crate) use rope::{Rope, RopeBuilder};
pub(crate) use run::Run;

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
        self.range(index..=index).next()
    }

    /// The index of the first item that is not `before`, in a sequence sorted that way.
    pub(crate) fn partition_point(self, before: impl Fn(&[u8]) -> bool) -> usize {
        match self {
            Self::Packed(packed) => partition_point(packed.len(), |index| before(packed.get(index))),
            Self::Rope(rope) => rope.partition_point(&before),
        }
    }

    /// The items at these indexes, as far as there are any.
    #[inline]
    pub(crate) fn range(self, range: impl RangeBounds<usize>) -> Iter<'a> {
        Iter { sequence: self, indexes: clamp(range, self.len()), leaf: None }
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

fn partition_point(len: usize, before: impl Fn(usize) -> bool) -> usize {
    let (mut low, mut high) = (0, len);
    while low < high {
        let middle = low + (high - low) / 2;
        if before(middle) { low = middle + 1 } else { high = middle }
    }
    low
}

#[derive(Clone, Debug)]
pub(crate) struct Iter<'a> {
    sequence: Sequence<'a>,
    indexes: Range<usize>,
    /// The leaf of a rope that was used last, and the index of its first item.
    leaf: Option<(usize, &'a Run)>,
}

impl<'a> Iter<'a> {
    #[inline]
    fn item(&mut self, index: usize) -> &'a [u8] {
        match self.sequence {
            Sequence::Packed(packed) => packed.get(index),
            Sequence::Rope(rope) => {
                let (first, leaf) = self
                    .leaf
                    .filter(|(first, leaf)| index.wrapping_sub(*first) < leaf.len())
                    .unwrap_or_else(|| rope.leaf_at(index));
                self.leaf = Some((first, leaf));
                leaf.get(index - first)
            }
        }
    }
}

impl<'a> Iterator for Iter<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.indexes.next().map(|index| self.item(index))
    }

    #[inline]
    fn nth(&mut self, skipped: usize) -> Option<Self::Item> {
        self.indexes.nth(skipped).map(|index| self.item(index))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.indexes.size_hint()
    }
}

impl DoubleEndedIterator for Iter<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        self.indexes.next_back().map(|index| self.item(index))
    }
}

impl ExactSizeIterator for Iter<'_> {}
