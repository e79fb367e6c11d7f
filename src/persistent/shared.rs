//! What the clones of a handle and its background threads share.

use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::PersistentOptions;
use super::batch::Batch;
use super::directory::{LogDirectory, LogEnd};
use super::file::SavedFile;
use super::keeper::Chores;
use crate::command::Dispatcher;
use crate::disk::FileLock;
use crate::rdb;
use crate::store::{Error, Journal, Redo, Result, Store};

/// A write that panics is rolled back before its lock is let go, so no lock here is ever poisoned in earnest.
pub(super) fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(super) struct Shared {
    state: RwLock<State>,
    /// The thread that is running a caller's write, or zero.
    pub(super) writer: AtomicUsize,
    pub(super) form: Form,
    pub(super) options: PersistentOptions,
    /// How many a log may use. It is settled on opening.
    pub(super) databases: u32,
    pub(super) dispatcher: Dispatcher,
    pub(super) chores: Chores,
    pub(super) expired_keys: AtomicU64,
    pub(super) closing: Mutex<()>,
}

/// All that a write changes.
pub(super) struct State {
    pub(super) store: Store,
    /// `None` while the store has it.
    pub(super) journal: Option<Box<Journal>>,
    /// For a directory.
    pub(super) log: Option<LogEnd>,
    pub(super) is_open: bool,
}

#[expect(clippy::large_enum_variant, reason = "a store has one")]
pub(super) enum Form {
    Directory(LogDirectory),
    File(SavedFile),
}

impl Form {
    pub(super) fn path(&self) -> Option<&Path> {
        match self {
            Self::Directory(directory) => Some(directory.path()),
            Self::File(file) => file.path(),
        }
    }
}

/// A number that no other running thread has.
pub(super) fn this_thread() -> usize {
    thread_local!(static MARK: u8 = const { 0 });
    MARK.with(|mark| std::ptr::from_ref(mark).addr())
}

impl Shared {
    pub(super) fn new(store: Store, form: Form, log: Option<LogEnd>, options: &PersistentOptions) -> Self {
        let mut dispatcher = Dispatcher::for_store(&store);
        dispatcher.dump_target = options.save.target;
        dispatcher.allow_loss = options.save.allow_loss;
        let databases = store.databases_of_a_server();
        let journal = Some(new_journal(log.is_some(), databases, options));
        Self {
            state: RwLock::new(State { store, journal, log, is_open: true }),
            writer: AtomicUsize::new(0),
            form,
            options: options.clone(),
            databases,
            dispatcher,
            chores: Chores::default(),
            expired_keys: AtomicU64::new(0),
            closing: Mutex::default(),
        }
    }

    #[inline]
    fn refuse_reentry(&self) {
        assert!(
            self.writer.load(Ordering::Relaxed) != this_thread(),
            "a persistent store was used inside its own write; use the store that the closure is given"
        );
    }

    #[inline]
    pub(super) fn read_lock(&self) -> RwLockReadGuard<'_, State> {
        self.refuse_reentry();
        self.state.read().unwrap_or_else(PoisonError::into_inner)
    }

    #[inline]
    pub(super) fn write_lock(&self) -> RwLockWriteGuard<'_, State> {
        self.refuse_reentry();
        self.state.write().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn check_open(&self) -> Result<()> {
        self.read_lock().check_open()
    }

    pub(super) fn write<T, E: From<Error>>(
        &self,
        write: impl FnOnce(&mut Store) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut batch = Batch::begin(self);
        batch.check_writable()?;
        let value = batch.write(write)?;
        batch.finish()?.wait()?;
        Ok(value)
    }

    pub(super) fn sync(&self) -> Result<()> {
        let state = self.read_lock();
        state.check_open()?;
        match &self.form {
            Form::Directory(directory) => {
                directory.check_in_place(&state)?;
                drop(state);
                directory.syncer.sync_all()
            }
            Form::File(file) => {
                let snapshot = state.store.snapshot();
                drop(state);
                Ok(file.save(snapshot, false)?)
            }
        }
    }
}

impl State {
    pub(super) fn check_open(&self) -> Result<()> {
        if self.is_open {
            Ok(())
        } else {
            Err(Error::NotWritable { reason: "it has been closed".to_owned() })
        }
    }
}

pub(super) fn new_journal(is_logged: bool, databases: u32, options: &PersistentOptions) -> Box<Journal> {
    let target = options.save.target.filter(|_| !options.save.allow_loss);
    // A save that its caller asks for can tell of a loss itself. One in the background cannot.
    let checked = target.filter(|_| options.save_interval.is_some());
    Journal::new(if is_logged { Some(Redo::new(target, databases)) } else { checked.map(Redo::checking) })
}

/// Takes the lock beside `path`, and leaves word of who has it.
pub(super) fn take_lock(path: &Path, store_path: &Path, options: &PersistentOptions) -> Result<FileLock> {
    let cannot_lock = |error: io::Error| {
        let error = io::Error::new(
            error.kind(),
            format!("it cannot be changed, as making a lock file failed: {error}"),
        );
        rdb::Error::from(error).in_file(store_path)
    };
    let Some(lock) = FileLock::try_acquire(path).map_err(cannot_lock)? else {
        return Err(Error::Locked { path: store_path.to_owned(), holder: FileLock::holder(path) });
    };
    if !options.lock_holder.is_empty() {
        // Without the word, others only wait longer before they give up.
        lock.announce(&format!("{} (process {})", options.lock_holder, std::process::id())).ok();
    }
    Ok(lock)
}
