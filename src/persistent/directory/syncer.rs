//! Syncing the log for many writers at once.
//!
//! A writer appends under the store's lock and waits here without it. One of those who wait syncs
//! for all, and whoever comes meanwhile shares the next sync. Left at that, busy writers would fall
//! into two groups that take turns, so the next sync waits a moment for those that the last one released.

use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Condvar, Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use crate::disk::GrowingFile;
use crate::persistent::shared::locked;
use crate::persistent::{PersistentOptions, StoreEvent};
use crate::rdb;
use crate::store::{Error, Result};

const SECOND: Duration = Duration::from_secs(1);
pub(super) const GONE: &str = "it has been removed, moved or replaced";

/// A position in all that has been appended since the store was opened, whatever the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::persistent) struct Ticket(pub(super) u64);

pub(in crate::persistent) struct Syncer {
    written: AtomicU64,
    synced: AtomicU64,
    turn: Mutex<Turn>,
    turn_over: Condvar,
    /// Why the log takes no more writes.
    failure: OnceLock<String>,
    options: PersistentOptions,
}

struct Turn {
    file: Arc<dyn GrowingFile>,
    path: PathBuf,
    is_taken: bool,
    /// How many wait for the turn to end.
    waiting: usize,
    /// The system may have dropped the pages that it could not write, so a second sync would prove nothing.
    has_failed: bool,
    last_started: Instant,
    group: Group,
}

/// The writers that the next sync is for.
#[derive(Default)]
struct Group {
    arrived: usize,
    /// How many to wait for, and until when.
    expected: Option<(usize, Instant)>,
    /// For how many syncs nobody is expected, because waiting was in vain.
    pause: u8,
}

impl Group {
    const LONGEST_WAIT: Duration = Duration::from_micros(500);
    const PAUSE: u8 = 16;

    /// How much longer to wait for the others, if at all.
    fn wait(&self) -> Option<Duration> {
        let (_, until) = self.expected.filter(|(count, _)| self.arrived < *count)?;
        until.checked_duration_since(Instant::now())
    }

    /// A sync begins. Returns the number of its writers.
    fn leave(&mut self) -> usize {
        let was_short = self.expected.take().is_some_and(|(count, _)| self.arrived * 2 <= count && count > 1);
        self.pause = if was_short { Self::PAUSE } else { self.pause.saturating_sub(1) };
        std::mem::take(&mut self.arrived)
    }

    /// A sync that began at `start` has released so many writers.
    fn expect_back(&mut self, released: usize, start: Instant) {
        if self.pause == 0 {
            let now = Instant::now();
            self.expected = Some((self.arrived + released, now + (now - start).min(Self::LONGEST_WAIT)));
        }
    }
}

impl Syncer {
    /// For a file that is synced up to `len`.
    pub(super) fn new(
        file: Arc<dyn GrowingFile>,
        path: PathBuf,
        len: u64,
        options: &PersistentOptions,
    ) -> Self {
        Self {
            written: AtomicU64::new(len),
            synced: AtomicU64::new(len),
            turn: Mutex::new(Turn {
                file,
                path,
                is_taken: false,
                waiting: 0,
                has_failed: false,
                last_started: Instant::now(),
                group: Group::default(),
            }),
            turn_over: Condvar::new(),
            failure: OnceLock::new(),
            options: options.clone(),
        }
    }

    #[inline]
    pub(in crate::persistent) fn written(&self) -> Ticket {
        Ticket(self.written.load(Ordering::Acquire))
    }

    #[inline]
    pub(super) fn synced(&self) -> Ticket {
        Ticket(self.synced.load(Ordering::Acquire))
    }

    #[inline]
    pub(super) fn note_written(&self, ticket: Ticket) {
        self.written.store(ticket.0, Ordering::Release);
    }

    /// Goes on in another file, which is synced up to `ticket`. So is all before it.
    pub(super) fn move_to(&self, file: Arc<dyn GrowingFile>, path: PathBuf, ticket: Ticket) {
        let mut turn = locked(&self.turn);
        turn.file = file;
        turn.path = path;
        self.synced.store(ticket.0, Ordering::Release);
        self.note_written(ticket);
    }

    #[inline]
    pub(in crate::persistent) fn check(&self) -> Result<()> {
        match self.failure.get() {
            None => Ok(()),
            Some(failure) => Err(Error::NotWritable {
                reason: format!("its log has failed, and it must be opened again: {failure}"),
            }),
        }
    }

    pub(in crate::persistent) fn failure(&self) -> Option<&str> {
        self.failure.get().map(String::as_str)
    }

    /// Refuses all writes from now on, and returns the error for the one that met `cause`.
    #[cold]
    pub(super) fn fail(&self, cause: io::Error) -> Error {
        let error = rdb::Error::from(cause).in_file(&locked(&self.turn).path);
        if self.failure.set(error.to_string()).is_ok() {
            self.options.report(StoreEvent::LogFailed(&error));
        }
        error.into()
    }

    /// Whether something is unsynced, and the last sync began a second ago.
    pub(super) fn has_waited(&self) -> bool {
        self.synced() < self.written() && locked(&self.turn).last_started.elapsed() >= SECOND
    }

    /// Whether all is synced, and has been for a second.
    pub(super) fn is_idle(&self) -> bool {
        self.synced() >= self.written() && locked(&self.turn).last_started.elapsed() >= SECOND
    }

    pub(in crate::persistent) fn sync_all(&self) -> Result<()> {
        self.sync_to(self.written())
    }

    /// Returns once the log is on disk up to `ticket`.
    pub(in crate::persistent) fn sync_to(&self, ticket: Ticket) -> Result<()> {
        if self.synced() >= ticket {
            return Ok(());
        }
        let mut turn = locked(&self.turn);
        turn.group.arrived += 1;
        while self.synced() < ticket {
            let wait = turn.group.wait();
            if !turn.is_taken && wait.is_none() {
                break;
            }
            turn.waiting += 1;
            turn = match wait {
                Some(wait) => {
                    self.turn_over.wait_timeout(turn, wait).unwrap_or_else(PoisonError::into_inner).0
                }
                None => self.turn_over.wait(turn).unwrap_or_else(PoisonError::into_inner),
            };
            turn.waiting -= 1;
        }
        if self.synced() >= ticket {
            return Ok(());
        }
        if turn.has_failed {
            return self.check();
        }
        turn.is_taken = true;
        turn.last_started = Instant::now();
        let released = turn.group.leave();
        let file = Arc::clone(&turn.file);
        drop(turn);

        let covered = self.written();
        let outcome = file
            .sync()
            .map_err(|error| io::Error::new(error.kind(), format!("syncing the log: {error}")))
            // A file with no name syncs as well as any.
            .and_then(|()| match file.len_in_place() {
                Ok(None) => Err(io::Error::other(GONE)),
                _ => Ok(()),
            })
            .map_err(|error| self.fail(error));
        let mut turn = locked(&self.turn);
        turn.is_taken = false;
        turn.has_failed = outcome.is_err();
        if outcome.is_ok() {
            self.synced.fetch_max(covered.0, Ordering::Release);
        }
        let start = turn.last_started;
        turn.group.expect_back(released, start);
        let has_company = turn.waiting > 0;
        drop(turn);
        if has_company {
            self.turn_over.notify_all();
        }
        outcome
    }
}
