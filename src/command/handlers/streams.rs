//! Stream IDs, and the commands that read and remove entries by them.

use super::prelude::*;
use crate::Stream;
use crate::rdb::{StreamFields, StreamId};
use crate::store::CounterConflict;

pub(super) const COMMANDS: &[Command] = &[
    Command::read("xlen", 2, |context, words| Ok(Reply::count(context.db().stream(words[1])?.len()))),
    Command::read("xrange", -4, |context, words| range(context, words, false)),
    Command::read("xrevrange", -4, |context, words| range(context, words, true)),
    Command::write("xdel", -3, remove),
    Command::write("xsetid", -3, set_counters),
];

const BAD_ID: Refusal = Refusal::coded("ERR Invalid stream ID specified as stream command argument");

fn id_part(text: &str) -> Outcome<u64> {
    text.trim_ascii_start().parse().map_err(|_| BAD_ID)
}

/// An ID, with `sequence` as its second id_part if it has none.
pub(super) fn id(word: &[u8], sequence: u64) -> Outcome<StreamId> {
    let text = str::from_utf8(word).ok().filter(|text| text.len() < 128).ok_or(BAD_ID)?;
    Ok(match text.split_once('-') {
        Some((millis, sequence)) => StreamId::new(id_part(millis)?, id_part(sequence)?),
        None => StreamId::new(id_part(text)?, sequence),
    })
}

pub(super) fn ids(words: Words<'_>) -> Outcome<Vec<StreamId>> {
    words.iter().map(|word| id(word, 0)).collect()
}

/// The same as [`id`], or `-` or `+`.
pub(super) fn id_or_extreme(word: &[u8], sequence: u64) -> Outcome<StreamId> {
    match word {
        b"-" => Ok(StreamId::MIN),
        b"+" => Ok(StreamId::MAX),
        word => id(word, sequence),
    }
}

/// The first ID of a range.
pub(super) fn range_start(word: &[u8]) -> Outcome<StreamId> {
    match word {
        [b'(', excluded @ ..] => {
            id(excluded, 0)?.next().ok_or(Refusal::coded("ERR invalid start ID for the interval"))
        }
        included => id_or_extreme(included, 0),
    }
}

/// The last ID of a range.
pub(super) fn range_end(word: &[u8]) -> Outcome<StreamId> {
    match word {
        [b'(', excluded @ ..] => {
            id(excluded, u64::MAX)?.previous().ok_or(Refusal::coded("ERR invalid end ID for the interval"))
        }
        included => id_or_extreme(included, u64::MAX),
    }
}

pub(super) fn id_reply(id: StreamId) -> Reply {
    Reply::Bulk(id.to_string().into())
}

/// An entry that is pending may be gone from the stream.
pub(super) fn entry_by_id(stream: Stream<'_>, id: StreamId) -> Reply {
    match stream.get(id) {
        Some(fields) => entry_reply((id, fields)),
        None => Reply::Array(vec![id_reply(id), Reply::NullArray]),
    }
}

pub(super) fn entry_reply((id, fields): (StreamId, StreamFields<'_>)) -> Reply {
    Reply::Array(vec![id_reply(id), Reply::bulks(fields.iter().flat_map(<[_; 2]>::from))])
}

fn range(context: &mut Context<'_>, words: Words<'_>, reverse: bool) -> Outcome {
    let (start, end) = if reverse { (words[3], words[2]) } else { (words[2], words[3]) };
    let start = range_start(start)?;
    let end = range_end(end)?;
    let mut options = Options::new(&words[4..]);
    let mut count = usize::MAX;
    while let Some(keyword) = options.keyword() {
        if keyword != "count" {
            return Err(SYNTAX);
        }
        count = size(integer(options.value()?)?.max(0));
    }
    let mut entries = context.db().stream(words[1])?.range(start..=end);
    if count == 0 && context.db().contains(words[1]) {
        return Ok(Reply::NullArray);
    }
    let ordered = std::iter::from_fn(|| if reverse { entries.next_back() } else { entries.next() });
    Ok(Reply::Array(ordered.take(count).map(entry_reply).collect()))
}

fn remove(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    if !context.db().contains(words[1]) {
        return Ok(Reply::Integer(0));
    }
    let mut stream = context.db_mut().stream_mut(words[1])?;
    Ok(Reply::count(ids(&words[2..])?.into_iter().filter(|id| stream.remove(*id)).count()))
}

fn set_counters(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let last_id = id(words[2], 0)?;
    let mut options = Options::new(&words[3..]);
    let mut entries_added = None;
    let mut max_deleted_id = None;
    while let Some(keyword) = options.keyword() {
        match keyword.as_str() {
            "entriesadded" => {
                let count = u64::try_from(integer(options.value()?)?);
                entries_added = Some(count.map_err(|_| Refusal::new("entries_added must be positive"))?);
            }
            "maxdeletedid" => {
                let deleted = id(options.value()?, 0)?;
                require(
                    deleted <= last_id,
                    "The ID specified in XSETID is smaller than the provided max_deleted_entry_id",
                )?;
                // Servers take 0-0 for no option at all.
                max_deleted_id = Some(deleted).filter(|id| *id != StreamId::MIN);
            }
            _ => return Err(SYNTAX),
        }
    }
    if !context.db().contains(words[1]) {
        return Err(NO_SUCH_KEY);
    }
    // It took effect where it was logged, and Redis 7.0 and older let the ID fall below a deleted one.
    let is_logged = context.is_replaying();
    let mut stream = context.db_mut().stream_mut(words[1])?;
    if is_logged {
        stream.forget_deletions_after(last_id);
    }
    let outcome = stream.set_counters(last_id, entries_added, max_deleted_id);
    outcome.map(|()| Reply::OK).map_err(|conflict| {
        Refusal::new(match conflict {
            CounterConflict::BelowDeletedId => {
                "The ID specified in XSETID is smaller than current max_deleted_entry_id"
            }
            CounterConflict::BelowLastEntry => {
                "The ID specified in XSETID is smaller than the target stream top item"
            }
            CounterConflict::FewerThanLength => {
                "The entries_added specified in XSETID is smaller than the target stream length"
            }
        })
    })
}
