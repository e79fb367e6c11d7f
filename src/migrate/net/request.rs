//! A command with all that the router needs to deliver it.

use super::link::Link;
use super::{Command, Reply, ReplyExt};
use crate::migrate::Error;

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
    timed: bool,
}

impl Request {
    /// A command whose first argument is its key.
    pub fn keyed(db: u32, command: Command) -> Self {
        Self { db, command, ticket: 0, resent: false, node: None, asking: None, timed: false }
    }

    pub fn to_node(node: usize, db: u32, command: Command) -> Self {
        Self { node: Some(node), ..Self::keyed(db, command) }
    }

    #[must_use]
    pub fn with_ticket(self, ticket: u64) -> Self {
        Self { ticket, ..self }
    }

    /// Puts `TIME` before and after the command, and makes the reply an array of all three.
    #[must_use]
    pub fn timed(self) -> Self {
        Self { timed: true, ..self }
    }

    pub(super) fn weight(&self) -> usize {
        self.command.body().len() + size_of::<Self>()
    }

    #[inline]
    pub(super) fn send(&self, link: &mut Link) -> Result<(), Error> {
        let mut send_if = |wanted: bool, name| if wanted { link.send(&Command::new(name)) } else { Ok(()) };
        send_if(self.timed, "TIME")?;
        send_if(self.asking.is_some(), "ASKING")?;
        link.send(&self.command)?;
        if self.timed { link.send(&Command::new("TIME")) } else { Ok(()) }
    }

    #[inline]
    pub(super) fn receive(&self, link: &mut Link) -> Result<Reply, Error> {
        let before = self.timed.then(|| link.receive()).transpose()?;
        self.asking.map(|_| link.receive()).transpose()?;
        let reply = link.receive()?;
        let Some(before) = before else { return Ok(reply) };
        let all = vec![before, reply, link.receive()?];
        Ok(all.iter().find(|reply| reply.error_code().is_some()).cloned().unwrap_or(Reply::Array(all)))
    }
}
