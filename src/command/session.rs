//! What one client's commands remember from one to the next.

use std::sync::atomic::{AtomicU64, Ordering};

use super::replay::Replay;
use super::{Command, Protocol};
use crate::Timestamp;

/// One client's state: its database, protocol, name and open transaction.
#[derive(Debug)]
pub struct Session {
    pub(super) id: u64,
    pub(super) db: u32,
    pub(super) protocol: Protocol,
    pub(super) authenticated: bool,
    pub(super) has_quit: bool,
    pub(super) name: String,
    pub(super) library_name: String,
    pub(super) library_version: String,
    pub(super) transaction: Option<Transaction>,
    pub(super) watched: Vec<Watched>,
    /// Set if its commands come out of a log.
    pub(crate) replay: Option<Replay>,
}

#[derive(Debug, Default)]
pub(super) struct Transaction {
    pub(super) queued: Vec<(&'static Command, Vec<Vec<u8>>)>,
    pub(super) bytes: usize,
    /// Whether a command was refused, so that `EXEC` must be too.
    pub(super) is_aborted: bool,
}

#[derive(Debug)]
pub(super) struct Watched {
    pub(super) db: u32,
    pub(super) key: Vec<u8>,
    /// A digest of its value, and its deadline.
    pub(super) state: Option<(u64, Option<Timestamp>)>,
}

impl Default for Session {
    fn default() -> Self {
        Self::new()
    }
}

impl Session {
    /// A session on database 0 that speaks RESP2.
    pub fn new() -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        Self {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            db: 0,
            protocol: Protocol::Resp2,
            authenticated: false,
            has_quit: false,
            name: String::new(),
            library_name: String::new(),
            library_version: String::new(),
            transaction: None,
            watched: Vec::new(),
            replay: None,
        }
    }

    /// The database that it has selected.
    pub fn db(&self) -> u32 {
        self.db
    }

    /// The protocol in which to [encode](super::Reply::encode) its replies.
    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    /// Whether it has given the engine's [password](super::Engine::password).
    pub fn is_authenticated(&self) -> bool {
        self.authenticated
    }

    /// Whether it is between `MULTI` and `EXEC`.
    pub fn in_transaction(&self) -> bool {
        self.transaction.is_some()
    }

    /// Whether it has sent `QUIT`.
    pub fn has_quit(&self) -> bool {
        self.has_quit
    }
}
