//! Commands on the entries of streams.

use super::prelude::*;
use crate::rdb::{StreamFields, StreamId};
use crate::store::Threshold;
use crate::{Error, StreamMut};

pub(super) const COMMANDS: &[Command] = &[
    Command::write("xadd", -5, add),
    Command::read("xlen", 2, |context, words| Ok(Reply::count(context.db().stream(words[1])?.len()))),
    Command::read("xrange", -4, |context, words| range(context, words, false)),
    Command::read("xrevrange", -4, |context, words| range(context, words, true)),
    Command::write("xdel", -3, remove),
    Command::write("xtrim", -4, trim),
];

const BAD_ID: Refusal = Refusal::coded("ERR Invalid stream ID specified as stream command argument");

fn id_part(text: &str) -> Outcome<u64> {
    text.trim_ascii_start().parse().map_err(|_| BAD_ID)
}

/// An ID, with `sequence` as its second id_part if it has none.
fn id(word: &[u8], sequence: u64) -> Outcome<StreamId> {
    let text = str::from_utf8(word).ok().filter(|text| text.len() < 128).ok_or(BAD_ID)?;
    Ok(match text.split_once('-') {
        Some((millis, sequence)) => StreamId::new(id_part(millis)?, id_part(sequence)?),
        None => StreamId::new(id_part(text)?, sequence),
    })
}

/// One end of a range. `step` moves inward from an end that is left out.
fn bound(word: &[u8], sequence: u64, step: fn(StreamId) -> Option<StreamId>) -> Outcome<Option<StreamId>> {
    Ok(match word {
        b"-" => Some(StreamId::MIN),
        b"+" => Some(StreamId::MAX),
        [b'(', excluded @ ..] => step(id(excluded, sequence)?),
        included => Some(id(included, sequence)?),
    })
}

pub(super) fn entry_reply((id, fields): (StreamId, StreamFields<'_>)) -> Reply {
    Reply::Array(vec![Reply::bulk(id.to_string()), Reply::bulks(fields.iter().flat_map(<[_; 2]>::from))])
}

fn range(context: &mut Context<'_>, words: Words<'_>, reverse: bool) -> Outcome {
    let (start, end) = if reverse { (words[3], words[2]) } else { (words[2], words[3]) };
    let start =
        bound(start, 0, StreamId::next)?.ok_or(Refusal::coded("ERR invalid start ID for the interval"))?;
    let end = bound(end, u64::MAX, StreamId::previous)?
        .ok_or(Refusal::coded("ERR invalid end ID for the interval"))?;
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
    let ids = words[2..].iter().map(|word| id(word, 0)).collect::<Outcome<Vec<_>>>()?;
    Ok(Reply::count(ids.into_iter().filter(|id| stream.remove(*id)).count()))
}

/// The options that `XADD` and `XTRIM` share.
#[derive(Default)]
struct Trimming {
    threshold: Option<Threshold>,
    approximate: bool,
    limit: Option<usize>,
}

impl Trimming {
    /// Takes an option, and returns whether it was one of these.
    fn take(&mut self, keyword: &str, options: &mut Options<'_>) -> Outcome<bool> {
        let count = |word, name| {
            let count = integer(word)?;
            require(count >= 0, &format!("The {name} argument must be >= 0.")).map(|()| size(count))
        };
        match keyword {
            "maxlen" | "minid" if options.has(1) => {
                require(
                    self.threshold.is_none(),
                    "syntax error, MAXLEN and MINID options at the same time are not compatible",
                )?;
                if let [b"~" | b"=", _, ..] = options.rest {
                    self.approximate = options.value()? == b"~";
                }
                let word = options.value()?;
                self.threshold = Some(match keyword {
                    "maxlen" => Threshold::MaxLen(count(word, "MAXLEN")?),
                    _ => Threshold::MinId(id(word, 0)?),
                });
            }
            "limit" if options.has(1) => self.limit = Some(count(options.value()?, "LIMIT")?),
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn check(&self, needs_threshold: bool) -> Outcome<()> {
        if self.threshold.is_none() {
            require(
                self.limit.unwrap_or(0) == 0,
                "syntax error, LIMIT cannot be used without specifying a trimming strategy",
            )?;
            require(!needs_threshold, "syntax error, XTRIM must be called with a trimming strategy")?;
        }
        require(
            self.limit.is_none() || self.approximate,
            "syntax error, LIMIT cannot be used without the special ~ option",
        )
    }

    fn apply(&self, stream: &mut StreamMut<'_>) -> usize {
        let limit = zero_for_all(self.limit.unwrap_or(0));
        self.threshold.map_or(0, |threshold| stream.trim_at_most(threshold, limit))
    }
}

fn trim(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let mut options = Options::new(&words[2..]);
    let mut trimming = Trimming::default();
    while let Some(keyword) = options.keyword() {
        if !trimming.take(&keyword, &mut options)? {
            return Err(SYNTAX);
        }
    }
    trimming.check(true)?;
    Ok(Reply::count(trimming.apply(&mut context.db_mut().stream_mut(words[1])?)))
}

enum NewId {
    FromClock,
    InMillisecond(u64),
    Exactly(StreamId),
}

fn add(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let mut options = Options::new(&words[2..]);
    let mut trimming = Trimming::default();
    let mut create = true;
    let new_id = loop {
        let Some(keyword) = options.keyword() else { break NewId::FromClock };
        let word = options.current;
        match word {
            b"*" => break NewId::FromClock,
            _ if keyword == "nomkstream" => create = false,
            _ if trimming.take(&keyword, &mut options)? => {}
            [millis @ .., b'-', b'*'] if !millis.contains(&b'-') => {
                break NewId::InMillisecond(id(millis, 0)?.millis);
            }
            word => break NewId::Exactly(id(word, 0)?),
        }
    };
    trimming.check(false)?;
    let (fields @ [_, ..], []) = options.rest.as_chunks() else { return Err(Refusal::arity("xadd")) };
    let fields = fields.iter().map(|[name, value]| (name, value));
    require(
        !matches!(new_id, NewId::Exactly(StreamId::MIN)),
        "The ID specified in XADD must be greater than 0-0",
    )?;
    if !create && !context.db().contains(words[1]) {
        return Ok(Reply::Null);
    }
    let mut stream = context.db_mut().stream_mut(words[1])?;
    let next = stream.view().state().last_id.next();
    let next = next.ok_or(Refusal::coded(
        "ERR The stream has exhausted the last possible ID, unable to add more items",
    ))?;
    let given = match new_id {
        NewId::FromClock => None,
        NewId::InMillisecond(millis) if millis < next.millis => return Err(Error::StreamIdTooSmall.into()),
        NewId::InMillisecond(millis) => Some(StreamId::new(millis, 0).max(next)),
        NewId::Exactly(id) => Some(id),
    };
    let id = match given {
        Some(id) => stream.append_with_id(id, fields).map(|()| id)?,
        None => stream.append(fields)?,
    };
    trimming.apply(&mut stream);
    Ok(Reply::bulk(id.to_string()))
}
