//! The part of hash space that a segment covers.

use std::ops::Range;

/// One more than the highest hash.
pub(crate) const HASH_SPACE: u64 = 1 << 32;

/// The hashes whose top `depth` bits are those of `first`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Prefix {
    pub(super) first: u32,
    pub(super) depth: u8,
}

impl Prefix {
    pub(super) const ALL: Self = Self { first: 0, depth: 0 };

    pub(super) fn range(self) -> Range<u64> {
        self.first.into()..u64::from(self.first) + (HASH_SPACE >> self.depth)
    }

    pub(super) fn halves(self) -> [Self; 2] {
        [self.first, self.first | 1 << (31 - self.depth)].map(|first| Self { first, depth: self.depth + 1 })
    }

    /// The other half of the same whole.
    pub(super) fn twin(self) -> Option<Self> {
        (self.depth > 0).then(|| Self { first: self.first ^ 1 << (32 - self.depth), ..self })
    }
}
