//! Reading arguments the way a server does.

use std::ops::{Range, RangeInclusive};

use super::context::Context;
use super::refusal::{NOT_A_FLOAT, NOT_AN_INTEGER, Outcome, Refusal, SYNTAX};
use super::table::Words;
use crate::Timestamp;
use crate::text::{parse_integer, parse_score};

pub(super) fn integer(word: &[u8]) -> Outcome<i64> {
    parse_integer(word).ok_or(NOT_AN_INTEGER)
}

pub(super) fn integer_in(word: &[u8], range: RangeInclusive<i64>) -> Outcome<i64> {
    let (number, least, most) = (integer(word)?, range.start(), range.end());
    if range.contains(&number) {
        return Ok(number);
    }
    Err(Refusal::new(format_args!("value is out of range, value must between {least} and {most}")))
}

pub(super) fn int32(word: &[u8]) -> Outcome<i32> {
    integer_in(word, i32::MIN.into()..=i32::MAX.into()).map(|number| number as i32)
}

/// An integer that can be negated.
pub(super) fn symmetric(word: &[u8]) -> Outcome<i64> {
    integer_in(word, -i64::MAX..=i64::MAX)
}

/// A count of at least `least`. Whatever is wrong with it, the error is `complaint`.
pub(super) fn at_least(word: &[u8], least: i64, complaint: &str) -> Outcome<usize> {
    parse_integer(word).filter(|number| *number >= least).map(size).ok_or_else(|| Refusal::new(complaint))
}

pub(super) fn positive(word: &[u8]) -> Outcome<usize> {
    at_least(word, 0, "value is out of range, must be positive")
}

/// The magnitude of a number, as a length.
pub(super) fn size(number: i64) -> usize {
    usize::try_from(number.unsigned_abs()).unwrap_or(usize::MAX)
}

/// A number that a double can hold: not NaN, and neither too large nor too near zero.
pub(super) fn float(word: &[u8]) -> Outcome<f64> {
    let digits = word.split(|byte| byte.eq_ignore_ascii_case(&b'e')).next().unwrap_or_default();
    let rounded_away = |number: f64| {
        (number == 0.0 || number.is_infinite()) && digits.iter().any(|byte| matches!(byte, b'1'..=b'9'))
    };
    parse_score(word).filter(|number| !rounded_away(*number)).ok_or(NOT_A_FLOAT)
}

/// The indexes from `start` through `stop`, where a negative one counts from the end.
pub(super) fn index_range(start: i64, stop: i64, len: usize) -> Range<usize> {
    let from_end = |index: i64| if index < 0 { index.saturating_add(len as i64) } else { index };
    let (start, end) = (from_end(start).max(0), from_end(stop).saturating_add(1).min(len as i64));
    if start < end { size(start)..size(end) } else { 0..0 }
}

pub(super) fn is(word: &[u8], keyword: &str) -> bool {
    word.eq_ignore_ascii_case(keyword.as_bytes())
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
    pub(super) fn keyword(&mut self) -> Option<String> {
        self.current = self.rest.split_off_first()?;
        Some(String::from_utf8_lossy(&self.current[..self.current.len().min(32)]).to_ascii_lowercase())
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
        let (number, (scale, base)) = (integer(word)?, self.scale_and_base(context));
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
