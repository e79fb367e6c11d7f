//! Commands on ranges of sorted sets: by rank, by score or by member.

use std::ops::{Bound, Range};

use super::prelude::*;
use super::sorted_sets::member_reply;
use crate::SortedSet;
use crate::text::parse_score;

pub(super) const COMMANDS: &[Command] = &[
    Command::read("zrange", -4, |context, words| range(context, words, None)),
    Command::read("zrevrange", -4, |context, words| range(context, words, Some((By::Rank, true)))),
    Command::read("zrangebyscore", -4, |context, words| range(context, words, Some((By::Score, false)))),
    Command::read("zrevrangebyscore", -4, |context, words| range(context, words, Some((By::Score, true)))),
    Command::read("zrangebylex", -4, |context, words| range(context, words, Some((By::Member, false)))),
    Command::read("zrevrangebylex", -4, |context, words| range(context, words, Some((By::Member, true)))),
    Command::write("zrangestore", -5, range_store).keys(1, 2, 1),
    Command::read("zcount", 4, |context, words| count(context, words, By::Score)),
    Command::read("zlexcount", 4, |context, words| count(context, words, By::Member)),
    Command::write("zremrangebyrank", 4, |context, words| remove(context, words, By::Rank)),
    Command::write("zremrangebyscore", 4, |context, words| remove(context, words, By::Score)),
    Command::write("zremrangebylex", 4, |context, words| remove(context, words, By::Member)),
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum By {
    Rank,
    Score,
    Member,
}

enum Interval<'a> {
    Ranks(i64, i64),
    Scores(Bound<f64>, Bound<f64>),
    Members(Bound<&'a [u8]>, Bound<&'a [u8]>),
    Empty,
}

impl<'a> Interval<'a> {
    fn parse(by: By, min: &'a [u8], max: &'a [u8]) -> Outcome<Self> {
        Ok(match by {
            By::Rank => Self::Ranks(integer(min)?, integer(max)?),
            By::Score => Self::Scores(score_bound(min)?, score_bound(max)?),
            By::Member => match (member_bound(min)?, member_bound(max)?) {
                _ if min == b"+" || max == b"-" => Self::Empty,
                (min, max) => Self::Members(min, max),
            },
        })
    }

    fn ranks(&self, set: SortedSet<'_>) -> Range<usize> {
        match *self {
            Self::Ranks(start, stop) => index_range(start, stop, set.len()),
            Self::Scores(min, max) => set.ranks_by_score((min, max)),
            Self::Members(min, max) => set.ranks_by_member(min, max),
            Self::Empty => 0..0,
        }
    }
}

fn score_bound(word: &[u8]) -> Outcome<Bound<f64>> {
    let score = |text: &[u8]| if text.is_empty() { Some(0.0) } else { parse_score(text) };
    match word {
        [b'(', text @ ..] => score(text).map(Bound::Excluded),
        text => score(text).map(Bound::Included),
    }
    .ok_or(Refusal::coded("ERR min or max is not a float"))
}

fn member_bound(word: &[u8]) -> Outcome<Bound<&[u8]>> {
    match word {
        b"-" | b"+" => Ok(Bound::Unbounded),
        [b'(', member @ ..] => Ok(Bound::Excluded(member)),
        [b'[', member @ ..] => Ok(Bound::Included(member)),
        _ => Err(Refusal::new("min or max not valid string range item")),
    }
}

struct Query<'a> {
    interval: Interval<'a>,
    reverse: bool,
    with_scores: bool,
    offset: i64,
    /// Negative for all.
    limit: i64,
}

impl<'a> Query<'a> {
    /// `words` start at the bounds. `fixed` is the kind and direction, if the command's name gives them.
    fn parse(words: Words<'a>, fixed: Option<(By, bool)>, storing: bool) -> Outcome<Self> {
        let mut options = Options::new(&words[2..]);
        let (mut by, mut reverse) = fixed.unzip();
        let mut with_scores = false;
        let mut offset = 0;
        let mut limit = -1;
        while let Some(keyword) = options.keyword() {
            match keyword.as_str() {
                "withscores" if !storing => with_scores = true,
                "limit" if options.has(2) => {
                    offset = integer(options.value()?)?;
                    limit = integer(options.value()?)?;
                }
                "rev" if reverse.is_none() => reverse = Some(true),
                "byscore" if by.is_none() => by = Some(By::Score),
                "bylex" if by.is_none() => by = Some(By::Member),
                _ => return Err(SYNTAX),
            }
        }
        let by = by.unwrap_or(By::Rank);
        let reverse = reverse.unwrap_or(false);
        require(
            limit == -1 || by != By::Rank,
            "syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
        )?;
        require(
            !with_scores || by != By::Member,
            "syntax error, WITHSCORES not supported in combination with BYLEX",
        )?;
        let (min, max) = if reverse && by != By::Rank { (words[1], words[0]) } else { (words[0], words[1]) };
        Ok(Self { interval: Interval::parse(by, min, max)?, reverse, with_scores, offset, limit })
    }

    /// The ranks that it selects, counted from the lowest score whatever its direction.
    fn ranks(&self, set: SortedSet<'_>) -> Range<usize> {
        let Range { start, end } = self.interval.ranks(set);
        let skipped = if self.offset < 0 { end - start } else { size(self.offset).min(end - start) };
        let taken = if self.limit < 0 { usize::MAX } else { size(self.limit) }.min(end - start - skipped);
        match (&self.interval, self.reverse) {
            (Interval::Ranks(..), false) => start..end,
            (Interval::Ranks(..), true) => set.len() - end..set.len() - start,
            (_, false) => start + skipped..start + skipped + taken,
            (_, true) => end - skipped - taken..end - skipped,
        }
    }
}

fn range(context: &mut Context<'_>, words: Words<'_>, fixed: Option<(By, bool)>) -> Outcome {
    let query = Query::parse(&words[2..], fixed, false)?;
    let set = context.db().sorted_set(words[1])?;
    let members = set.range(query.ranks(set)).map(|member| member_reply(member, query.with_scores));
    Ok(if query.reverse { context.paired(members.rev()) } else { context.paired(members) })
}

fn range_store(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let query = Query::parse(&words[3..], None, true)?;
    let set = context.db().sorted_set(words[2])?;
    let ranks = query.ranks(set);
    Ok(Reply::count(context.db_mut().copy_ranks(words[2], ranks, words[1])?))
}

fn count(context: &mut Context<'_>, words: Words<'_>, by: By) -> Outcome {
    Ok(Reply::count(Interval::parse(by, words[2], words[3])?.ranks(context.db().sorted_set(words[1])?).len()))
}

fn remove(context: &mut Context<'_>, words: Words<'_>, by: By) -> Outcome {
    let interval = Interval::parse(by, words[2], words[3])?;
    let mut set = context.db_mut().sorted_set_mut(words[1])?;
    Ok(Reply::count(set.remove_range(interval.ranks(set.view()))))
}
