//! Writing a store as a file.

use std::io::Write;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use super::contents::FileContents;
use super::guards::{Lineage, refuse_own_log, refuse_unread_commands};
use crate::disk::AtomicFile;
use crate::parallel::Threads;
use crate::progress::{Monitor, Progress};
use crate::rdb::{Error, Losses, Needs, Target, Warnings};
use crate::store::record::Flags;
use crate::store::{KeyRef, Snapshot, Store};

/// How a [`Store`] is saved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SaveOptions {
    pub(crate) target: Option<Target>,
    pub(crate) allow_loss: bool,
    pub(super) compress: bool,
    pub(super) threads: Threads,
}

impl Default for SaveOptions {
    fn default() -> Self {
        Self::new()
    }
}

impl SaveOptions {
    /// The settings of [`Store::save`].
    pub fn new() -> Self {
        Self { target: None, allow_loss: false, compress: true, threads: Threads::default() }
    }

    /// The server or format to write for, in place of [`Store::default_target`].
    #[must_use]
    pub fn target(self, target: Target) -> Self {
        Self { target: Some(target), ..self }
    }

    /// Whether to leave out what the target cannot hold rather than fail. Off by default.
    #[must_use]
    pub fn allow_loss(self, allow_loss: bool) -> Self {
        Self { allow_loss, ..self }
    }

    /// Whether to compress strings with LZF. On by default.
    #[must_use]
    pub fn compress(self, compress: bool) -> Self {
        Self { compress, ..self }
    }

    /// How many threads do the work.
    #[must_use]
    pub fn threads(self, threads: Threads) -> Self {
        Self { threads, ..self }
    }
}

/// What a save wrote.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Saved {
    /// What the file was written for.
    pub target: Target,
    /// The store's own target, if no other was asked for and the data needed a newer format.
    pub raised_from: Option<Target>,
    /// How many keys the file has.
    pub keys: u64,
    /// Its size.
    pub bytes: u64,
    /// What the target had no place for.
    pub losses: Losses,
}

impl Saved {
    /// Such as `2 keys in 120 bytes as rdb-9`.
    pub(crate) fn summary(&self) -> String {
        let Self { keys, bytes, target, .. } = self;
        format!("{keys} key{} in {bytes} bytes as {target}", if *keys == 1 { "" } else { "s" })
    }
}

impl Store {
    /// Saves the store to `path` for its [default target](Self::default_target), atomically.
    ///
    /// The data goes to a temporary file, which is synced and renamed into place, so after a crash
    /// or an error the file is whole: the old state or the new. It keeps its permissions, and a
    /// symbolic link is followed. To go on writing meanwhile, save a [`snapshot`](Self::snapshot).
    ///
    /// # Errors
    /// Besides those of writing, it refuses to put a snapshot in the place of a later state that
    /// another thread has saved to the same file.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<Saved, Error> {
        self.save_with(path, SaveOptions::new())
    }

    /// Like [`save`](Self::save), with options.
    ///
    /// ```
    /// use snapdict::{SaveOptions, Store, rdb::ErrorKind};
    ///
    /// # let directory = tempfile::tempdir()?;
    /// # std::env::set_current_dir(&directory)?;
    /// let path = std::path::Path::new("old.rdb");
    /// let mut store = Store::new();
    /// store.db_mut(0).hash_mut("user:1")?.insert_with("code", "8841", std::time::Duration::from_secs(60));
    /// let old = SaveOptions::new().target("redis-6.2".parse()?);
    /// let refused = store.save_with(path, old).unwrap_err();
    /// assert!(matches!(refused.kind(), ErrorKind::Loss(_)) && !path.exists());
    ///
    /// for loss in store.save_with(path, old.allow_loss(true))?.losses.data() {
    ///     println!("lost {loss}");
    /// }
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn save_with(&self, path: impl AsRef<Path>, options: SaveOptions) -> Result<Saved, Error> {
        self.save_watched(path.as_ref(), options, &Monitor::default())
    }

    /// Like [`save_with`](Self::save_with), with a `hook` that is told of its [progress](crate::progress)
    /// and cancels it by returning `Break`.
    pub fn save_monitored(
        &self,
        path: impl AsRef<Path>,
        options: SaveOptions,
        hook: impl FnMut(&Progress) -> ControlFlow<()> + Send + 'static,
    ) -> Result<Saved, Error> {
        self.save_watched(path.as_ref(), options, &Monitor::new(hook))
    }

    fn save_watched(&self, path: &Path, options: SaveOptions, monitor: &Monitor) -> Result<Saved, Error> {
        let origin = Origin {
            lineage: &self.lineage,
            changes: self.changes(),
            load_warnings: &self.load_warnings,
            log_files: &self.log_files,
        };
        origin.save(FileContents::of(self, options), path, monitor)
    }

    /// Writes the store as an RDB file to any sink. After an error, what was written is of no use.
    pub fn write_to(&self, mut sink: impl Write, options: SaveOptions) -> Result<Saved, Error> {
        FileContents::of(self, options).write(&mut sink, &Monitor::default())
    }

    /// The target that a save uses unless given another.
    ///
    /// A loaded store keeps the format of its file, and a new one has RDB 9. Either moves up to the
    /// oldest format that loses no data, if the data has come to need that.
    pub fn default_target(&self) -> Target {
        self.target.raised_to(self.needs())
    }

    /// Fails with the losses, if a save with these options would.
    pub(crate) fn check_fits(&self, options: SaveOptions) -> Result<(), Error> {
        let is_short = options
            .target
            .is_some_and(|target| target.format().version() < 9 || !self.needs().are_met_by(target.format()));
        if !options.allow_loss && (is_short || !self.load_warnings.is_empty()) {
            self.write_to(std::io::sink(), options.compress(false))?;
        }
        Ok(())
    }

    /// What it asks of a format, beyond what RDB 9 has.
    fn needs(&self) -> Needs {
        let mut needs = Needs::default();
        for metadata in self.metadata.iter() {
            needs.add_metadata(metadata);
        }
        for (_, db) in self.databases().filter(|(_, db)| db.census().may_need_newer_format > 0) {
            let demanding = db.table().iter().filter(|entry| Flags::of(entry.value).may_need_newer_format());
            for entry in demanding {
                needs.append(KeyRef::stored(&entry, &db.seed).needs());
            }
        }
        needs
    }
}

impl Snapshot {
    /// Like [`save_with`](Store::save_with), but lets go of each part of the snapshot once it is written.
    ///
    /// While a snapshot lives, the store keeps both the old and the new form of all that changes.
    /// Under heavy writes this way of saving therefore takes much less memory.
    pub fn into_file(self, path: impl AsRef<Path>, options: SaveOptions) -> Result<Saved, Error> {
        let contents = FileContents::of(&self, options);
        let changes = self.changes();
        let Store { databases, lineage, load_warnings, log_files, .. } = self.0;
        drop(databases);
        Origin { lineage: &lineage, changes, load_warnings: &load_warnings, log_files: &log_files }.save(
            contents,
            path.as_ref(),
            &Monitor::default(),
        )
    }
}

/// What a save must know of its store, to tell whether it may replace a file.
struct Origin<'a> {
    lineage: &'a Lineage,
    changes: u64,
    load_warnings: &'a Warnings,
    log_files: &'a [PathBuf],
}

impl Origin<'_> {
    fn save(self, contents: FileContents, path: &Path, monitor: &Monitor) -> Result<Saved, Error> {
        let save = || {
            refuse_own_log(self.log_files, path)?;
            refuse_unread_commands(self.load_warnings, path)?;
            let mut file = AtomicFile::create(path)?;
            let saved = contents.write(&mut file, monitor)?;
            self.lineage.commit(file, self.changes)?;
            Ok(saved)
        };
        save().map_err(|error: Error| error.in_file(path))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::faults;

    /// Covers every write, both syncs and the rename, each failing as on a full disk.
    #[test]
    fn a_failure_at_any_step_leaves_a_whole_file_and_a_usable_store() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("state.rdb");
        let mut store = Store::new();
        store.db_mut(0).insert("generation", "old");
        store.save(&path).unwrap();
        let old = std::fs::read(&path).unwrap();
        let mut random = fastrand::Rng::with_seed(1);
        for key in 0..40 {
            let value: Vec<_> = std::iter::repeat_with(|| random.u8(..)).take(30_000).collect();
            store.db_mut(0).insert([key], value);
        }

        let mut messages = Vec::new();
        for steps in 0.. {
            faults::fail_after(Some(steps));
            let Err(error) = store.save(&path) else { break };
            let message = error.to_string();
            assert!(message.contains("state.rdb") && message.contains("no storage space"), "{message}");
            if message.contains("in place") {
                assert_eq!(Store::open(&path).unwrap().db(0).len(), 41);
            } else {
                assert_eq!(std::fs::read(&path).unwrap(), old, "{message}");
            }
            assert_eq!(directory.path().read_dir().unwrap().count(), 1, "{message}");
            messages.push(message);
        }
        faults::fail_after(None);
        for (step, at_least) in
            [("writing", 3), ("syncing the new file", 1), ("renaming", 1), ("syncing its directory", 1)]
        {
            assert!(
                messages.iter().filter(|message| message.contains(step)).count() >= at_least,
                "{step}: {messages:?}"
            );
        }
        assert_eq!(Store::open(&path).unwrap().db(0).len(), 41);
    }
}
