//! Strings as bitmaps.

use std::ops::Range;

use super::prelude::*;
use super::strings::string_range;
use crate::store::MAX_STRING_LEN;
use crate::text::parse_integer;

pub(super) const COMMANDS: &[Command] = &[
    Command::read("getbit", 3, get),
    Command::write("setbit", 4, set),
    Command::read("bitcount", -2, count),
    Command::read("bitpos", -3, find),
];

pub(super) fn bit_index(number: Option<i64>) -> Outcome<u64> {
    let index = number.and_then(|number| u64::try_from(number).ok());
    index.filter(|index| index / 8 < MAX_STRING_LEN as u64).ok_or(BAD_BIT_INDEX)
}

fn get(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let index = bit_index(parse_integer(words[2]))?;
    Ok(Reply::count(context.db().get_bit(words[1], index)?))
}

fn set(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let index = bit_index(parse_integer(words[2]))?;
    require(matches!(words[3], b"0" | b"1"), "bit is not an integer or out of range")?;
    Ok(Reply::count(context.db_mut().set_bit(words[1], index, words[3] == b"1")?))
}

/// The `[start [stop [BYTE | BIT]]]` of a command.
struct Span {
    start: i64,
    stop: i64,
    /// How many bits `start` and `stop` count in.
    unit: usize,
}

impl Span {
    fn parse(words: Words<'_>) -> Outcome<Self> {
        if words.len() > 3 {
            return Err(SYNTAX);
        }
        let start = words.first().map_or(Ok(0), |word| integer(word))?;
        let unit = match words.get(2) {
            Some(word) if is(word, "bit") => 1,
            Some(word) if !is(word, "byte") => return Err(SYNTAX),
            _ => 8,
        };
        let stop = words.get(1).map_or(Ok(-1), |word| integer(word))?;
        Ok(Self { start, stop, unit })
    }

    /// The bits that it names in a string of `len` bytes.
    fn bits(&self, len: usize) -> Range<u64> {
        let units = string_range(self.start, self.stop, len.saturating_mul(8 / self.unit));
        units.start as u64 * self.unit as u64..units.end as u64 * self.unit as u64
    }
}

fn count(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let span = Span::parse(&words[2..])?;
    let bits = span.bits(context.db().string(words[1])?.len());
    Ok(Reply::count(context.db().count_bits(words[1], bits)?))
}

fn find(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let value = integer(words[2])?;
    require(matches!(value, 0 | 1), "The bit argument must be 1 or 0.")?;
    let mut span = Span::parse(&words[3..])?;
    let Some(string) = context.db().get(words[1])? else { return Ok(Reply::Integer(-value)) };
    // Unlike BITCOUNT, this takes two indexes before the start for the first position, in either order.
    let len = (string.len() * 8 / span.unit) as i64;
    span.start = span.start.max(-len);
    span.stop = span.stop.max(-len);
    let bits = span.bits(string.len());
    // With no end given, the zeros after the string count too.
    let beyond = (value == 0 && words.len() < 5 && !bits.is_empty()).then_some(bits.end);
    Ok(context.db().find_bit(words[1], value == 1, bits)?.or(beyond).map_or(Reply::Integer(-1), Reply::count))
}
