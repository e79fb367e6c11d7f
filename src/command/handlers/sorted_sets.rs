//! Commands on the members of sorted sets.

use super::prelude::*;
use super::random::{count_and_option, sample};

pub(super) const COMMANDS: &[Command] = &[
    Command::write("zadd", -4, |context, words| add(context, words, Flags::default())),
    Command::write("zincrby", 4, |context, words| {
        add(context, words, Flags { increment: true, ..Flags::default() })
    }),
    Command::write("zrem", -3, remove),
    Command::read("zcard", 2, |context, words| Ok(Reply::count(context.db().sorted_set(words[1])?.len()))),
    Command::read("zscore", 3, |context, words| {
        Ok(score_reply(context.db().sorted_set(words[1])?.score(words[2])))
    }),
    Command::read("zmscore", -3, scores),
    Command::read("zrank", -3, |context, words| rank(context, words, false)),
    Command::read("zrevrank", -3, |context, words| rank(context, words, true)),
    Command::write("zpopmin", -2, |context, words| pop(context, words, false)),
    Command::write("zpopmax", -2, |context, words| pop(context, words, true)),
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

/// Valkey keeps the sign of a zero only in a large set, so nothing can rely on it.
fn without_negative_zero(score: f64) -> f64 {
    score + 0.0
}

/// Makes `key` a sorted set of exactly these members.
pub(super) fn store(context: &mut Context<'_>, key: &[u8], members: Vec<(Vec<u8>, f64)>) -> Outcome {
    context.db_mut().remove(key);
    let mut set = context.db_mut().sorted_set_mut(key)?;
    members
        .iter()
        .try_for_each(|(member, score)| set.insert(member, without_negative_zero(*score)).map(drop))?;
    Ok(Reply::count(members.len()))
}

/// The options of `ZADD`.
#[derive(Clone, Copy, Default)]
pub(super) struct Flags {
    pub(super) only_new: bool,
    pub(super) only_existing: bool,
    pub(super) only_greater: bool,
    pub(super) only_less: bool,
    pub(super) count_changed: bool,
    pub(super) increment: bool,
}

impl Flags {
    /// Sets the flags at the start of `words`, as far as they are among `known`, and returns the rest.
    pub(super) fn take<'a>(&mut self, mut words: Words<'a>, known: &[&str]) -> Words<'a> {
        while let Some(name) = words.first().and_then(|word| known.iter().find(|name| is(word, name))) {
            *match *name {
                "nx" => &mut self.only_new,
                "xx" => &mut self.only_existing,
                "gt" => &mut self.only_greater,
                "lt" => &mut self.only_less,
                "ch" => &mut self.count_changed,
                _ => &mut self.increment,
            } = true;
            words = &words[1..];
        }
        words
    }

    pub(super) fn apply(self, context: &mut Context<'_>, key: &[u8], members: &[(&[u8], f64)]) -> Outcome {
        let (mut set, mut counted, mut last_score) = (context.db_mut().sorted_set_mut(key)?, 0, None);
        for &(member, given) in members {
            let old = set.view().score(member);
            let score = old.filter(|_| self.increment).map_or(given, |old| old + given);
            let barred = old.map_or(self.only_existing, |old| {
                self.only_new || (self.only_greater && score <= old) || (self.only_less && score >= old)
            });
            if !barred {
                set.insert(member, without_negative_zero(score))?;
                counted += i64::from(old.is_none_or(|old| self.count_changed && old != score));
                last_score = Some(score);
            }
        }
        Ok(if self.increment { score_reply(last_score) } else { Reply::Integer(counted) })
    }
}

fn add(context: &mut Context<'_>, words: Words<'_>, mut flags: Flags) -> Outcome {
    let (pairs @ [_, ..], []) = flags.take(&words[2..], &["nx", "xx", "gt", "lt", "ch", "incr"]).as_chunks()
    else {
        return Err(SYNTAX);
    };
    require(
        !(flags.only_new && flags.only_existing),
        "XX and NX options at the same time are not compatible",
    )?;
    require(
        [flags.only_new, flags.only_greater, flags.only_less].into_iter().filter(|flag| *flag).count() < 2,
        "GT, LT, and/or NX options at the same time are not compatible",
    )?;
    require(!flags.increment || pairs.len() == 1, "INCR option supports a single increment-element pair")?;
    let members =
        pairs.iter().map(|[score, member]| Ok((*member, float(score)?))).collect::<Outcome<Vec<_>>>()?;
    flags.apply(context, words[1], &members)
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

fn pop(context: &mut Context<'_>, words: Words<'_>, highest: bool) -> Outcome {
    if words.len() > 3 {
        return Err(SYNTAX);
    }
    let count = words.get(2).map(|word| positive(word)).transpose()?;
    let mut set = context.db_mut().sorted_set_mut(words[1])?;
    let taken = std::iter::from_fn(move || if highest { set.pop_max() } else { set.pop_min() });
    let mut taken: Vec<_> = taken.take(count.unwrap_or(1)).map(|member| member_reply(member, true)).collect();
    Ok(if count.is_some() { context.paired(taken) } else { taken.pop().unwrap_or(Reply::Array(taken)) })
}

fn random(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let (request, set) = (count_and_option(words, "withscores")?, context.db().sorted_set(words[1])?);
    let any = || set.range(fastrand::choice(0..set.len())?..).next();
    let Some((count, with_scores)) = request else {
        return Ok(Reply::optional(any().map(|(member, _)| member)));
    };
    Ok(context.paired(sample(count, set.len(), set.iter(), any, |member| member_reply(member, with_scores))?))
}
