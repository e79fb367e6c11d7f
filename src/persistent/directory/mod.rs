//! The form with a log: a directory as Redis 7 keeps it.
//!
//! Whatever the moment of a crash, the manifest lists files that are whole, but for a torn tail on
//! the last. So a file is synced before it is listed, and an increment before the next is.

mod end;
mod listing;
mod opening;
mod rewrite;
mod syncer;

use std::io;
use std::path::Path;
use std::sync::Mutex;

pub(super) use end::LogEnd;
use listing::Listing;
pub(super) use opening::open;
#[cfg(test)]
pub(super) use opening::open_in;
pub(super) use rewrite::Rewrites;
pub(super) use syncer::{Syncer, Ticket};

use super::shared::{Shared, State, locked};
use super::{Fsync, PersistentOptions};
use crate::disk::FileLock;
use crate::rdb;
use crate::store::{Result, Store};

pub(super) struct LogDirectory {
    listing: Listing,
    options: PersistentOptions,
    lock: Mutex<Option<FileLock>>,
    pub(super) syncer: Syncer,
    /// Held for the length of a rewrite, and true once the files are no longer ours. It comes before the store's lock.
    rewriting: Mutex<bool>,
    rewrites: Mutex<Rewrites>,
}

impl LogDirectory {
    pub(super) fn path(&self) -> &Path {
        self.listing.directory.path()
    }

    pub(super) fn rewrites(&self) -> Rewrites {
        locked(&self.rewrites).clone()
    }

    /// The size of the log's files together.
    pub(super) fn bytes(&self) -> u64 {
        let rewrites = locked(&self.rewrites);
        rewrites.base_bytes + rewrites.increment_bytes(&self.syncer)
    }

    /// Fails the log if another program has written to it or taken it away. What went there now would be lost.
    pub(super) fn check_in_place(&self, state: &State) -> Result<()> {
        self.syncer.check()?;
        let Some(log) = &state.log else { return Ok(()) };
        let reason = match log.file().len_in_place() {
            Ok(Some(len)) if len == log.len() => return Ok(()),
            Ok(Some(_)) => "another program has written to it",
            Ok(None) => syncer::GONE,
            // Not knowing is no reason to stop.
            Err(_) => return Ok(()),
        };
        Err(self.syncer.fail(io::Error::other(reason)))
    }

    /// Syncs what has waited for a second, and seals a log that has been idle for one.
    pub(super) fn sync_if_due(&self, shared: &Shared) {
        if self.options.fsync != Fsync::Never && self.syncer.has_waited() {
            self.syncer.sync_all().ok();
        } else if self.syncer.is_idle() && shared.read_lock().log.as_ref().is_some_and(|log| !log.is_sealed())
        {
            self.seal(shared).ok();
        }
    }

    /// Notes in the log that all of it is synced, so that damage to its last commits cannot pass for a torn tail.
    fn seal(&self, shared: &Shared) -> Result<()> {
        shared.write_lock().log.as_mut().map_or(Ok(()), |log| log.seal(&self.syncer))
    }

    /// The store as the files have it.
    pub(super) fn reload(&self) -> Result<Store, rdb::Error> {
        Ok(self.listing.replay(&self.options.load)?.0.store)
    }

    /// Ends its work, once no write can come.
    pub(super) fn close(&self, shared: &Shared) -> Result<()> {
        let in_place = self.check_in_place(&shared.read_lock());
        let repair = |()| if self.needs_repair()? { self.rewrite(shared) } else { Ok(()) };
        let synced = in_place.and_then(|()| self.syncer.sync_all()).and_then(repair);
        // A process that never lives long enough for a rewrite must not let the log grow for ever.
        if synced.is_ok() && self.is_rewrite_due() {
            self.rewrite(shared).ok();
        }
        *locked(&self.rewriting) = true;
        if synced.is_ok() {
            // Every write is safe without it.
            self.seal(shared).ok();
        }
        *locked(&self.lock) = None;
        synced
    }
}
