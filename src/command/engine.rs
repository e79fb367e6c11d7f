//! Running a command: the checks that come before its handler, and the clock.

use std::fmt;

use super::context::Context;
use super::host::Isolated;
use super::refusal::{Outcome, Refusal};
use super::table::{Role, Words};
use super::{Command, Host, Reply, Session};
use crate::rdb::Target;
use crate::{Seed, Store};

/// A [`Store`] that takes commands. Time stands still within one command or `EXEC`.
///
/// The [module's page](super) has an example.
pub struct Engine {
    store: Store,
    settings: Settings,
}

pub(super) struct Settings {
    pub(super) read_only: bool,
    pub(super) password: Option<Password>,
    pub(super) databases: u32,
    pub(super) dump_target: Option<Target>,
    pub(super) allow_loss: bool,
}

/// A password, kept as a digest under a secret key so that the time a comparison takes says nothing of it.
pub(super) struct Password {
    key: [u8; 16],
    digest: u128,
}

impl Password {
    fn digest(key: &[u8; 16], text: &[u8]) -> u128 {
        siphasher::sip128::SipHasher24::new_with_key(key).hash(text).as_u128()
    }

    pub(super) fn accepts(&self, attempt: &[u8]) -> bool {
        Self::digest(&self.key, attempt) ^ self.digest == 0
    }
}

/// How much a transaction may queue.
const MAX_QUEUED_BYTES: usize = 1 << 30;

impl Engine {
    /// An engine over `store`, on the store's clock. It has 16 databases, or as many as the store uses.
    pub fn new(store: Store) -> Self {
        let databases = store.databases().last().map_or(0, |(index, _)| index.saturating_add(1)).max(16);
        let settings =
            Settings { read_only: false, password: None, databases, dump_target: None, allow_loss: false };
        Self { store, settings }
    }

    /// Whether to refuse every command that [writes](Command::writes).
    #[must_use]
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.settings.read_only = read_only;
        self
    }

    /// Makes each session give this password, with `AUTH` or `HELLO`, before anything else.
    #[must_use]
    pub fn password(mut self, password: impl AsRef<[u8]>) -> Self {
        let key = Seed::random().to_bytes();
        self.settings.password = Some(Password { key, digest: Password::digest(&key, password.as_ref()) });
        self
    }

    /// What `DUMP` writes for, and whether it may leave out what that cannot hold.
    ///
    /// By default it uses the format of the store's file, or a newer one for a value that needs it.
    #[must_use]
    pub fn dump_target(mut self, target: Target, allow_loss: bool) -> Self {
        (self.settings.dump_target, self.settings.allow_loss) = (Some(target), allow_loss);
        self
    }

    /// Whether it has a [password](Self::password).
    pub fn has_password(&self) -> bool {
        self.settings.password.is_some()
    }

    /// Whether it is [read-only](Self::read_only).
    pub fn is_read_only(&self) -> bool {
        self.settings.read_only
    }

    /// The store.
    pub fn store(&self) -> &Store {
        &self.store
    }

    /// The same, to change.
    pub fn store_mut(&mut self) -> &mut Store {
        &mut self.store
    }

    /// Gives the store back.
    pub fn into_store(self) -> Store {
        self.store
    }

    /// Runs one command, given as its name and arguments. It can reach no file and no network.
    pub fn execute(&mut self, session: &mut Session, words: &[impl AsRef<[u8]>]) -> Reply {
        self.execute_with(&mut Isolated, session, words)
    }

    /// Like [`execute`](Self::execute), with a [`Host`] to save and connect through.
    pub fn execute_with(
        &mut self,
        host: &mut dyn Host,
        session: &mut Session,
        words: &[impl AsRef<[u8]>],
    ) -> Reply {
        self.dispatch(host, session, &words.iter().map(AsRef::as_ref).collect::<Vec<_>>())
    }

    fn dispatch(&mut self, host: &mut dyn Host, session: &mut Session, words: Words<'_>) -> Reply {
        let command = match self.admit(session, words) {
            Ok(command) => command,
            Err(refusal) => return spoil(session, words, refusal),
        };
        let at_once = command.role == Role::Control || matches!(command.name, "quit" | "reset");
        if let Some(transaction) = session.transaction.as_mut().filter(|_| !at_once) {
            transaction.bytes += words.iter().map(|word| size_of::<Vec<u8>>() + word.len()).sum::<usize>();
            if transaction.bytes > MAX_QUEUED_BYTES {
                return spoil(session, words, Refusal::new("the transaction is larger than 1 GiB"));
            }
            if !transaction.spoiled {
                transaction.queued.push((command, words.iter().map(|word| word.to_vec()).collect()));
            }
            return Reply::status("QUEUED");
        }
        let settings = &self.settings;
        self.store.at_one_time(|store| {
            Context { store, session, host, settings, command: command.name }.run(command, words)
        })
    }

    fn admit(&self, session: &Session, words: Words<'_>) -> Outcome<&'static Command> {
        let command =
            if session.replay.is_some() { Command::resolve_logged(words)? } else { Command::resolve(words)? };
        if self.has_password() && !session.authenticated && command.role != Role::Greeting {
            return Err(Refusal::coded("NOAUTH Authentication required."));
        }
        if session.in_transaction() && matches!(command.name, "save" | "multi" | "watch") {
            return Err(Refusal::new(format_args!(
                "Command '{}' not allowed inside a transaction",
                command.name
            )));
        }
        if self.settings.read_only && command.writes() {
            return Err(Refusal::coded("READONLY You can't write against a read only snapshot."));
        }
        Ok(command)
    }
}

/// A command that is turned away takes its transaction with it.
fn spoil(session: &mut Session, words: Words<'_>, refusal: Refusal) -> Reply {
    if let Some(transaction) = &mut session.transaction {
        (transaction.spoiled, transaction.queued) = (true, Vec::new());
    }
    match refusal.into() {
        Reply::Error(reason) if words.first().is_some_and(|name| name.eq_ignore_ascii_case(b"exec")) => {
            (session.transaction, session.watched) = (None, Vec::new());
            let reason = reason.strip_prefix("ERR ").unwrap_or(&reason);
            Reply::Error(format!("EXECABORT Transaction discarded because of: {reason}").into())
        }
        reply => reply,
    }
}

impl fmt::Debug for Engine {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Engine").field("store", &self.store).finish_non_exhaustive()
    }
}
