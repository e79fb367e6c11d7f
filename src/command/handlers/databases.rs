//! Commands on whole databases, and on the file.

use super::prelude::*;

pub(super) const COMMANDS: &[Command] = &[
    Command::plain("select", 2, select),
    Command::read("dbsize", 1, |context, _| Ok(Reply::count(context.db().len()))).no_keys(),
    Command::write("flushdb", -1, |context, words| flush_mode(words).inspect(|_| context.db_mut().clear()))
        .no_keys(),
    Command::write("flushall", -1, |context, words| flush_mode(words).inspect(|_| context.store.clear()))
        .no_keys(),
    Command::write("swapdb", 3, swap).no_keys(),
    Command::new("save", 1, Role::Save, save),
    Command::new("bgsave", -1, Role::Save, save_in_background),
    Command::plain("lastsave", 1, last_save),
];

fn select(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    context.session.db = context.db_index(words[1])?;
    Ok(Reply::OK)
}

/// Accepts at most one option, which makes no difference here.
fn ignored_option(words: Words<'_>, known: &[&str]) -> Outcome {
    match words[1..] {
        [] => Ok(Reply::OK),
        [option] if known.iter().any(|name| is(option, name)) => Ok(Reply::OK),
        _ => Err(SYNTAX),
    }
}

fn flush_mode(words: Words<'_>) -> Outcome {
    ignored_option(words, &["sync", "async"])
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
    ignored_option(words, &["schedule"])?;
    context.host.save_in_background(context.store).map_err(Refusal::new)?;
    Ok(Reply::status("Background saving started"))
}

fn last_save(context: &mut Context<'_>, _: Words<'_>) -> Outcome {
    Ok(Reply::Integer(context.host.last_save().map_or(0, |time| time.as_millis() / 1000)))
}
