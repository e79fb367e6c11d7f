//! Commands on lists.

use super::prelude::*;

pub(super) const COMMANDS: &[Command] = &[
    Command::write("lpush", -3, |context, words| push(context, words[1], &words[2..], End::Left)),
    Command::write("rpush", -3, |context, words| push(context, words[1], &words[2..], End::Right)),
    Command::write("lpushx", -3, |context, words| push_if_present(context, words, End::Left)),
    Command::write("rpushx", -3, |context, words| push_if_present(context, words, End::Right)),
    Command::write("lpop", -2, |context, words| pop(context, words, End::Left)),
    Command::write("rpop", -2, |context, words| pop(context, words, End::Right)),
    Command::read("llen", 2, |context, words| Ok(Reply::count(context.db().list(words[1])?.len()))),
    Command::read("lrange", 4, range),
    Command::read("lindex", 3, get),
    Command::read("lpos", -3, positions),
    Command::write("lset", 4, set),
    Command::write("linsert", 5, insert),
    Command::write("lrem", 4, remove),
    Command::write("ltrim", 4, trim),
    Command::write("lmove", 5, |context, words| {
        shift(context, words, End::parse(words[3])?, End::parse(words[4])?)
    })
    .keys(1, 2, 1),
    Command::write("rpoplpush", 3, |context, words| shift(context, words, End::Right, End::Left))
        .keys(1, 2, 1),
];

#[derive(Clone, Copy)]
enum End {
    Left,
    Right,
}

impl End {
    fn parse(word: &[u8]) -> Outcome<Self> {
        [("left", Self::Left), ("right", Self::Right)]
            .into_iter()
            .find_map(|(name, end)| is(word, name).then_some(end))
            .ok_or(SYNTAX)
    }

    fn push(self, list: &mut crate::ListMut<'_>, element: &[u8]) {
        match self {
            Self::Left => list.push_front(element),
            Self::Right => list.push_back(element),
        }
    }

    fn pop(self, list: &mut crate::ListMut<'_>) -> Option<Vec<u8>> {
        match self {
            Self::Left => list.pop_front(),
            Self::Right => list.pop_back(),
        }
    }
}

fn push(context: &mut Context<'_>, key: &[u8], elements: Words<'_>, end: End) -> Outcome {
    let mut list = context.db_mut().list_mut(key)?;
    elements.iter().for_each(|element| end.push(&mut list, element));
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
    let count = words.get(2).map(|word| positive(word)).transpose()?;
    let mut list = context.db_mut().list_mut(words[1])?;
    Ok(match count {
        None => end.pop(&mut list).map_or(Reply::Null, Reply::Bulk),
        Some(_) if list.view().is_empty() => Reply::NullArray,
        Some(count) => {
            Reply::Array(std::iter::from_fn(|| end.pop(&mut list)).take(count).map(Reply::Bulk).collect())
        }
    })
}

fn range(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let (start, stop, list) = (integer(words[2])?, integer(words[3])?, context.db().list(words[1])?);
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
    let (mut options, mut rank, mut count, mut max_len) = (Options::new(&words[3..]), 1, None, 0);
    while let Some(keyword) = options.keyword() {
        match keyword.as_str() {
            "rank" => rank = symmetric(options.value()?)?,
            "count" => count = Some(at_least(options.value()?, 0, "COUNT can't be negative")?),
            "maxlen" => max_len = at_least(options.value()?, 0, "MAXLEN can't be negative")?,
            _ => return Err(SYNTAX),
        }
        require(
            rank != 0,
            "RANK can't be zero: use 1 to start from the first match, 2 from the second ... or use negative to start from the end of the list",
        )?;
    }
    let unlimited = |limit| if limit == 0 { usize::MAX } else { limit };
    let mut elements = context.db().list(words[1])?.iter().enumerate();
    let mut found = std::iter::from_fn(|| if rank < 0 { elements.next_back() } else { elements.next() })
        .take(unlimited(max_len))
        .filter(|(_, element)| *element == words[2])
        .skip(size(rank) - 1)
        .map(|(index, _)| Reply::count(index));
    Ok(match count {
        Some(count) => Reply::Array(found.take(unlimited(count)).collect()),
        None => found.next().unwrap_or(Reply::Null),
    })
}

fn set(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let mut list = context.db_mut().list_mut(words[1])?;
    if list.view().is_empty() {
        return Err(NO_SUCH_KEY);
    }
    list.set(index(words[2], list.view().len())?.ok_or(crate::Error::IndexOutOfRange)?, words[3])?;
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
    let (count, mut list) = (symmetric(words[2])?, context.db_mut().list_mut(words[1])?);
    Ok(Reply::count(match count {
        ..0 => list.remove_last_matches(words[3], size(count)),
        0 => list.remove_matches(words[3], usize::MAX),
        _ => list.remove_matches(words[3], size(count)),
    }))
}

fn trim(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let (start, stop, mut list) =
        (integer(words[2])?, integer(words[3])?, context.db_mut().list_mut(words[1])?);
    let kept = index_range(start, stop, list.view().len());
    list.remove_range(kept.end..);
    list.remove_range(..kept.start);
    Ok(Reply::OK)
}

fn shift(context: &mut Context<'_>, words: Words<'_>, from: End, to: End) -> Outcome {
    let (source, destination) = (words[1], words[2]);
    if !context.db().list(source)?.is_empty() {
        context.db().list(destination)?;
    }
    let mut list = context.db_mut().list_mut(source)?;
    let Some(element) = from.pop(&mut list) else { return Ok(Reply::Null) };
    // A list of one that turns on itself must not vanish in between, or it would lose its deadline.
    if source != destination {
        drop(list);
        list = context.db_mut().list_mut(destination)?;
    }
    to.push(&mut list, &element);
    Ok(Reply::Bulk(element))
}
