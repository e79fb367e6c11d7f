//! The commands that only a log holds. No client can reach them.

use super::payloads::restore;
use super::prelude::*;
use super::stream_appends::references;
use super::streams::ids;
use crate::store::References;
use crate::{SLOT_COUNT, StreamId, key_slot};

pub(in crate::command) const COMMANDS: &[Command] = &[
    Command::write("restore-asking", -4, restore),
    // Its condition held, or it would not be in the log.
    Command::write("delex", -2, |context, words| Ok(Reply::count(context.db_mut().remove(words[1])))),
    Command::write("xdelex", -5, remove_entries),
    Command::write("xackdel", -6, acknowledge_and_remove),
    Command::write("xcfgset", -2, drop_idempotency),
    Command::write("xidmprecord", 5, drop_idempotency),
    Command::write("pfdebug", 3, debug_hyperloglog).keys(2, 2, 1),
    Command::write("trimslots", -5, trim_slots).no_keys(),
    Command::container("cluster"),
    Command::write("cluster|flushslot", -3, flush_slot).no_keys(),
    Command::plain("cluster|setslot", -2, skip),
    Command::plain("cluster|syncslots", -2, skip),
    Command::plain("publish", 3, skip),
    Command::plain("spublish", 3, skip),
    Command::plain("replconf", -1, skip),
    Command::plain("script", -2, skip),
    Command::write("eval", -3, script).no_keys(),
    Command::write("evalsha", -3, script).no_keys(),
    Command::write("fcall", -3, script).no_keys(),
    Command::write("vadd", -2, vector_set),
    Command::write("vrem", -2, vector_set),
    Command::write("vsetattr", -2, vector_set),
];

/// Stands for any other command, so that it takes its turn in a transaction and fails there.
pub(in crate::command) const UNKNOWN: Command = Command::write("", -1, |_, _| {
    Err(Refusal::unreplayable("the command is unknown, and may be a module's or a newer server's"))
})
.no_keys();

/// For what changes no data.
fn skip(_: &mut Context<'_>, _: Words<'_>) -> Outcome {
    Ok(Reply::OK)
}

fn script(_: &mut Context<'_>, _: Words<'_>) -> Outcome {
    Err(Refusal::unreplayable("a script needs Lua"))
}

fn vector_set(_: &mut Context<'_>, _: Words<'_>) -> Outcome {
    Err(Refusal::unreplayable("a vector set can be kept, but not changed"))
}

fn drop_idempotency(context: &mut Context<'_>, _: Words<'_>) -> Outcome {
    context.drop_idempotency();
    Ok(Reply::OK)
}

/// These two subcommands leave the string dense. The others change nothing.
fn debug_hyperloglog(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    if is(words[1], "todense") || is(words[1], "getreg") {
        context.db_mut().hll_make_dense(words[2])?;
    }
    Ok(Reply::OK)
}

/// `IDS count id...`, with a mode before or after it.
fn mode_and_ids(words: Words<'_>) -> Outcome<(References, Vec<StreamId>)> {
    let mut options = Options::new(words);
    let mut mode = References::Keep;
    let mut named = None;
    while let Some(keyword) = options.keyword() {
        if keyword == "ids" {
            let count = non_negative(options.value()?)?;
            named = Some(ids(options.rest.split_off(..count).ok_or(SYNTAX)?)?);
        } else {
            mode = references(&keyword).ok_or(SYNTAX)?;
        }
    }
    Ok((mode, named.ok_or(SYNTAX)?))
}

/// A log's replies are read only for errors, so this and the next give none of Redis' details.
fn remove_entries(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let (mode, ids) = mode_and_ids(&words[2..])?;
    let mut stream = context.db_mut().stream_mut(words[1])?;
    for id in ids {
        stream.remove_with(id, mode);
    }
    Ok(Reply::OK)
}

fn acknowledge_and_remove(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let (mode, ids) = mode_and_ids(&words[3..])?;
    let mut stream = context.db_mut().stream_mut(words[1])?;
    for id in ids {
        if stream.acknowledge(words[2], id)? {
            stream.remove_with(id, mode);
        }
    }
    Ok(Reply::OK)
}

fn slot(word: &[u8]) -> Outcome<u16> {
    integer_in(word, 0..=i64::from(SLOT_COUNT - 1)).map(|slot| slot as u16)
}

/// A node that gives slots away drops their keys, in every database, and logs no `DEL` for them.
fn remove_slots(context: &mut Context<'_>, is_gone: impl Fn(u16) -> bool) -> Outcome {
    let databases: Vec<_> = context.store.databases().map(|(index, _)| index).collect();
    for index in databases {
        context.store.db_mut(index).retain(|key| !is_gone(key_slot(key.name())));
    }
    Ok(Reply::OK)
}

fn flush_slot(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let flushed = slot(words[2])?;
    remove_slots(context, |slot| slot == flushed)
}

fn trim_slots(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let ranges = pairs(context, &words[3..])?;
    if !is(words[1], "ranges") || non_negative(words[2])? != ranges.len() {
        return Err(SYNTAX);
    }
    let mut gone = vec![false; SLOT_COUNT.into()];
    for [first, last] in ranges {
        gone.get_mut(slot(first)?.into()..=slot(last)?.into()).ok_or(SYNTAX)?.fill(true);
    }
    remove_slots(context, |slot| gone[usize::from(slot)])
}
