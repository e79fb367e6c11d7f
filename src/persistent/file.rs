//! The form with one RDB file, which is saved whole.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use super::shared::{Form, Shared, locked, take_lock};
use super::{PersistentOptions, StoreEvent};
use crate::disk::{AtomicFile, FileLock};
use crate::rdb::{self, ErrorKind, WarningKind};
use crate::store::{Error, Result, Snapshot, Store};
use crate::time::Timestamp;

/// How soon a failed save is tried again, since writes wait for it.
const RETRY: Duration = Duration::from_secs(1);

pub(super) struct SavedFile {
    /// As it was given, and in a form that outlasts a change of the working directory.
    paths: Option<(PathBuf, PathBuf)>,
    options: PersistentOptions,
    lock: Mutex<Option<FileLock>>,
    /// Held for the length of a save, and true once the file is no longer ours. Its holder never waits for the store.
    saving: Mutex<bool>,
    history: Mutex<History>,
    refuses_writes: AtomicBool,
}

#[derive(Clone, Debug)]
pub(super) struct History {
    /// The store's count of changes that the file has.
    pub(super) changes: u64,
    pub(super) successes: u64,
    pub(super) last_success: Timestamp,
    last_attempt: Instant,
    pub(super) last_error: Option<String>,
}

pub(super) fn open(path: &Path, options: &PersistentOptions) -> Result<Shared> {
    let refuse = |kind, reason: String| {
        rdb::Error::from(io::Error::new(kind, format!("it cannot be changed: {reason}"))).in_file(path)
    };
    if path.metadata().is_ok_and(|found| !found.is_file()) {
        return Err(refuse(io::ErrorKind::InvalidInput, "it is not a regular file".to_owned()).into());
    }
    crate::log::refuse_to_change(path, &options.load)?;
    let lock = take_lock(path, path, options)?;
    drop(AtomicFile::create(path).map_err(|error| refuse(error.kind(), error.to_string()))?);
    let store = load(path, options)?;
    for warning in store.load_warnings().iter() {
        if let WarningKind::TrailingBytes(count) = warning.kind {
            let reason = format!(
                "a save would destroy the {count} bytes after its snapshot, which in an append-only file are its newest data"
            );
            return Err(refuse(io::ErrorKind::InvalidInput, reason).into());
        }
    }
    // With no saves in the background, its caller gets that error from each save, and can mend the cause first.
    if options.save_interval.is_some() {
        store.check_fits(options.save).map_err(|error| error.in_file(path))?;
    }

    let file = SavedFile::new(&store, Some(path), options)?;
    *locked(&file.lock) = Some(lock);
    if let Ok(modified) = path.metadata().and_then(|found| found.modified()) {
        locked(&file.history).last_success = modified.into();
    }
    Ok(Shared::new(store, Form::File(file), None, options))
}

#[cfg(feature = "server")]
pub(super) fn adopt(store: Store, path: Option<&Path>, options: &PersistentOptions) -> Result<Shared> {
    let file = SavedFile::new(&store, path, options)?;
    Ok(Shared::new(store, Form::File(file), None, options))
}

fn load(path: &Path, options: &PersistentOptions) -> Result<Store, rdb::Error> {
    match options.load.open_snapshot(path) {
        Err(error) if matches!(error.kind(), ErrorKind::Io(cause) if cause.kind() == io::ErrorKind::NotFound) => {
            Ok(options.load.empty_store())
        }
        other => other,
    }
}

impl SavedFile {
    fn new(store: &Store, path: Option<&Path>, options: &PersistentOptions) -> io::Result<Self> {
        let history = History {
            changes: store.changes(),
            successes: 0,
            last_success: Timestamp::now(),
            last_attempt: Instant::now(),
            last_error: None,
        };
        Ok(Self {
            paths: path
                .map(|path| std::path::absolute(path).map(|absolute| (path.to_owned(), absolute)))
                .transpose()?,
            options: options.clone(),
            lock: Mutex::default(),
            saving: Mutex::default(),
            history: Mutex::new(history),
            refuses_writes: AtomicBool::new(false),
        })
    }

    pub(super) fn path(&self) -> Option<&Path> {
        self.paths.as_ref().map(|(given, _)| &**given)
    }

    pub(super) fn absolute_path(&self) -> io::Result<&Path> {
        self.paths
            .as_ref()
            .map(|(_, absolute)| &**absolute)
            .ok_or_else(|| io::Error::other("this store has no file to save to"))
    }

    pub(super) fn history(&self) -> History {
        locked(&self.history).clone()
    }

    /// Fails while saves do. A write that is accepted then might never reach the disk.
    #[inline]
    pub(super) fn check(&self) -> Result<()> {
        if !self.refuses_writes.load(Ordering::Relaxed) {
            return Ok(());
        }
        let reason = format!("its last save failed: {}", self.history().last_error.unwrap_or_default());
        Err(Error::NotWritable { reason })
    }

    /// Whether it is time to save a store that has counted these changes.
    pub(super) fn is_due(&self, changes: u64) -> bool {
        let history = locked(&self.history);
        let waited = history.last_attempt.elapsed();
        let is_stale = changes != history.changes
            && self.options.save_interval.is_some_and(|interval| waited >= interval);
        self.paths.is_some() && (is_stale || (self.refuses_writes.load(Ordering::Relaxed) && waited >= RETRY))
    }

    /// Saves the snapshot, unless the file has that state already and `even_if_same` is false.
    ///
    /// A state never replaces a later one, in whatever order threads get here.
    pub(super) fn save(&self, snapshot: Snapshot, even_if_same: bool) -> Result<(), rdb::Error> {
        let is_released = locked(&self.saving);
        let changes = snapshot.changes();
        let saved_changes = locked(&self.history).changes;
        let has_held_data = saved_changes > 0 || snapshot.databases().next().is_some();
        let is_stale =
            |path: &Path| changes > saved_changes || (has_held_data && !*is_released && !path.exists());
        let is_wanted = even_if_same || self.absolute_path().is_ok_and(is_stale);
        if !is_wanted || changes < saved_changes {
            return Ok(());
        }
        if *is_released {
            return Err(io::Error::other("the store has been closed").into());
        }
        let outcome = snapshot.into_file(self.absolute_path()?, self.options.save);

        // The hook comes first, so that whoever sees the new status finds it in the log.
        self.options.report(outcome.as_ref().map_or_else(StoreEvent::SaveFailed, StoreEvent::Saved));
        let mut history = locked(&self.history);
        history.last_attempt = Instant::now();
        history.last_error = outcome.as_ref().err().map(ToString::to_string);
        // Only a write can mend a loss. And with no saves in the background, the caller has the error.
        let is_stuck = self.options.save_interval.is_some()
            && outcome.as_ref().is_err_and(|error| !matches!(error.kind(), ErrorKind::Loss(_)));
        self.refuses_writes.store(is_stuck, Ordering::Relaxed);
        outcome?;
        history.changes = changes;
        history.successes += 1;
        history.last_success = Timestamp::now();
        Ok(())
    }

    /// The store as it was last saved, for one that had counted these changes.
    pub(super) fn reload(&self, changes: u64) -> Result<Store, rdb::Error> {
        let _no_save_meanwhile = locked(&self.saving);
        let mut store = load(self.absolute_path()?, &self.options)?;
        // A save that is still on its way is of an earlier count, and so is dropped.
        store.count_changes(changes + 1);
        locked(&self.history).changes = store.changes();
        Ok(store)
    }

    pub(super) fn release(&self) {
        *locked(&self.saving) = true;
        *locked(&self.lock) = None;
    }
}
