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
    /// The destination has reached its `maxmemory` (`OOM`).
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
}

impl Error {
    pub(super) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self(Box::new(Details { kind, message: message.into(), rdb: None, summary: None }))
    }

    pub(super) fn conflict(problem: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Conflict, format!("{problem}; pass --on-conflict skip or --on-conflict replace"))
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
        use ErrorKind::{Authentication, Connection, Timeout, Tls, Usage};
        let other = !matches!(self.kind(), Usage | Connection | Timeout | Tls | Authentication);
        self.rdb().map_or(other, rdb::Error::is_about_data)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0.message)
    }
}

impl std::error::Error for Error {}

impl From<rdb::Error> for Error {
    #[cold]
    fn from(cause: rdb::Error) -> Self {
        let mut error = Self::new(ErrorKind::Rdb, cause.to_string());
        error.0.rdb = Some(cause);
        error
    }
}
