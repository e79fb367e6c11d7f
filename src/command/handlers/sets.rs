//! Commands on sets.

use std::collections::HashSet;

use super::prelude::*;
use super::random::sample;
use crate::Set;

pub(super) const COMMANDS: &[Command] = &[
    Command::write("sadd", -3, add),
    Command::write("srem", -3, remove),
    Command::read("scard", 2, |context, words| Ok(Reply::count(context.db().set(words[1])?.len()))),
    Command::read("sismember", 3, |context, words| {
        Ok(Reply::count(context.db().set(words[1])?.contains(words[2])))
    }),
    Command::read("smismember", -3, contains_each),
    Command::read("smembers", 2, |context, words| combined(context, words, intersection)),
    Command::write("spop", -2, pop),
    Command::read("srandmember", -2, random),
    Command::write("smove", 4, move_member).keys(1, 2, 1),
    Command::read("sinter", -2, |context, words| combined(context, words, intersection)).keys(1, -1, 1),
    Command::read("sunion", -2, |context, words| combined(context, words, union)).keys(1, -1, 1),
    Command::read("sdiff", -2, |context, words| combined(context, words, difference)).keys(1, -1, 1),
    Command::write("sinterstore", -3, |context, words| store(context, words, intersection)).keys(1, -1, 1),
    Command::write("sunionstore", -3, |context, words| store(context, words, union)).keys(1, -1, 1),
    Command::write("sdiffstore", -3, |context, words| store(context, words, difference)).keys(1, -1, 1),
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
    match words[2..] {
        [] => Ok(context.db_mut().set_mut(words[1])?.pop().map_or(Reply::Null, Reply::Bulk)),
        [count] => {
            let (count, mut set) = (positive(count)?, context.db_mut().set_mut(words[1])?);
            Ok(Reply::Set(std::iter::from_fn(|| set.pop()).take(count).map(Reply::Bulk).collect()))
        }
        _ => Err(SYNTAX),
    }
}

fn random(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    match words[2..] {
        [] => Ok(Reply::optional(context.db().set(words[1])?.random())),
        [count] => {
            let (count, set, alone) = (symmetric(count)?, context.db().set(words[1])?, |member| (member, ()));
            sample(
                count,
                set.len(),
                set.iter().map(alone),
                || set.random().map(alone),
                |(member, ())| Reply::bulk(member),
            )
            .map(Reply::Array)
        }
        _ => Err(SYNTAX),
    }
}

fn move_member(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let (db, source, destination, member) = (context.db_mut(), words[1], words[2], words[3]);
    if !db.contains(source) {
        return Ok(Reply::Integer(0));
    }
    db.set(destination)?;
    let present = db.set(source)?.contains(member);
    if present && source != destination {
        db.set_mut(source)?.remove(member);
        db.set_mut(destination)?.insert(member);
    }
    Ok(Reply::count(present))
}

type Members<'s, 'a> = Box<dyn Iterator<Item = &'a [u8]> + 's>;
type Combine = for<'s, 'a> fn(&'s [Set<'a>]) -> Members<'s, 'a>;

fn intersection<'s, 'a>(sets: &'s [Set<'a>]) -> Members<'s, 'a> {
    let smallest = (0..sets.len()).min_by_key(|index| sets[*index].len()).unwrap_or(0);
    let others = sets[..smallest].iter().chain(&sets[smallest + 1..]);
    Box::new(sets[smallest].iter().filter(move |member| others.clone().all(|set| set.contains(member))))
}

fn union<'s, 'a>(sets: &'s [Set<'a>]) -> Members<'s, 'a> {
    let mut seen = HashSet::new();
    Box::new(sets.iter().flat_map(|set| set.iter()).filter(move |member| seen.insert(*member)))
}

fn difference<'s, 'a>(sets: &'s [Set<'a>]) -> Members<'s, 'a> {
    Box::new(sets[0].iter().filter(|member| !sets[1..].iter().any(|set| set.contains(member))))
}

fn sets<'c>(context: &'c Context<'_>, keys: Words<'_>) -> Outcome<Vec<Set<'c>>> {
    keys.iter().map(|key| Ok(context.db().set(key)?)).collect()
}

fn combined(context: &mut Context<'_>, words: Words<'_>, combine: Combine) -> Outcome {
    Ok(Reply::Set(combine(&sets(context, &words[1..])?).map(Reply::bulk).collect()))
}

fn store(context: &mut Context<'_>, words: Words<'_>, combine: Combine) -> Outcome {
    let members: Vec<_> = combine(&sets(context, &words[2..])?).map(<[u8]>::to_vec).collect();
    context.db_mut().remove(words[1]);
    context.db_mut().set_mut(words[1])?.extend(&members);
    Ok(Reply::count(members.len()))
}

fn intersection_len(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let count = at_least(words[1], 1, "numkeys should be greater than 0")?;
    let (keys, rest) = words[2..]
        .split_at_checked(count)
        .ok_or(Refusal::coded("ERR Number of keys can't be greater than number of args"))?;
    let (mut options, mut limit) = (Options::new(rest), 0);
    while let Some(keyword) = options.keyword() {
        if keyword != "limit" {
            return Err(SYNTAX);
        }
        limit = at_least(options.value()?, 0, "LIMIT can't be negative")?;
    }
    Ok(Reply::count(
        intersection(&sets(context, keys)?).take(if limit == 0 { usize::MAX } else { limit }).count(),
    ))
}
