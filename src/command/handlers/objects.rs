//! `OBJECT` and `MEMORY USAGE`.

use super::catalogue::help;
use super::prelude::*;
use crate::encoding::listpack_size::{LISTPACK_FRAME, packed};
use crate::encoding::server_limits::{
    INTSET_MEMBERS, LIST_NODE_BYTES, PACKED_ELEMENT_BYTES, PACKED_HASH_FIELDS, PACKED_MEMBERS,
    VALKEY_EMBEDDED_BYTES,
};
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
    let short = |bytes: &[u8]| bytes.len() <= PACKED_ELEMENT_BYTES;
    let within = |len: usize, limit: u64| len as u64 <= limit;
    let integer = |bytes: &[u8]| parse_integer(bytes).is_some();
    match key.value() {
        ValueRef::String(bytes) if integer(bytes) => "int",
        ValueRef::String(bytes) if is_embedded(key, bytes.len()) => "embstr",
        ValueRef::List(list)
            if within(2 * list.len(), LIST_NODE_BYTES)
                && LISTPACK_FRAME + list.iter().map(packed).sum::<u64>() <= LIST_NODE_BYTES =>
        {
            "listpack"
        }
        ValueRef::List(_) => "quicklist",
        ValueRef::Set(set) if within(set.len(), INTSET_MEMBERS) && set.iter().all(integer) => "intset",
        ValueRef::Set(set) if within(set.len(), PACKED_MEMBERS) && set.iter().all(short) => "listpack",
        ValueRef::SortedSet(set)
            if within(set.len(), PACKED_MEMBERS) && set.iter().all(|(member, _)| short(member)) =>
        {
            "listpack"
        }
        ValueRef::SortedSet(_) => "skiplist",
        ValueRef::Hash(hash)
            if within(hash.len(), PACKED_HASH_FIELDS)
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

/// Whether the object's header, deadline, name and value fit in one allocation.
fn is_embedded(key: &KeyRef<'_>, len: usize) -> bool {
    let name = key.name().len() + if key.name().len() < 32 { 3 } else { 5 };
    (8 + key.expires_at().map_or(0, |_| 8) + name + len + 4) as u64 <= VALKEY_EMBEDDED_BYTES
}
