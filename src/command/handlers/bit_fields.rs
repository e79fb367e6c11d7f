//! `BITFIELD` and `BITOP`.

use super::bits::bit_index;
use super::prelude::*;
use crate::text::parse_integer;
use crate::{BitField, BitOp, Error, Overflow};

pub(super) const COMMANDS: &[Command] = &[
    Command::write("bitfield", -2, fields),
    Command::read("bitfield_ro", -2, fields),
    Command::write("bitop", -4, combine).keys(2, -1, 1),
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    Get,
    Set(i64, Overflow),
    Increment(i64, Overflow),
}

/// A type such as `u8`, and an offset in bits, or after `#` in fields of that width.
fn field(kind: &[u8], offset: &[u8]) -> Outcome<BitField> {
    const BAD_TYPE: Refusal = Refusal::coded(
        "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.",
    );
    let (new, width): (fn(u32, u64) -> Option<BitField>, _) = match kind {
        [b'i', width @ ..] => (BitField::signed, width),
        [b'u', width @ ..] => (BitField::unsigned, width),
        _ => return Err(BAD_TYPE),
    };
    let width = parse_integer(width).and_then(|width| u32::try_from(width).ok());
    let width = width.filter(|width| new(*width, 0).is_some()).ok_or(BAD_TYPE)?;
    let start = match offset {
        [b'#', index @ ..] => parse_integer(index).and_then(|index| index.checked_mul(width.into())),
        bits => parse_integer(bits),
    };
    new(width, bit_index(start)?).ok_or(BAD_TYPE)
}

fn steps(words: Words<'_>) -> Outcome<Vec<(BitField, Step)>> {
    let mut options = Options::new(words);
    let mut steps = Vec::new();
    let mut overflow = Overflow::Wrap;
    while let Some(keyword) = options.keyword() {
        match keyword.as_str() {
            "get" if options.has(2) => steps.push((field(options.value()?, options.value()?)?, Step::Get)),
            "set" | "incrby" if options.has(3) => {
                let field = field(options.value()?, options.value()?)?;
                let step = if keyword == "set" { Step::Set } else { Step::Increment };
                steps.push((field, step(integer(options.value()?)?, overflow)));
            }
            "overflow" => {
                overflow = match Keyword::new(options.value()?).as_str() {
                    "wrap" => Overflow::Wrap,
                    "sat" => Overflow::Saturate,
                    "fail" => Overflow::Fail,
                    _ => return Err(Refusal::new("Invalid OVERFLOW type specified")),
                }
            }
            _ => return Err(SYNTAX),
        }
    }
    Ok(steps)
}

fn fields(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let key = words[1];
    let steps = steps(&words[2..])?;
    let only_reads = steps.iter().all(|(_, step)| *step == Step::Get);
    require(only_reads || context.command == "bitfield", "BITFIELD_RO only supports the GET subcommand")?;
    context.db().get(key)?;
    let mut replies = Vec::with_capacity(steps.len());
    for (field, step) in steps {
        let number = match step {
            Step::Get => context.db().get_bits(key, field),
            Step::Set(value, overflow) => {
                context.db_mut().set_bits(key, field, field.as_server_sets(value, overflow), overflow)
            }
            Step::Increment(by, overflow) => context.db_mut().increment_bits(key, field, by, overflow),
        };
        replies.push(match number {
            Err(Error::Overflow) => {
                // A server grows the string even for a write that fails.
                context.db_mut().increment_bits(key, field, 0, Overflow::Wrap)?;
                Reply::Null
            }
            number => Reply::Integer(number?),
        });
    }
    Ok(Reply::Array(replies))
}

fn combine(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let operation = match (Keyword::new(words[1]).as_str(), context.is_replaying()) {
        ("and", _) => BitOp::And,
        ("or", _) => BitOp::Or,
        ("xor", _) => BitOp::Xor,
        ("not", _) => BitOp::Not,
        ("diff", true) => BitOp::FirstOnly,
        ("diff1", true) => BitOp::OthersOnly,
        ("andor", true) => BitOp::FirstAndOthers,
        ("one", true) => BitOp::ExactlyOne,
        _ => return Err(SYNTAX),
    };
    require(
        operation != BitOp::Not || words.len() == 4,
        "BITOP NOT must be called with a single source key.",
    )?;
    Ok(Reply::count(context.db_mut().combine_bits_into(words[2], operation, &words[3..])?))
}
