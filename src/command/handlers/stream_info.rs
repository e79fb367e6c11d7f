//! `XINFO`.

use super::catalogue::help;
use super::prelude::*;
use super::stream_groups::no_group_in;
use super::streams::{entry_reply, id_reply};
use crate::Stream;
use crate::rdb::{Group, Pending};

pub(super) const COMMANDS: &[Command] = &[
    Command::container("xinfo"),
    Command::read("xinfo|stream", -3, stream).keys(2, 2, 1),
    Command::read("xinfo|groups", 3, groups).keys(2, 2, 1),
    Command::read("xinfo|consumers", 4, consumers).keys(2, 2, 1),
    Command::plain("xinfo|help", 2, help),
];

fn existing<'c>(context: &'c Context<'_>, key: &[u8]) -> Outcome<Stream<'c>> {
    if context.db().contains(key) { Ok(context.db().stream(key)?) } else { Err(NO_SUCH_KEY) }
}

fn stream(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    /// How many entries a server puts in a node, unless they are large.
    const NODE_LEN: usize = 100;
    let stream = existing(context, words[2])?;
    let full = match words[3..] {
        [] => None,
        [full] if is(full, "full") => Some(10),
        [full, option, count] if is(full, "full") && is(option, "count") => Some(match integer(count)? {
            ..0 => 10,
            0 => usize::MAX,
            count => size(count),
        }),
        _ => return Err(Refusal::subcommand_syntax(words)),
    };
    let state = stream.state();
    let nodes = stream.len().div_ceil(NODE_LEN);
    let mut facts = vec![
        ("length", Reply::count(stream.len())),
        ("radix-tree-keys", Reply::count(nodes)),
        ("radix-tree-nodes", Reply::count(nodes + 1)),
        ("last-generated-id", id_reply(state.last_id)),
        ("max-deleted-entry-id", id_reply(state.max_deleted_id)),
        ("entries-added", Reply::count(state.entries_added)),
        ("recorded-first-entry-id", id_reply(stream.first_id())),
    ];
    match full {
        None => facts.extend([
            ("groups", Reply::count(state.groups.len())),
            ("first-entry", stream.iter().next().map_or(Reply::Null, entry_reply)),
            ("last-entry", stream.iter().next_back().map_or(Reply::Null, entry_reply)),
        ]),
        Some(count) => facts.extend([
            ("entries", Reply::Array(stream.iter().take(count).map(entry_reply).collect())),
            (
                "groups",
                by_name(state.groups.iter().map(|group| (&group.name, whole_group(stream, group, count)))),
            ),
        ]),
    }
    Ok(Reply::properties(facts))
}

fn by_name<'a>(items: impl Iterator<Item = (&'a Vec<u8>, Reply)>) -> Reply {
    let mut items: Vec<_> = items.collect();
    items.sort_by_key(|(name, _)| *name);
    Reply::Array(items.into_iter().map(|(_, reply)| reply).collect())
}

fn progress(stream: Stream<'_>, group: &Group) -> [(&'static str, Reply); 3] {
    [
        ("last-delivered-id", id_reply(group.last_delivered)),
        ("entries-read", group.entries_read.map_or(Reply::Null, Reply::count)),
        ("lag", stream.lag(group).map_or(Reply::Null, Reply::Integer)),
    ]
}

/// The pending entries of each consumer.
fn owned_entries(group: &Group) -> Vec<Vec<&Pending>> {
    let mut owned = vec![Vec::new(); group.consumers.len()];
    for entry in &group.pending {
        if let Some(owner) = entry.consumer {
            owned[owner].push(entry);
        }
    }
    owned
}

fn whole_group(stream: Stream<'_>, group: &Group, count: usize) -> Reply {
    let delivery = |entry: &Pending, owner: Option<Reply>| {
        let when = [Reply::Integer(entry.delivered_at.as_millis()), Reply::count(entry.deliveries)];
        Reply::Array([id_reply(entry.id)].into_iter().chain(owner).chain(when).collect())
    };
    let owner =
        |entry: &Pending| Reply::bulk(entry.consumer.map_or(&[][..], |owner| &group.consumers[owner].name));
    let pending = group.pending.iter().take(count).map(|entry| delivery(entry, Some(owner(entry))));
    let consumers = group.consumers.iter().zip(owned_entries(group)).map(|(consumer, owned)| {
        let facts = [
            ("name", Reply::bulk(&consumer.name)),
            ("seen-time", Reply::Integer(consumer.seen_at.as_millis())),
            ("active-time", Reply::Integer(consumer.active_at.map_or(-1, |time| time.as_millis()))),
            ("pel-count", Reply::count(owned.len())),
            ("pending", Reply::Array(owned.iter().take(count).map(|entry| delivery(entry, None)).collect())),
        ];
        (&consumer.name, Reply::properties(facts))
    });
    Reply::properties([("name", Reply::bulk(&group.name))].into_iter().chain(progress(stream, group)).chain(
        [
            ("pel-count", Reply::count(group.pending.len())),
            ("pending", Reply::Array(pending.collect())),
            ("consumers", by_name(consumers)),
        ],
    ))
}

fn groups(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let stream = existing(context, words[2])?;
    Ok(by_name(stream.state().groups.iter().map(|group| {
        let facts = [
            ("name", Reply::bulk(&group.name)),
            ("consumers", Reply::count(group.consumers.len())),
            ("pending", Reply::count(group.pending.len())),
        ];
        (&group.name, Reply::properties(facts.into_iter().chain(progress(stream, group))))
    })))
}

fn consumers(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let group =
        existing(context, words[2])?.group(words[3]).ok_or_else(|| no_group_in(words[2], words[3]))?;
    let since = |time| Reply::count(context.store.now().duration_since(time).as_millis());
    Ok(by_name(group.consumers.iter().zip(owned_entries(group)).map(|(consumer, owned)| {
        let facts = [
            ("name", Reply::bulk(&consumer.name)),
            ("pending", Reply::count(owned.len())),
            ("idle", since(consumer.seen_at)),
            ("inactive", consumer.active_at.map_or(Reply::Integer(-1), since)),
        ];
        (&consumer.name, Reply::properties(facts))
    })))
}
