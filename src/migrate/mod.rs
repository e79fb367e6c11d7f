//! Moving data between RDB files, servers and clusters, across versions.
//!
//! [`migrate`] reads keys from one [`Endpoint`] and writes them to another, with `DUMP` and
//! `RESTORE` where that is a server. Each value is rewritten for what the destination accepts.
//! [`capture`] reads a server for the jobs that take files.

mod address;
mod capture;
mod checkpoint;
mod diff;
mod endpoint;
mod error;
mod failures;
mod follow;
mod job;
mod json;
mod net;
mod options;
mod own_files;
mod pace;
mod read;
mod snapshot;
mod summary;
mod to_file;
mod to_server;
mod url;
mod verify;
mod view;

pub use capture::{Capture, CaptureOptions, capture};
pub use diff::{DiffInput, diff};
pub use endpoint::{Endpoint, Server};
pub use error::{Error, ErrorKind, Remedy};
pub use follow::{Follow, FollowState, FollowStatus};
pub use options::{Options, Phase, Progress};
pub use own_files::check_files;
pub use summary::{Count, Reason, Summary, Tally};

/// Copies the keys and function libraries of `source` to `destination`.
///
/// `Ok` means that every key has arrived, and that the destination and its replicas were seen to keep
/// them. The source is never modified. A live one is scanned while it goes on serving, so the copy is
/// not of one moment, unless a [`snapshot`](Options::snapshot) is asked for or the source is
/// [followed](Follow). A file destination is replaced atomically.
///
/// ```
/// use snapdict::migrate::{Endpoint, Options, migrate};
///
/// let directory = tempfile::tempdir()?;
/// let source = Endpoint::parse("fixtures/redis-7.4.rdb")?;
/// // This could as well be "rediss://app:password@host:6380".
/// let destination = Endpoint::parse(directory.path().join("copy.rdb"))?;
///
/// let options = Options::default().target("valkey-9.1".parse()?).verify(true);
/// let summary = migrate(&source, &destination, &options)?;
/// assert_eq!(summary.verified, Some(summary.copied));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
/// Besides whatever stops the run, it is an error if any key [failed](ErrorKind::KeysFailed) or
/// [differs](ErrorKind::Different). [`Error::summary`] then has the counts.
pub fn migrate(source: &Endpoint, destination: &Endpoint, options: &Options) -> Result<Summary, Error> {
    let job = job::Job::new(source, destination, options)?;
    match destination {
        Endpoint::Server(server) => to_server::run(&job, server),
        Endpoint::File(path) => to_file::run(&job, path),
        Endpoint::Stdin => Err(Error::new(ErrorKind::Usage, "the destination must be a file or a server")),
    }
}
