//! What differs when the commands come out of a log.
//!
//! A log holds forms that no client may send, and commands of servers other than Valkey. It holds only
//! writes that took effect, so a condition on a whole command is not tested again.

#[cfg(test)]
mod tests;

use std::fmt::Display;
use std::ops::RangeBounds;

use super::context::Context;
use super::refusal::{BAD_BIT_INDEX, DAMAGED_HYPERLOGLOG, REPLY_TOO_LARGE, Refusal, STRING_TOO_LONG};
use super::{Reply, Session};
use crate::rdb::{Family, Target};

/// The state of a [`Session`] that replays a log.
#[derive(Debug, Default)]
pub(crate) struct Replay {
    /// The server that wrote the log, if known. Some releases of Redis treat streams otherwise than Valkey.
    pub(crate) origin: Option<Target>,
    /// How many commands made or configured a stream's idempotency records (Redis 8.6). That part of
    /// them is dropped, which is a loss.
    pub(crate) idempotency_dropped: u64,
    /// Whether commands that only read are passed over. No server logs one, and its reply could be huge.
    pub(crate) skips_reads: bool,
}

const UNREPLAYABLE: &str = "UNREPLAYABLE";

impl Refusal {
    /// For a command that a server has run, and whose result cannot be found here exactly.
    pub(super) fn unreplayable(reason: impl Display) -> Self {
        Self::with_code(UNREPLAYABLE, reason)
    }
}

impl Context<'_> {
    pub(super) fn is_replaying(&self) -> bool {
        self.session.replay.is_some()
    }

    /// Whether it replays a log that one of these releases of Redis wrote.
    pub(super) fn replays_redis(&self, releases: impl RangeBounds<(u16, u16)>) -> bool {
        let origin = self.session.replay.as_ref().and_then(|replay| replay.origin);
        let release =
            origin.filter(|origin| origin.family() == Some(Family::Redis)).and_then(Target::release);
        release.is_some_and(|release| releases.contains(&release))
    }

    /// A refusal as a reply. In a log, one that the server need not have given means that its result is lost.
    pub(super) fn refuse(&self, refusal: Refusal) -> Reply {
        match &refusal {
            _ if !self.is_replaying() => refusal,
            known if [STRING_TOO_LONG, BAD_BIT_INDEX].contains(known) => {
                Refusal::unreplayable("the string would be longer than 512 MiB")
            }
            known if *known == REPLY_TOO_LARGE => {
                Refusal::unreplayable("the result would be larger than 1 GiB")
            }
            known if *known == DAMAGED_HYPERLOGLOG => Refusal::unreplayable("the HyperLogLog is damaged"),
            _ => refusal,
        }
        .into()
    }

    /// Counts a command whose idempotency records are dropped.
    pub(super) fn drop_idempotency(&mut self) {
        if let Some(replay) = &mut self.session.replay {
            replay.idempotency_dropped += 1;
        }
    }
}

impl Session {
    /// A session on database 0 that replays a log.
    pub(crate) fn replaying() -> Self {
        Self { authenticated: true, replay: Some(Replay::default()), ..Self::new() }
    }
}

impl Reply {
    /// Why the command cannot be replayed exactly, if this error says so. Any other error is one that a server gives too.
    pub(crate) fn unreplayable(&self) -> Option<&str> {
        let Self::Error(text) = self else { return None };
        text.strip_prefix(UNREPLAYABLE)?.strip_prefix(' ')
    }
}
