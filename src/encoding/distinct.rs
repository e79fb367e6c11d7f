//! Finding a repeated member in a small collection without allocating.

use std::collections::HashSet;
use std::hash::Hash;

use super::PackedEntry;

/// A cheap hash. A poor spread costs little, since it is used on a few hundred items at most.
pub(crate) trait Sketch: Eq + Hash {
    fn sketch(&self) -> u64;
}

impl Sketch for &[u8] {
    #[inline]
    fn sketch(&self) -> u64 {
        match (self.first_chunk(), self.last_chunk()) {
            (Some(&head), Some(&tail)) => u64::from_le_bytes(head).rotate_left(23) ^ u64::from_be_bytes(tail),
            _ => self.iter().fold(1, |sum, &byte| sum << 8 | u64::from(byte)),
        }
    }
}

impl Sketch for PackedEntry<'_> {
    #[inline]
    fn sketch(&self) -> u64 {
        match self {
            PackedEntry::Int(value) => *value as u64,
            PackedEntry::Bytes(text) => text.sketch(),
        }
    }
}

/// Whether any two of `item(0)..item(len)` are equal.
#[inline]
pub(crate) fn has_repeat<T: Sketch>(len: usize, item: impl Fn(usize) -> T) -> bool {
    const SMALL: usize = 128;
    if len > SMALL {
        let mut seen = HashSet::new();
        return !(0..len).all(|index| seen.insert(item(index)));
    }
    // Each slot holds an index plus one, and at least half of them stay empty.
    let mut slots = [0u8; 2 * SMALL];
    for index in 0..len {
        let current = item(index);
        let mut slot = (current.sketch().wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8;
        while let Some(other) = slots[usize::from(slot)].checked_sub(1) {
            if item(usize::from(other)) == current {
                return true;
            }
            slot = slot.wrapping_add(1);
        }
        slots[usize::from(slot)] = index as u8 + 1;
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_a_repeat_on_both_sides_of_the_size_limit() {
        for len in [2, 127, 128, 129, 1000] {
            assert!(!has_repeat(len, |index| PackedEntry::Int(index as i64)));
            assert!(has_repeat(len, |index| PackedEntry::Int((index % (len - 1)) as i64)));
        }
    }
}
