//! A server's settings, and what it tells its log.

use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use crate::command::Password;
use crate::setters::setters;
use crate::{SaveOptions, Saved, rdb};

type Log = Arc<dyn Fn(&Event<'_>) + Send + Sync>;

/// Where and when a [`Server`](super::Server) saves, and what it allows a client.
///
/// A [`PersistentStore`](crate::PersistentStore) has its own settings for saving, and the first three here are not used for it.
#[derive(Clone)]
#[non_exhaustive]
pub struct ServerOptions {
    /// The only file that it ever writes. With none, as by default, `SAVE` is an error. To keep
    /// other processes from writing it, hold a [`FileLock`](crate::FileLock).
    pub file: Option<PathBuf>,
    /// How it saves.
    pub save: SaveOptions,
    /// The pause between saves while there are changes: a minute by default. `None` saves only when
    /// asked to or stopped.
    pub save_interval: Option<Duration>,
    /// How many clients may be connected: 1,000 by default. The server raises the process's limit on
    /// open files to match, or else takes fewer, so that it can always save.
    pub max_clients: usize,
    /// The size of the largest request: 512 MiB by default.
    pub max_request_bytes: usize,
    /// A client with more unread replies than this has to read before its next command runs:
    /// 256 MiB by default.
    pub max_output_bytes: usize,
    /// How long a client may take to give the password, or leave its replies unread: 30 seconds by default.
    pub patience: Duration,
    pub(super) password: Option<Password>,
    pub(super) read_only: bool,
    log: Option<Log>,
}

impl Default for ServerOptions {
    fn default() -> Self {
        Self {
            file: None,
            save: SaveOptions::new(),
            save_interval: Some(Duration::from_secs(60)),
            max_clients: 1000,
            max_request_bytes: 512 << 20,
            max_output_bytes: 256 << 20,
            patience: Duration::from_secs(30),
            password: None,
            read_only: false,
            log: None,
        }
    }
}

impl ServerOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    setters! {
        file: Some(impl Into<PathBuf>),
        save: SaveOptions,
        save_interval: Option<Duration>,
        max_clients: usize,
        max_request_bytes: usize,
        max_output_bytes: usize,
        patience: Duration,
        /// Whether to refuse every command that writes, as [`Engine::read_only`](crate::command::Engine::read_only) does.
        read_only: bool,
    }

    /// Makes each client give this password, as [`Engine::password`](crate::command::Engine::password) does.
    #[must_use]
    pub fn password(self, password: impl AsRef<[u8]>) -> Self {
        Self { password: Some(Password::new(password.as_ref())), ..self }
    }

    /// Has `log` called with each [`Event`], on any of the server's threads. It must not call the server.
    /// While it is a thousand events behind, those about connections are dropped.
    #[must_use]
    pub fn on_event(self, log: impl Fn(&Event<'_>) + Send + Sync + 'static) -> Self {
        Self { log: Some(Arc::new(log)), ..self }
    }

    pub(super) fn report(&self, event: &Event<'_>) {
        if let Some(log) = &self.log {
            // A panic, as from printing to a closed pipe, must not take the unsaved data with it.
            catch_unwind(AssertUnwindSafe(|| log(event))).ok();
        }
    }
}

impl fmt::Debug for ServerOptions {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("ServerOptions").field("file", &self.file).finish_non_exhaustive()
    }
}

/// Something for a server's log. It displays as a line.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event<'a> {
    /// The file was saved.
    Saved(&'a Saved),
    /// A save failed. The changes are still in memory.
    SaveFailed(&'a rdb::Error),
    /// The server was told to stop, could not save, and goes on.
    StopPutOff,
    /// The client at this address was turned away or cut off, for this reason.
    ClientDropped(SocketAddr, &'a str),
    /// A connection could not be taken, as when the process has too many files open.
    AcceptFailed(&'a io::Error),
    /// The limit on open files leaves room for only this many clients.
    FewerClients(usize),
}

impl fmt::Display for Event<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Saved(saved) => write!(out, "saved {}", saved.summary()),
            Self::SaveFailed(error) => write!(out, "the save failed: {error}"),
            Self::StopPutOff => out.write_str(
                "still serving, since the changes are not saved; the next request to stop tries once more and then stops",
            ),
            Self::ClientDropped(address, reason) => write!(out, "dropped the client at {address}: {reason}"),
            Self::FewerClients(count) => write!(out, "taking at most {count} clients, as the limit on open files allows no more"),
            Self::AcceptFailed(error) => write!(out, "cannot take a connection: {error}"),
        }
    }
}
