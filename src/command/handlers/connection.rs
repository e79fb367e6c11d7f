//! What clients send when they connect and leave.

use super::catalogue::help;
use super::info::VALKEY_VERSION;
use super::prelude::*;
use crate::command::{Protocol, Session};
use crate::text::parse_integer;

pub(super) const COMMANDS: &[Command] = &[
    Command::plain("ping", -1, ping),
    Command::plain("echo", 2, |_, words| Ok(Reply::bulk(words[1]))),
    Command::new("hello", -1, Role::Greeting, hello),
    Command::new("auth", -2, Role::Greeting, auth),
    Command::new("quit", -1, Role::Greeting, quit),
    Command::new("reset", 1, Role::Greeting, reset),
    Command::container("client"),
    Command::plain("client|id", 2, |context, _| Ok(Reply::count(context.session.id))),
    Command::plain("client|getname", 2, name),
    Command::plain("client|setname", 3, |context, words| set_name(context, words[2])),
    Command::plain("client|setinfo", 4, set_info),
    Command::plain("client|info", 2, describe),
    Command::plain("client|no-evict", 3, idle_switch),
    Command::plain("client|no-touch", 3, idle_switch),
    Command::plain("client|help", 2, help),
];

fn ping(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    match words[1..] {
        [] => Ok(Reply::status("PONG")),
        [message] => Ok(Reply::bulk(message)),
        _ => Err(Refusal::arity(context.command)),
    }
}

fn log_in(context: &mut Context<'_>, user: &[u8], password: &[u8]) -> Outcome {
    if user != b"default" || !context.settings.password.as_ref().is_none_or(|known| known.accepts(password)) {
        return Err(Refusal::coded("WRONGPASS invalid username-password pair or user is disabled."));
    }
    context.session.authenticated = true;
    Ok(Reply::OK)
}

fn auth(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    match words[1..] {
        [_] if context.settings.password.is_none() => Err(Refusal::new(
            "AUTH <password> called without any password configured for the default user. Are you sure your configuration is correct?",
        )),
        [password] => log_in(context, b"default", password),
        [user, password] => log_in(context, user, password),
        _ => Err(SYNTAX),
    }
}

fn protocol_number(session: &Session) -> i64 {
    if session.protocol == Protocol::Resp3 { 3 } else { 2 }
}

fn hello(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let protocol = match words.get(1).map(|word| parse_integer(word)) {
        None => context.session.protocol,
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err(Refusal::coded("NOPROTO unsupported protocol version")),
        Some(None) => return Err(Refusal::new("Protocol version is not an integer or out of range")),
    };
    let mut options = Options::new(words.get(2..).unwrap_or_default());
    let mut credentials = None;
    let mut name = None;
    while let Some(keyword) = options.keyword() {
        match keyword.as_str() {
            "auth" if options.has(2) => credentials = Some((options.value()?, options.value()?)),
            "setname" if options.has(1) => name = Some(printable(options.value()?, "Client names")?),
            _ => {
                return Err(Refusal::new(format_args!(
                    "Syntax error in HELLO option '{}'",
                    shown(options.current)
                )));
            }
        }
    }
    if let Some((user, password)) = credentials {
        log_in(context, user, password)?;
    }
    if context.settings.password.is_some() && !context.session.authenticated {
        return Err(Refusal::coded(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH <user> <pass> option can be used to authenticate the client and select the RESP protocol version at the same time",
        ));
    }
    if let Some(name) = name {
        context.session.name = name;
    }
    context.session.protocol = protocol;
    Ok(Reply::properties([
        ("server", Reply::bulk("valkey")),
        ("version", Reply::bulk(VALKEY_VERSION)),
        ("proto", Reply::Integer(protocol_number(context.session))),
        ("id", Reply::count(context.session.id)),
        ("mode", Reply::bulk("standalone")),
        ("role", Reply::bulk("master")),
        ("modules", Reply::Array(Vec::new())),
    ]))
}

fn quit(context: &mut Context<'_>, _: Words<'_>) -> Outcome {
    context.session.has_quit = true;
    Ok(Reply::OK)
}

fn reset(context: &mut Context<'_>, _: Words<'_>) -> Outcome {
    let replay = context.session.replay.take();
    *context.session = Session { id: context.session.id, replay, ..Session::new() };
    Ok(Reply::status("RESET"))
}

/// Text that can stand in a line of `CLIENT INFO`.
fn printable(word: &[u8], subject: &str) -> Outcome<String> {
    let complaint = format!("{subject} cannot contain spaces, newlines or special characters.");
    require(word.iter().all(u8::is_ascii_graphic), &complaint)
        .map(|()| String::from_utf8_lossy(word).into_owned())
}

fn name(context: &mut Context<'_>, _: Words<'_>) -> Outcome {
    Ok(Reply::optional(Some(&context.session.name).filter(|name| !name.is_empty())))
}

fn set_name(context: &mut Context<'_>, name: &[u8]) -> Outcome {
    context.session.name = printable(name, "Client names")?;
    Ok(Reply::OK)
}

fn set_info(context: &mut Context<'_>, words: Words<'_>) -> Outcome {
    let field = match words[2] {
        word if is(word, "lib-name") => &mut context.session.library_name,
        word if is(word, "lib-ver") => &mut context.session.library_version,
        word => return Err(Refusal::new(format_args!("Unrecognized option '{}'", shown(word)))),
    };
    *field = printable(words[3], &shown(words[2]))?;
    Ok(Reply::OK)
}

fn describe(context: &mut Context<'_>, _: Words<'_>) -> Outcome {
    let Session { id, name, db, library_name, library_version, .. } = &*context.session;
    let protocol = protocol_number(context.session);
    Ok(Reply::Text(format!(
        "id={id} name={name} db={db} user=default resp={protocol} lib-name={library_name} lib-ver={library_version}\n"
    )))
}

/// Nothing is evicted and no read touches a key, so these switches have nothing to do.
fn idle_switch(_: &mut Context<'_>, words: Words<'_>) -> Outcome {
    if is(words[2], "on") || is(words[2], "off") { Ok(Reply::OK) } else { Err(SYNTAX) }
}
