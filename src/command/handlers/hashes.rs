//! Commands on hashes.

use super::prelude::*;
use super::random::{count_and_option, sample_replies};
use crate::store::LongDouble;
use crate::{Error, Expiry, Field, InsertIf};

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
    let fields = pairs(context, &words[2..])?;
    let mut hash = context.db_mut().hash_mut(words[1])?;
    Ok(Reply::count(fields.iter().filter(|[name, value]| hash.insert(name, value)).count()))
}

fn set_if_free(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let mut hash = context.db_mut().hash_mut(words[1])?;
    Ok(Reply::count(hash.insert_if(words[2], words[3], Expiry::Never, InsertIf::Missing)))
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
    match context.db_mut().hash_mut(words[1])?.increment_decimal(words[2], by) {
        Err(Error::NotAFloat) => Err(Refusal::new("hash value is not a float")),
        Err(Error::Overflow) => Err(NOT_FINITE),
        sum => Ok(Reply::Bulk(sum?.into())),
    }
}

fn random(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let request = count_and_option(words, "withvalues")?;
    let hash = context.db().hash(words[1])?;
    let Some((count, with_values)) = request else {
        return Ok(Reply::optional(hash.random().map(|field| field.name)));
    };
    let reply = |field: Field<'_>| {
        if with_values { Reply::bulks([field.name, field.value]) } else { Reply::bulk(field.name) }
    };
    Ok(context.paired(sample_replies(count, |count| hash.sample(count), || hash.random(), reply)?))
}
