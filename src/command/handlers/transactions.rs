//! `MULTI`, `EXEC` and `WATCH`.

use super::payloads::encode;
use super::prelude::*;
use crate::Timestamp;
use crate::command::session::Watched;

pub(super) const COMMANDS: &[Command] = &[
    Command::new("multi", 1, Role::Control, multi),
    Command::new("exec", 1, Role::Control, exec),
    Command::new("discard", 1, Role::Control, discard),
    Command::new("watch", -2, Role::Control, watch).keys(1, -1, 1),
    Command::plain("unwatch", 1, unwatch),
];

const SAVE_SCHEDULED: Reply = Reply::status("Background saving scheduled");
const MAX_WATCHED_KEYS: usize = 100_000;

fn multi(context: &mut Context<'_>, _: Words<'_>) -> Outcome {
    context.session.transaction.get_or_insert_default();
    Ok(Reply::OK)
}

fn discard(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    require(context.session.transaction.take().is_some(), "DISCARD without MULTI")?;
    unwatch(context, words)
}

fn exec(context: &mut Context<'_>, _: Words<'_>) -> Outcome {
    let transaction = context.session.transaction.take().ok_or(Refusal::coded("ERR EXEC without MULTI"))?;
    let watched = std::mem::take(&mut context.session.watched);
    if transaction.is_aborted {
        return Err(Refusal::coded("EXECABORT Transaction discarded because of previous errors."));
    }
    for Watched { db, key, state } in watched {
        if state_of(context, db, &key)? != state {
            return Ok(Reply::NullArray);
        }
    }
    let mut weight = 0;
    let mut wants_save = false;
    let replies = transaction.queued.into_iter().map(|(command, words)| {
        // The file must never hold half a transaction.
        if command.name == "bgsave" {
            wants_save = true;
            return SAVE_SCHEDULED;
        }
        let reply = context.run(command, &words.iter().map(Vec::as_slice).collect::<Vec<_>>());
        weight += reply.weight();
        // The command has run all the same: a transaction does not stop halfway.
        if weight > MAX_REPLY_WEIGHT && reply.weight() > 1024 { REPLY_TOO_LARGE.into() } else { reply }
    });
    let mut replies: Vec<_> = replies.collect();
    if wants_save && let Err(error) = context.host.save_in_background(context.store) {
        for promise in replies.iter_mut().filter(|reply| **reply == SAVE_SCHEDULED) {
            *promise = Refusal::new(&error).into();
        }
    }
    Ok(Reply::Array(replies))
}

/// Comparing a key with how it was costs other clients' writes nothing, and outlasts a reload.
fn state_of(context: &Context<'_>, db: u32, key: &[u8]) -> Outcome<Option<(u64, Option<Timestamp>)>> {
    let Some(found) = context.store.db(db).entry(key) else { return Ok(None) };
    let payload = encode(context, &found, context.store.target_for(&found), true)?;
    Ok(Some((context.store.seed().hash64(&payload), found.expires_at())))
}

fn watch(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    require(context.session.watched.len() + words.len() <= MAX_WATCHED_KEYS + 1, "too many watched keys")?;
    let db = context.session.db;
    for key in &words[1..] {
        let state = state_of(context, db, key)?;
        context.session.watched.push(Watched { db, key: key.to_vec(), state });
    }
    Ok(Reply::OK)
}

fn unwatch(context: &mut Context<'_>, _: Words<'_>) -> Outcome {
    context.session.watched.clear();
    Ok(Reply::OK)
}
