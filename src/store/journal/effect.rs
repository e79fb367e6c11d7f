//! What a change did to a key, and the commands that do the same.
//!
//! Effects, not calls: they have absolute times and no conditions, and need no randomness or decimal
//! arithmetic. Every server from Redis 7.0 on takes these commands, but for those on field deadlines.

use std::ops::Range;

use super::Redo;
use crate::dict::Seed;
use crate::rdb::{LossKind, PayloadEncoder, WriteOptions};
use crate::resp::encode::{push_argument, push_integer_argument, push_score_argument};
use crate::store::libraries::LibraryEffect;
use crate::store::record::StreamData;
use crate::store::types::StreamEffect;
use crate::store::{End, KeyRef};
use crate::time::Timestamp;

pub(in crate::store) enum Effect<'a> {
    ClearAll,
    ClearDatabase,
    SwapDatabase(u32),
    Library(LibraryEffect<'a>),

    Remove,
    Deadline(Option<Timestamp>),
    Rename(&'a [u8]),
    Move(u32),
    /// To another database, or within its own.
    Copy {
        db: Option<u32>,
        name: &'a [u8],
    },
    /// The key was replaced with this one.
    Value(&'a KeyRef<'a>),

    String {
        value: &'a [u8],
        deadline: Option<Timestamp>,
    },
    Append(&'a [u8]),
    Overwrite {
        offset: usize,
        bytes: &'a [u8],
    },
    Increment(i64),

    Push(End, &'a [u8]),
    SetElement {
        index: usize,
        element: &'a [u8],
    },
    /// `element` went in before `next`, which had `index`.
    InsertElement {
        index: usize,
        element: &'a [u8],
        next: &'a [u8],
    },
    /// From a list of `len`.
    RemoveElements {
        indexes: Range<usize>,
        len: usize,
    },
    RemoveMatches {
        element: &'a [u8],
        count: usize,
        from: End,
    },

    AddMember(&'a [u8]),
    RemoveMember(&'a [u8]),

    Score {
        member: &'a [u8],
        score: f64,
    },
    RemoveScored(&'a [u8]),
    RemoveRanks(Range<usize>),

    Field {
        name: &'a [u8],
        value: &'a [u8],
        deadline: Option<Timestamp>,
    },
    FieldDeadline {
        name: &'a [u8],
        deadline: Timestamp,
    },
    RemoveField(&'a [u8]),

    Stream {
        effect: StreamEffect<'a>,
        before: &'a StreamData,
    },
}

/// A number as an argument.
macro_rules! decimal {
    ($number:expr) => {
        itoa::Buffer::new().format($number).as_bytes()
    };
}

/// Servers refuse zero, and one of them crashes on less.
fn millis(deadline: Timestamp) -> i64 {
    deadline.as_millis().max(1)
}

impl Effect<'_> {
    /// Whether some target has no place for it.
    #[inline]
    pub(super) fn may_not_fit(&self) -> bool {
        use Effect::*;
        matches!(
            self,
            Library(_) | Value(_) | Field { deadline: Some(_), .. } | FieldDeadline { .. } | Stream { .. }
        )
    }

    pub(super) fn write(self, redo: &mut Redo, db: u32, key: &[u8]) {
        if !matches!(self, Self::ClearAll | Self::SwapDatabase(_) | Self::Library(_)) {
            redo.select(db);
        }
        if let Self::SwapDatabase(other) | Self::Move(other) | Self::Copy { db: Some(other), .. } = self {
            redo.require_database(db.max(other));
        }
        match self {
            Self::ClearAll => redo.command(&[b"FLUSHALL"]),
            Self::ClearDatabase => redo.command(&[b"FLUSHDB"]),
            Self::SwapDatabase(other) => redo.command(&[b"SWAPDB", decimal!(db), decimal!(other)]),
            Self::Library(LibraryEffect::Put(library)) => {
                redo.require(LossKind::Functions, library.name);
                redo.command(&[b"FUNCTION", b"LOAD", b"REPLACE", library.source]);
            }
            Self::Library(LibraryEffect::Remove(name)) => redo.command(&[b"FUNCTION", b"DELETE", name]),
            Self::Library(LibraryEffect::Clear) => redo.command(&[b"FUNCTION", b"FLUSH"]),

            Self::Remove => redo.command(&[b"DEL", key]),
            Self::Deadline(None) => redo.command(&[b"PERSIST", key]),
            Self::Deadline(Some(deadline)) => redo.command(&[b"PEXPIREAT", key, decimal!(millis(deadline))]),
            Self::Rename(name) => redo.command(&[b"RENAME", key, name]),
            Self::Move(db) => redo.command(&[b"MOVE", key, decimal!(db)]),
            Self::Copy { db: None, name } => redo.command(&[b"COPY", key, name, b"REPLACE"]),
            Self::Copy { db: Some(db), name } => {
                redo.command(&[b"COPY", key, name, b"DB", decimal!(db), b"REPLACE"])
            }
            Self::Value(value) if value.flags.has_field_expiry() => rebuild_hash(redo, db, key, value),
            Self::Value(value) => restore(redo, key, value),

            Self::String { value, deadline: None } => redo.command(&[b"SET", key, value]),
            Self::String { value, deadline: Some(deadline) } => {
                redo.command(&[b"SET", key, value, b"PXAT", decimal!(millis(deadline))]);
            }
            Self::Append(bytes) => redo.command(&[b"APPEND", key, bytes]),
            Self::Overwrite { offset, bytes } => redo.command(&[b"SETRANGE", key, decimal!(offset), bytes]),
            Self::Increment(by) => redo.command(&[b"INCRBY", key, decimal!(by)]),

            Self::Push(End::Front, element) => push_argument(redo.extend("LPUSH", key, 1), element),
            Self::Push(End::Back, element) => push_argument(redo.extend("RPUSH", key, 1), element),
            Self::SetElement { index, element } => redo.command(&[b"LSET", key, decimal!(index), element]),
            Self::InsertElement { index, element, next } => {
                let marker = marker();
                redo.command(&[b"LSET", key, decimal!(index), &marker]);
                redo.command(&[b"LINSERT", key, b"BEFORE", &marker, element]);
                redo.command(&[b"LSET", key, decimal!(index + 1), next]);
            }
            Self::RemoveElements { indexes, len } => remove_elements(redo, key, indexes, len),
            Self::RemoveMatches { element, count, from } => remove_matches(redo, key, element, count, from),

            Self::AddMember(member) => push_argument(redo.extend("SADD", key, 1), member),
            Self::RemoveMember(member) => push_argument(redo.extend("SREM", key, 1), member),

            Self::Score { member, score } => {
                let out = redo.extend("ZADD", key, 2);
                push_score_argument(out, score);
                push_argument(out, member);
            }
            Self::RemoveScored(member) => push_argument(redo.extend("ZREM", key, 1), member),
            Self::RemoveRanks(ranks) => {
                redo.command(&[b"ZREMRANGEBYRANK", key, decimal!(ranks.start), decimal!(ranks.end - 1)]);
            }

            Self::Field { name, value, deadline } => {
                let out = redo.extend("HSET", key, 2);
                push_argument(out, name);
                push_argument(out, value);
                if let Some(deadline) = deadline {
                    Self::FieldDeadline { name, deadline }.write(redo, db, key);
                }
            }
            Self::FieldDeadline { name, deadline } => {
                redo.check_field_deadline(deadline, key);
                redo.command(&[b"HPEXPIREAT", key, decimal!(millis(deadline)), b"FIELDS", b"1", name]);
            }
            Self::RemoveField(name) => push_argument(redo.extend("HDEL", key, 1), name),

            Self::Stream { effect, before } => {
                redo.require(LossKind::Streams, key);
                effect.commands(key, before, |words| redo.command(words));
            }
        }
    }
}

/// Servers insert into and remove from the middle of a list only by value. So the place is first
/// given this value, which no element has.
fn marker() -> Vec<u8> {
    format!("snapdict:{:032x}", u128::from_be_bytes(Seed::random().to_bytes())).into_bytes()
}

fn remove_elements(redo: &mut Redo, key: &[u8], indexes: Range<usize>, len: usize) {
    if indexes.start == 0 {
        return redo.command(&[b"LTRIM", key, decimal!(indexes.end), b"-1"]);
    }
    if indexes.end == len {
        return redo.command(&[b"LTRIM", key, b"0", decimal!(indexes.start - 1)]);
    }
    let marker = marker();
    for index in indexes.clone() {
        redo.command(&[b"LSET", key, decimal!(index), &marker]);
    }
    let nearer_end = if indexes.start < len - indexes.end { End::Front } else { End::Back };
    remove_matches(redo, key, &marker, indexes.len(), nearer_end);
}

fn remove_matches(redo: &mut Redo, key: &[u8], element: &[u8], count: usize, from: End) {
    let count = if from == End::Front { count as i64 } else { -(count as i64) };
    redo.command(&[b"LREM", key, decimal!(count), element]);
}

/// The two families have payloads for this that the other refuses, and a server that is loading
/// skips a refused command without a word.
fn rebuild_hash(redo: &mut Redo, db: u32, key: &[u8], value: &KeyRef<'_>) {
    Effect::Remove.write(redo, db, key);
    for field in value.hash() {
        Effect::Field { name: field.name, value: field.value, deadline: field.expires_at }
            .write(redo, db, key);
    }
    if value.expires_at().is_some() {
        Effect::Deadline(value.expires_at()).write(redo, db, key);
    }
}

fn restore(redo: &mut Redo, key: &[u8], value: &KeyRef<'_>) {
    let mut encoder = PayloadEncoder::new(WriteOptions::new(redo.target_for(value.needs())));
    let payload = match encoder.encode(&value.key, value) {
        Ok(payload) => payload.unwrap_or_default(),
        Err(error) => return redo.fail(error),
    };
    // A server takes only one of the two hints.
    let hint = match (value.idle_seconds(), value.frequency()) {
        (_, Some(frequency)) => Some((&b"FREQ"[..], frequency.into())),
        (Some(seconds), None) => Some((&b"IDLETIME"[..], seconds.min(i64::MAX as u64))),
        (None, None) => None,
    };
    let out = redo.start("RESTORE", if hint.is_some() { 7 } else { 5 });
    push_argument(out, key);
    push_integer_argument(out, value.expires_at().map_or(0, millis));
    for word in [payload, b"REPLACE", b"ABSTTL"] {
        push_argument(out, word);
    }
    if let Some((name, number)) = hint {
        push_argument(out, name);
        push_integer_argument(out, number);
    }
}
