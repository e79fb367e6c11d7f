//! Why a migration stopped.

use std::path::Path;
use std::{fmt, io};

use super::Summary;
use crate::rdb;

/// An error with a [kind](Self::kind) to match on. Its text names the cause and never a password.
#[derive(Debug)]
pub struct Error(Box<Details>);

#[derive(Debug)]
struct Details {
    kind: ErrorKind,
    message: String,
    remedy: Option<Remedy>,
    upset: Option<Upset>,
    rdb: Option<rdb::Error>,
    summary: Option<Summary>,
}

/// The cause of an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A URL is malformed, or the endpoints and options do not go together.
    Usage,
    /// A server cannot be reached, or keeps dropping the connection.
    Connection,
    /// A server did not answer in time.
    Timeout,
    /// A certificate is unreadable or not trusted, or the handshake failed.
    Tls,
    /// The user or password is wrong or missing.
    Authentication,
    /// The user may not run a command or touch a key (`NOPERM`).
    Permission,
    /// The destination has reached its `maxmemory`: it says `OOM`, or has evicted keys, or would.
    OutOfMemory,
    /// The destination is a replica (`READONLY`).
    ReadOnly,
    /// A server gave some other error reply.
    Refused,
    /// The destination has no database for some of the keys.
    Database,
    /// A key or function library is already at the destination.
    Conflict,
    /// The checkpoint is damaged, in use, or for another job.
    Checkpoint,
    /// A file or payload is unreadable, or a loss was refused: see [`Error::rdb`].
    Rdb,
    /// The run reached its end without the keys in [`Summary::failed`].
    KeysFailed,
    /// Verification found the keys in [`Summary::different`].
    Different,
    /// The [monitor](super::Options::monitor) asked to stop.
    Cancelled,
    /// Keys may be missing: a server restarted, failed over or was flushed, or a replica is behind.
    Unstable,
    /// Reading was stopped, since it makes the server evict keys or refuse writes.
    Eviction,
    /// A followed source was still being written to when it was to be finished.
    WritesArriving,
}

/// A change of settings that may get past an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Remedy {
    /// Set `allow_loss`.
    AllowLoss,
    /// Set `target`, since the server does not say what it is.
    NameTarget,
    /// Set `target` to one that the server can load.
    AnotherTarget,
    /// Set `max_bulk_len`.
    MaxBulkLen,
    /// Set `on_conflict`.
    OnConflict,
    /// Move this database with `database_map`, or leave it out with `filter`.
    MapDatabase(u32),
    /// Choose the databases to read with `filter`.
    ChooseDatabases,
    /// Set `allow_source_eviction`.
    AllowSourceEviction,
    /// Give the server's own certificate to [`Server::ca_certificate`](super::Server::ca_certificate).
    TrustCertificate,
    /// Give the name in its certificate to [`Server::tls_name`](super::Server::tls_name).
    NameServer,
    /// Unset `snapshot`, so that the server is read key by key.
    NoSnapshot,
}

/// A cause that the migration itself can get past.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Upset {
    NodeGone,
    DestinationChanged,
}

impl Error {
    pub(super) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self(Box::new(Details {
            kind,
            message: message.into(),
            remedy: None,
            upset: None,
            rdb: None,
            summary: None,
        }))
    }

    pub(super) fn conflict(problem: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Conflict, problem.to_string()).suggest(Remedy::OnConflict)
    }

    #[must_use]
    pub(super) fn suggest(mut self, remedy: Remedy) -> Self {
        self.0.remedy = Some(remedy);
        self
    }

    /// For a caller that has no setting for `remedy`.
    #[must_use]
    pub(super) fn without(mut self, remedy: Remedy) -> Self {
        self.0.remedy.take_if(|suggested| *suggested == remedy);
        self
    }

    #[must_use]
    pub(super) fn reworded(mut self, message: String) -> Self {
        self.0.message = message;
        self
    }

    /// Adds to the end of the message.
    #[must_use]
    pub(super) fn and(mut self, more: impl fmt::Display) -> Self {
        self.0.message += &more.to_string();
        self
    }

    /// For a node that is out of reach, and whose cluster no longer needs it.
    pub(super) fn node_gone(node: &str) -> Self {
        let mut error = Self::new(ErrorKind::Connection, format!("{node}: the node has gone away"));
        error.0.upset = Some(Upset::NodeGone);
        error
    }

    pub(super) fn is_node_gone(&self) -> bool {
        self.0.upset == Some(Upset::NodeGone)
    }

    /// For a destination that may have lost keys, and might keep them if they were sent again.
    pub(super) fn destination_changed(server: &str, event: &str) -> Self {
        let message = format!("{server}: the destination {event}, so it may lack keys");
        let mut error = Self::new(ErrorKind::Unstable, message);
        error.0.upset = Some(Upset::DestinationChanged);
        error
    }

    pub(super) fn is_destination_changed(&self) -> bool {
        self.0.upset == Some(Upset::DestinationChanged)
    }

    pub(super) fn refused_losses(&self) -> Option<&rdb::Losses> {
        if let rdb::ErrorKind::Loss(losses) = self.rdb()?.kind() { Some(losses) } else { None }
    }

    /// Whether a server was out of reach, so that there is no point in asking it more.
    pub(super) fn is_about_reach(&self) -> bool {
        matches!(self.kind(), ErrorKind::Connection | ErrorKind::Timeout)
    }

    /// Makes errors that name `path`, for `map_err`.
    pub(super) fn in_file(path: &Path) -> impl Fn(io::Error) -> Self {
        move |error| rdb::Error::from(error).in_file(path).into()
    }

    pub(super) fn after(mut self, summary: Summary) -> Self {
        self.0.summary = Some(summary);
        self
    }

    /// The cause.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// What may get past it, if anything in the options does.
    pub fn remedy(&self) -> Option<Remedy> {
        self.0.remedy
    }

    /// The error behind [`ErrorKind::Rdb`].
    pub fn rdb(&self) -> Option<&rdb::Error> {
        self.0.rdb.as_ref()
    }

    /// What had been done by then, if the destination may have changed or the run reached its end.
    pub fn summary(&self) -> Option<&Summary> {
        self.0.summary.as_ref()
    }

    /// Whether the data or a server's reply says no, rather than the options or the system.
    pub fn is_about_data(&self) -> bool {
        use ErrorKind::{Authentication, Cancelled, Connection, Timeout, Tls, Usage};
        let other = !matches!(self.kind(), Usage | Connection | Timeout | Tls | Authentication | Cancelled);
        self.rdb().map_or(other, rdb::Error::is_about_data)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0.message)
    }
}

/// The text already holds that of a file's error, so the source is what caused that.
impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.rdb()?.source()
    }
}

impl From<rdb::Error> for Error {
    #[cold]
    fn from(cause: rdb::Error) -> Self {
        let mut error = Self::new(ErrorKind::Rdb, cause.to_string());
        match cause.kind() {
            rdb::ErrorKind::Cancelled => return Self::new(ErrorKind::Cancelled, error.0.message),
            rdb::ErrorKind::Loss(_) => error.0.remedy = Some(Remedy::AllowLoss),
            _ => {}
        }
        error.0.rdb = Some(cause);
        error
    }
}
