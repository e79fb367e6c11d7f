//! Commands on keys of any type.

use super::prelude::*;

pub(super) const COMMANDS: &[Command] = &[
    Command::write("del", -2, del).keys(1, -1, 1),
    Command::write("unlink", -2, del).keys(1, -1, 1),
    Command::read("exists", -2, exists).keys(1, -1, 1),
    // Reads keep no idle times, so there is nothing for it to reset.
    Command::read("touch", -2, exists).keys(1, -1, 1),
    Command::read("type", 2, type_name),
    Command::read("keys", 2, |context, words| Ok(Reply::bulks(context.db().keys(words[1])))).no_keys(),
    Command::read("randomkey", 1, random_key).no_keys(),
    Command::write("rename", 3, rename).keys(1, 2, 1),
    Command::write("renamenx", 3, rename_if_free).keys(1, 2, 1),
    Command::write("copy", -3, copy).keys(1, 2, 1),
    Command::write("move", 3, move_key),
];

const SAME_OBJECT: &str = "source and destination objects are the same";

fn del(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    Ok(Reply::count(words[1..].iter().filter(|key| context.db_mut().remove(key)).count()))
}

fn exists(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    Ok(Reply::count(words[1..].iter().filter(|key| context.db().contains(key)).count()))
}

fn type_name(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let Some(found) = context.db().entry(words[1]) else { return Ok(Reply::status("none")) };
    Ok(Reply::Status(found.module().map_or(found.kind().name().into(), |id| id.to_string().into())))
}

fn random_key(context: &mut Context<'_>, _: Words<'_>) -> Outcome {
    Ok(Reply::optional(context.db().random_key().map(|found| found.name())))
}

fn rename(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    context.db_mut().rename(words[1], words[2])?;
    Ok(Reply::OK)
}

fn rename_if_free(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    Ok(Reply::count(context.db_mut().rename_if_free(words[1], words[2])?))
}

fn copy(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let from = (context.session.db, words[1]);
    let mut to = (context.session.db, words[2]);
    let mut replace = false;
    let mut options = Options::new(&words[3..]);
    while let Some(keyword) = options.keyword() {
        match keyword.as_str() {
            "replace" => replace = true,
            "db" => to.0 = context.db_index(options.value()?)?,
            _ => return Err(SYNTAX),
        }
    }
    require(from != to, SAME_OBJECT)?;
    Ok(Reply::count((replace || !context.store.db(to.0).contains(to.1)) && context.store.copy_key(from, to)))
}

fn move_key(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let from = context.session.db;
    let to = context.db_index(words[2])?;
    require(from != to, SAME_OBJECT)?;
    Ok(Reply::count(context.store.move_key(words[1], from, to)))
}
