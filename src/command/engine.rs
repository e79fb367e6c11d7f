//! A store together with the settings under which it takes commands.

use std::fmt;

use super::dispatcher::{Dispatcher, Password};
use super::host::Isolated;
use super::{Host, Reply, Session};
use crate::Store;
use crate::rdb::Target;

/// A [`Store`] that takes commands. Time stands still within one command or `EXEC`.
///
/// The [module's page](super) has an example.
pub struct Engine {
    store: Store,
    settings: Dispatcher,
}

impl Engine {
    /// An engine over `store`, on the store's clock. It has 16 databases, or as many as the store uses.
    pub fn new(store: Store) -> Self {
        Self { settings: Dispatcher::for_store(&store), store }
    }

    /// Whether to refuse every command that [writes](super::Command::writes).
    #[must_use]
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.settings.read_only = read_only;
        self
    }

    /// Makes each session give this password, with `AUTH` or `HELLO`, before anything else.
    #[must_use]
    pub fn password(mut self, password: impl AsRef<[u8]>) -> Self {
        self.settings.password = Some(Password::new(password.as_ref()));
        self
    }

    /// What `DUMP` writes for, and whether it may leave out what that cannot hold.
    ///
    /// By default it uses the format of the store's file, or a newer one for a value that needs it.
    #[must_use]
    pub fn dump_target(mut self, target: Target, allow_loss: bool) -> Self {
        self.settings.dump_target = Some(target);
        self.settings.allow_loss = allow_loss;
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
        self.settings.run(
            &mut self.store,
            host,
            session,
            &words.iter().map(AsRef::as_ref).collect::<Vec<_>>(),
        )
    }

    #[cfg(feature = "server")]
    pub(crate) fn into_parts(self) -> (Store, Dispatcher) {
        (self.store, self.settings)
    }
}

impl fmt::Debug for Engine {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Engine").field("store", &self.store).finish_non_exhaustive()
    }
}
