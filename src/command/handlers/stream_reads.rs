//! `XREAD` and `XREADGROUP`, which never wait.

use std::ops::Bound;

use super::prelude::*;
use super::stream_groups::find_group;
use super::streams::{entry_by_id, entry_reply, id};
use crate::command::Protocol;
use crate::text::parse_integer;
use crate::{Stream, StreamId};

pub(super) const COMMANDS: &[Command] =
    &[Command::read("xread", -4, read).no_keys(), Command::write("xreadgroup", -7, read_group).no_keys()];

const WOULD_BLOCK: Refusal =
    Refusal::coded("ERR there is nothing to read, and snapdict does not support blocking: leave out BLOCK");

struct Request<'a> {
    /// The group and the consumer.
    reader: Option<(&'a [u8], &'a [u8])>,
    count: usize,
    blocks: bool,
    as_pending: bool,
    keys: Words<'a>,
    starts: Words<'a>,
}

impl<'a> Request<'a> {
    fn parse(context: &Context<'_>, words: Words<'a>, in_group: bool) -> Outcome<Self> {
        let mut request =
            Self { reader: None, count: usize::MAX, blocks: false, as_pending: true, keys: &[], starts: &[] };
        let mut options = Options::new(&words[1..]);
        let group_only = |option| {
            require(
                in_group,
                &format!("The {option} option is only supported by XREADGROUP. You called XREAD instead."),
            )
        };
        loop {
            match options.keyword().ok_or(SYNTAX)?.as_str() {
                "streams" if options.has(1) => break,
                "count" if options.has(1) => {
                    request.count = zero_for_all(size(integer(options.value()?)?.max(0)))
                }
                "block" if options.has(1) => {
                    let timeout = parse_integer(options.value()?);
                    let timeout =
                        timeout.ok_or(Refusal::coded("ERR timeout is not an integer or out of range"))?;
                    require(timeout >= 0, "timeout is negative")?;
                    require(timeout.checked_add(context.now_millis()).is_some(), "timeout is out of range")?;
                    request.blocks = true;
                }
                "group" if options.has(2) => {
                    group_only("GROUP")?;
                    request.reader = Some((options.value()?, options.value()?));
                }
                "noack" => {
                    group_only("NOACK")?;
                    request.as_pending = false;
                }
                _ => return Err(SYNTAX),
            }
        }
        if !options.rest.len().is_multiple_of(2) {
            return Err(Refusal::new(format_args!(
                "Unbalanced '{}' list of streams: for each stream key an ID or '{}' must be specified.",
                context.command,
                if in_group { '>' } else { '$' }
            )));
        }
        (request.keys, request.starts) = options.rest.split_at(options.rest.len() / 2);
        Ok(request)
    }
}

/// Collects each stream's entries, within the limit on a reply.
#[derive(Default)]
struct Found {
    streams: Vec<(Reply, Reply)>,
    weight: usize,
}

impl Found {
    fn add(&mut self, key: &[u8], entries: impl Iterator<Item = Reply>) -> Outcome<()> {
        // One stream is bounded by its own size, but a request can name it again and again.
        if self.weight > MAX_REPLY_WEIGHT {
            return Err(REPLY_TOO_LARGE);
        }
        let entries = Reply::Array(entries.collect());
        self.weight += entries.weight();
        self.streams.push((Reply::bulk(key), entries));
        Ok(())
    }

    fn into_reply(self, context: &Context<'_>) -> Reply {
        if self.streams.is_empty() {
            Reply::NullArray
        } else if context.session.protocol == Protocol::Resp2 {
            Reply::Array(
                self.streams.into_iter().map(|(key, entries)| Reply::Array(vec![key, entries])).collect(),
            )
        } else {
            Reply::Map(self.streams)
        }
    }
}

/// Where `XREAD` starts in a stream.
fn read_start(stream: Stream<'_>, word: &[u8]) -> Outcome<Bound<StreamId>> {
    Ok(match word {
        b"$" => Bound::Excluded(stream.state().last_id),
        // As in Valkey, this finds nothing if the entry that was added last is gone.
        b"+" => Bound::Included(stream.state().last_id),
        b">" => {
            return Err(Refusal::new(
                "The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.",
            ));
        }
        word => Bound::Excluded(id(word, 0)?),
    })
}

fn read(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let request = Request::parse(context, words, false)?;
    let mut found = Found::default();
    for (key, start) in request.keys.iter().zip(request.starts) {
        let stream = context.db().stream(key)?;
        let entries = stream.range((read_start(stream, start)?, Bound::Unbounded));
        if entries.len() > 0 {
            found.add(key, entries.take(request.count).map(entry_reply))?;
        }
    }
    if request.blocks && found.streams.is_empty() { Err(WOULD_BLOCK) } else { Ok(found.into_reply(context)) }
}

/// The ID after which `XREADGROUP` reads a consumer's own pending entries, or `None` for new ones.
fn history_start(word: &[u8]) -> Outcome<Option<StreamId>> {
    match word {
        b">" => Ok(None),
        b"$" | b"+" => Err(Refusal::new(format_args!(
            "The {0} ID is meaningless in the context of XREADGROUP: you want to read the history of this consumer by specifying a proper ID, or use the > ID to get new messages. The {0} ID would just return an empty result set.",
            shown(word)
        ))),
        // Servers spell `>` as the highest ID.
        word => Ok(Some(id(word, 0)?).filter(|id| *id != StreamId::MAX)),
    }
}

fn read_group(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let request = Request::parse(context, words, true)?;
    let (group, consumer) =
        request.reader.ok_or(Refusal::coded("ERR Missing GROUP option for XREADGROUP"))?;
    // All streams are checked before any is changed.
    let mut would_wait = request.blocks;
    for (key, start) in request.keys.iter().zip(request.starts) {
        let stream = context.db().stream(key)?;
        let position = find_group(stream, key, group, " in XREADGROUP with GROUP option")?.last_delivered;
        let is_history = history_start(start)?.is_some();
        would_wait =
            would_wait && !is_history && stream.iter().next_back().is_none_or(|(id, _)| id <= position);
    }
    if would_wait {
        return Err(WOULD_BLOCK);
    }
    let mut found = Found::default();
    for (key, start) in request.keys.iter().zip(request.starts) {
        let mut stream = context.db_mut().stream_mut(key)?;
        let after = history_start(start)?;
        let ids = match after {
            Some(after) => stream.read_pending(group, consumer, after, request.count)?,
            None => stream.deliver(group, consumer, request.count, request.as_pending)?,
        };
        if after.is_some() || !ids.is_empty() {
            found.add(key, ids.into_iter().map(|id| entry_by_id(stream.view(), id)))?;
        }
    }
    Ok(found.into_reply(context))
}
