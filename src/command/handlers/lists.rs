//! Commands on lists.

use super::prelude::*;
use crate::{End, Error};

pub(super) const COMMANDS: &[Command] = &[
    Command::write("lpush", -3, |context, words| push(context, words[1], &words[2..], End::Front)),
    Command::write("rpush", -3, |context, words| push(context, words[1], &words[2..], End::Back)),
    Command::write("lpushx", -3, |context, words| push_if_present(context, words, End::Front)),
    Command::write("rpushx", -3, |context, words| push_if_present(context, words, End::Back)),
    Command::write("lpop", -2, |context, words| pop(context, words, End::Front)),
    Command::write("rpop", -2, |context, words| pop(context, words, End::Back)),
    Command::write("lmpop", -4, pop_from_first).no_keys(),
    Command::read("llen", 2, |context, words| Ok(Reply::count(context.db().list(words[1])?.len()))),
    Command::read("lrange", 4, range),
    Command::read("lindex", 3, get),
    Command::read("lpos", -3, positions),
    Command::write("lset", 4, set),
    Command::write("linsert", 5, insert),
    Command::write("lrem", 4, remove),
    Command::write("ltrim", 4, trim),
    Command::write("lmove", 5, |context, words| {
        move_element(context, words, list_end(words[3])?, list_end(words[4])?)
    })
    .keys(1, 2, 1),
    Command::write("rpoplpush", 3, |context, words| move_element(context, words, End::Back, End::Front))
        .keys(1, 2, 1),
];

fn list_end(word: &[u8]) -> Outcome<End> {
    match Keyword::new(word).as_str() {
        "left" => Ok(End::Front),
        "right" => Ok(End::Back),
        _ => Err(SYNTAX),
    }
}

fn push(context: &mut Context<'_>, key: &[u8], elements: Words<'_>, end: End) -> Outcome {
    let mut list = context.db_mut().list_mut(key)?;
    for element in elements {
        list.push_at(end, element);
    }
    Ok(Reply::count(list.view().len()))
}

fn push_if_present(context: &mut Context<'_>, words: Words<'_>, end: End) -> Outcome {
    if context.db().contains(words[1]) {
        push(context, words[1], &words[2..], end)
    } else {
        Ok(Reply::Integer(0))
    }
}

fn pop(context: &mut Context<'_>, words: Words<'_>, end: End) -> Outcome {
    if words.len() > 3 {
        return Err(Refusal::arity(context.command));
    }
    let count = words.get(2).map(|word| non_negative(word)).transpose()?;
    let mut list = context.db_mut().list_mut(words[1])?;
    Ok(match count {
        None => list.pop_at(end).map_or(Reply::Null, Reply::Bulk),
        Some(_) if list.view().is_empty() => Reply::NullArray,
        Some(count) => Reply::Array(list.pop_many(end, count).into_iter().map(Reply::Bulk).collect()),
    })
}

/// The keys, end and count of `LMPOP` or `ZMPOP`.
pub(super) fn pop_request<'a>(
    words: Words<'a>,
    end: fn(&[u8]) -> Outcome<End>,
) -> Outcome<(Words<'a>, End, usize)> {
    let count = at_least(words[1], 1, "numkeys should be greater than 0")?;
    let Some((keys, [side, options @ ..])) = words[2..].split_at_checked(count) else { return Err(SYNTAX) };
    let end = end(side)?;
    let (count, rest) = match options {
        [option, count, rest @ ..] if is(option, "count") => {
            (at_least(count, 1, "count should be greater than 0")?, rest)
        }
        _ => (1, options),
    };
    if rest.is_empty() { Ok((keys, end, count)) } else { Err(SYNTAX) }
}

fn pop_from_first(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let (keys, end, count) = pop_request(words, list_end)?;
    Ok(context.db_mut().pop_from_lists(keys, end, count)?.map_or(Reply::NullArray, |(key, elements)| {
        Reply::Array(vec![Reply::bulk(key), Reply::Array(elements.into_iter().map(Reply::Bulk).collect())])
    }))
}

fn range(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let start = integer(words[2])?;
    let stop = integer(words[3])?;
    let list = context.db().list(words[1])?;
    Ok(Reply::bulks(list.range(index_range(start, stop, list.len()))))
}

fn index(word: &[u8], len: usize) -> Outcome<Option<usize>> {
    let index = integer(word)?;
    Ok(if index < 0 { len.checked_sub(size(index)) } else { Some(size(index)) }.filter(|index| *index < len))
}

fn get(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let list = context.db().list(words[1])?;
    if list.is_empty() {
        return Ok(Reply::Null);
    }
    Ok(Reply::optional(index(words[2], list.len())?.and_then(|index| list.get(index))))
}

fn positions(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let mut options = Options::new(&words[3..]);
    let mut rank = 1;
    let mut count = None;
    let mut max_len = 0;
    while let Some(keyword) = options.keyword() {
        match keyword.as_str() {
            "rank" => rank = negatable(options.value()?)?,
            "count" => count = Some(at_least(options.value()?, 0, "COUNT can't be negative")?),
            "maxlen" => max_len = at_least(options.value()?, 0, "MAXLEN can't be negative")?,
            _ => return Err(SYNTAX),
        }
        require(
            rank != 0,
            "RANK can't be zero: use 1 to start from the first match, 2 from the second ... or use negative to start from the end of the list",
        )?;
    }
    let list = context.db().list(words[1])?;
    let examined = zero_for_all(max_len).min(list.len());
    let indexes = if rank < 0 { list.len() - examined..list.len() } else { 0..examined };
    let mut matches = list.positions(words[2], indexes);
    let in_order = std::iter::from_fn(|| if rank < 0 { matches.next_back() } else { matches.next() });
    let mut found = in_order.skip(size(rank) - 1).map(Reply::count);
    Ok(match count {
        Some(count) => Reply::Array(found.take(zero_for_all(count)).collect()),
        None => found.next().unwrap_or(Reply::Null),
    })
}

fn set(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let mut list = context.db_mut().list_mut(words[1])?;
    if list.view().is_empty() {
        return Err(NO_SUCH_KEY);
    }
    list.set(index(words[2], list.view().len())?.ok_or(Error::IndexOutOfRange)?, words[3])?;
    Ok(Reply::OK)
}

fn insert(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let offset = ["before", "after"].iter().position(|side| is(words[2], side)).ok_or(SYNTAX)?;
    let mut list = context.db_mut().list_mut(words[1])?;
    let Some(pivot) = list.view().position(words[3]) else {
        return Ok(Reply::Integer(if list.view().is_empty() { 0 } else { -1 }));
    };
    list.insert(pivot + offset, words[4])?;
    Ok(Reply::count(list.view().len()))
}

fn remove(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let count = negatable(words[2])?;
    let mut list = context.db_mut().list_mut(words[1])?;
    Ok(Reply::count(match count {
        ..0 => list.remove_last_matches(words[3], size(count)),
        0 => list.remove_matches(words[3], usize::MAX),
        _ => list.remove_matches(words[3], size(count)),
    }))
}

fn trim(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let start = integer(words[2])?;
    let stop = integer(words[3])?;
    let mut list = context.db_mut().list_mut(words[1])?;
    list.keep_range(index_range(start, stop, list.view().len()));
    Ok(Reply::OK)
}

fn move_element(context: &mut Context<'_>, words: Words<'_>, from: End, to: End) -> Outcome {
    Ok(context.db_mut().move_element(words[1], from, words[2], to)?.map_or(Reply::Null, Reply::Bulk))
}
