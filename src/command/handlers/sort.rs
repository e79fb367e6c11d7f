//! `SORT` and `SORT_RO`.

use super::prelude::*;
use crate::{Error, Sort};

pub(super) const COMMANDS: &[Command] =
    &[Command::write("sort", -2, sort), Command::read("sort_ro", -2, sort)];

fn sort(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let mut options = Options::new(&words[2..]);
    let mut sort = Sort::new();
    let mut destination = None;
    let mut unsorted = false;
    while let Some(keyword) = options.keyword() {
        sort = match keyword.as_str() {
            "asc" | "desc" => sort.descending(keyword == "desc"),
            "alpha" => sort.alpha(true),
            "limit" if options.has(2) => {
                let offset = integer(options.value()?)?;
                let count = integer(options.value()?)?;
                sort.limit(size(offset.max(0)), usize::try_from(count).unwrap_or(usize::MAX))
            }
            "get" => sort.get(options.value()?),
            "by" => {
                let pattern = options.value()?;
                // Once a pattern has turned sorting off, a later one does not turn it on again.
                unsorted |= !pattern.contains(&b'*');
                sort.by(if unsorted { b"" } else { pattern })
            }
            "store" if context.command == "sort" => {
                destination = Some(options.value()?);
                sort
            }
            _ => return Err(SYNTAX),
        };
    }
    let explain = |error| match error {
        Error::NotANumber => Refusal::new("One or more scores can't be converted into double"),
        Error::TooLong => REPLY_TOO_LARGE,
        other => other.into(),
    };
    match destination {
        Some(to) => {
            let stored = context.db_mut().sort_into_within(to, words[1], &sort, MAX_REPLY_WEIGHT);
            Ok(Reply::count(stored.map_err(explain)?))
        }
        None => {
            let items = context.db().sort(words[1], &sort).map_err(explain)?;
            bounded(items.map(Reply::optional)).map(Reply::Array)
        }
    }
}
