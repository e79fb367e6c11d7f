//! Choosing elements at random.

use std::collections::HashSet;

use crate::store::{Field, Hash, Set, SortedSet};

/// Up to `count` different elements out of `len`, in random order.
fn distinct<'a, T>(
    count: usize,
    len: usize,
    all: impl Iterator<Item = T>,
    draw: impl FnMut() -> Option<T>,
    name: impl Fn(&T) -> &'a [u8],
) -> Vec<T> {
    // Draws repeat ever more often as the sample nears the whole, so a large one takes one pass instead.
    if count > len / 4 {
        let mut chosen = fastrand::choose_multiple(all, count.min(len));
        fastrand::shuffle(&mut chosen);
        return chosen;
    }
    let mut seen = HashSet::with_capacity(count);
    std::iter::from_fn(draw).filter(|element| seen.insert(name(element))).take(count).collect()
}

impl<'a> Set<'a> {
    /// Up to `count` different members, chosen at random. To allow repeats, call [`random`](Self::random).
    #[doc(alias = "SRANDMEMBER")]
    pub fn sample(self, count: usize) -> Vec<&'a [u8]> {
        distinct(count, self.len(), self.iter(), || self.random(), |member| member)
    }
}

impl<'a> Hash<'a> {
    /// Up to `count` different fields, chosen at random. To allow repeats, call [`random`](Self::random).
    #[doc(alias = "HRANDFIELD")]
    pub fn sample(self, count: usize) -> Vec<Field<'a>> {
        distinct(count, self.len(), self.iter(), || self.random(), |field| field.name)
    }
}

impl<'a> SortedSet<'a> {
    /// Some member with its score, chosen at random.
    #[doc(alias = "ZRANDMEMBER")]
    pub fn random(self) -> Option<(&'a [u8], f64)> {
        self.range(fastrand::choice(0..self.len())?..).next()
    }

    /// Up to `count` different members, chosen at random. To allow repeats, call [`random`](Self::random).
    pub fn sample(self, count: usize) -> Vec<(&'a [u8], f64)> {
        distinct(count, self.len(), self.iter(), || self.random(), |(member, _)| member)
    }
}
