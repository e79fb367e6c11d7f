//! The settings of a migration, and its progress.

use std::fmt;
use std::num::NonZeroU64;
use std::path::PathBuf;
use std::sync::Arc;

use super::{Error, Follow};
use crate::Until;
use crate::dataset::{DatabaseMap, Filter, OnConflict};
use crate::progress::{Monitor, Stage, Unit};
use crate::rdb::{self, Target};
use crate::setters::setters;

/// The settings of [`migrate`](super::migrate). The default copies everything and overwrites nothing.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// Which keys to take from the source.
    pub filter: Filter,
    /// New numbers for the source's databases.
    pub database_map: DatabaseMap,
    /// What to write for. By default a server is asked, and a file gets the format of the source.
    pub target: Option<Target>,
    /// Whether to leave out what the destination cannot hold rather than fail.
    pub allow_loss: bool,
    /// What to do with a key or function library that the destination already has.
    pub on_conflict: OnConflict,
    /// Whether to read both sides again afterwards, and compare values and deadlines.
    pub verify: bool,
    /// Whether to read, check and count only.
    pub dry_run: bool,
    /// A file that records progress. A run that finds it resumes, and one that succeeds removes it.
    pub checkpoint: Option<PathBuf>,
    /// The most keys to copy in a second.
    pub keys_per_second: Option<NonZeroU64>,
    /// The most bytes of values to copy in a second.
    pub bytes_per_second: Option<NonZeroU64>,
    /// The destination's `proto-max-bulk-len`. By default it is asked, or else taken to be 512 MiB.
    pub max_bulk_len: Option<NonZeroU64>,
    /// Pairs of a prefix and its replacement. A key is renamed by the first that it begins with,
    /// after the filter has chosen it.
    pub renamed_prefixes: Vec<(Vec<u8>, Vec<u8>)>,
    /// Whether to read each shard of a source cluster from a replica that is in step, if it has one.
    pub from_replicas: bool,
    /// Whether to go on reading a source though that makes it evict keys.
    pub allow_source_eviction: bool,
    /// A file that gets a line of JSON for each key that fails or differs.
    pub failed_keys: Option<PathBuf>,
    /// For a source that is a log, the point up to which it is read.
    pub until: Option<Until>,
    /// Whether to read a live source by asking for its own snapshot, as a replica does.
    ///
    /// That is one moment of each shard, and holds module state too. The server forks for it, and it is
    /// kept in a temporary file. It cannot be resumed, so it does not go with a `checkpoint`.
    pub snapshot: bool,
    /// Whether a file or snapshot of a newer version than this crate knows is read, as far as its types are known.
    pub allow_newer: bool,
    /// Keeps a destination server in step with a live source after the copy, until told to finish.
    pub follow: Option<Follow>,
    /// Set for a capture whose job does not look at function libraries or module state.
    pub(super) keys_only: bool,
    observer: Observer,
    pub(super) monitor: Monitor,
}

impl Options {
    setters! {
        filter: Filter,
        database_map: DatabaseMap,
        target: Some(Target),
        allow_loss: bool,
        on_conflict: OnConflict,
        verify: bool,
        dry_run: bool,
        checkpoint: Some(impl Into<PathBuf>),
        keys_per_second: Some(NonZeroU64),
        bytes_per_second: Some(NonZeroU64),
        max_bulk_len: Some(NonZeroU64),
        renamed_prefixes: [(Vec<u8>, Vec<u8>)],
        from_replicas: bool,
        allow_source_eviction: bool,
        failed_keys: Some(impl Into<PathBuf>),
        until: Some(Until),
        snapshot: bool,
        allow_newer: bool,
        follow: Some(Follow),
        monitor,
    }

    /// Has `report` called at the start of each phase and then now and again.
    ///
    /// Unlike [`monitor`](Self::monitor), it cannot cancel the migration.
    pub fn on_progress(&mut self, report: impl Fn(&Progress) + Send + Sync + 'static) {
        self.observer = Observer(Some(Arc::new(report)));
    }

    pub(super) fn may_lack_libraries(&self) -> bool {
        self.allow_loss || self.keys_only
    }

    /// Tells both hooks, and fails if the monitor cancels.
    pub(super) fn report(&self, progress: &Progress) -> Result<(), Error> {
        if let Some(report) = &self.observer.0 {
            report(progress);
        }
        let stage = match progress.phase {
            Phase::Checking => Stage::Checking,
            Phase::Copying => Stage::Writing,
            Phase::Verifying => Stage::Comparing,
            Phase::Following => Stage::Following,
        };
        let reported = self.monitor.meter(stage, Unit::Keys, progress.total_keys).report(progress.keys);
        Ok(reported.map_err(rdb::Error::from)?)
    }
}

type Report = dyn Fn(&Progress) + Send + Sync;

#[derive(Clone, Default)]
struct Observer(Option<Arc<Report>>);

impl fmt::Debug for Observer {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(if self.0.is_some() { "Some(..)" } else { "None" })
    }
}

/// How far a migration has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// What it is doing.
    pub phase: Phase,
    /// How many keys this phase has been through.
    pub keys: u64,
    /// How many it expects, if known. For a live source this is an estimate.
    pub total_keys: Option<u64>,
}

/// One pass over the source.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Phase {
    /// Looking for damage, loss and conflicts, with nothing written yet.
    Checking,
    /// Writing to the destination.
    Copying,
    /// Comparing the two sides.
    Verifying,
    /// Copying and keeping in step. [`Follow::status`] tells more.
    Following,
}
