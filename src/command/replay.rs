//! What differs when the commands come out of a log.
//!
//! A log holds forms that no client may send, and commands of servers other than Valkey. It holds only
//! writes that took effect, so a condition on a whole command is not tested again.

use std::fmt::Display;

use super::context::Context;
use super::refusal::Refusal;
use super::{Reply, Session};

/// The state of a [`Session`] that replays a log.
#[derive(Debug, Default)]
pub(crate) struct Replay {
    /// Whether the log is from a server whose `XCLAIM` hands over the record of a deleted entry.
    pub(crate) before_redis_7: bool,
    /// How many commands made or configured a stream's idempotency records (Redis 8.6). That part of
    /// them is dropped, which is a loss.
    pub(crate) idempotency_dropped: u64,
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

    /// Counts a command whose idempotency records are dropped.
    pub(super) fn drop_idempotency(&mut self) {
        if let Some(replay) = &mut self.session.replay {
            replay.idempotency_dropped += 1;
        }
    }
}

#[allow(dead_code, reason = "for a log's reader")]
impl Session {
    /// A session on database 0 that replays a log.
    pub(crate) fn replaying() -> Self {
        Self { authenticated: true, replay: Some(Replay::default()), ..Self::new() }
    }
}

#[allow(dead_code, reason = "for a log's reader")]
impl Reply {
    /// Why the command cannot be replayed exactly, if this error says so. Any other error is one that a server gives too.
    pub(crate) fn unreplayable(&self) -> Option<&str> {
        let Self::Error(text) = self else { return None };
        text.strip_prefix(UNREPLAYABLE)?.strip_prefix(' ')
    }
}
