//! The deadlines of keys.

use super::prelude::*;
use crate::ExpireIf;

pub(super) const COMMANDS: &[Command] = &[
    Command::write("expire", -3, |context, words| expire(context, words, TimeUnit::Seconds)),
    Command::write("pexpire", -3, |context, words| expire(context, words, TimeUnit::Millis)),
    Command::write("expireat", -3, |context, words| expire(context, words, TimeUnit::UnixSeconds)),
    Command::write("pexpireat", -3, |context, words| expire(context, words, TimeUnit::UnixMillis)),
    Command::read("ttl", 2, |context, words| time_left(context, words, TimeUnit::Seconds)),
    Command::read("pttl", 2, |context, words| time_left(context, words, TimeUnit::Millis)),
    Command::read("expiretime", 2, |context, words| time_left(context, words, TimeUnit::UnixSeconds)),
    Command::read("pexpiretime", 2, |context, words| time_left(context, words, TimeUnit::UnixMillis)),
    Command::write("persist", 2, |context, words| Ok(Reply::count(context.db_mut().persist(words[1])))),
];

/// Some of `NX`, `XX`, `GT` and `LT`.
pub(super) fn expiry_conditions(words: Words<'_>) -> Outcome<Vec<ExpireIf>> {
    let mut options = Options::new(words);
    let mut all = Vec::new();
    while let Some(keyword) = options.keyword() {
        let condition = match keyword.as_str() {
            "nx" => ExpireIf::Unset,
            "xx" => ExpireIf::Set,
            "gt" => ExpireIf::Later,
            "lt" => ExpireIf::Earlier,
            _ => return Err(Refusal::new(format_args!("Unsupported option {}", shown(options.current)))),
        };
        if !all.contains(&condition) {
            all.push(condition);
        }
    }
    require(
        !all.contains(&ExpireIf::Unset) || all.len() == 1,
        "NX and XX, GT or LT options at the same time are not compatible",
    )?;
    require(
        !(all.contains(&ExpireIf::Later) && all.contains(&ExpireIf::Earlier)),
        "GT and LT options at the same time are not compatible",
    )?;
    Ok(all)
}

fn expire(context: &mut Context<'_>, words: Words<'_>, unit: TimeUnit) -> Outcome {
    let conditions = expiry_conditions(&words[3..])?;
    let conditions = if context.is_replaying() { &[] } else { &conditions[..] };
    let deadline = unit.deadline(context, words[2], i64::MIN)?;
    Ok(Reply::count(context.db_mut().expire_if_all(words[1], deadline, conditions)))
}

fn time_left(context: &mut Context<'_>, words: Words<'_>, unit: TimeUnit) -> Outcome {
    Ok(Reply::Integer(context.db().entry(words[1]).map_or(-2, |key| unit.express(context, key.expires_at()))))
}
