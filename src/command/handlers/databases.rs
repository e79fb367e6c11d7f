//! Commands on whole databases, and on the file.

use super::prelude::*;

pub(super) const COMMANDS: &[Command] = &[
    Command::plain("select", 2, select),
    Command::read("dbsize", 1, |context, _| Ok(Reply::count(context.db().len()))).no_keys(),
    Command::write("flushdb", -1, flush_db).no_keys(),
    Command::write("flushall", -1, flush_all).no_keys(),
    Command::write("swapdb", 3, swap).no_keys(),
    Command::new("save", 1, Role::Save, save),
    Command::new("bgsave", -1, Role::Save, save_in_background),
    Command::new("bgrewriteaof", 1, Role::Save, rewrite_log),
    Command::new("shutdown", -1, Role::Save, shut_down),
    Command::plain("lastsave", 1, last_save),
];

fn select(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    context.session.db = context.db_index(words[1])?;
    Ok(Reply::OK)
}

/// Accepts at most one option, which makes no difference here.
pub(super) fn ignored_option(options: Words<'_>, known: &[&str]) -> Outcome<()> {
    match options {
        [] => Ok(()),
        [option] if known.iter().any(|name| is(option, name)) => Ok(()),
        _ => Err(SYNTAX),
    }
}

fn flush_db(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    ignored_option(&words[1..], &["sync", "async"])?;
    context.db_mut().clear();
    Ok(Reply::OK)
}

fn flush_all(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    ignored_option(&words[1..], &["sync", "async"])?;
    context.store.clear();
    Ok(Reply::OK)
}

fn swap(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let one = int32(words[1]).map_err(|_| Refusal::new("invalid first DB index"))?;
    let other = int32(words[2]).map_err(|_| Refusal::new("invalid second DB index"))?;
    context.store.swap_databases(context.existing_db(one)?, context.existing_db(other)?);
    Ok(Reply::OK)
}

fn save(context: &mut Context<'_>, _: Words<'_>) -> Outcome {
    context.host.save(context.store).map_err(Refusal::new)?;
    Ok(Reply::OK)
}

fn save_in_background(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    ignored_option(&words[1..], &["schedule"])?;
    context.host.save_in_background(context.store).map_err(Refusal::new)?;
    Ok(Reply::status("Background saving started"))
}

fn rewrite_log(context: &mut Context<'_>, _: Words<'_>) -> Outcome {
    context.host.rewrite_log().map_err(Refusal::new)?;
    Ok(Reply::status("Background append only file rewriting started"))
}

fn shut_down(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let has = |option| words[1..].iter().any(|word| is(word, option));
    let is_known =
        |word: &&[u8]| ["nosave", "save", "now", "force", "abort"].iter().any(|option| is(word, option));
    if !words[1..].iter().all(is_known) || (has("save") && has("nosave")) || (has("abort") && words.len() > 2)
    {
        return Err(SYNTAX);
    }
    require(!has("abort"), "No shutdown in progress.")?;
    let mut outcome = context.host.shut_down(context.store, !has("nosave"));
    if outcome.is_err() && has("force") {
        outcome = context.host.shut_down(context.store, false);
    }
    outcome.map_err(|error| Refusal::new(format_args!("Errors trying to SHUTDOWN: {error}")))?;
    Ok(Reply::OK)
}

fn last_save(context: &mut Context<'_>, _: Words<'_>) -> Outcome {
    Ok(Reply::Integer(context.host.last_save().map_or(0, |time| time.as_millis() / 1000)))
}
