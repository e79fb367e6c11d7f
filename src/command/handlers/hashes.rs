//! Commands on hashes.

use super::prelude::*;
use super::random::{count_and_option, sample};
use super::strings::pairs;
use crate::command::long_double::LongDouble;
use crate::{Error, Expiry, Field};

pub(super) const COMMANDS: &[Command] = &[
    Command::write("hset", -4, set),
    Command::write("hmset", -4, |context, words| set(context, words).map(|_| Reply::OK)),
    Command::write("hsetnx", 4, set_if_free),
    Command::read("hget", 3, |context, words| {
        Ok(Reply::optional(context.db().hash(words[1])?.get(words[2])))
    }),
    Command::read("hmget", -3, |context, words| values(context, words[1], &words[2..])),
    Command::read("hgetall", 2, all),
    Command::read("hkeys", 2, |context, words| {
        Ok(Reply::bulks(context.db().hash(words[1])?.iter().map(|field| field.name)))
    }),
    Command::read("hvals", 2, |context, words| {
        Ok(Reply::bulks(context.db().hash(words[1])?.iter().map(|field| field.value)))
    }),
    Command::read("hlen", 2, |context, words| Ok(Reply::count(context.db().hash(words[1])?.len()))),
    Command::read("hexists", 3, |context, words| {
        Ok(Reply::count(context.db().hash(words[1])?.get(words[2]).is_some()))
    }),
    Command::read("hstrlen", 3, value_len),
    Command::write("hdel", -3, remove),
    Command::write("hincrby", 4, increment),
    Command::write("hincrbyfloat", 4, increment_float),
    Command::read("hrandfield", -2, random),
];

fn set(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let (fields, mut hash) = (pairs(context, &words[2..])?, context.db_mut().hash_mut(words[1])?);
    Ok(Reply::count(fields.iter().filter(|[name, value]| hash.insert(name, value)).count()))
}

fn set_if_free(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    if context.db().hash(words[1])?.get(words[2]).is_some() {
        Ok(Reply::Integer(0))
    } else {
        set(context, words)
    }
}

pub(super) fn values(context: &Context<'_>, key: &[u8], names: Words<'_>) -> Outcome {
    let hash = context.db().hash(key)?;
    bounded(names.iter().map(|name| Reply::optional(hash.get(name)))).map(Reply::Array)
}

fn all(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let fields = context.db().hash(words[1])?.iter();
    Ok(Reply::Map(fields.map(|field| (Reply::bulk(field.name), Reply::bulk(field.value))).collect()))
}

fn value_len(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    Ok(Reply::count(context.db().hash(words[1])?.get(words[2]).map_or(0, <[u8]>::len)))
}

fn remove(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let mut hash = context.db_mut().hash_mut(words[1])?;
    Ok(Reply::count(words[2..].iter().filter(|name| hash.remove(name)).count()))
}

fn increment(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let by = integer(words[3])?;
    match context.db_mut().hash_mut(words[1])?.increment(words[2], by) {
        Err(Error::NotAnInteger) => Err(Refusal::new("hash value is not an integer")),
        sum => Ok(Reply::Integer(sum?)),
    }
}

fn increment_float(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let by = LongDouble::parse(words[3]).ok_or(NOT_A_FLOAT)?;
    require(by.is_finite(), "value is NaN or Infinity")?;
    let mut hash = context.db_mut().hash_mut(words[1])?;
    let old = hash.view().get(words[2]).map_or(Some(LongDouble::ZERO), LongDouble::parse);
    let sum = old.ok_or(Refusal::coded("ERR hash value is not a float"))?.sum_as_text(by)?;
    hash.insert_with(words[2], &sum, Expiry::Keep);
    Ok(Reply::bulk(sum))
}

fn random(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    fn parts(field: Field<'_>) -> (&[u8], &[u8]) {
        (field.name, field.value)
    }
    let (request, hash) = (count_and_option(words, "withvalues")?, context.db().hash(words[1])?);
    let Some((count, with_values)) = request else {
        return Ok(Reply::optional(hash.random().map(|field| field.name)));
    };
    let show = |(name, value)| if with_values { Reply::bulks([name, value]) } else { Reply::bulk(name) };
    Ok(context.paired(sample(count, hash.len(), hash.iter().map(parts), || hash.random().map(parts), show)?))
}
