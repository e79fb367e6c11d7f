//! Commands on the members of sorted sets.

use super::lists::pop_request;
use super::prelude::*;
use super::random::{count_and_option, sample_replies};
use crate::store::ScoreUpdate;
use crate::{End, ScoreIf};

pub(super) const COMMANDS: &[Command] = &[
    Command::write("zadd", -4, add),
    Command::write("zincrby", 4, increment),
    Command::write("zrem", -3, remove),
    Command::read("zcard", 2, |context, words| Ok(Reply::count(context.db().sorted_set(words[1])?.len()))),
    Command::read("zscore", 3, |context, words| {
        Ok(score_reply(context.db().sorted_set(words[1])?.score(words[2])))
    }),
    Command::read("zmscore", -3, scores),
    Command::read("zrank", -3, |context, words| rank(context, words, false)),
    Command::read("zrevrank", -3, |context, words| rank(context, words, true)),
    Command::write("zpopmin", -2, |context, words| pop(context, words, End::Front)),
    Command::write("zpopmax", -2, |context, words| pop(context, words, End::Back)),
    Command::write("zmpop", -4, pop_from_first).no_keys(),
    Command::read("zrandmember", -2, random),
];

fn score_reply(score: Option<f64>) -> Reply {
    score.map_or(Reply::Null, Reply::Double)
}

/// A member, alone or in a pair with its score.
pub(super) fn member_reply((member, score): (impl AsRef<[u8]>, f64), with_score: bool) -> Reply {
    if with_score {
        Reply::Array(vec![Reply::bulk(member), Reply::Double(score)])
    } else {
        Reply::bulk(member)
    }
}

/// The options of `ZADD`.
#[derive(Default)]
pub(super) struct AddOptions {
    conditions: Vec<ScoreIf>,
    count_changed: bool,
    increment: bool,
}

impl AddOptions {
    /// Takes the options at the start of `words`, as far as they are among `known`, and returns the rest.
    pub(super) fn take<'a>(&mut self, mut words: Words<'a>, known: &[&str]) -> Words<'a> {
        while let Some(name) = words.first().and_then(|word| known.iter().find(|name| is(word, name))) {
            match *name {
                "nx" => self.add_condition(ScoreIf::Missing),
                "xx" => self.add_condition(ScoreIf::Present),
                "gt" => self.add_condition(ScoreIf::Higher),
                "lt" => self.add_condition(ScoreIf::Lower),
                "ch" => self.count_changed = true,
                _ => self.increment = true,
            }
            words = &words[1..];
        }
        words
    }

    fn add_condition(&mut self, condition: ScoreIf) {
        if !self.conditions.contains(&condition) {
            self.conditions.push(condition);
        }
    }

    /// Whether it has more than one of these conditions.
    pub(super) fn has_several(&self, conditions: &[ScoreIf]) -> bool {
        self.conditions.iter().filter(|condition| conditions.contains(condition)).count() > 1
    }

    pub(super) fn apply(&self, context: &mut Context<'_>, key: &[u8], members: &[(&[u8], f64)]) -> Outcome {
        let mut set = context.db_mut().sorted_set_mut(key)?;
        if self.increment
            && let [(member, by)] = members
        {
            return Ok(score_reply(set.increment_if_all(member, *by, &self.conditions)?));
        }
        let mut counted = 0;
        for (member, score) in members {
            if let Some(ScoreUpdate { old, new }) = set.insert_if_all(member, *score, &self.conditions)? {
                counted += i64::from(old.is_none_or(|old| self.count_changed && old != new));
            }
        }
        Ok(Reply::Integer(counted))
    }
}

fn add(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    add_with(context, words, AddOptions::default())
}

/// Servers run `ZINCRBY` as `ZADD INCR`, so its amount may even be taken for an option.
fn increment(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    add_with(context, words, AddOptions { increment: true, ..AddOptions::default() })
}

fn add_with(context: &mut Context<'_>, words: Words<'_>, mut options: AddOptions) -> Outcome {
    let (pairs @ [_, ..], []) =
        options.take(&words[2..], &["nx", "xx", "gt", "lt", "ch", "incr"]).as_chunks()
    else {
        return Err(SYNTAX);
    };
    require(
        !options.has_several(&[ScoreIf::Missing, ScoreIf::Present]),
        "XX and NX options at the same time are not compatible",
    )?;
    require(
        !options.has_several(&[ScoreIf::Missing, ScoreIf::Higher, ScoreIf::Lower]),
        "GT, LT, and/or NX options at the same time are not compatible",
    )?;
    // The usual case needs no list.
    if let [[score, member]] = pairs {
        return options.apply(context, words[1], &[(member, float(score)?)]);
    }
    require(!options.increment, "INCR option supports a single increment-element pair")?;
    let members =
        pairs.iter().map(|[score, member]| Ok((*member, float(score)?))).collect::<Outcome<Vec<_>>>()?;
    options.apply(context, words[1], &members)
}

fn remove(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let mut set = context.db_mut().sorted_set_mut(words[1])?;
    Ok(Reply::count(words[2..].iter().filter_map(|member| set.remove(member)).count()))
}

fn scores(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let set = context.db().sorted_set(words[1])?;
    Ok(Reply::Array(words[2..].iter().map(|member| score_reply(set.score(member))).collect()))
}

fn rank(context: &mut Context<'_>, words: Words<'_>, reverse: bool) -> Outcome {
    let with_score = match words[3..] {
        [] => false,
        [option] if is(option, "withscore") => true,
        [_] => return Err(SYNTAX),
        _ => return Err(Refusal::arity(context.command)),
    };
    let set = context.db().sorted_set(words[1])?;
    let rank = set.rank(words[2]).map(|rank| Reply::count(if reverse { set.len() - 1 - rank } else { rank }));
    Ok(match (rank, with_score) {
        (Some(rank), true) => Reply::Array(vec![rank, score_reply(set.score(words[2]))]),
        (None, true) => Reply::NullArray,
        (rank, false) => rank.unwrap_or(Reply::Null),
    })
}

fn pop(context: &mut Context<'_>, words: Words<'_>, end: End) -> Outcome {
    if words.len() > 3 {
        return Err(SYNTAX);
    }
    let count = words.get(2).map(|word| non_negative(word)).transpose()?;
    let taken = context.db_mut().sorted_set_mut(words[1])?.pop_many(end, count.unwrap_or(1));
    let mut taken = taken.into_iter().map(|member| member_reply(member, true));
    Ok(if count.is_some() { context.paired(taken) } else { taken.next().unwrap_or(Reply::Array(Vec::new())) })
}

fn pop_from_first(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let (keys, end, count) = pop_request(words, |word| match Keyword::new(word).as_str() {
        "min" => Ok(End::Front),
        "max" => Ok(End::Back),
        _ => Err(SYNTAX),
    })?;
    Ok(context.db_mut().pop_from_sorted_sets(keys, end, count)?.map_or(Reply::NullArray, |(key, members)| {
        let members = members.into_iter().map(|member| member_reply(member, true));
        Reply::Array(vec![Reply::bulk(key), Reply::Array(members.collect())])
    }))
}

fn random(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let request = count_and_option(words, "withscores")?;
    let set = context.db().sorted_set(words[1])?;
    let Some((count, with_scores)) = request else {
        return Ok(Reply::optional(set.random().map(|(member, _)| member)));
    };
    let reply = |member| member_reply(member, with_scores);
    Ok(context.paired(sample_replies(count, |count| set.sample(count), || set.random(), reply)?))
}
