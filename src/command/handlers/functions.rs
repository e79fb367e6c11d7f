//! `FUNCTION`, which keeps libraries and never runs them.

use super::catalogue::help;
use super::databases::ignored_option;
use super::payloads::footer_is_bad;
use super::prelude::*;
use crate::rdb::{self, ErrorKind, Metadata, function_payload};
use crate::store::Registration;
use crate::{Error, Library, LibraryPolicy, Pattern};

pub(super) const COMMANDS: &[Command] = &[
    Command::container("function"),
    Command::write("function|load", -3, load).no_keys(),
    Command::read("function|list", -2, list).no_keys(),
    Command::write("function|delete", 3, remove).no_keys(),
    Command::write("function|flush", -2, clear).no_keys(),
    Command::read("function|dump", 2, dump).no_keys(),
    Command::write("function|restore", -3, restore).no_keys(),
    Command::plain("function|help", 2, help),
];

fn load(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let (options, source) = words[2..].split_at(words.len() - 3);
    if let Some(option) = options.iter().find(|option| !is(option, "replace")) {
        return Err(Refusal::new(format_args!("Unknown option given: {}", shown(option))));
    }
    let policy = if options.is_empty() { LibraryPolicy::Append } else { LibraryPolicy::Replace };
    if context.is_replaying() {
        let record = Metadata::Function(source[0].to_vec());
        if let Some(name) = record.function_name().map(Reply::bulk) {
            context.store.insert_accepted_libraries(&[record], policy);
            return Ok(name);
        }
    }
    Ok(Reply::Bulk(context.store.insert_library(source[0], policy)?))
}

fn list(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let mut options = Options::new(&words[2..]);
    let mut with_code = false;
    let mut pattern = None;
    while let Some(keyword) = options.keyword() {
        match keyword.as_str() {
            "withcode" if !with_code => with_code = true,
            "libraryname" if pattern.is_none() => {
                let word =
                    options.value().map_err(|_| Refusal::new("library name argument was not given"))?;
                pattern = Some(Pattern::new(word.to_ascii_lowercase()));
            }
            _ => return Err(Refusal::new(format_args!("Unknown argument {}", shown(options.current)))),
        }
    }
    let is_wanted = |library: &Library<'_>| {
        pattern.as_ref().is_none_or(|pattern| pattern.matches(library.name.to_ascii_lowercase()))
    };
    let libraries = context.store.libraries().filter(is_wanted).map(|library| {
        let facts = [
            ("library_name", Reply::bulk(library.name)),
            ("engine", Reply::Bulk(library.engine().to_ascii_uppercase())),
            ("functions", Reply::Array(library.functions().iter().map(function_reply).collect())),
        ];
        Reply::properties(
            facts.into_iter().chain(with_code.then(|| ("library_code", Reply::bulk(library.source)))),
        )
    });
    Ok(Reply::Array(libraries.collect()))
}

fn function_reply(function: &Registration) -> Reply {
    const FLAGS: [&str; 5] = ["no-writes", "allow-oom", "allow-stale", "no-cluster", "allow-cross-slot-keys"];
    let flags = FLAGS.into_iter().filter(|known| function.flags.iter().any(|flag| is(flag, known)));
    Reply::properties([
        ("name", Reply::bulk(&function.name)),
        ("description", Reply::optional(function.description.as_ref())),
        ("flags", Reply::Set(flags.map(Reply::status).collect())),
    ])
}

fn remove(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    require(context.store.remove_library(words[2]), "Library not found")?;
    Ok(Reply::OK)
}

fn clear(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    if words.len() > 3 {
        return Err(Refusal::subcommand_syntax(words));
    }
    require(
        ignored_option(&words[2..], &["sync", "async"]).is_ok(),
        "FUNCTION FLUSH only supports SYNC|ASYNC option",
    )?;
    context.store.clear_libraries();
    Ok(Reply::OK)
}

fn dump(context: &mut Context<'_>, _: Words<'_>) -> Outcome {
    Ok(Reply::Bulk(context.store.dump_libraries_for(context.settings.dump_target)))
}

fn restore(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let policy = match words[3..] {
        [] => LibraryPolicy::Append,
        [word] if is(word, "append") => LibraryPolicy::Append,
        [word] if is(word, "replace") => LibraryPolicy::Replace,
        [word] if is(word, "flush") => LibraryPolicy::Flush,
        [_] => {
            return Err(Refusal::new(
                "Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
            ));
        }
        _ => return Err(Refusal::subcommand_syntax(words)),
    };
    let payload = words[2];
    if context.is_replaying() {
        let records = function_payload::decode(payload).map_err(|error| bad_payload(payload, &error))?;
        context.store.insert_accepted_libraries(&records, policy);
        return Ok(Reply::OK);
    }
    match context.store.restore_libraries(payload, policy) {
        Ok(()) => Ok(Reply::OK),
        Err(Error::Rdb(error)) => Err(bad_payload(payload, &error)),
        Err(other) => Err(other.into()),
    }
}

fn bad_payload(payload: &[u8], error: &rdb::Error) -> Refusal {
    Refusal::new(match error.kind() {
        _ if footer_is_bad(payload, error) => "DUMP payload version or checksum are wrong",
        ErrorKind::UnsupportedType { .. } => "given type is not a function",
        _ => "can not read data type",
    })
}
