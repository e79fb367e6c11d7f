//! Commands on HyperLogLogs.

use super::prelude::*;

pub(super) const COMMANDS: &[Command] = &[
    Command::write("pfadd", -2, |context, words| {
        Ok(Reply::count(context.db_mut().hll_add(words[1], &words[2..])?))
    }),
    Command::read("pfcount", -2, count).keys(1, -1, 1),
    Command::write("pfmerge", -2, merge).keys(1, -1, 1),
];

fn count(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    // A server caches the count in the string, and logs that. A client's read changes nothing here.
    if let [_, key] = words
        && context.is_replaying()
    {
        context.db_mut().hll_cache_count(key)?;
    }
    Ok(Reply::count(context.db().hll_count(&words[1..])?))
}

fn merge(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    context.db_mut().hll_merge(words[1], &words[2..])?;
    Ok(Reply::OK)
}
