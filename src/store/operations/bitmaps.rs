//! Strings as bitmaps. Bit 0 is the highest bit of the first byte.

use std::ops::{Bound, Range, RangeBounds};

use super::strings::check_reach;
use crate::store::{Db, Error};

/// The byte that holds a bit, and the bit's mask.
fn locate(index: u64) -> (usize, u8) {
    (usize::try_from(index / 8).unwrap_or(usize::MAX), 0x80 >> (index % 8))
}

fn bit_at(bytes: &[u8], index: u64) -> bool {
    let (offset, mask) = locate(index);
    bytes.get(offset).is_some_and(|byte| byte & mask != 0)
}

/// The part of `bits` that `bytes` has.
fn stored_part(bytes: &[u8], bits: &impl RangeBounds<u64>) -> Range<u64> {
    let len = bytes.len() as u64 * 8;
    let start = match bits.start_bound() {
        Bound::Unbounded => 0,
        Bound::Included(start) => *start,
        Bound::Excluded(before) => before.saturating_add(1),
    };
    let end = match bits.end_bound() {
        Bound::Unbounded => len,
        Bound::Included(last) => last.saturating_add(1).min(len),
        Bound::Excluded(end) => len.min(*end),
    };
    start.min(end)..end
}

/// Splits stored bits into those before the first whole byte, the whole bytes, and those after.
fn split_at_bytes(bits: Range<u64>) -> (Range<u64>, Range<usize>, Range<u64>) {
    let start = bits.start.next_multiple_of(8).min(bits.end);
    let end = (bits.end - bits.end % 8).max(start);
    (bits.start..start, (start / 8) as usize..(end / 8) as usize, end..bits.end)
}

fn count_ones(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks();
    let in_words: u64 = words.iter().map(|word| u64::from(u64::from_ne_bytes(*word).count_ones())).sum();
    in_words + rest.iter().map(|byte| u64::from(byte.count_ones())).sum::<u64>()
}

impl Db {
    /// A bit of the string at `key`, where bit 0 is the highest of the first byte. Bits past the end are clear.
    #[doc(alias = "GETBIT")]
    pub fn get_bit(&self, key: impl AsRef<[u8]>, index: u64) -> Result<bool, Error> {
        Ok(bit_at(self.string(key)?, index))
    }

    /// Sets or clears a bit, growing the string to hold it, and returns what the bit was.
    ///
    /// # Errors
    /// [`Error::TooLong`] if `index` is 2<sup>32</sup> or more.
    #[doc(alias = "SETBIT")]
    pub fn set_bit(&mut self, key: impl AsRef<[u8]>, index: u64, value: bool) -> Result<bool, Error> {
        let key = key.as_ref();
        let (offset, mask) = locate(index);
        check_reach(offset, 1)?;
        self.at_one_time(|db| {
            let stored = db.string(key)?.get(offset).copied();
            let old = stored.unwrap_or(0);
            let new = if value { old | mask } else { old & !mask };
            if stored != Some(new) {
                db.overwrite(key, offset, &[new])?;
            }
            Ok(old & mask != 0)
        })
    }

    /// How many of the bits with these indexes are set.
    #[doc(alias = "BITCOUNT")]
    pub fn count_bits(&self, key: impl AsRef<[u8]>, indexes: impl RangeBounds<u64>) -> Result<u64, Error> {
        let bytes = self.string(key)?;
        let (head, whole, tail) = split_at_bytes(stored_part(bytes, &indexes));
        let at_the_edges = head.chain(tail).filter(|index| bit_at(bytes, *index)).count();
        Ok(count_ones(&bytes[whole]) + at_the_edges as u64)
    }

    /// The first of these indexes at which a bit equals `value`. It looks no further than the string's end.
    #[doc(alias = "BITPOS")]
    pub fn find_bit(
        &self,
        key: impl AsRef<[u8]>,
        value: bool,
        indexes: impl RangeBounds<u64>,
    ) -> Result<Option<u64>, Error> {
        let bytes = self.string(key)?;
        let (head, whole, tail) = split_at_bytes(stored_part(bytes, &indexes));
        let is_wanted = |index: &u64| bit_at(bytes, *index) == value;
        let without_any = if value { 0 } else { u8::MAX };
        Ok(head.clone().find(is_wanted).or_else(|| {
            let skipped = bytes[whole].iter().take_while(|byte| **byte == without_any).count();
            (head.end + 8 * skipped as u64..tail.end).find(is_wanted)
        }))
    }
}
