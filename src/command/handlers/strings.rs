//! Commands on strings.

use super::prelude::*;
use crate::Expiry;
use crate::command::long_double::LongDouble;

pub(super) const COMMANDS: &[Command] = &[
    Command::read("get", 2, get),
    Command::write("set", -3, set),
    Command::write("setnx", 3, set_all_if_free),
    Command::write("setex", 4, |context, words| set_expiring(context, words, TimeUnit::Seconds)),
    Command::write("psetex", 4, |context, words| set_expiring(context, words, TimeUnit::Millis)),
    Command::write("getset", 3, |context, words| set(context, &[words[0], words[1], words[2], b"get"])),
    Command::write("getdel", 2, get_and_remove),
    Command::write("getex", -2, get_and_expire),
    Command::write("delifeq", 3, remove_if_equal),
    Command::read("mget", -2, get_all).keys(1, -1, 1),
    Command::write("mset", -3, set_all).keys(1, -1, 2),
    Command::write("msetnx", -3, set_all_if_free).keys(1, -1, 2),
    Command::write("incr", 2, |context, words| increment(context, words[1], 1)),
    Command::write("decr", 2, |context, words| increment(context, words[1], -1)),
    Command::write("incrby", 3, |context, words| increment(context, words[1], integer(words[2])?)),
    Command::write("decrby", 3, decrement),
    Command::write("incrbyfloat", 3, increment_float),
    Command::write("append", 3, append),
    Command::read("strlen", 2, |context, words| Ok(Reply::count(string(context, words[1])?.len()))),
    Command::read("getrange", 4, get_range),
    Command::write("setrange", 4, set_range),
];

/// The string at `key`, where a missing one is empty.
pub(super) fn string<'c>(context: &'c Context<'_>, key: &[u8]) -> Outcome<&'c [u8]> {
    Ok(context.db().get(key)?.unwrap_or_default())
}

/// Servers hold no longer string unless configured to.
pub(super) const MAX_LEN: usize = 512 << 20;

fn check_len(len: usize) -> Outcome<()> {
    require(len <= MAX_LEN, "string exceeds maximum allowed size (proto-max-bulk-len)")
}

/// The one expiry option of a command such as `SET`. It may be repeated, but not mixed with another.
#[derive(Default)]
pub(super) struct ExpiryOption<'a>(Option<(String, &'a [u8])>);

impl<'a> ExpiryOption<'a> {
    /// Takes `keyword` and its time. `bare` is the option without a time that the command has.
    pub(super) fn take(&mut self, keyword: &str, bare: &str, options: &mut Options<'a>) -> Outcome<()> {
        let timed = TimeUnit::of_keyword(keyword).is_some();
        if !(timed || keyword == bare) || self.0.as_ref().is_some_and(|(earlier, _)| earlier != keyword) {
            return Err(SYNTAX);
        }
        self.0 = Some((keyword.to_owned(), if timed { options.value()? } else { b"" }));
        Ok(())
    }

    /// What was asked for, if anything. A time must be at least `least`.
    pub(super) fn resolve(&self, context: &Context<'_>, least: i64) -> Outcome<Option<Expiry>> {
        let Some((keyword, time)) = &self.0 else { return Ok(None) };
        Ok(Some(match TimeUnit::of_keyword(keyword) {
            Some(unit) => unit.deadline(context, time, least)?.into(),
            None if keyword == "keepttl" => Expiry::Keep,
            None => Expiry::Never,
        }))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum SetIf<'a> {
    Missing,
    Present,
    Equal(&'a [u8]),
}

fn get(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    Ok(Reply::optional(context.db().get(words[1])?))
}

fn set(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let (key, mut options) = (words[1], Options::new(&words[3..]));
    let (mut condition, mut wants_old, mut expiry) = (None, false, ExpiryOption::default());
    while let Some(keyword) = options.keyword() {
        match (keyword.as_str(), condition) {
            ("nx", None | Some(SetIf::Missing)) => condition = Some(SetIf::Missing),
            ("xx", None | Some(SetIf::Present)) => condition = Some(SetIf::Present),
            ("ifeq", None) => condition = Some(SetIf::Equal(options.value()?)),
            ("get", _) => wants_old = true,
            (other, _) => expiry.take(other, "keepttl", &mut options)?,
        }
    }
    let expiry = expiry.resolve(context, 1)?.unwrap_or_default();
    let old = wants_old.then(|| get(context, words)).transpose()?;
    let allowed = match condition {
        None => true,
        Some(SetIf::Missing) => !context.db().contains(key),
        Some(SetIf::Present) => context.db().contains(key),
        Some(SetIf::Equal(expected)) => context.db().get(key)? == Some(expected),
    };
    if allowed {
        context.db_mut().insert_with(key, words[2], expiry);
    }
    Ok(old.unwrap_or(if allowed { Reply::OK } else { Reply::Null }))
}

fn set_expiring(context: &mut Context<'_>, words: Words<'_>, unit: TimeUnit) -> Outcome {
    let deadline = unit.deadline(context, words[2], 1)?;
    context.db_mut().insert_with(words[1], words[3], deadline);
    Ok(Reply::OK)
}

fn get_and_remove(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    get(context, words).inspect(|_| _ = context.db_mut().remove(words[1]))
}

fn get_and_expire(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let (mut options, mut expiry) = (Options::new(&words[2..]), ExpiryOption::default());
    while let Some(keyword) = options.keyword() {
        expiry.take(&keyword, "persist", &mut options)?;
    }
    let (expiry, value) = (expiry.resolve(context, 1)?, get(context, words)?);
    if let Some(expiry) = expiry {
        context.db_mut().expire(words[1], expiry);
    }
    Ok(value)
}

fn remove_if_equal(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    Ok(Reply::count(context.db().get(words[1])? == Some(words[2]) && context.db_mut().remove(words[1])))
}

fn get_all(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    bounded(words[1..].iter().map(|key| Reply::optional(context.db().get(key).ok().flatten())))
        .map(Reply::Array)
}

/// Words that must come in twos.
pub(super) fn pairs<'a>(context: &Context<'_>, words: Words<'a>) -> Outcome<&'a [[&'a [u8]; 2]]> {
    match words.as_chunks() {
        (pairs, []) => Ok(pairs),
        _ => Err(Refusal::arity(context.command)),
    }
}

fn set_all(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    pairs(context, &words[1..])?.iter().for_each(|[key, value]| context.db_mut().insert(key, value));
    Ok(Reply::OK)
}

fn set_all_if_free(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    if pairs(context, &words[1..])?.iter().any(|[key, _]| context.db().contains(key)) {
        return Ok(Reply::Integer(0));
    }
    set_all(context, words).map(|_| Reply::Integer(1))
}

fn increment(context: &mut Context<'_>, key: &[u8], by: i64) -> Outcome {
    Ok(Reply::Integer(context.db_mut().increment(key, by)?))
}

fn decrement(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let by = integer(words[2])?.checked_neg().ok_or(Refusal::coded("ERR decrement would overflow"))?;
    increment(context, words[1], by)
}

fn increment_float(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let old =
        context.db().get(words[1])?.map_or(Some(LongDouble::ZERO), LongDouble::parse).ok_or(NOT_A_FLOAT)?;
    let sum = old.sum_as_text(LongDouble::parse(words[2]).ok_or(NOT_A_FLOAT)?)?;
    context.db_mut().insert_with(words[1], &sum, Expiry::Keep);
    Ok(Reply::bulk(sum))
}

fn append(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    check_len(string(context, words[1])?.len() + words[2].len())?;
    Ok(Reply::count(context.db_mut().append(words[1], words[2])?))
}

/// Like [`index_range`], except that an end before the start of a string means its first position.
pub(super) fn string_range(start: i64, stop: i64, len: usize) -> std::ops::Range<usize> {
    if start < 0 && stop < 0 && start > stop {
        0..0
    } else {
        index_range(start, stop.max(-(len as i64)), len)
    }
}

fn get_range(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let (start, stop, value) = (integer(words[2])?, integer(words[3])?, string(context, words[1])?);
    Ok(Reply::bulk(&value[string_range(start, stop, value.len())]))
}

fn set_range(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let (offset, patch) = (integer(words[2])?, words[3]);
    require(offset >= 0, "offset is out of range")?;
    let len = string(context, words[1])?.len();
    if patch.is_empty() {
        return Ok(Reply::count(len));
    }
    check_len(size(offset).saturating_add(patch.len()))?;
    Ok(Reply::count(context.db_mut().overwrite(words[1], size(offset), patch)?))
}
