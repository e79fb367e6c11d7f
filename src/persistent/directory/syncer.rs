//! Syncing the log for many writers at once.
//!
//! A writer appends under the store's lock and waits here without it. One of those who wait syncs
//! for all, and whoever comes meanwhile shares the next sync. Left at that, busy writers would fall
//! into two groups that take turns, so the next sync waits a moment for those that the last one released.
//!
//! Waking a thread costs more than its commit does. So a writer sleeps until the very sync that covers
//! it is over, and only one of a group sets a timer.

use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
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
    /// For those who wait for a sync with an even number, and with an odd one.
    sync_over: [Condvar; 2],
    /// Why the log takes no more writes.
    failure: OnceLock<String>,
    options: PersistentOptions,
}

struct Turn {
    file: Arc<dyn GrowingFile>,
    path: PathBuf,
    /// The number of the last sync that has begun.
    number: usize,
    /// How far that goes, until it is over.
    running: Option<Ticket>,
    /// How many writers it is for.
    covered_writers: usize,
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
    /// Whether one of them will wake when the wait is over.
    has_timer: bool,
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
        self.has_timer = false;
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
                number: 0,
                running: None,
                covered_writers: 0,
                has_failed: false,
                last_started: Instant::now(),
                group: Group::default(),
            }),
            sync_over: Default::default(),
            failure: OnceLock::new(),
            options: options.clone(),
        }
    }

    #[inline]
    pub(in crate::persistent) fn written(&self) -> Ticket {
        Ticket(self.written.load(Ordering::Acquire))
    }

    #[inline]
    pub(in crate::persistent) fn synced(&self) -> Ticket {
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
        let is_covered = turn.running.is_some_and(|covered| covered >= ticket);
        let number = turn.number.wrapping_add(usize::from(!is_covered));
        if is_covered {
            turn.covered_writers += 1;
        } else if self.synced() < ticket {
            turn.group.arrived += 1;
        }
        let sync_over = &self.sync_over[number % 2];
        while self.synced() < ticket {
            if turn.has_failed {
                return self.check();
            }
            turn = match (turn.running, turn.group.wait()) {
                (None, None) => return self.lead(turn),
                (None, Some(wait)) if !turn.group.has_timer => {
                    turn.group.has_timer = true;
                    let (mut turn, _) =
                        sync_over.wait_timeout(turn, wait).unwrap_or_else(PoisonError::into_inner);
                    turn.group.has_timer = false;
                    turn
                }
                _ => sync_over.wait(turn).unwrap_or_else(PoisonError::into_inner),
            };
        }
        Ok(())
    }

    /// Syncs all that has been written, for the group that has gathered.
    fn lead(&self, mut turn: MutexGuard<'_, Turn>) -> Result<()> {
        let covered = self.written();
        let number = turn.number.wrapping_add(1);
        turn.number = number;
        turn.running = Some(covered);
        turn.covered_writers = turn.group.leave();
        turn.last_started = Instant::now();
        let file = Arc::clone(&turn.file);
        drop(turn);

        let outcome = file
            .sync()
            .map_err(|error| io::Error::new(error.kind(), format!("syncing the log: {error}")))
            // A file with no name syncs as well as any.
            .and_then(|()| if file.is_removed() { Err(io::Error::other(GONE)) } else { Ok(()) })
            .map_err(|error| self.fail(error));
        let mut turn = locked(&self.turn);
        turn.running = None;
        turn.has_failed = outcome.is_err();
        if outcome.is_ok() {
            self.synced.fetch_max(covered.0, Ordering::Release);
        }
        let start = turn.last_started;
        let released = turn.covered_writers;
        turn.group.expect_back(released, start);
        let has_next_group = turn.group.arrived > 0;
        drop(turn);

        let next_group = &self.sync_over[(number % 2) ^ 1];
        if outcome.is_err() {
            next_group.notify_all();
        } else if has_next_group {
            // That one starts their sync, or sets their timer.
            next_group.notify_one();
        }
        if released > 1 {
            self.sync_over[number % 2].notify_all();
        }
        outcome
    }
}
