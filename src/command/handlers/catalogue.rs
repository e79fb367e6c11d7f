//! `COMMAND`, and the `HELP` of each command that has subcommands.

use std::collections::HashSet;

use super::GROUPS;
use super::prelude::*;

pub(super) const COMMANDS: &[Command] = &[
    Command::new("command", -1, Role::Container, |_, _| {
        Ok(Reply::Array(top_level().map(describe).collect()))
    }),
    Command::plain("command|count", 2, |_, _| Ok(Reply::count(top_level().count()))),
    Command::plain("command|list", 2, |_, _| Ok(Reply::bulks(Command::all().map(Command::name)))),
    Command::plain("command|info", -2, info),
    Command::plain("command|docs", -2, docs),
    Command::plain("command|getkeys", -3, keys),
    Command::plain("command|help", 2, help),
];

fn top_level() -> impl Iterator<Item = &'static Command> {
    Command::all().filter(|command| !command.name.contains('|'))
}

/// The commands that are named, or all of them.
fn chosen(names: Words<'_>) -> Vec<Option<&'static Command>> {
    if names.is_empty() {
        top_level().map(Some).collect()
    } else {
        names.iter().map(|name| Command::named(name)).collect()
    }
}

fn describe(command: &Command) -> Reply {
    let flags: &[_] = match command.role {
        Role::Read => &["readonly"],
        Role::Write => &["write"],
        Role::Save => &["admin"],
        Role::Greeting => &["no_auth"],
        Role::Plain | Role::Control | Role::Container => &[],
    };
    let mut facts = vec![
        Reply::bulk(command.name),
        Reply::Integer(command.arity.into()),
        Reply::Set(
            flags
                .iter()
                .copied()
                .chain(command.has_movable_keys().then_some("movablekeys"))
                .map(Reply::status)
                .collect(),
        ),
    ];
    facts.extend(command.keys.map(|position| Reply::Integer(position.into())));
    // Categories, tips and key specifications.
    facts.extend(std::iter::repeat_n(Reply::Set(Vec::new()), 3));
    facts.push(Reply::Array(command.subcommands().map(describe).collect()));
    Reply::Array(facts)
}

fn info(_: &mut Context<'_>, words: Words<'_>) -> Outcome {
    bounded(chosen(&words[2..]).into_iter().map(|command| command.map_or(Reply::Null, describe)))
        .map(Reply::Array)
}

fn keys(_: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let words = &words[2..];
    let command =
        Command::identify(words, Command::named).map_err(|_| Refusal::new("Invalid command specified"))?;
    require(command.keys[0] > 0 || command.has_movable_keys(), "The command has no key arguments")?;
    require(command.check_arity(words).is_ok(), "Invalid number of arguments specified for command")?;
    let positions = command.key_positions(words).filter(|positions| !positions.is_empty());
    let positions = positions.ok_or(Refusal::coded("ERR Invalid arguments specified for command"))?;
    Ok(Reply::bulks(positions.into_iter().map(|position| words[position])))
}

fn docs(_: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let mut commands: Vec<_> = chosen(&words[2..]).into_iter().flatten().collect();
    let mut seen = HashSet::new();
    commands.retain(|command| seen.insert(command.name));
    Ok(Reply::Map(commands.into_iter().map(documentation).collect()))
}

fn documentation(command: &Command) -> (Reply, Reply) {
    let group = GROUPS.iter().find(|(_, rows)| rows.iter().any(|row| row.name == command.name));
    let page = command.page();
    let mut facts = vec![
        ("summary", Reply::bulk(page.as_ref().map_or("", |page| page.summary))),
        // Some clients need the field, and a server's history is not ours to tell.
        ("since", Reply::bulk("")),
        ("group", Reply::bulk(group.map_or("", |(name, _)| name))),
    ];
    if let Some(arguments) = page.map(|page| page.arguments()).filter(|arguments| !arguments.is_empty()) {
        facts.push(("arguments", Reply::Array(arguments)));
    }
    if command.role == Role::Container {
        facts.push(("subcommands", Reply::Map(command.subcommands().map(documentation).collect())));
    }
    (Reply::bulk(command.name), Reply::properties(facts))
}

pub(super) fn help(context: &mut Context<'_>, _: Words<'_>) -> Outcome {
    let parent = context.command.strip_suffix("help").unwrap_or_default();
    let names = Command::all().filter(|command| command.name.starts_with(parent));
    Ok(Reply::Array(
        names.map(|command| Reply::Status(command.name.replace('|', " ").to_uppercase().into())).collect(),
    ))
}
