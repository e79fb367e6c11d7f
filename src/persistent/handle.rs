//! The handle on a persistent store.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use super::PersistentOptions;
use super::keeper::Keeper;
use super::shared::{Form, Shared, locked};
use crate::store::{Error, Result, Snapshot, Store};

/// A [`Store`] that keeps itself on disk, to share between threads.
///
/// ```
/// use snapdict::PersistentStore;
///
/// # let directory = tempfile::tempdir()?;
/// # std::env::set_current_dir(&directory)?;
/// let store = PersistentStore::open("state")?;
/// store.write(|store| {
///     store.db_mut(0).list_mut("queue")?.extend(["resize", "upload"]);
///     Ok(())
/// })?;
///
/// // All or nothing, and on disk when it returns.
/// let job = store.write(|store| {
///     let job = store.db_mut(0).list_mut("queue")?.pop_front();
///     store.db_mut(0).increment("taken", 1)?;
///     Ok(job)
/// })?;
/// let waiting = store.read(|store| store.db(0).list("queue").map(|queue| queue.len()))?;
/// assert_eq!((job, waiting), (Some(b"resize".to_vec()), 1));
/// store.close()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// | Form | Open with | A crash loses |
/// |---|---|---|
/// | A directory with a log, on which a Redis or Valkey server can start too | [`open`](Self::open) | nothing, with the default [`Fsync`](super::Fsync) |
/// | One RDB file, saved on an interval and on closing | [`open_file`](Self::open_file) | the writes since the last save |
///
/// Clones are the same store. It locks its files against other processes, and has one thread of its
/// own that frees expired keys and saves or rewrites in the background. Dropping the last clone
/// closes it, but only [`close`](Self::close) tells whether that went well.
#[derive(Clone)]
pub struct PersistentStore(Arc<Owner>);

/// Closes the store once no caller has it. The background threads hold only what is shared.
struct Owner {
    shared: Arc<Shared>,
    keeper: Keeper,
}

impl PersistentOptions {
    /// Like [`PersistentStore::open`], with these options.
    pub fn open(&self, directory: impl AsRef<Path>) -> Result<PersistentStore> {
        PersistentStore::start(super::directory::open(directory.as_ref(), None, self)?)
    }

    /// Like [`PersistentStore::create`], with these options.
    pub fn create(&self, directory: impl AsRef<Path>, mut store: Store) -> Result<PersistentStore> {
        self.load.set_clock_of(&mut store);
        PersistentStore::start(super::directory::open(directory.as_ref(), Some(store), self)?)
    }

    /// Like [`PersistentStore::open_file`], with these options.
    pub fn open_file(&self, path: impl AsRef<Path>) -> Result<PersistentStore> {
        PersistentStore::start(super::file::open(path.as_ref(), self)?)
    }

    /// A handle on a store that is already loaded. It saves to `file`, if there is one, and takes no lock.
    #[cfg(feature = "server")]
    pub(crate) fn adopt(&self, store: Store, file: Option<&Path>) -> Result<PersistentStore> {
        PersistentStore::start(super::file::adopt(store, file, self)?)
    }
}

impl PersistentStore {
    /// Opens the store in `directory`, or makes an empty one there. It can also be the append-only
    /// directory of a server that is not running. [`PersistentOptions`] has more control.
    ///
    /// After a crash it opens at the last whole commit. A write that was torn is moved to a file
    /// beside the log, and noted in [`Store::load_warnings`].
    ///
    /// # Errors
    /// [`Error::Locked`] if another handle has it. [`Error::Rdb`] if it cannot be written, or is
    /// damaged: that names the file and the offset, and leaves the files as they are.
    pub fn open(directory: impl AsRef<Path>) -> Result<Self> {
        PersistentOptions::new().open(directory)
    }

    /// Makes a new store in `directory` that starts as `store`, such as one [loaded](Store::open) from an RDB file.
    ///
    /// The way back to a file is to save a [`snapshot`](Self::snapshot).
    ///
    /// # Errors
    /// Besides those of [`open`](Self::open), it refuses a directory that already holds a store.
    pub fn create(directory: impl AsRef<Path>, store: Store) -> Result<Self> {
        PersistentOptions::new().create(directory, store)
    }

    /// Opens the RDB file at `path`. A missing one is made by the first save.
    ///
    /// # Errors
    /// As for [`open`](Self::open).
    pub fn open_file(path: impl AsRef<Path>) -> Result<Self> {
        PersistentOptions::new().open_file(path)
    }

    fn start(shared: Shared) -> Result<Self> {
        let shared = Arc::new(shared);
        let keeper = Keeper::start(&shared)?;
        Ok(Self(Arc::new(Owner { shared, keeper })))
    }

    pub(super) fn shared(&self) -> &Arc<Shared> {
        &self.0.shared
    }

    /// Reads the store, alongside other readers. Writers wait, so take a [`snapshot`](Self::snapshot) for a long read.
    ///
    /// It sees every write that has been committed, also one that is still waiting for its sync.
    /// Do not use this handle again inside `read`: a writer between the two would make them wait for ever.
    pub fn read<T>(&self, read: impl FnOnce(&Store) -> T) -> T {
        read(&self.shared().read_lock().store)
    }

    /// The store as it is now, to read or save for as long as you like while writes go on.
    pub fn snapshot(&self) -> Snapshot {
        self.read(Store::snapshot)
    }

    /// Changes the store, all or nothing: if `write` returns an error or panics, it leaves no trace.
    ///
    /// Writes run one at a time, and time stands still in each. It returns once the change, and all
    /// that it has read, is as safe as the [`Fsync`](super::Fsync) mode says. Writers on other threads
    /// share a sync, so many small writes are fastest from many threads or inside one call.
    ///
    /// # Errors
    /// - That of `write`, or a loss if the [target](PersistentOptions::target) cannot hold the change. Nothing changes.
    /// - That of the disk. Nothing changes if the log could not be written. If it could not be synced, the
    ///   change may or may not be there when the store is next opened.
    /// - [`Error::NotWritable`] after such an error, while saves fail, and once it is closed.
    /// - [`Error::Replaced`] if `write` assigns to the store or swaps a database out.
    ///
    /// # Panics
    /// If `write` uses this handle, which would otherwise wait for itself.
    pub fn write<T>(&self, write: impl FnOnce(&mut Store) -> Result<T>) -> Result<T> {
        self.try_write(write)
    }

    /// Like [`write`](Self::write), with an error type of your own.
    pub fn try_write<T, E: From<Error>>(
        &self,
        write: impl FnOnce(&mut Store) -> Result<T, E>,
    ) -> Result<T, E> {
        self.shared().write(write)
    }

    /// Puts every write so far safely on disk: it syncs the log, or saves the file if that is out of date.
    pub fn sync(&self) -> Result<()> {
        self.shared().sync()
    }

    /// Replaces the log with a snapshot of the data now, as it does in the background when the log
    /// has grown. Writers go on meanwhile. For one file, it saves, whether or not anything has changed.
    #[doc(alias = "BGREWRITEAOF", alias = "compact")]
    pub fn rewrite(&self) -> Result<()> {
        let shared = self.shared();
        shared.check_open()?;
        match &shared.form {
            Form::Directory(directory) => directory.rewrite(shared),
            Form::File(file) => Ok(file.save(self.snapshot(), true)?),
        }
    }

    /// Puts every write safely on disk and unlocks the files. Its clones can then only read.
    ///
    /// # Errors
    /// That of the last sync or save. A file that could not be saved stays open, so that you can
    /// mend the cause and try again.
    pub fn close(&self) -> Result<()> {
        self.0.close(true)
    }

    /// Closes it without saving, so one file keeps its last save. A directory has every write already, and closes as usual.
    pub fn close_without_saving(&self) -> Result<()> {
        self.0.close(false)
    }
}

impl Owner {
    fn close(&self, save: bool) -> Result<()> {
        let shared = &self.shared;
        let _one_at_a_time = locked(&shared.closing);
        match &shared.form {
            Form::File(file) => {
                let mut state = shared.write_lock();
                if save && state.is_open {
                    file.save(state.store.snapshot(), false)?;
                }
                state.is_open = false;
                drop(state);
                self.keeper.stop(shared);
                file.release();
                Ok(())
            }
            Form::Directory(directory) => {
                if !std::mem::replace(&mut shared.write_lock().is_open, false) {
                    return Ok(());
                }
                self.keeper.stop(shared);
                directory.close(shared)
            }
        }
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        // The hook has been told why.
        if self.close(true).is_err() {
            self.close(false).ok();
        }
    }
}

impl fmt::Debug for PersistentStore {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("PersistentStore").field("path", &self.shared().form.path()).finish_non_exhaustive()
    }
}
