//! The deadlines of hash fields, and the commands that name fields after `FIELDS`.

use std::borrow::Cow;

use super::expiry::expiry_conditions;
use super::hashes::values;
use super::prelude::*;
use crate::{HashMut, InsertIf};

pub(super) const COMMANDS: &[Command] = &[
    Command::write("hexpire", -6, |context, words| expire(context, words, TimeUnit::Seconds)),
    Command::write("hpexpire", -6, |context, words| expire(context, words, TimeUnit::Millis)),
    Command::write("hexpireat", -6, |context, words| expire(context, words, TimeUnit::UnixSeconds)),
    Command::write("hpexpireat", -6, |context, words| expire(context, words, TimeUnit::UnixMillis)),
    Command::read("httl", -5, |context, words| time_left(context, words, TimeUnit::Seconds)),
    Command::read("hpttl", -5, |context, words| time_left(context, words, TimeUnit::Millis)),
    Command::read("hexpiretime", -5, |context, words| time_left(context, words, TimeUnit::UnixSeconds)),
    Command::read("hpexpiretime", -5, |context, words| time_left(context, words, TimeUnit::UnixMillis)),
    Command::write("hpersist", -5, persist),
    Command::write("hgetex", -5, get_and_expire),
    Command::write("hsetex", -6, set_expiring),
    Command::write("hgetdel", -5, get_and_remove),
];

const MISCOUNTED: Refusal =
    Refusal::coded("ERR numfields should be greater than 0 and match the provided number of fields");

/// The options, and the words after `FIELDS`, starting with the count of fields, each `width` words long.
fn split_at_fields<'a>(
    context: &Context<'_>,
    words: Words<'a>,
    width: usize,
) -> Outcome<(Cow<'a, [&'a [u8]]>, Words<'a>)> {
    let at = words[..words.len() - 1].iter().position(|word| is(word, "fields")).ok_or(MISCOUNTED)?;
    let before = &words[..at];
    let fields = &words[at + 1..];
    // Redis 8.6 takes options after the fields too, and logs them there.
    if context.is_replaying()
        && let Ok(count) = non_negative(fields[0])
        && let Some((fields, after @ [_, ..])) =
            fields.split_at_checked(count.saturating_mul(width).saturating_add(1))
    {
        return Ok(([before, after].concat().into(), fields));
    }
    Ok((before.into(), fields))
}

/// What follows a count of fields, each `width` words long.
fn after_count(words: Words<'_>, width: i64) -> Outcome<Words<'_>> {
    let count = integer(words[0])?;
    let fields = &words[1..];
    if count > 0 && count.checked_mul(width) == Some(fields.len() as i64) {
        Ok(fields)
    } else {
        Err(MISCOUNTED)
    }
}

/// The fields of a command that has no options.
fn only_fields(words: Words<'_>) -> Outcome<Words<'_>> {
    if is(words[2], "fields") { after_count(&words[3..], 1) } else { Err(SYNTAX) }
}

/// Edits each field that exists. A missing one answers -2.
fn edit_each(
    context: &mut Context<'_>,
    key: &[u8],
    names: Words<'_>,
    edit: impl Fn(&mut HashMut<'_>, &[u8]) -> i64,
) -> Outcome {
    let mut hash = context.db_mut().hash_mut(key)?;
    let codes =
        names.iter().map(|name| if hash.view().get(name).is_some() { edit(&mut hash, name) } else { -2 });
    Ok(Reply::Array(codes.map(Reply::Integer).collect()))
}

fn expire(context: &mut Context<'_>, words: Words<'_>, unit: TimeUnit) -> Outcome {
    let (options, fields) = split_at_fields(context, &words[3..], 1)?;
    let conditions = expiry_conditions(&options)?;
    let names = after_count(fields, 1)?;
    let deadline = unit.deadline(context, words[2], 0)?;
    edit_each(context, words[1], names, |hash, name| {
        if !hash.expire_if_all(name, deadline, &conditions) {
            return 0;
        }
        // The store alone decides whether the deadline has passed.
        if hash.view().get(name).is_some() { 1 } else { 2 }
    })
}

fn persist(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    edit_each(context, words[1], only_fields(words)?, |hash, name| if hash.persist(name) { 1 } else { -1 })
}

fn time_left(context: &mut Context<'_>, words: Words<'_>, unit: TimeUnit) -> Outcome {
    if is(words[2], "fields") {
        integer(words[3])?;
    }
    let names = only_fields(words).map_err(|_| SYNTAX)?;
    let hash = context.db().hash(words[1])?;
    let times =
        names.iter().map(|name| hash.field(name).map_or(-2, |field| unit.express(context, field.expires_at)));
    Ok(Reply::Array(times.map(Reply::Integer).collect()))
}

fn get_and_expire(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let (options, fields) = split_at_fields(context, &words[2..], 1)?;
    let mut options = Options::new(&options);
    let mut expiry = ExpiryOption::default();
    while let Some(keyword) = options.keyword() {
        expiry.take(keyword, "persist", &mut options)?;
    }
    let names = after_count(fields, 1)?;
    context.db().hash(words[1])?;
    let Some(expiry) = expiry.resolve(context, 0)? else { return values(context, words[1], names) };
    take_each(context, words[1], names, |hash, name| hash.expire(name, expiry))
}

fn get_and_remove(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    take_each(context, words[1], only_fields(words)?, |hash, name| hash.remove(name))
}

/// Reads each field and then edits it, so that one named twice may be gone the second time.
fn take_each(
    context: &mut Context<'_>,
    key: &[u8],
    names: Words<'_>,
    edit: impl Fn(&mut HashMut<'_>, &[u8]) -> bool,
) -> Outcome {
    // If the reply is too large, that must be known before anything is removed.
    values(context, key, names)?;
    let mut hash = context.db_mut().hash_mut(key)?;
    let taken = names.iter().map(|name| {
        let value = Reply::optional(hash.view().get(name));
        edit(&mut hash, name);
        value
    });
    Ok(Reply::Array(taken.collect()))
}

fn set_expiring(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let (options, fields) = split_at_fields(context, &words[2..], 2)?;
    let mut options = Options::new(&options);
    let mut expiry = ExpiryOption::default();
    let mut key_must_exist = None;
    let mut condition = None;
    while let Some(keyword) = options.keyword() {
        match keyword.as_str() {
            "nx" | "xx" | "fnx" | "fxx" if context.is_replaying() => {}
            "nx" if key_must_exist != Some(true) => key_must_exist = Some(false),
            "xx" if key_must_exist != Some(false) => key_must_exist = Some(true),
            "fnx" if condition != Some(InsertIf::Present) => condition = Some(InsertIf::Missing),
            "fxx" if condition != Some(InsertIf::Missing) => condition = Some(InsertIf::Present),
            _ => expiry.take(keyword, "keepttl", &mut options)?,
        }
    }
    let (fields, _) = after_count(fields, 2)?.as_chunks();
    if key_must_exist == Some(context.db().hash(words[1])?.is_empty()) {
        return Ok(Reply::Integer(0));
    }
    let expiry = expiry.resolve(context, 0)?.unwrap_or_default();
    Ok(Reply::count(context.db_mut().hash_mut(words[1])?.insert_all_if(fields, expiry, condition)))
}
