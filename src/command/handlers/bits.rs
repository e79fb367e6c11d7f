//! Strings as bitmaps.

use super::prelude::*;
use super::strings::{MAX_LEN, string, string_range};
use crate::text::parse_integer;

pub(super) const COMMANDS: &[Command] = &[
    Command::read("getbit", 3, get),
    Command::write("setbit", 4, set),
    Command::read("bitcount", -2, count),
];

/// The byte that holds a bit, and the bit's mask.
fn place(word: &[u8]) -> Outcome<(usize, u8)> {
    let offset = parse_integer(word).filter(|offset| *offset >= 0 && size(offset / 8) < MAX_LEN);
    let offset = offset.ok_or(Refusal::coded("ERR bit offset is not an integer or out of range"))?;
    Ok((size(offset / 8), 0x80 >> (offset % 8)))
}

fn get(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let (index, mask) = place(words[2])?;
    Ok(Reply::count(string(context, words[1])?.get(index).is_some_and(|byte| byte & mask != 0)))
}

fn set(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let (index, mask) = place(words[2])?;
    require(matches!(words[3], b"0" | b"1"), "bit is not an integer or out of range")?;
    let old = string(context, words[1])?.get(index).copied().unwrap_or(0);
    context.db_mut().overwrite(
        words[1],
        index,
        &[if words[3] == b"1" { old | mask } else { old & !mask }],
    )?;
    Ok(Reply::count(old & mask != 0))
}

fn count(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    if words.len() > 5 {
        return Err(SYNTAX);
    }
    let start = words.get(2).map_or(Ok(0), |word| integer(word))?;
    let unit = words.get(4).map_or(Some(0), |word| ["byte", "bit"].iter().position(|unit| is(word, unit)));
    let in_bits = unit.ok_or(SYNTAX)? == 1;
    let stop = words.get(3).map_or(Ok(-1), |word| integer(word))?;
    let value = string(context, words[1])?;
    let ones = |bytes: &[u8]| bytes.iter().map(|byte| u64::from(byte.count_ones())).sum::<u64>();
    if !in_bits {
        return Ok(Reply::count(ones(&value[string_range(start, stop, value.len())])));
    }
    let bits = string_range(start, stop, value.len().saturating_mul(8));
    let ones_before = |bit: usize| {
        ones(&value[bits.start / 8..bit / 8])
            + ones(&[value.get(bit / 8).unwrap_or(&0) & !(0xff >> (bit % 8))])
    };
    Ok(Reply::count(ones_before(bits.end) - ones_before(bits.start)))
}
