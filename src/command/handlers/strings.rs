//! Commands on strings.

use super::prelude::*;
use crate::ValueRef;
use crate::store::{LongDouble, MAX_STRING_LEN};
use crate::{Error, Expiry, InsertIf};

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
    Command::write("msetex", -4, set_all_expiring).no_keys(),
    Command::write("incr", 2, |context, words| increment(context, words[1], 1)),
    Command::write("decr", 2, |context, words| increment(context, words[1], -1)),
    Command::write("incrby", 3, |context, words| increment(context, words[1], integer(words[2])?)),
    Command::write("decrby", 3, decrement),
    Command::write("incrbyfloat", 3, increment_float),
    Command::write("append", 3, append),
    Command::read("strlen", 2, |context, words| Ok(Reply::count(context.db().string(words[1])?.len()))),
    Command::read("getrange", 4, get_range),
    Command::read("substr", 4, get_range),
    Command::write("setrange", 4, set_range),
];

fn get(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    Ok(Reply::optional(context.db().get(words[1])?))
}

fn set(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let mut options = Options::new(&words[3..]);
    let mut condition = None;
    let mut wants_old = false;
    let mut expiry = ExpiryOption::default();
    while let Some(keyword) = options.keyword() {
        match (keyword.as_str(), condition) {
            ("nx" | "xx", _) if context.is_replaying() => {}
            ("ifeq" | "ifne" | "ifdeq" | "ifdne", _) if context.is_replaying() => _ = options.value()?,
            ("nx", None | Some(InsertIf::Missing)) => condition = Some(InsertIf::Missing),
            ("xx", None | Some(InsertIf::Present)) => condition = Some(InsertIf::Present),
            ("ifeq", None) => condition = Some(InsertIf::Equal(options.value()?)),
            ("get", _) => wants_old = true,
            _ => expiry.take(keyword, "keepttl", &mut options)?,
        }
    }
    let expiry = expiry.resolve(context, 1)?.unwrap_or_default();
    let old = wants_old.then(|| get(context, words)).transpose()?;
    let stored = match condition {
        Some(condition) => context.db_mut().insert_if(words[1], words[2], expiry, condition)?,
        None => {
            context.db_mut().insert_with(words[1], words[2], expiry);
            true
        }
    };
    Ok(old.unwrap_or(if stored { Reply::OK } else { Reply::Null }))
}

fn set_expiring(context: &mut Context<'_>, words: Words<'_>, unit: TimeUnit) -> Outcome {
    let deadline = unit.deadline(context, words[2], 1)?;
    context.db_mut().insert_with(words[1], words[3], deadline);
    Ok(Reply::OK)
}

fn get_and_remove(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let value = get(context, words)?;
    context.db_mut().remove(words[1]);
    Ok(value)
}

fn get_and_expire(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let mut options = Options::new(&words[2..]);
    let mut expiry = ExpiryOption::default();
    while let Some(keyword) = options.keyword() {
        expiry.take(keyword, "persist", &mut options)?;
    }
    let expiry = expiry.resolve(context, 1)?;
    let value = get(context, words)?;
    if let Some(expiry) = expiry {
        context.db_mut().expire(words[1], expiry);
    }
    Ok(value)
}

fn remove_if_equal(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    Ok(Reply::count(context.db_mut().remove_if_equal(words[1], words[2])?))
}

fn get_all(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let strings =
        context.db().reading().entries(&words[1..]).map(|found| match found.map(|found| found.value()) {
            Some(ValueRef::String(bytes)) => Reply::bulk(bytes),
            _ => Reply::Null,
        });
    bounded(strings).map(Reply::Array)
}

fn set_all(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let strings = pairs(context, &words[1..])?.iter().map(|[key, value]| (key, value));
    context.db_mut().insert_all(strings, Expiry::Never);
    Ok(Reply::OK)
}

fn set_all_if_free(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let strings = pairs(context, &words[1..])?.iter().map(|[key, value]| (key, value));
    Ok(Reply::count(context.db_mut().insert_all_if(strings, Expiry::Never, InsertIf::Missing)?))
}

fn set_all_expiring(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    const BAD_COUNT: &str = "invalid numkeys value or out of range";
    let count = at_least(words[1], 1, BAD_COUNT)?;
    require(i32::try_from(count).is_ok(), BAD_COUNT)?;
    let (strings, options) = words[2..].split_at_checked(2 * count).ok_or(SYNTAX)?;
    let mut options = Options::new(options);
    let mut condition = None;
    let mut expiry = ExpiryOption::default();
    while let Some(keyword) = options.keyword() {
        match (keyword.as_str(), condition) {
            ("nx" | "xx", _) if context.is_replaying() => {}
            ("nx", None | Some(InsertIf::Missing)) => condition = Some(InsertIf::Missing),
            ("xx", None | Some(InsertIf::Present)) => condition = Some(InsertIf::Present),
            _ => expiry.take(keyword, "keepttl", &mut options)?,
        }
    }
    let expiry = expiry.resolve(context, 1)?.unwrap_or_default();
    let strings = pairs(context, strings)?.iter().map(|[key, value]| (key, value));
    let Some(condition) = condition else {
        context.db_mut().insert_all(strings, expiry);
        return Ok(Reply::Integer(1));
    };
    Ok(Reply::count(context.db_mut().insert_all_if(strings, expiry, condition)?))
}

fn increment(context: &mut Context<'_>, key: &[u8], by: i64) -> Outcome {
    Ok(Reply::Integer(context.db_mut().increment(key, by)?))
}

fn decrement(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let by = integer(words[2])?.checked_neg().ok_or(Refusal::coded("ERR decrement would overflow"))?;
    increment(context, words[1], by)
}

fn increment_float(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let Some(by) = LongDouble::parse(words[2]) else {
        // A key of the wrong type is the first complaint.
        context.db().get(words[1])?;
        return Err(NOT_A_FLOAT);
    };
    match context.db_mut().increment_decimal(words[1], by) {
        Err(Error::Overflow) => Err(NOT_FINITE),
        sum => Ok(Reply::Bulk(sum?.into())),
    }
}

fn append(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    Ok(Reply::count(context.db_mut().append_within_limit(words[1], words[2])?))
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
    let start = integer(words[2])?;
    let stop = integer(words[3])?;
    let value = context.db().string(words[1])?;
    Ok(Reply::bulk(&value[string_range(start, stop, value.len())]))
}

fn set_range(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let offset = integer(words[2])?;
    require(offset >= 0, "offset is out of range")?;
    let [key, bytes] = [words[1], words[3]];
    // That is how we log a bit field, which may start in the last byte allowed and end eight bytes later.
    let is_logged_bit_field = context.is_replaying()
        && !bytes.is_empty()
        && (MAX_STRING_LEN..=MAX_STRING_LEN + 8).contains(&size(offset).saturating_add(bytes.len()));
    let db = context.db_mut();
    let written = if is_logged_bit_field {
        db.overwrite(key, size(offset), bytes)
    } else {
        db.set_range(key, size(offset), bytes)
    };
    Ok(Reply::count(written?))
}
