//! Unions, intersections and differences of sorted sets.

use super::prelude::*;
use super::sets::count_limit;
use super::sorted_sets::member_reply;
use crate::{Aggregate, Combine, Kind};

pub(super) const COMMANDS: &[Command] = &[
    Command::read("zunion", -3, |context, words| combine(context, words, |keys| Combine::union(keys)))
        .no_keys(),
    Command::read("zinter", -3, |context, words| combine(context, words, |keys| Combine::intersection(keys)))
        .no_keys(),
    Command::read("zdiff", -3, |context, words| combine(context, words, |keys| Combine::difference(keys)))
        .no_keys(),
    Command::read("zintercard", -3, intersection_len).no_keys(),
    Command::write("zunionstore", -4, |context, words| {
        combine_into(context, words, |keys| Combine::union(keys))
    }),
    Command::write("zinterstore", -4, |context, words| {
        combine_into(context, words, |keys| Combine::intersection(keys))
    }),
    Command::write("zdiffstore", -4, |context, words| {
        combine_into(context, words, |keys| Combine::difference(keys))
    }),
];

type Operation = fn(Words<'_>) -> Combine;

/// Splits words that start at the number of keys into the keys and the options.
fn split_keys<'a>(context: &Context<'_>, words: Words<'a>) -> Outcome<(Words<'a>, Words<'a>)> {
    let count = integer(words[0])?;
    if count < 1 {
        return Err(Refusal::new(format_args!(
            "at least 1 input key is needed for '{}' command",
            context.command
        )));
    }
    let (keys, options) = words[1..].split_at_checked(size(count)).ok_or(SYNTAX)?;
    // A key of the wrong type is reported before a bad option.
    let is_wrong = |key| !matches!(context.db().kind(key), None | Some(Kind::Set | Kind::SortedSet));
    if !options.is_empty() && keys.iter().any(is_wrong) {
        return Err(WRONG_TYPE);
    }
    Ok((keys, options))
}

/// The combination, and whether the reply is to have scores. `words` start at the number of keys.
fn parse(context: &Context<'_>, words: Words<'_>, operation: Operation) -> Outcome<(Combine, bool)> {
    let (keys, options) = split_keys(context, words)?;
    let mut options = Options::new(options);
    let mut combine = operation(keys);
    let mut with_scores = false;
    let merges_scores = !context.command.starts_with("zdiff");
    while let Some(keyword) = options.keyword() {
        match keyword.as_str() {
            "weights" if merges_scores && options.has(keys.len()) => {
                let weights: Outcome<Vec<_>> = keys.iter().map(|_| float(options.value()?)).collect();
                combine = combine.weights(weights.map_err(|_| Refusal::new("weight value is not a float"))?);
            }
            "aggregate" if merges_scores => {
                combine = combine.aggregate(match options.keyword().as_deref() {
                    Some("sum") => Aggregate::Sum,
                    Some("min") => Aggregate::Min,
                    Some("max") => Aggregate::Max,
                    _ => return Err(SYNTAX),
                });
            }
            "withscores" if !context.command.ends_with("store") => with_scores = true,
            _ => return Err(SYNTAX),
        }
    }
    Ok((combine, with_scores))
}

fn combine(context: &mut Context<'_>, words: Words<'_>, operation: Operation) -> Outcome {
    let (combine, with_scores) = parse(context, &words[1..], operation)?;
    let members = context.db().combine_sorted_sets(&combine)?;
    Ok(context.paired(members.into_iter().map(|member| member_reply(member, with_scores))))
}

fn combine_into(context: &mut Context<'_>, words: Words<'_>, operation: Operation) -> Outcome {
    let (combine, _) = parse(context, &words[2..], operation)?;
    Ok(Reply::count(context.db_mut().combine_sorted_sets_into(words[1], &combine)?))
}

fn intersection_len(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let (keys, options) = split_keys(context, &words[1..])?;
    Ok(Reply::count(context.db().count_combined(&Combine::intersection(keys), count_limit(options)?)?))
}
