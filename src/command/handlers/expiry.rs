//! The deadlines of keys.

use super::prelude::*;
use crate::{ExpireIf, Timestamp};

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
pub(super) struct Conditions(Vec<ExpireIf>);

impl Conditions {
    pub(super) fn parse(words: Words<'_>) -> Outcome<Self> {
        let (mut options, mut all) = (Options::new(words), Vec::new());
        while let Some(keyword) = options.keyword() {
            let condition = match keyword.as_str() {
                "nx" => ExpireIf::Unset,
                "xx" => ExpireIf::Set,
                "gt" => ExpireIf::Later,
                "lt" => ExpireIf::Earlier,
                _ => return Err(Refusal::new(format_args!("Unsupported option {}", shown(options.current)))),
            };
            all.extend((!all.contains(&condition)).then_some(condition));
        }
        require(
            !all.contains(&ExpireIf::Unset) || all.len() == 1,
            "NX and XX, GT or LT options at the same time are not compatible",
        )?;
        require(
            !(all.contains(&ExpireIf::Later) && all.contains(&ExpireIf::Earlier)),
            "GT and LT options at the same time are not compatible",
        )?;
        Ok(Self(all))
    }

    pub(super) fn allow(&self, current: Option<Timestamp>, new: Timestamp) -> bool {
        self.0.iter().all(|condition| condition.allows(current, new))
    }
}

fn expire(context: &mut Context<'_>, words: Words<'_>, unit: TimeUnit) -> Outcome {
    let conditions = Conditions::parse(&words[3..])?;
    let deadline = unit.deadline(context, words[2], i64::MIN)?;
    let allowed =
        context.db().entry(words[1]).is_some_and(|key| conditions.allow(key.expires_at(), deadline));
    Ok(Reply::count(allowed && context.db_mut().expire(words[1], deadline)))
}

fn time_left(context: &mut Context<'_>, words: Words<'_>, unit: TimeUnit) -> Outcome {
    Ok(Reply::Integer(context.db().entry(words[1]).map_or(-2, |key| unit.express(context, key.expires_at()))))
}
