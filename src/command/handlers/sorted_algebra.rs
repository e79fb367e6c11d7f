//! Unions, intersections and differences of sorted sets.

use std::collections::HashMap;

use super::prelude::*;
use super::sorted_sets::{member_reply, store};
use crate::{Set, SortedSet};

pub(super) const COMMANDS: &[Command] = &[
    Command::read("zunion", -3, |context, words| show(context, words, Operation::Union)).no_keys(),
    Command::read("zinter", -3, |context, words| show(context, words, Operation::Intersection)).no_keys(),
    Command::read("zdiff", -3, |context, words| show(context, words, Operation::Difference)).no_keys(),
    Command::write("zunionstore", -4, |context, words| keep(context, words, Operation::Union)),
    Command::write("zinterstore", -4, |context, words| keep(context, words, Operation::Intersection)),
    Command::write("zdiffstore", -4, |context, words| keep(context, words, Operation::Difference)),
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operation {
    Union,
    Intersection,
    Difference,
}

/// A plain set counts as one whose scores are all 1.
#[derive(Clone, Copy)]
enum Input<'a> {
    Sorted(SortedSet<'a>),
    Plain(Set<'a>),
}

impl<'a> Input<'a> {
    fn len(self) -> usize {
        match self {
            Self::Sorted(set) => set.len(),
            Self::Plain(set) => set.len(),
        }
    }

    fn score(self, member: &[u8]) -> Option<f64> {
        match self {
            Self::Sorted(set) => set.score(member),
            Self::Plain(set) => set.contains(member).then_some(1.0),
        }
    }

    fn iter(self) -> Box<dyn Iterator<Item = (&'a [u8], f64)> + 'a> {
        match self {
            Self::Sorted(set) => Box::new(set.iter()),
            Self::Plain(set) => Box::new(set.iter().map(|member| (member, 1.0))),
        }
    }
}

struct Query<'a> {
    /// Each with its weight.
    inputs: Vec<(Input<'a>, f64)>,
    aggregate: fn(f64, f64) -> f64,
    with_scores: bool,
}

fn zero_for_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

fn sum(total: f64, score: f64) -> f64 {
    zero_for_nan(total + score)
}

impl<'a> Query<'a> {
    /// `words` start at the number of keys.
    fn parse(
        context: &'a Context<'_>,
        words: Words<'_>,
        operation: Operation,
        storing: bool,
    ) -> Outcome<Self> {
        let count = integer(words[0])?;
        require(count > 0, &format!("at least 1 input key is needed for '{}' command", context.command))?;
        let (keys, rest) = words[1..].split_at_checked(size(count)).ok_or(SYNTAX)?;
        let db = context.db();
        let input = |key| {
            Ok((db.sorted_set(key).map(Input::Sorted).or_else(|_| db.set(key).map(Input::Plain))?, 1.0))
        };
        let mut query = Self {
            inputs: keys.iter().map(input).collect::<Outcome<_>>()?,
            aggregate: sum,
            with_scores: false,
        };
        let (mut options, combines) = (Options::new(rest), operation != Operation::Difference);
        while let Some(keyword) = options.keyword() {
            match keyword.as_str() {
                "weights" if combines && options.has(keys.len()) => {
                    for (_, weight) in &mut query.inputs {
                        *weight = float(options.value()?)
                            .map_err(|_| Refusal::new("weight value is not a float"))?;
                    }
                }
                "aggregate" if combines => {
                    query.aggregate = match options.keyword().as_deref() {
                        Some("sum") => sum,
                        Some("min") => |least, score| if score < least { score } else { least },
                        Some("max") => |most, score| if score > most { score } else { most },
                        _ => return Err(SYNTAX),
                    }
                }
                "withscores" if !storing => query.with_scores = true,
                _ => return Err(SYNTAX),
            }
        }
        if combines {
            // Servers start from the smallest, and the order of a sum shows in its last digits.
            query.inputs.sort_by_key(|(input, _)| input.len());
        }
        Ok(query)
    }

    fn members(&self, operation: Operation) -> Vec<(&'a [u8], f64)> {
        let weighed = |(input, weight): (Input<'a>, f64)| {
            input.iter().map(move |(member, score)| (member, zero_for_nan(score * weight)))
        };
        let (first, others) = (weighed(self.inputs[0]), &self.inputs[1..]);
        match operation {
            Operation::Difference => first
                .filter(|(member, _)| others.iter().all(|(input, _)| input.score(member).is_none()))
                .collect(),
            Operation::Intersection => first
                .filter_map(|(member, score)| {
                    let add = |total, (input, weight): &(Input<'_>, f64)| {
                        Some((self.aggregate)(total, input.score(member)? * weight))
                    };
                    Some((member, others.iter().try_fold(score, add)?))
                })
                .collect(),
            Operation::Union => {
                let mut totals: HashMap<_, _> = first.collect();
                for (member, score) in others.iter().copied().flat_map(weighed) {
                    totals
                        .entry(member)
                        .and_modify(|total| *total = (self.aggregate)(*total, score))
                        .or_insert(score);
                }
                totals.into_iter().collect()
            }
        }
    }
}

fn show(context: &mut Context<'_>, words: Words<'_>, operation: Operation) -> Outcome {
    let query = Query::parse(context, &words[1..], operation, false)?;
    let mut members = query.members(operation);
    members.sort_unstable_by(|a, b| (a.1 + 0.0).total_cmp(&(b.1 + 0.0)).then(a.0.cmp(b.0)));
    Ok(context.paired(members.into_iter().map(|member| member_reply(member, query.with_scores))))
}

fn keep(context: &mut Context<'_>, words: Words<'_>, operation: Operation) -> Outcome {
    let members = Query::parse(context, &words[2..], operation, true)?.members(operation);
    let members = members.into_iter().map(|(member, score)| (member.to_vec(), score)).collect();
    store(context, words[1], members)
}
