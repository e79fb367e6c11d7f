//! Error replies, in the words of Valkey.

use std::borrow::Cow;
use std::fmt::Display;

use super::Reply;
use crate::Error;

/// What a handler gives back.
pub(super) type Outcome<T = Reply> = Result<T, Refusal>;

/// The text of an error reply, with its code.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Refusal(Cow<'static, str>);

pub(super) const SYNTAX: Refusal = Refusal::coded("ERR syntax error");
pub(super) const NOT_AN_INTEGER: Refusal = Refusal::coded("ERR value is not an integer or out of range");
pub(super) const NOT_A_FLOAT: Refusal = Refusal::coded("ERR value is not a valid float");
pub(super) const NO_SUCH_KEY: Refusal = Refusal::coded("ERR no such key");
pub(super) const WRONG_TYPE: Refusal =
    Refusal::coded("WRONGTYPE Operation against a key holding the wrong kind of value");
pub(super) const NOT_FINITE: Refusal = Refusal::coded("ERR increment would produce NaN or Infinity");
pub(super) const BAD_BIT_INDEX: Refusal = Refusal::coded("ERR bit offset is not an integer or out of range");
pub(super) const STRING_TOO_LONG: Refusal =
    Refusal::coded("ERR string exceeds maximum allowed size (proto-max-bulk-len)");
pub(super) const DAMAGED_HYPERLOGLOG: Refusal = Refusal::coded("INVALIDOBJ Corrupted HLL object detected");
pub(super) const REPLY_TOO_LARGE: Refusal = Refusal::coded("ERR the reply would be larger than 1 GiB");

/// The most memory that a reply may take where a short request can repeat data without end.
pub(super) const MAX_REPLY_WEIGHT: usize = 1 << 30;

impl Refusal {
    pub(super) const fn coded(text: &'static str) -> Self {
        Self(Cow::Borrowed(text))
    }

    pub(super) fn with_code(code: &str, reason: impl Display) -> Self {
        Self(format!("{code} {reason}").into())
    }

    pub(super) fn new(reason: impl Display) -> Self {
        Self::with_code("ERR", reason)
    }

    /// For a subcommand whose options make no sense.
    pub(super) fn subcommand_syntax(words: &[&[u8]]) -> Self {
        Self::new(format_args!(
            "unknown subcommand or wrong number of arguments for '{}'. Try {} HELP.",
            shown(words[1]),
            shown(words[0]).to_ascii_uppercase()
        ))
    }

    pub(super) fn arity(command: &str) -> Self {
        Self::new(format_args!("wrong number of arguments for '{command}' command"))
    }
}

/// Fails with `ERR reason` unless the condition holds.
pub(super) fn require(condition: bool, reason: &str) -> Outcome<()> {
    if condition { Ok(()) } else { Err(Refusal::new(reason)) }
}

/// An argument as an error quotes it. As in C, it ends at a zero byte.
pub(super) fn shown(argument: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(&argument[..memchr::memchr(0, argument).unwrap_or(argument.len())])
}

/// Collects replies up to [`MAX_REPLY_WEIGHT`].
pub(super) fn bounded(items: impl IntoIterator<Item = Reply>) -> Outcome<Vec<Reply>> {
    let mut weight = 0;
    let check = |item: Reply| {
        weight += item.weight();
        if weight > MAX_REPLY_WEIGHT { Err(REPLY_TOO_LARGE) } else { Ok(item) }
    };
    items.into_iter().map(check).collect()
}

impl From<Refusal> for Reply {
    fn from(refusal: Refusal) -> Self {
        Self::Error(refusal.0)
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        match error {
            Error::WrongType { .. } => WRONG_TYPE,
            Error::NoSuchKey => NO_SUCH_KEY,
            Error::KeyExists => Self::coded("BUSYKEY Target key name already exists."),
            Error::NotAnInteger => NOT_AN_INTEGER,
            Error::NotAHyperLogLog => Self::coded("WRONGTYPE Key is not a valid HyperLogLog string value."),
            Error::DamagedHyperLogLog => DAMAGED_HYPERLOGLOG,
            Error::Library(reason) => Self::new(reason),
            Error::NotAFloat => NOT_A_FLOAT,
            Error::TooLong => STRING_TOO_LONG,
            Error::Overflow => Self::new("increment or decrement would overflow"),
            Error::NotANumber => Self::new("resulting score is not a number (NaN)"),
            Error::IndexOutOfRange => Self::new("index out of range"),
            Error::StreamIdTooSmall => {
                Self::new("The ID specified in XADD is equal or smaller than the target stream top item")
            }
            Error::ForeignCursor => Self::new(format_args!("invalid cursor: {error}")),
            other => Self::new(other),
        }
    }
}
