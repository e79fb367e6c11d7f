//! The `RESTORE` command, and what its replies mean.

use crate::Timestamp;
use crate::migrate::net::{Command, Reply, ReplyExt};
use crate::migrate::{Error, ErrorKind, Reason, Remedy};
use crate::rdb::{Key, OwnedValue, Payload, Target};
use crate::text::parse_integer;

/// The words of the command.
pub(super) const NAME: usize = 1;
const DEADLINE: usize = 2;
pub(super) const PAYLOAD: usize = 3;

/// Most commands fit in a buffer of this size, so those are reused.
pub(super) const SMALL_COMMAND_BYTES: usize = 512;

#[inline]
pub(super) fn command(key: &Key<'_>, payload: &[u8], replace: bool, spare: &mut Vec<Command>) -> Command {
    /// Room for the other words, and for the lengths of all.
    const FRAME_BYTES: usize = 128;
    let bytes = SMALL_COMMAND_BYTES.max(key.name.len() + payload.len() + FRAME_BYTES);
    let reused = spare.pop_if(|_| bytes == SMALL_COMMAND_BYTES);
    let mut command = reused.unwrap_or_else(|| Command::with_capacity(bytes));
    command.clear();
    command.push("RESTORE");
    command.push(key.name);
    command.push(itoa::Buffer::new().format(key.expires_at.map_or(0, Timestamp::as_millis)));
    command.push(payload);
    if key.expires_at.is_some() {
        command.push("ABSTTL");
    }
    if replace {
        command.push("REPLACE");
    }
    match (key.idle_seconds, key.frequency) {
        (Some(seconds), _) => command.arg("IDLETIME").number(seconds.min(i32::MAX as u64)),
        (None, Some(frequency)) => command.arg("FREQ").number(frequency),
        (None, None) => command,
    }
}

pub(super) fn deadline(restore: &Command) -> Option<Timestamp> {
    parse_integer(restore.word(DEADLINE)).filter(|millis| *millis != 0).map(Timestamp::from_millis)
}

/// Whether only a command can remove the key that it makes.
pub(super) fn is_permanent(restore: &Command) -> bool {
    let payload = Payload::parse(restore.word(PAYLOAD));
    deadline(restore).is_none() && payload.is_ok_and(|payload| !payload.value.encoding().has_field_expiry())
}

/// Why a key failed whose `RESTORE` got `reply`.
pub(super) fn reason(restore: &Command, reply: &Reply) -> Reason {
    let module = reply.error_has("Bad data format").then(|| module_type(restore.word(PAYLOAD)));
    module.flatten().map_or_else(|| refusal(reply), Reason::MissingModule)
}

pub(super) fn refusal(reply: &Reply) -> Reason {
    Reason::Refused(reply.error_text().unwrap_or_else(|| "the reply is neither OK nor an error".to_owned()))
}

fn module_type(payload: &[u8]) -> Option<String> {
    match OwnedValue::collect(&Payload::parse(payload).ok()?.value).ok()? {
        OwnedValue::Module { id, .. } => Some(id.to_string()),
        _ => None,
    }
}

/// Fails if no later key would fare better than the one whose write got `reply`.
pub(super) fn refuse_if_hopeless(reply: &Reply, server: &str, target: Target) -> Result<(), Error> {
    let Some(text) = reply.error_text() else { return Ok(()) };
    let hopeless = |cause: &str| Error::new(ErrorKind::Refused, format!("{server}: {text}; {cause}"));
    if text.contains("payload version") {
        Err(hopeless(&format!("it does not take payloads for {target}")).suggest(Remedy::AnotherTarget))
    } else if text.contains("invalid bulk length") {
        Err(hopeless("its proto-max-bulk-len is lower than was thought").suggest(Remedy::MaxBulkLen))
    } else if reply.is_unknown_command() {
        Err(hopeless("the command is disabled there"))
    } else if matches!(reply.error_code(), Some("MOVED" | "ASK")) {
        Err(hopeless("it is one node of a cluster, whose others cannot be found"))
    } else {
        reply.fatal(server).map_or(Ok(()), Err)
    }
}
