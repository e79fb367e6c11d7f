//! Replacing a log's history with a snapshot, while writers go on.
//!
//! `docs/log-format.md` numbers the steps, and says what a crash after each leaves.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::listing::Condition;
use super::{LogDirectory, LogEnd, Syncer, Ticket};
use crate::log::{Listed, Manifest, Role};
use crate::persistent::StoreEvent;
use crate::persistent::shared::{Shared, locked};
use crate::rdb::Target;
use crate::store::{Error, FileContents, Redo, Result, SaveOptions, Saved, Snapshot, Store};
use crate::time::Timestamp;

/// The files of a log, and how its rewrites have gone.
#[derive(Clone, Debug)]
pub(in crate::persistent) struct Rewrites {
    pub(super) manifest: Manifest,
    pub(in crate::persistent) base_bytes: u64,
    /// The size of the increments before the last, and where the last starts.
    closed_bytes: u64,
    last_start: Ticket,
    pub(in crate::persistent) successes: u64,
    pub(in crate::persistent) last_success: Timestamp,
    pub(in crate::persistent) last_error: Option<String>,
    /// After a failure: when that was, and how long to wait. Each attempt adds an increment.
    pause: Option<(Instant, Duration)>,
}

impl Rewrites {
    pub(super) fn new(manifest: Manifest, base_bytes: u64, closed_bytes: u64) -> Self {
        Self {
            manifest,
            base_bytes,
            closed_bytes,
            last_start: Ticket(0),
            successes: 0,
            last_success: Timestamp::now(),
            last_error: None,
            pause: None,
        }
    }

    pub(super) fn increment_bytes(&self, syncer: &Syncer) -> u64 {
        self.closed_bytes + (syncer.written().0 - self.last_start.0)
    }
}

/// All of `store`, in a format that a server with a log of this kind has. Older ones lack a stream's counters.
pub(super) fn base_of(store: &Store, options: SaveOptions) -> FileContents {
    let own =
        || Some(store.default_target()).filter(|own| own.format().version() >= Redo::OLDEST_FORMAT.version());
    let target = options.target.or_else(own).or(Target::rdb(Redo::OLDEST_FORMAT));
    FileContents::of(store, target.map_or(options, |target| options.target(target)))
}

impl LogDirectory {
    pub(in crate::persistent) fn is_rewrite_due(&self) -> bool {
        let rewrites = locked(&self.rewrites);
        let increments = rewrites.increment_bytes(&self.syncer);
        self.options.rewrite_after.is_some_and(|least| increments > least.max(rewrites.base_bytes))
            && rewrites.pause.is_none_or(|(since, pause)| since.elapsed() >= pause)
    }

    /// Whether another program has spoiled a file that a rewrite can put back. If it has put a
    /// manifest of its own in place, the log fails.
    pub(in crate::persistent) fn needs_repair(&self) -> Result<bool> {
        // A rewrite replaces files itself.
        let Ok(_no_rewrite) = self.rewriting.try_lock() else { return Ok(false) };
        match self.condition() {
            Condition::Superseded => {
                Err(self.syncer.fail(io::Error::other("another program has replaced its manifest")))
            }
            condition => Ok(condition == Condition::Incomplete),
        }
    }

    fn condition(&self) -> Condition {
        let rewrites = self.rewrites();
        self.listing.inspect(&rewrites.manifest, rewrites.base_bytes)
    }

    pub(in crate::persistent) fn rewrite(&self, shared: &Shared) -> Result<()> {
        self.rewrite_around(shared, || ())
    }

    /// Calls `meanwhile` once writers go to the new increment, and before the base is written.
    pub(in crate::persistent) fn rewrite_around(
        &self,
        shared: &Shared,
        meanwhile: impl FnOnce(),
    ) -> Result<()> {
        let is_released = locked(&self.rewriting);
        if *is_released {
            return shared.check_open();
        }
        let outcome = self.start_increment(shared).and_then(|snapshot| {
            meanwhile();
            self.replace_base(snapshot)
        });
        match &outcome {
            Ok(saved) => self.options.report(StoreEvent::Rewritten(saved)),
            Err(Error::Rdb(error)) => self.options.report(StoreEvent::RewriteFailed(error)),
            Err(_) => {}
        }
        if outcome.is_err() && self.condition() == Condition::Incomplete {
            self.syncer.fail(io::Error::other(
                "a file before it has been removed or changed, and could not be written again",
            ));
        }
        let mut rewrites = locked(&self.rewrites);
        rewrites.last_error = outcome.as_ref().err().map(ToString::to_string);
        let pause = rewrites
            .pause
            .map_or(Duration::from_secs(1), |(_, pause)| (2 * pause).min(Duration::from_secs(3600)));
        rewrites.pause = outcome.is_err().then(|| (Instant::now(), pause));
        outcome.map(drop)
    }

    /// Steps 1 and 2. Returns the state at the start of the new increment.
    fn start_increment(&self, shared: &Shared) -> Result<Snapshot> {
        self.syncer.check()?;
        let mut manifest = self.rewrites().manifest;
        manifest.0.retain(|listed| listed.role != Role::History);
        let new = self.listing.create_increment(&manifest)?;
        let path = self.listing.path_of(&new.listed.name);
        manifest.0.push(new.listed);
        self.listing.stage(&manifest)?;
        // Most of it can be synced before writers have to wait.
        self.syncer.sync_all()?;

        let mut state = shared.write_lock();
        self.check_in_place(&state)?;
        self.syncer.sync_all()?;
        // Not knowing which manifest a crash would leave, we could not tell which increment to write to.
        self.listing.publish().map_err(|error| self.syncer.fail(error))?;
        let mut rewrites = locked(&self.rewrites);
        rewrites.manifest = manifest;
        rewrites.closed_bytes = rewrites.increment_bytes(&self.syncer);
        rewrites.last_start = self.syncer.written();
        let end = LogEnd::new(Arc::clone(&new.file), rewrites.last_start, new.len, 0);
        self.syncer.move_to(new.file, path, end.ticket());
        state.log = Some(end);
        Ok(state.store.snapshot())
    }

    /// Steps 3 to 5.
    fn replace_base(&self, snapshot: Snapshot) -> Result<Saved> {
        let contents = base_of(&snapshot, self.options.save);
        drop(snapshot);
        let Manifest(mut older) = self.rewrites().manifest;
        let (base, saved) = self.listing.write_base(&Manifest(older.clone()), contents)?;
        let increment = older.pop();
        let history = older.into_iter().map(|listed| Listed { role: Role::History, ..listed });
        let manifest = Manifest([base].into_iter().chain(history).chain(increment).collect());
        self.listing.stage(&manifest)?;
        // Another attempt would write a base of the same name, which one of the two manifests lists.
        self.listing.publish().map_err(|error| self.syncer.fail(error))?;
        self.listing.tidy(&manifest);

        let mut rewrites = locked(&self.rewrites);
        *rewrites = Rewrites {
            successes: rewrites.successes + 1,
            last_start: rewrites.last_start,
            ..Rewrites::new(manifest, saved.bytes, 0)
        };
        Ok(saved)
    }
}
