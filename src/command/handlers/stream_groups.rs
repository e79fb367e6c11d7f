//! `XGROUP`, and the commands on a group's pending entries.

use std::collections::BTreeMap;
use std::time::Duration;

use super::catalogue::help;
use super::prelude::*;
use super::streams::{entry_by_id, id, id_or_extreme, id_reply, ids, range_end, range_start};
use crate::rdb::Group;
use crate::text::parse_integer;
use crate::{Claim, Stream, StreamId, StreamMut, Timestamp};

pub(super) const COMMANDS: &[Command] = &[
    Command::container("xgroup"),
    Command::write("xgroup|create", -5, create).keys(2, 2, 1),
    Command::write("xgroup|setid", -5, seek).keys(2, 2, 1),
    Command::write("xgroup|destroy", 4, destroy).keys(2, 2, 1),
    Command::write("xgroup|createconsumer", 5, create_consumer).keys(2, 2, 1),
    Command::write("xgroup|delconsumer", 5, remove_consumer).keys(2, 2, 1),
    Command::plain("xgroup|help", 2, help),
    Command::write("xack", -4, acknowledge),
    Command::read("xpending", -3, pending),
    Command::write("xclaim", -6, claim),
    Command::write("xautoclaim", -6, claim_from),
];

/// The options of `XGROUP CREATE` and `SETID`: whether to make the stream, and the entries read.
fn group_options(context: &Context<'_>, words: Words<'_>, creating: bool) -> Outcome<(bool, Option<u64>)> {
    let mut options = Options::new(&words[5..]);
    let mut make_stream = false;
    let mut entries_read = None;
    while let Some(keyword) = options.keyword() {
        match keyword.as_str() {
            "mkstream" if creating => make_stream = true,
            "entriesread" if options.has(1) => {
                let count = integer(options.value()?)?;
                require(count >= -1, "value for ENTRIESREAD must be positive or -1")?;
                entries_read = u64::try_from(count).ok();
            }
            _ => return Err(Refusal::subcommand_syntax(words)),
        }
    }
    // Newer releases of Redis let no group have read more than was added.
    if context.replays_redis((8, 2)..) {
        let added = context.db().stream(words[2])?.state().entries_added;
        entries_read = entries_read.map(|read| read.min(added));
    }
    Ok((make_stream, entries_read))
}

const NO_STREAM: Refusal = Refusal::coded(
    "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use the MKSTREAM option to create an empty stream automatically.",
);

/// The stream of an `XGROUP` command, which must have the group that the command names.
fn stream_with_group<'c>(context: &'c mut Context<'_>, words: Words<'_>) -> Outcome<StreamMut<'c>> {
    if !context.db().contains(words[2]) {
        return Err(NO_STREAM);
    }
    let stream = context.db_mut().stream_mut(words[2])?;
    if stream.group(words[3]).is_none() { Err(no_group_in(words[2], words[3])) } else { Ok(stream) }
}

pub(super) fn no_group_in(key: &[u8], group: &[u8]) -> Refusal {
    let reason = format!("No such consumer group '{}' for key name '{}'", shown(group), shown(key));
    Refusal::with_code("NOGROUP", reason)
}

/// `suffix` is appended to the error.
pub(super) fn find_group<'a>(
    stream: Stream<'a>,
    key: &[u8],
    name: &[u8],
    suffix: &str,
) -> Outcome<&'a Group> {
    stream.group(name).ok_or_else(|| {
        let reason = format!("No such key '{}' or consumer group '{}'{suffix}", shown(key), shown(name));
        Refusal::with_code("NOGROUP", reason)
    })
}

fn create(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let (make_stream, entries_read) = group_options(context, words, true)?;
    if !make_stream && !context.db().contains(words[2]) {
        return Err(NO_STREAM);
    }
    let mut stream = context.db_mut().stream_mut(words[2])?;
    if words.len() > 8 {
        return Err(Refusal::subcommand_syntax(words));
    }
    let after = if words[4] == b"$" { stream.state().last_id } else { id(words[4], 0)? };
    if stream.create_counted_group(words[3], after, entries_read) {
        Ok(Reply::OK)
    } else {
        Err(Refusal::coded("BUSYGROUP Consumer Group name already exists"))
    }
}

fn seek(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let (_, entries_read) = group_options(context, words, false)?;
    let mut stream = stream_with_group(context, words)?;
    if words.len() > 7 {
        return Err(Refusal::subcommand_syntax(words));
    }
    let after = if words[4] == b"$" { stream.state().last_id } else { id_or_extreme(words[4], 0)? };
    stream.seek_group(words[3], after, entries_read)?;
    Ok(Reply::OK)
}

fn destroy(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    if !context.db().contains(words[2]) {
        return Err(NO_STREAM);
    }
    Ok(Reply::count(context.db_mut().stream_mut(words[2])?.remove_group(words[3])))
}

fn create_consumer(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    Ok(Reply::count(stream_with_group(context, words)?.create_consumer(words[3], words[4])?))
}

fn remove_consumer(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    Ok(Reply::count(stream_with_group(context, words)?.remove_consumer(words[3], words[4])?))
}

fn acknowledge(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let mut stream = context.db_mut().stream_mut(words[1])?;
    if stream.group(words[2]).is_none() {
        return Ok(Reply::Integer(0));
    }
    let mut count = 0;
    for id in ids(&words[3..])? {
        count += i64::from(stream.acknowledge(words[2], id)?);
    }
    Ok(Reply::Integer(count))
}

fn pending(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let (min_idle, rest) = match words[3..] {
        [] => {
            return Ok(pending_summary(find_group(context.db().stream(words[1])?, words[1], words[2], "")?));
        }
        _ if !(6..=9).contains(&words.len()) => return Err(SYNTAX),
        [option, millis, ..] if is(option, "idle") => (integer(millis)?, &words[5..]),
        _ => (0, &words[3..]),
    };
    let [start, end, count, rest @ ..] = rest else { return Err(SYNTAX) };
    let count = size(integer(count)?.max(0));
    let start = range_start(start)?;
    let end = range_end(end)?;
    let group = find_group(context.db().stream(words[1])?, words[1], words[2], "")?;
    let from_start = &group.pending[group.pending.partition_point(|record| record.id < start)..];
    let rows = from_start.iter().take_while(|record| record.id <= end).filter_map(|record| {
        let owner = record.consumer.map(|owner| &group.consumers[owner].name[..]);
        let idle = context.now_millis().saturating_sub(record.delivered_at.as_millis());
        let wanted =
            rest.first().is_none_or(|name| owner == Some(name)) && (min_idle == 0 || idle >= min_idle);
        wanted.then(|| {
            let owner = Reply::bulk(owner.unwrap_or_default());
            Reply::Array(vec![
                id_reply(record.id),
                owner,
                Reply::Integer(idle.max(0)),
                Reply::count(record.deliveries),
            ])
        })
    });
    Ok(Reply::Array(rows.take(count).collect()))
}

fn pending_summary(group: &Group) -> Reply {
    let (Some(first), Some(last)) = (group.pending.first(), group.pending.last()) else {
        return Reply::Array(vec![Reply::Integer(0), Reply::Null, Reply::Null, Reply::NullArray]);
    };
    let mut counts = vec![0usize; group.consumers.len()];
    for owner in group.pending.iter().filter_map(|record| record.consumer) {
        counts[owner] += 1;
    }
    let by_name: BTreeMap<_, _> = group.consumers.iter().map(|consumer| &consumer.name).zip(counts).collect();
    let owners = by_name.into_iter().filter(|(_, count)| *count > 0);
    let owners = owners.map(|(name, count)| Reply::bulks([&name[..], count.to_string().as_bytes()]));
    Reply::Array(vec![
        Reply::count(group.pending.len()),
        id_reply(first.id),
        id_reply(last.id),
        Reply::Array(owners.collect()),
    ])
}

fn min_idle(word: &[u8], command: &str) -> Outcome<Claim> {
    let millis = parse_integer(word)
        .ok_or_else(|| Refusal::new(format_args!("Invalid min-idle-time argument for {command}")))?;
    Ok(Claim::new().min_idle(Duration::from_millis(millis.max(0) as u64)))
}

fn claimed_reply(stream: Stream<'_>, ids: &[StreamId], ids_only: bool) -> Outcome {
    bounded(ids.iter().map(|id| if ids_only { id_reply(*id) } else { entry_by_id(stream, *id) }))
        .map(Reply::Array)
}

fn claim(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    find_group(context.db().stream(words[1])?, words[1], words[2], "")?;
    let mut claim = min_idle(words[4], "XCLAIM")?;
    // The options start at the first word that is no ID.
    let ids: Vec<_> = words[5..].iter().map_while(|word| id(word, 0).ok()).collect();
    let mut options = Options::new(&words[5 + ids.len()..]);
    let mut ids_only = false;
    let mut delivered_at = None;
    let mut deliveries = -1;
    while let Some(keyword) = options.keyword() {
        let number = |word| {
            let option = keyword.to_ascii_uppercase();
            parse_integer(word)
                .ok_or_else(|| Refusal::new(format_args!("Invalid {option} option argument for XCLAIM")))
        };
        match keyword.as_str() {
            "force" => claim = claim.force(true),
            "justid" => ids_only = true,
            "idle" if options.has(1) => {
                delivered_at = Some(context.now_millis().saturating_sub(number(options.value()?)?))
            }
            "time" if options.has(1) => delivered_at = Some(number(options.value()?)?),
            "retrycount" if options.has(1) => deliveries = number(options.value()?)?,
            "lastid" if options.has(1) => claim.last_delivered = id(options.value()?, 0)?,
            _ => {
                return Err(Refusal::new(format_args!(
                    "Unrecognized XCLAIM option '{}'",
                    shown(options.current)
                )));
            }
        }
    }
    let delivered_at = delivered_at.map(Timestamp::from_millis);
    if let Some(time) = delivered_at {
        claim = claim.delivered_at(time);
    }
    if let Ok(deliveries) = u64::try_from(deliveries) {
        claim = claim.deliveries(deliveries);
    }
    if context.is_replaying() {
        claim.made_at = delivered_at;
        claim.takes_removed = context.replays_redis(..(7, 0));
    }
    let mut stream = context.db_mut().stream_mut(words[1])?;
    let claimed = stream.claim(words[2], words[3], ids, claim.uncounted(ids_only))?;
    claimed_reply(stream.view(), &claimed, ids_only)
}

fn claim_from(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    /// Servers refuse a count whose IDs could not be addressed.
    const MAX_COUNT: usize = isize::MAX as usize / 16;
    let claim = min_idle(words[4], "XAUTOCLAIM")?;
    let start = range_start(words[5])?;
    let mut options = Options::new(&words[6..]);
    let mut count = 100;
    let mut ids_only = false;
    while let Some(keyword) = options.keyword() {
        match keyword.as_str() {
            "count" if options.has(1) => {
                count = at_least(options.value()?, 1, "COUNT must be > 0")?;
                require(count <= MAX_COUNT, "COUNT must be > 0")?;
            }
            "justid" => ids_only = true,
            _ => return Err(SYNTAX),
        }
    }
    let mut stream = context.db_mut().stream_mut(words[1])?;
    find_group(stream.view(), words[1], words[2], "")?;
    let claimed = stream.claim_from(words[2], words[3], start, count, claim.uncounted(ids_only))?;
    Ok(Reply::Array(vec![
        id_reply(claimed.next.unwrap_or(StreamId::MIN)),
        claimed_reply(stream.view(), &claimed.ids, ids_only)?,
        claimed_reply(stream.view(), &claimed.removed, true)?,
    ]))
}
