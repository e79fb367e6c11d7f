//! Reading arguments the way a server does.

use std::ops::{Deref, Range, RangeInclusive};

use super::context::Context;
use super::refusal::{NOT_A_FLOAT, NOT_AN_INTEGER, Outcome, Refusal, SYNTAX};
use super::table::Words;
use crate::text::{parse_integer, parse_score};
use crate::{Expiry, Timestamp};

pub(super) fn integer(word: &[u8]) -> Outcome<i64> {
    parse_integer(word).ok_or(NOT_AN_INTEGER)
}

pub(super) fn integer_in(word: &[u8], range: RangeInclusive<i64>) -> Outcome<i64> {
    let number = integer(word)?;
    let least = range.start();
    let most = range.end();
    if range.contains(&number) {
        return Ok(number);
    }
    Err(Refusal::new(format_args!("value is out of range, value must between {least} and {most}")))
}

pub(super) fn int32(word: &[u8]) -> Outcome<i32> {
    integer_in(word, i32::MIN.into()..=i32::MAX.into()).map(|number| number as i32)
}

/// An integer that can be negated.
pub(super) fn negatable(word: &[u8]) -> Outcome<i64> {
    integer_in(word, -i64::MAX..=i64::MAX)
}

/// A count of at least `least`. Whatever is wrong with it, the error is `complaint`.
pub(super) fn at_least(word: &[u8], least: i64, complaint: &str) -> Outcome<usize> {
    parse_integer(word).filter(|number| *number >= least).map(size).ok_or_else(|| Refusal::new(complaint))
}

pub(super) fn non_negative(word: &[u8]) -> Outcome<usize> {
    at_least(word, 0, "value is out of range, must be positive")
}

/// The magnitude of a number, as a length.
pub(super) fn size(number: i64) -> usize {
    usize::try_from(number.unsigned_abs()).unwrap_or(usize::MAX)
}

/// A number that a double can hold: not NaN, and neither too large nor too near zero.
pub(super) fn float(word: &[u8]) -> Outcome<f64> {
    let number = parse_score(word).ok_or(NOT_A_FLOAT)?;
    let mut before_exponent = word.iter().take_while(|byte| !byte.eq_ignore_ascii_case(&b'e'));
    let rounded_away =
        (number == 0.0 || number.is_infinite()) && before_exponent.any(|byte| matches!(byte, b'1'..=b'9'));
    if rounded_away { Err(NOT_A_FLOAT) } else { Ok(number) }
}

/// A limit for which 0 means that there is none.
pub(super) fn zero_for_all(limit: usize) -> usize {
    if limit == 0 { usize::MAX } else { limit }
}

/// The indexes from `start` through `stop`, where a negative one counts from the end.
pub(super) fn index_range(start: i64, stop: i64, len: usize) -> Range<usize> {
    let from_end = |index: i64| if index < 0 { index.saturating_add(len as i64) } else { index };
    let start = from_end(start).max(0);
    let end = from_end(stop).saturating_add(1).min(len as i64);
    if start < end { size(start)..size(end) } else { 0..0 }
}

pub(super) fn is(word: &[u8], keyword: &str) -> bool {
    word.eq_ignore_ascii_case(keyword.as_bytes())
}

/// Words that must come in twos.
pub(super) fn pairs<'a>(context: &Context<'_>, words: Words<'a>) -> Outcome<&'a [[&'a [u8]; 2]]> {
    match words.as_chunks() {
        (pairs, []) => Ok(pairs),
        _ => Err(Refusal::arity(context.command)),
    }
}

/// A word in lower case, held without an allocation. One that can be no keyword is empty.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Keyword {
    bytes: [u8; 32],
    len: usize,
}

impl Keyword {
    pub(super) fn new(word: &[u8]) -> Self {
        let mut keyword = Self::default();
        if let Some(room) = keyword.bytes.get_mut(..word.len()) {
            room.copy_from_slice(word);
            keyword.bytes.make_ascii_lowercase();
            keyword.len = word.len();
        }
        keyword
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }

    pub(super) fn as_str(&self) -> &str {
        str::from_utf8(self.as_bytes()).unwrap_or_default()
    }
}

impl Deref for Keyword {
    type Target = str;

    fn deref(&self) -> &str {
        self.as_str()
    }
}

impl PartialEq<&str> for Keyword {
    fn eq(&self, other: &&str) -> bool {
        self.as_bytes() == other.as_bytes()
    }
}

/// The words of a command that are not yet read.
pub(super) struct Options<'a> {
    pub(super) rest: Words<'a>,
    /// The last keyword, as it was typed.
    pub(super) current: &'a [u8],
}

impl<'a> Options<'a> {
    pub(super) fn new(rest: Words<'a>) -> Self {
        Self { rest, current: b"" }
    }

    /// The next word in lower case, to match against keywords.
    pub(super) fn keyword(&mut self) -> Option<Keyword> {
        self.current = self.rest.split_off_first()?;
        Some(Keyword::new(self.current))
    }

    pub(super) fn value(&mut self) -> Outcome<&'a [u8]> {
        self.rest.split_off_first().copied().ok_or(SYNTAX)
    }

    pub(super) fn has(&self, count: usize) -> bool {
        self.rest.len() >= count
    }
}

/// How a command spells a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum TimeUnit {
    Seconds,
    Millis,
    UnixSeconds,
    UnixMillis,
}

impl TimeUnit {
    pub(super) fn of_keyword(keyword: &str) -> Option<Self> {
        match keyword {
            "ex" => Some(Self::Seconds),
            "px" => Some(Self::Millis),
            "exat" => Some(Self::UnixSeconds),
            "pxat" => Some(Self::UnixMillis),
            _ => None,
        }
    }

    fn scale_and_base(self, context: &Context<'_>) -> (i64, i64) {
        match self {
            Self::Seconds => (1000, context.now_millis()),
            Self::Millis => (1, context.now_millis()),
            Self::UnixSeconds => (1000, 0),
            Self::UnixMillis => (1, 0),
        }
    }

    /// The deadline that `word` names, which must be a number of at least `least`.
    pub(super) fn deadline(self, context: &Context<'_>, word: &[u8], least: i64) -> Outcome<Timestamp> {
        let number = integer(word)?;
        let (scale, base) = self.scale_and_base(context);
        let millis = number.checked_mul(scale).and_then(|millis| millis.checked_add(base));
        millis
            .filter(|_| number >= least)
            .map(Timestamp::from_millis)
            .ok_or_else(|| Refusal::new(format_args!("invalid expire time in '{}' command", context.command)))
    }

    /// A deadline in this unit, to the nearest whole number, or -1 for none.
    pub(super) fn express(self, context: &Context<'_>, deadline: Option<Timestamp>) -> i64 {
        let (scale, base) = self.scale_and_base(context);
        deadline.map_or(-1, |deadline| {
            let millis = deadline.as_millis().saturating_sub(base).max(0);
            millis / scale + i64::from(2 * (millis % scale) >= scale)
        })
    }
}

/// The one expiry option of a command such as `SET`. It may be repeated, but not mixed with another.
#[derive(Default)]
pub(super) struct ExpiryOption<'a>(Option<(Keyword, &'a [u8])>);

impl<'a> ExpiryOption<'a> {
    /// Takes `keyword` and its time. `untimed` is the option without a time that the command has.
    pub(super) fn take(&mut self, keyword: Keyword, untimed: &str, options: &mut Options<'a>) -> Outcome<()> {
        let timed = TimeUnit::of_keyword(&keyword).is_some();
        if !(timed || keyword == untimed) || self.0.is_some_and(|(earlier, _)| earlier != keyword) {
            return Err(SYNTAX);
        }
        self.0 = Some((keyword, if timed { options.value()? } else { b"" }));
        Ok(())
    }

    /// What was asked for, if anything. A time must be at least `least`.
    pub(super) fn resolve(&self, context: &Context<'_>, least: i64) -> Outcome<Option<Expiry>> {
        let Some((keyword, time)) = &self.0 else { return Ok(None) };
        Ok(Some(match TimeUnit::of_keyword(keyword) {
            Some(unit) => unit.deadline(context, time, least)?.into(),
            None if *keyword == "keepttl" => Expiry::Keep,
            None => Expiry::Never,
        }))
    }
}
