//! Finding out whether the destination would take a write, with commands that can change nothing.
//!
//! A server checks the user's rights, its role and its memory before it looks at the arguments. So a
//! write whose arguments are wrong gets any refusal that a real one would.

use super::pieces::temporary_name;
use super::restore::{self, NAME, PAYLOAD};
use crate::encoding::crc64;
use crate::migrate::net::{Command, Remote, ReplyExt, Request};
use crate::migrate::{Error, ErrorKind, Reason};
use crate::rdb::{Family, Target};

/// Fails unless the destination is Redis 5 or later, as far as can be told. Only those take a
/// deadline with a payload.
pub(super) fn check_release(remote: &mut Remote, target: Target) -> Result<(), Error> {
    let too_old = match remote.targets() {
        Some(targets) => {
            let is_old =
                |target: &Target| target.family() == Some(Family::Redis) && target.release() < Some((5, 0));
            targets.into_iter().find(is_old).map(|old| format!("it is {old}"))
        }
        None => {
            let probe = unloadable(b"snapdict-probe", target);
            let reply = remote.router.call(Request::keyed(0, probe))?;
            let is_old = reply.error_has("syntax error") || reply.error_has("wrong number of arguments");
            is_old.then(|| "its RESTORE takes no ABSTTL".to_owned())
        }
    };
    let Some(cause) = too_old else { return Ok(()) };
    let message =
        format!("{}: a destination must be Redis 5 or later, or Valkey, but {cause}", remote.name());
    Err(Error::new(ErrorKind::Refused, message))
}

/// A `RESTORE` whose payload has a sound footer, and a type that no server knows.
fn unloadable(name: &[u8], target: Target) -> Command {
    const NO_TYPE: u8 = 127;
    let mut payload = vec![NO_TYPE];
    payload.extend(target.format().version().to_le_bytes());
    payload.extend(crc64::checksum(&payload).to_le_bytes());
    Command::new("RESTORE").arg(name).arg("1").arg(payload).arg("ABSTTL")
}

/// Fails as a `RESTORE` of this key would, for any cause but its value or a conflict.
pub(super) fn check_restore(remote: &mut Remote, db: u32, name: &[u8], target: Target) -> Result<(), Error> {
    let mut reply = remote.router.call(Request::keyed(db, unloadable(name, target)))?;
    // A taken name is refused before the payload's version is looked at, so a free one goes too.
    if reply.error_code() == Some("BUSYKEY") {
        reply = remote.router.call(Request::keyed(db, unloadable(&temporary_name(name), target)))?;
        if reply.is_forbidden_key() {
            return Ok(());
        }
    }
    restore::refuse_if_hopeless(&reply, remote.name(), target)
}

/// Why the destination would refuse the module value in `restore`, if it would.
///
/// The value goes with a deadline long past, so the server reads it and keeps nothing.
pub(super) fn check_module(remote: &mut Remote, db: u32, restore: &Command) -> Result<Option<Reason>, Error> {
    let name = temporary_name(restore.word(NAME));
    let probe = Command::new("RESTORE").arg(name).arg("1").arg(restore.word(PAYLOAD)).arg("ABSTTL");
    let reply = remote.router.call(Request::keyed(db, probe))?;
    Ok(reply.error_has("Bad data format").then(|| restore::reason(restore, &reply)))
}

/// Fails as loading a function library on this node would, for any cause but its code.
pub(super) fn check_function_load(remote: &mut Remote, node: usize) -> Result<(), Error> {
    let reply = remote.router.ask(node, Command::new("FUNCTION LOAD").arg(""))?;
    if reply.is_unknown_command() || reply.fatal(remote.name()).is_some() {
        reply.accepted(&format!("{}: loading a function library", remote.name()))?;
    }
    Ok(())
}
