//! Append-only files, as servers write them and as a [`PersistentStore`](crate::PersistentStore) does.
//!
//! A log is a base, which is a snapshot or commands, and then increments of commands. A manifest
//! lists them. `docs/log-format.md` has the bytes.
//!
//! `recognize` finds the `files`, `walk` goes through their `commits`, and a `runner` hands those to an
//! `applier`, a `batch` at a time. `recover` does the same past damage.

mod announcement;
mod applier;
mod batch;
mod commit;
mod commits;
mod files;
mod manifest;
mod open;
mod origin;
mod recognize;
#[cfg(feature = "tools")]
pub(crate) mod recover;
mod replay;
mod runner;
mod tail;
mod takeover;
#[cfg(test)]
mod tests;
mod until;
mod walk;

pub(crate) use announcement::{CommitBody, CommitPlace, frame};
#[cfg(feature = "tools")]
pub(crate) use commit::Commit;
pub(crate) use commits::Ending;
#[cfg(feature = "tools")]
pub(crate) use files::LogFile;
pub(crate) use files::{Log, manifest_among};
pub(crate) use manifest::{Listed, Manifest, Role};
pub(crate) use recognize::refuse_to_change;
#[cfg(feature = "tools")]
pub(crate) use recognize::{OPENING_BYTES, directory_that_lists, may_be_log, names_manifest};
pub(crate) use replay::{Replayed, replay};
#[cfg(feature = "tools")]
pub(crate) use until::not_a_log;
#[cfg(feature = "tools")]
pub use walk::LogSummary;
#[cfg(feature = "tools")]
pub(crate) use walk::{Visitor, walk};
