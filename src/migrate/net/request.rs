//! A command with all that the router needs to deliver it.

use super::link::Link;
use super::{Command, Reply, ReplyExt};
use crate::migrate::{Error, ErrorKind};

pub(in crate::migrate) struct Request {
    pub db: u32,
    pub command: Command,
    /// For the sender's own use.
    pub ticket: u64,
    /// Whether an earlier copy may have run without our seeing its reply.
    pub resent: bool,
    /// The node that it is for, unless its key decides.
    pub(super) node: Option<usize>,
    /// The node that an `ASK` named.
    pub(super) asking: Option<usize>,
    /// Whether it is about the server as a whole, so that any database will do, and a server that
    /// hangs up on it counts as not knowing it.
    pub(super) is_question: bool,
    /// How often the server has hung up when this was the next command to answer.
    pub(super) hang_ups: u8,
    key_index: u8,
    timed: bool,
}

impl Request {
    /// A command whose first argument is its key.
    pub fn keyed(db: u32, command: Command) -> Self {
        Self {
            db,
            command,
            ticket: 0,
            resent: false,
            node: None,
            asking: None,
            is_question: false,
            hang_ups: 0,
            key_index: 1,
            timed: false,
        }
    }

    /// `verb name`, with nothing more.
    #[inline]
    pub fn about(db: u32, verb: &str, name: &[u8]) -> Self {
        Self::keyed(db, Command::with_capacity(name.len() + 32).arg(verb).arg(name))
    }

    /// A command whose key follows a subcommand.
    pub(super) fn keyed_after_subcommand(db: u32, command: Command) -> Self {
        Self { key_index: 2, ..Self::keyed(db, command) }
    }

    pub fn to_node(node: usize, db: u32, command: Command) -> Self {
        Self { node: Some(node), ..Self::keyed(db, command) }
    }

    pub(super) fn question(node: usize, command: Command) -> Self {
        Self { is_question: true, ..Self::to_node(node, 0, command) }
    }

    #[must_use]
    pub fn with_ticket(self, ticket: u64) -> Self {
        Self { ticket, ..self }
    }

    /// Puts `TIME` before and after the command, and makes the reply an array of all three.
    #[must_use]
    pub(super) fn timed(self) -> Self {
        Self { timed: true, ..self }
    }

    pub(super) fn key(&self) -> &[u8] {
        self.command.word(self.key_index.into())
    }

    /// Whether it can go on this link as it is.
    #[inline]
    pub(super) fn suits(&self, link: &Link) -> bool {
        link.db() == self.db || self.is_question
    }

    pub(super) fn count_hang_up(&mut self, error: &Error) {
        self.hang_ups = self.hang_ups.saturating_add((error.kind() == ErrorKind::Connection).into());
    }

    pub(super) fn weight(&self) -> usize {
        self.command.body().len() + size_of::<Self>()
    }

    #[inline]
    pub(super) fn send(&self, link: &mut Link) -> Result<(), Error> {
        if self.timed {
            link.send(&Command::new("TIME"))?;
        }
        if self.asking.is_some() {
            link.send(&Command::new("ASKING"))?;
        }
        link.send(&self.command)?;
        if self.timed { link.send(&Command::new("TIME")) } else { Ok(()) }
    }

    #[inline]
    pub(super) fn receive(&self, link: &mut Link) -> Result<Reply, Error> {
        let before = self.timed.then(|| link.receive()).transpose()?;
        if self.asking.is_some() {
            // If that was refused, the command is redirected again.
            link.receive()?;
        }
        let reply = link.receive()?;
        let Some(before) = before else { return Ok(reply) };
        let after = link.receive()?;
        Ok(if reply.error_code().is_some() { reply } else { Reply::Array(vec![before, reply, after]) })
    }
}
