//! `OBJECT` and `MEMORY USAGE`.

use super::catalogue::help;
use super::prelude::*;
use crate::text::parse_integer;
use crate::{KeyRef, ValueRef};

pub(super) const COMMANDS: &[Command] = &[
    Command::container("object"),
    Command::read("object|encoding", 3, |context, words| {
        describe_key(context, words, |key| Reply::bulk(encoding(key)))
    })
    .keys(2, 2, 1),
    Command::read("object|refcount", 3, |context, words| describe_key(context, words, |_| Reply::Integer(1)))
        .keys(2, 2, 1),
    Command::read("object|idletime", 3, |context, words| {
        describe_key(context, words, |key| Reply::count(key.idle_seconds().unwrap_or(0)))
    })
    .keys(2, 2, 1),
    Command::read("object|freq", 3, |context, words| {
        describe_key(context, words, |key| Reply::count(key.frequency().unwrap_or(0)))
    })
    .keys(2, 2, 1),
    Command::plain("object|help", 2, help),
    Command::container("memory"),
    Command::read("memory|usage", -3, memory_usage).keys(2, 2, 1),
    Command::plain("memory|help", 2, help),
];

fn describe_key(context: &Context<'_>, words: Words<'_>, fact: fn(&KeyRef<'_>) -> Reply) -> Outcome {
    Ok(context.db().entry(words[2]).as_ref().map_or(Reply::Null, fact))
}

fn memory_usage(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let mut options = Options::new(&words[3..]);
    while let Some(keyword) = options.keyword() {
        if keyword != "samples" || integer(options.value()?)? < 0 {
            return Err(SYNTAX);
        }
    }
    describe_key(context, words, |key| Reply::count(key.memory_bytes()))
}

/// What Valkey 9.1 with its default settings would choose for the value.
fn encoding(key: &KeyRef<'_>) -> &'static str {
    let short = |bytes: &[u8]| bytes.len() <= 64;
    let integer = |bytes: &[u8]| parse_integer(bytes).is_some();
    match key.value() {
        ValueRef::String(bytes) if integer(bytes) => "int",
        ValueRef::String(bytes) if is_embedded(key, bytes.len()) => "embstr",
        ValueRef::List(list)
            if list.len() < 4096 && list.iter().map(packed_size).sum::<usize>() + 7 <= 8192 =>
        {
            "listpack"
        }
        ValueRef::List(_) => "quicklist",
        ValueRef::Set(set) if set.len() <= 512 && set.iter().all(integer) => "intset",
        ValueRef::Set(set) if set.len() <= 128 && set.iter().all(short) => "listpack",
        ValueRef::SortedSet(set) if set.len() <= 128 && set.iter().all(|(member, _)| short(member)) => {
            "listpack"
        }
        ValueRef::SortedSet(_) => "skiplist",
        ValueRef::Hash(hash)
            if hash.len() <= 512
                && hash
                    .iter()
                    .all(|field| short(field.name) && short(field.value) && field.expires_at.is_none()) =>
        {
            "listpack"
        }
        ValueRef::Set(_) | ValueRef::Hash(_) => "hashtable",
        ValueRef::Stream(_) => "stream",
        ValueRef::String(_) | ValueRef::Opaque(_) => "raw",
    }
}

/// Whether the object's header, deadline, name and value fit in one allocation of 128 bytes.
fn is_embedded(key: &KeyRef<'_>, len: usize) -> bool {
    let name = key.name().len() + if key.name().len() < 32 { 3 } else { 5 };
    8 + key.expires_at().map_or(0, |_| 8) + name + len + 4 <= 128
}

/// The size of an element in a listpack.
fn packed_size(element: &[u8]) -> usize {
    match (parse_integer(element), element.len()) {
        (Some(0..128), _) => 2,
        (Some(-4096..4096), _) => 3,
        (Some(number), _) => {
            [16, 24, 32].into_iter().find(|bits| matches!(number >> (bits - 1), -1 | 0)).unwrap_or(64) / 8 + 2
        }
        (None, len @ ..64) => len + 2,
        (None, len @ ..126) => len + 3,
        (None, len @ ..4096) => len + 4,
        (None, len) => len + 7,
    }
}
