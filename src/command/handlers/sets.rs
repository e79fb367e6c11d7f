//! Commands on sets.

use super::prelude::*;
use super::random::sample_replies;
use crate::Combine;

pub(super) const COMMANDS: &[Command] = &[
    Command::write("sadd", -3, add),
    Command::write("srem", -3, remove),
    Command::read("scard", 2, |context, words| Ok(Reply::count(context.db().set(words[1])?.len()))),
    Command::read("sismember", 3, |context, words| {
        Ok(Reply::count(context.db().set(words[1])?.contains(words[2])))
    }),
    Command::read("smismember", -3, contains_each),
    Command::read("smembers", 2, |context, words| {
        Ok(Reply::Set(context.db().set(words[1])?.iter().map(Reply::bulk).collect()))
    }),
    Command::write("spop", -2, pop),
    Command::read("srandmember", -2, random),
    Command::write("smove", 4, move_member).keys(1, 2, 1),
    Command::read("sinter", -2, |context, words| combine(context, &Combine::intersection(&words[1..])))
        .keys(1, -1, 1),
    Command::read("sunion", -2, |context, words| combine(context, &Combine::union(&words[1..])))
        .keys(1, -1, 1),
    Command::read("sdiff", -2, |context, words| combine(context, &Combine::difference(&words[1..])))
        .keys(1, -1, 1),
    Command::write("sinterstore", -3, |context, words| {
        combine_into(context, words[1], &Combine::intersection(&words[2..]))
    })
    .keys(1, -1, 1),
    Command::write("sunionstore", -3, |context, words| {
        combine_into(context, words[1], &Combine::union(&words[2..]))
    })
    .keys(1, -1, 1),
    Command::write("sdiffstore", -3, |context, words| {
        combine_into(context, words[1], &Combine::difference(&words[2..]))
    })
    .keys(1, -1, 1),
    Command::read("sintercard", -3, intersection_len).no_keys(),
];

fn add(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let mut set = context.db_mut().set_mut(words[1])?;
    Ok(Reply::count(words[2..].iter().filter(|member| set.insert(member)).count()))
}

fn remove(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let mut set = context.db_mut().set_mut(words[1])?;
    Ok(Reply::count(words[2..].iter().filter(|member| set.remove(member)).count()))
}

fn contains_each(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let set = context.db().set(words[1])?;
    Ok(Reply::Array(words[2..].iter().map(|member| Reply::count(set.contains(member))).collect()))
}

fn pop(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    if context.is_replaying() {
        return Err(Refusal::unreplayable("the members were chosen at random"));
    }
    match words[2..] {
        [] => Ok(context.db_mut().set_mut(words[1])?.pop().map_or(Reply::Null, Reply::Bulk)),
        [count] => {
            let count = non_negative(count)?;
            let mut set = context.db_mut().set_mut(words[1])?;
            Ok(Reply::Set(std::iter::from_fn(|| set.pop()).take(count).map(Reply::Bulk).collect()))
        }
        _ => Err(SYNTAX),
    }
}

fn random(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    match words[2..] {
        [] => Ok(Reply::optional(context.db().set(words[1])?.random())),
        [count] => {
            let count = negatable(count)?;
            let set = context.db().set(words[1])?;
            sample_replies(count, |count| set.sample(count), || set.random(), Reply::bulk).map(Reply::Array)
        }
        _ => Err(SYNTAX),
    }
}

fn move_member(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    Ok(Reply::count(context.db_mut().move_member(words[1], words[2], words[3])?))
}

fn combine(context: &Context<'_>, combine: &Combine) -> Outcome {
    Ok(Reply::Set(context.db().combine_sets(combine)?.map(Reply::bulk).collect()))
}

fn combine_into(context: &mut Context<'_>, key: &[u8], combine: &Combine) -> Outcome {
    Ok(Reply::count(context.db_mut().combine_sets_into(key, combine)?))
}

/// The `[LIMIT count]` of `SINTERCARD` and `ZINTERCARD`.
pub(super) fn count_limit(words: Words<'_>) -> Outcome<usize> {
    let mut options = Options::new(words);
    let mut limit = 0;
    while let Some(keyword) = options.keyword() {
        if keyword != "limit" {
            return Err(SYNTAX);
        }
        limit = at_least(options.value()?, 0, "LIMIT can't be negative")?;
    }
    Ok(zero_for_all(limit))
}

fn intersection_len(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let count = at_least(words[1], 1, "numkeys should be greater than 0")?;
    let (keys, options) = words[2..]
        .split_at_checked(count)
        .ok_or(Refusal::coded("ERR Number of keys can't be greater than number of args"))?;
    let limit = count_limit(options)?;
    Ok(Reply::count(context.db().combine_sets(&Combine::intersection(keys))?.take(limit).count()))
}
