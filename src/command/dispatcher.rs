//! Running a command on a store: the checks that come before its handler, and the clock.

use super::context::Context;
use super::refusal::{Outcome, Refusal};
use super::table::{Role, Words};
use super::{Command, Host, Reply, Session};
use crate::rdb::Target;
use crate::{Seed, Store};

/// How much a transaction may queue.
const MAX_QUEUED_BYTES: usize = 1 << 30;

/// The settings under which commands run.
#[derive(Clone)]
pub(crate) struct Dispatcher {
    pub(crate) read_only: bool,
    pub(crate) password: Option<Password>,
    pub(super) databases: u32,
    pub(crate) dump_target: Option<Target>,
    pub(crate) allow_loss: bool,
}

/// A password, kept as a digest under a secret key so that the time a comparison takes says nothing of it.
#[derive(Clone)]
pub(crate) struct Password {
    key: [u8; 16],
    digest: u128,
}

impl Password {
    pub(crate) fn new(text: &[u8]) -> Self {
        let key = Seed::random().to_bytes();
        Self { key, digest: Self::digest(&key, text) }
    }

    fn digest(key: &[u8; 16], text: &[u8]) -> u128 {
        siphasher::sip128::SipHasher24::new_with_key(key).hash(text).as_u128()
    }

    pub(super) fn accepts(&self, attempt: &[u8]) -> bool {
        Self::digest(&self.key, attempt) ^ self.digest == 0
    }
}

impl Dispatcher {
    pub(super) fn with_databases(databases: u32) -> Self {
        Self { read_only: false, password: None, databases, dump_target: None, allow_loss: false }
    }

    /// With 16 databases, or as many as the store uses.
    pub(crate) fn for_store(store: &Store) -> Self {
        Self::with_databases(store.databases_of_a_server())
    }

    /// Time stands still within one command or `EXEC`.
    pub(crate) fn run(
        &self,
        store: &mut Store,
        host: &mut dyn Host,
        session: &mut Session,
        words: Words<'_>,
    ) -> Reply {
        let command = match self.admit(session, words) {
            Ok(command) => command,
            Err(refusal) => return turn_away(session, words, refusal),
        };
        if let Some(transaction) = &mut session.transaction
            && command.role != Role::Control
            && !matches!(command.name, "quit" | "reset")
        {
            transaction.bytes += words.iter().map(|word| size_of::<Vec<u8>>() + word.len()).sum::<usize>();
            if transaction.bytes > MAX_QUEUED_BYTES {
                return turn_away(session, words, Refusal::new("the transaction is larger than 1 GiB"));
            }
            if !transaction.is_aborted {
                transaction.queued.push((command, words.iter().map(|word| word.to_vec()).collect()));
            }
            return Reply::status("QUEUED");
        }
        // PFCOUNT refreshes the count that its key has cached.
        if command.role == Role::Read
            && session.replay.as_ref().is_some_and(|replay| replay.skips_reads)
            && command.name != "pfcount"
        {
            return Reply::OK;
        }
        store.at_one_time(|store| {
            Context { store, session, host, settings: self, command: command.name }.run(command, words)
        })
    }

    fn admit(&self, session: &Session, words: Words<'_>) -> Outcome<&'static Command> {
        let command =
            if session.replay.is_some() { Command::resolve_logged(words)? } else { Command::resolve(words)? };
        if self.password.is_some() && !session.authenticated && command.role != Role::Greeting {
            return Err(Refusal::coded("NOAUTH Authentication required."));
        }
        if session.in_transaction() && matches!(command.name, "save" | "multi" | "watch" | "shutdown") {
            return Err(Refusal::new(format_args!(
                "Command '{}' not allowed inside a transaction",
                command.name
            )));
        }
        if self.read_only && command.writes() {
            return Err(Refusal::coded("READONLY You can't write against a read only snapshot."));
        }
        Ok(command)
    }
}

/// A command that is turned away takes its transaction with it.
fn turn_away(session: &mut Session, words: Words<'_>, refusal: Refusal) -> Reply {
    if let Some(transaction) = &mut session.transaction {
        transaction.is_aborted = true;
        transaction.queued = Vec::new();
    }
    match refusal.into() {
        Reply::Error(reason) if words.first().is_some_and(|name| name.eq_ignore_ascii_case(b"exec")) => {
            session.transaction = None;
            session.watched = Vec::new();
            let reason = reason.strip_prefix("ERR ").unwrap_or(&reason);
            Reply::Error(format!("EXECABORT Transaction discarded because of: {reason}").into())
        }
        reply => reply,
    }
}
