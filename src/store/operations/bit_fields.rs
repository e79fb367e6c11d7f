//! Integers of any width inside a string, and logic across whole strings.

use super::strings::check_reach;
use crate::store::{Db, Error};

/// An integer that takes some bits of a string, highest bit first.
///
/// ```
/// use snapdict::{BitField, Overflow, Store};
///
/// let mut store = Store::new();
/// let level = BitField::unsigned(4, 100).expect("a valid width");
/// assert_eq!(store.db_mut(0).increment_bits("levels", level, 20, Overflow::Saturate)?, 15);
/// # Ok::<(), snapdict::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[doc(alias = "BITFIELD")]
pub struct BitField {
    signed: bool,
    width: u32,
    start: u64,
}

/// What becomes of a number that a [`BitField`] cannot hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Overflow {
    /// Its lowest bits are kept.
    #[default]
    Wrap,
    /// The nearest number that fits is stored.
    #[doc(alias = "SAT")]
    Saturate,
    /// The write fails with [`Error::Overflow`].
    Fail,
}

impl BitField {
    /// A signed integer from bit `start` on, or `None` unless `width` is 1 to 64.
    pub fn signed(width: u32, start: u64) -> Option<Self> {
        (1..=64).contains(&width).then_some(Self { signed: true, width, start })
    }

    /// An unsigned integer from bit `start` on, or `None` unless `width` is 1 to 63.
    pub fn unsigned(width: u32, start: u64) -> Option<Self> {
        (1..=63).contains(&width).then_some(Self { signed: false, width, start })
    }

    fn first_byte(self) -> usize {
        usize::try_from(self.start / 8).unwrap_or(usize::MAX)
    }

    fn byte_len(self) -> usize {
        (self.start as usize % 8 + self.width as usize).div_ceil(8)
    }

    /// The bytes that it touches, as the highest of a number.
    fn window(self, string: &[u8]) -> u128 {
        let stored = string.get(self.first_byte()..).unwrap_or_default();
        let len = stored.len().min(self.byte_len());
        let mut bytes = [0; 16];
        bytes[..len].copy_from_slice(&stored[..len]);
        u128::from_be_bytes(bytes)
    }

    /// The number in the highest `width` bits.
    fn read_top(self, bits: u128) -> i64 {
        let below = 128 - self.width;
        if self.signed { (bits as i128 >> below) as i64 } else { (bits >> below) as i64 }
    }

    fn read(self, window: u128) -> i64 {
        self.read_top(window << (self.start % 8))
    }

    fn write(self, window: u128, value: i64) -> u128 {
        let in_place = |number: i64| (number as u128) << (128 - self.width) >> (self.start % 8);
        window & !in_place(-1) | in_place(value)
    }

    fn fit(self, number: i128, overflow: Overflow) -> Result<i64, Error> {
        let max = (1 << (self.width - u32::from(self.signed))) - 1;
        let min = if self.signed { -max - 1 } else { 0 };
        match overflow {
            Overflow::Wrap => Ok(self.read_top((number as u128) << (128 - self.width))),
            Overflow::Fail if !(min..=max).contains(&number) => Err(Error::Overflow),
            Overflow::Saturate | Overflow::Fail => Ok(number.clamp(min, max) as i64),
        }
    }

    /// What a server's `SET` takes `value` for: in its 64-bit arithmetic, some negative numbers are too high.
    pub(crate) fn as_server_sets(self, value: i64, overflow: Overflow) -> i64 {
        let too_high = match self.signed {
            false => value < 0,
            true => self.width < 64 && ((1i64 << (self.width - 1)) - 1).checked_sub(value).is_none(),
        };
        if too_high && overflow == Overflow::Saturate { i64::MAX } else { value }
    }
}

/// How [`Db::combine_bits_into`] makes each bit from those of its keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BitOp {
    /// It is set in all keys.
    And,
    /// It is set in some key.
    Or,
    /// It is set in an odd number of keys.
    Xor,
    /// It is set in no key.
    Not,
    /// It is set in the first key, and in no other.
    #[doc(alias = "DIFF")]
    FirstOnly,
    /// It is set in some other key, and not in the first.
    #[doc(alias = "DIFF1")]
    OthersOnly,
    /// It is set in the first key, and in some other.
    #[doc(alias = "ANDOR")]
    FirstAndOthers,
    /// It is set in exactly one key.
    #[doc(alias = "ONE")]
    ExactlyOne,
}

/// Has `step` take in each byte of `string`, which is padded with zeros to the length of `result`.
fn fold_bytes(result: &mut [u8], string: &[u8], step: impl Fn(u8, u8) -> u8) {
    let (shared, beyond) = result.split_at_mut(string.len());
    for (so_far, byte) in shared.iter_mut().zip(string) {
        *so_far = step(*so_far, *byte);
    }
    for so_far in beyond {
        *so_far = step(*so_far, 0);
    }
}

impl BitOp {
    fn apply(self, strings: &[&[u8]]) -> Vec<u8> {
        let Some((first, others)) = strings.split_first() else { return Vec::new() };
        let len = strings.iter().map(|string| string.len()).max().unwrap_or(0);
        let mut result = vec![if self == Self::And { u8::MAX } else { 0 }; len];
        if self == Self::ExactlyOne {
            let mut seen = vec![0; len];
            for string in strings {
                for ((once, seen), byte) in result.iter_mut().zip(&mut seen).zip(*string) {
                    *once = *once & !byte | byte & !*seen;
                    *seen |= byte;
                }
            }
            return result;
        }
        for string in others {
            match self {
                Self::And => fold_bytes(&mut result, string, |all, byte| all & byte),
                Self::Xor => fold_bytes(&mut result, string, |odd, byte| odd ^ byte),
                _ => fold_bytes(&mut result, string, |any, byte| any | byte),
            }
        }
        match self {
            Self::And | Self::FirstAndOthers => {
                fold_bytes(&mut result, first, |others, first| first & others)
            }
            Self::Xor => fold_bytes(&mut result, first, |others, first| first ^ others),
            Self::Not => fold_bytes(&mut result, first, |others, first| !(first | others)),
            Self::FirstOnly => fold_bytes(&mut result, first, |others, first| first & !others),
            Self::OthersOnly => fold_bytes(&mut result, first, |others, first| !first & others),
            Self::Or | Self::ExactlyOne => fold_bytes(&mut result, first, |others, first| first | others),
        }
        result
    }
}

impl Db {
    /// The integer in some bits of the string at `key`. Bits past the end are clear.
    #[doc(alias = "BITFIELD_RO")]
    pub fn get_bits(&self, key: impl AsRef<[u8]>, field: BitField) -> Result<i64, Error> {
        Ok(field.read(field.window(self.string(key)?)))
    }

    /// Stores an integer in some bits, growing the string to hold them. Returns the one that was there.
    ///
    /// # Errors
    /// [`Error::Overflow`] under [`Overflow::Fail`], or [`Error::TooLong`] if it starts at bit 2<sup>32</sup> or later.
    pub fn set_bits(
        &mut self,
        key: impl AsRef<[u8]>,
        field: BitField,
        value: i64,
        overflow: Overflow,
    ) -> Result<i64, Error> {
        let (old, _) = self.update_bits(key.as_ref(), field, overflow, |_| value.into())?;
        Ok(old)
    }

    /// Like [`set_bits`](Self::set_bits), but adds to the integer, and returns the new one.
    pub fn increment_bits(
        &mut self,
        key: impl AsRef<[u8]>,
        field: BitField,
        by: i64,
        overflow: Overflow,
    ) -> Result<i64, Error> {
        let (_, new) =
            self.update_bits(key.as_ref(), field, overflow, |old| i128::from(old) + i128::from(by))?;
        Ok(new)
    }

    /// Gives the old integer and the new.
    fn update_bits(
        &mut self,
        key: &[u8],
        field: BitField,
        overflow: Overflow,
        update: impl FnOnce(i64) -> i128,
    ) -> Result<(i64, i64), Error> {
        check_reach(field.first_byte(), 1)?;
        self.at_one_time(|db| {
            let string = db.string(key)?;
            let window = field.window(string);
            let old = field.read(window);
            let new = field.fit(update(old), overflow)?;
            if new != old || string.len() < field.first_byte() + field.byte_len() {
                db.overwrite(
                    key,
                    field.first_byte(),
                    &field.write(window, new).to_be_bytes()[..field.byte_len()],
                )?;
            }
            Ok((old, new))
        })
    }

    /// Replaces the key `to`, of any type, with the bitwise result of the strings at `keys`, and returns
    /// its length. Shorter strings count as padded with zeros. An empty result leaves no key.
    #[doc(alias = "BITOP")]
    pub fn combine_bits_into(
        &mut self,
        to: impl AsRef<[u8]>,
        operation: BitOp,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<usize, Error> {
        self.at_one_time(|db| {
            let strings: Vec<_> = keys.into_iter().map(|key| db.string(key)).collect::<Result<_, _>>()?;
            let result = operation.apply(&strings);
            if result.is_empty() {
                db.remove(to);
            } else {
                db.insert(to, &result);
            }
            Ok(result.len())
        })
    }
}
