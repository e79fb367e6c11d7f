//! Writes that are all or nothing.
//!
//! A batch holds the store's lock for one write or several. Each is a commit of its own, and all
//! reach the log in one append. Their undo is kept until that has succeeded.

use std::sync::RwLockWriteGuard;
use std::sync::atomic::Ordering;

use super::Fsync;
use super::directory::Ticket;
use super::shared::{Form, Shared, State, new_journal, this_thread};
use crate::store::{Error, JournalId, Mark, Result, Store};

/// Dropping it takes back every write that is not [finished](Self::finish).
pub(crate) struct Batch<'a> {
    shared: &'a Shared,
    state: RwLockWriteGuard<'a, State>,
    /// Set while the store has the journal.
    lent: Option<JournalId>,
    /// Where the write that is running began. It is still set after a panic.
    running: Option<Mark>,
    /// The store's count of changes when the batch began.
    changes: u64,
    /// Whether to sync, whatever the mode.
    pub(super) wants_sync: bool,
    is_finished: bool,
}

/// A finished batch, which may not be safe yet.
#[must_use]
pub(crate) struct Finished<'a> {
    shared: &'a Shared,
    /// How far the log must be synced.
    ticket: Option<Ticket>,
}

impl<'a> Batch<'a> {
    #[inline]
    pub(super) fn begin(shared: &'a Shared) -> Self {
        let state = shared.write_lock();
        shared.writer.store(this_thread(), Ordering::Relaxed);
        Self {
            shared,
            changes: state.store.changes(),
            state,
            lent: None,
            running: None,
            wants_sync: false,
            is_finished: false,
        }
    }

    pub(crate) fn store(&self) -> &Store {
        &self.state.store
    }

    #[inline]
    pub(super) fn check_writable(&self) -> Result<()> {
        self.state.check_open()?;
        match &self.shared.form {
            Form::Directory(directory) => directory.syncer.check(),
            Form::File(file) => file.check(),
        }
    }

    /// Runs one write. A change to a store that is not writable is taken back, so reads go on.
    #[inline]
    pub(super) fn write<T, E: From<Error>>(
        &mut self,
        write: impl FnOnce(&mut Store) -> Result<T, E>,
    ) -> Result<T, E> {
        let State { store, journal, log, .. } = &mut *self.state;
        let mut journal = journal.take().expect("the journal is back after each write");
        let mark = journal.begin(log.as_ref().map_or(0, |log| log.db()));
        self.running = Some(mark);
        self.lent = Some(store.give_journal(journal));
        let outcome = store.at_one_time(write);
        self.take_journal_back()?;

        let outcome = outcome.and_then(|value| {
            if self.state.journal.as_ref().is_some_and(|journal| journal.has_changes_since(mark)) {
                self.check_writable()?;
                self.queue()?;
            }
            Ok(value)
        });
        if outcome.is_err() {
            self.undo_running_write();
        }
        self.running = None;
        outcome
    }

    /// Takes back a write that has failed or panicked, so that the batch can go on.
    #[cold]
    pub(crate) fn undo_running_write(&mut self) {
        self.take_journal_back().ok();
        if let (Some(mark), State { store, journal: Some(journal), .. }) =
            (self.running.take(), &mut *self.state)
        {
            journal.roll_back(store, mark);
        }
    }

    #[inline]
    fn queue(&mut self) -> Result<()> {
        let State { store, journal, log, .. } = &mut *self.state;
        let Some(redo) = journal.as_mut().and_then(|journal| journal.redo.as_mut()) else { return Ok(()) };
        let commands = redo.finish()?;
        if let (Some(log), Form::Directory(directory)) = (log, &self.shared.form) {
            log.queue(commands, store.now(), &directory.syncer);
        }
        Ok(())
    }

    #[inline]
    fn take_journal_back(&mut self) -> Result<()> {
        let Some(id) = self.lent.take() else { return Ok(()) };
        self.state.journal = self.state.store.take_journal(id);
        if self.state.journal.is_some() { Ok(()) } else { Err(self.reload()) }
    }

    /// With the journal went the way back, so only the files still have the state before this write.
    #[cold]
    fn reload(&mut self) -> Error {
        let State { store, journal, log, is_open } = &mut *self.state;
        self.running = None;
        *journal = Some(new_journal(log.is_some(), self.shared.databases, &self.shared.options));
        let reloaded = match &self.shared.form {
            Form::Directory(directory) => directory.reload(),
            Form::File(file) => file.reload(self.changes),
        };
        match reloaded {
            Ok(reloaded) => *store = reloaded,
            // What is in memory now must never reach the files.
            Err(error) => {
                *is_open = false;
                return error.into();
            }
        }
        Error::Replaced
    }

    /// Appends the writes to the log, and lets go of the lock.
    #[inline]
    pub(crate) fn finish(mut self) -> Result<Finished<'a>> {
        let shared = self.shared;
        let mut ticket = None;
        if let (Some(log), Form::Directory(directory)) = (&mut self.state.log, &shared.form) {
            let has_written = log.flush(&directory.syncer)?;
            // A batch that only reads waits too, as it may have seen a write that is not yet safe.
            let must_wait =
                shared.options.fsync == Fsync::Always && (has_written || directory.syncer.check().is_ok());
            ticket = (must_wait || self.wants_sync).then(|| directory.syncer.written());
        }
        self.is_finished = true;
        Ok(Finished { shared, ticket })
    }
}

impl Drop for Batch<'_> {
    #[inline]
    fn drop(&mut self) {
        // If it is still lent, the write has panicked, and there is nobody to give an error to.
        self.take_journal_back().ok();
        let State { store, journal, log, .. } = &mut *self.state;
        if let Some(journal) = journal {
            if !self.is_finished {
                journal.roll_back_all(store);
            }
            journal.clear();
        }
        if let Some(log) = log {
            log.discard_queued();
        }
        self.shared.writer.store(0, Ordering::Relaxed);
    }
}

impl Finished<'_> {
    /// Makes waiting for it do for an `earlier` batch as well.
    #[cfg(feature = "server")]
    pub(crate) fn after(self, earlier: Option<Self>) -> Self {
        Self { ticket: self.ticket.max(earlier.and_then(|earlier| earlier.ticket)), ..self }
    }

    /// Whether [waiting](Self::wait) for it would take a sync.
    #[cfg(feature = "server")]
    pub(crate) fn needs_sync(&self) -> bool {
        match (self.ticket, &self.shared.form) {
            (Some(ticket), Form::Directory(directory)) => directory.syncer.synced() < ticket,
            _ => false,
        }
    }

    /// Returns once the batch is as safe as the mode says.
    #[inline]
    pub(crate) fn wait(self) -> Result<()> {
        match (self.ticket, &self.shared.form) {
            (Some(ticket), Form::Directory(directory)) => directory.syncer.sync_to(ticket),
            _ => Ok(()),
        }
    }
}
