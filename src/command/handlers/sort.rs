//! `SORT` and `SORT_RO`.

use super::prelude::*;
use crate::rdb::Kind;
use crate::{Error, Sort};

pub(super) const COMMANDS: &[Command] =
    &[Command::write("sort", -2, sort), Command::read("sort_ro", -2, sort)];

fn sort(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let (mut options, mut sort) = (Options::new(&words[2..]), Sort::new());
    let (mut destination, mut unsorted) = (None, false);
    while let Some(keyword) = options.keyword() {
        sort = match keyword.as_str() {
            "asc" | "desc" => sort.descending(keyword == "desc"),
            "alpha" => sort.alpha(true),
            "limit" if options.has(2) => {
                let (offset, count) = (integer(options.value()?)?, integer(options.value()?)?);
                sort.limit(size(offset.max(0)), usize::try_from(count).unwrap_or(usize::MAX))
            }
            "get" => sort.get(options.value()?),
            "by" => {
                let pattern = options.value()?;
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
    // A set has no order of its own, and what is stored must not depend on chance.
    if unsorted && destination.is_some() && context.db().kind(words[1]) == Some(Kind::Set) {
        sort = sort.by_element().alpha(true);
    }
    let items = match context.db().sort(words[1], &sort) {
        Err(Error::NotANumber) => {
            return Err(Refusal::new("One or more scores can't be converted into double"));
        }
        sorted => bounded(sorted?.map(Reply::optional))?,
    };
    let Some(destination) = destination else { return Ok(Reply::Array(items)) };
    context.db_mut().remove(destination);
    let elements = items.iter().map(|item| if let Reply::Bulk(bytes) = item { &bytes[..] } else { b"" });
    context.db_mut().list_mut(destination)?.extend(elements);
    Ok(Reply::count(items.len()))
}
