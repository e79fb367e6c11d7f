//! The longest common subsequence of two strings.

use std::ops::Range;

use super::MAX_STRING_LEN;
use super::strings::string_of;
use crate::store::{Db, Error};

/// Bytes that two strings share: where they are in the one, and where in the other.
type Shared = (Range<usize>, Range<usize>);

impl Db {
    /// The longest sequence of bytes that the strings at two keys both have in that order, though
    /// perhaps with gaps. Each item is an unbroken run of it: its offsets in `one`, and in `other`.
    ///
    /// # Errors
    /// [`Error::TooLong`] if the product of the lengths is beyond 2<sup>27</sup>, as servers refuse too.
    #[doc(alias = "LCS")]
    pub fn common_subsequence(
        &self,
        one: impl AsRef<[u8]>,
        other: impl AsRef<[u8]>,
    ) -> Result<Vec<Shared>, Error> {
        let reading = self.reading();
        let string = |key: &[u8]| reading.entry(key).map_or(Ok(&[][..]), string_of);
        let one = string(one.as_ref())?;
        let other = string(other.as_ref())?;
        if (one.len() + 1).saturating_mul(other.len() + 1) > MAX_STRING_LEN / size_of::<u32>() {
            return Err(Error::TooLong);
        }
        Ok(shared_runs(one, other))
    }
}

fn shared_runs(one: &[u8], other: &[u8]) -> Vec<Shared> {
    // For each pair of prefixes that end differently, one bit: whether it is better to shorten `one`.
    // The lengths themselves are needed only for the row above.
    let mut shortens_one = vec![0u64; (one.len() * other.len()).div_ceil(64)];
    let mut lengths = vec![0u32; other.len() + 1];
    for (row, byte) in one.iter().enumerate() {
        let mut diagonal = 0;
        for column in 0..other.len() {
            let above = lengths[column + 1];
            let left = lengths[column];
            let cell = row * other.len() + column;
            shortens_one[cell / 64] |= u64::from(above > left) << (cell % 64);
            lengths[column + 1] = if *byte == other[column] { diagonal + 1 } else { above.max(left) };
            diagonal = above;
        }
    }

    let mut runs: Vec<Shared> = Vec::new();
    let mut row = one.len();
    let mut column = other.len();
    while row > 0 && column > 0 {
        let cell = (row - 1) * other.len() + column - 1;
        if one[row - 1] == other[column - 1] {
            match runs.last_mut() {
                Some((in_one, in_other)) if in_one.start == row && in_other.start == column => {
                    in_one.start -= 1;
                    in_other.start -= 1;
                }
                _ => runs.push((row - 1..row, column - 1..column)),
            }
            row -= 1;
            column -= 1;
        } else if shortens_one[cell / 64] >> (cell % 64) & 1 == 1 {
            row -= 1;
        } else {
            column -= 1;
        }
    }
    runs.reverse();
    runs
}
