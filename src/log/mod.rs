//! Append-only files, as servers write them and as a [`PersistentStore`](crate::PersistentStore) does.
//!
//! A log is a base, which is a snapshot or commands, and then increments of commands. A manifest
//! lists them. `docs/log-format.md` has the bytes.

mod announcement;
mod commits;
mod files;
mod manifest;
mod open;
mod replay;
mod tail;

pub(crate) use announcement::{CommitBody, CommitPlace, frame};
pub(crate) use commits::Ending;
pub(crate) use files::{Log, manifest_among};
pub(crate) use manifest::{Listed, Manifest, Role};
pub(crate) use replay::{Replayed, replay};
