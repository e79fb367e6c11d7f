//! Syncing the log for many writers at once.
//!
//! A writer appends under the store's lock and waits here without it. One of those who wait syncs
//! for all, and whoever comes meanwhile shares the next sync. Left at that, busy writers would fall
//! into two groups that take turns, so the next sync waits a moment for those that the last one released.
//!
//! Waking a thread costs more than its commit does. So a writer sleeps until the very sync that covers
//! it is over, and only one of a group sets a timer. One that only has a reply to send need not sleep at all.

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

/// What a writer has left for the thread that syncs its commit. It must not block.
pub(in crate::persistent) type Errand = Box<dyn FnOnce() + Send>;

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
    /// Those of the writers that do not wait. The first to arrive always does.
    errands: Vec<Errand>,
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

    /// Has `errand` run once the log is on disk up to `ticket`, and never if that fails.
    ///
    /// Returns `false`, and drops it, unless another writer is sure to see to that sync and it cannot start yet.
    #[cfg(feature = "server")]
    pub(in crate::persistent) fn leave_errand(&self, ticket: Ticket, errand: Errand) -> bool {
        let mut turn = locked(&self.turn);
        if turn.has_failed || turn.group.arrived == 0 || turn.running.unwrap_or(self.synced()) >= ticket {
            return false;
        }
        turn.group.arrived += 1;
        if turn.running.is_none() && turn.group.wait().is_none() {
            turn.group.arrived -= 1;
            return false;
        }
        turn.group.errands.push(errand);
        true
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
        let errands = std::mem::take(&mut turn.group.errands);
        let file = Arc::clone(&turn.file);
        drop(turn);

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
        turn.running = None;
        turn.has_failed = outcome.is_err();
        if outcome.is_ok() {
            self.synced.fetch_max(covered.0, Ordering::Release);
        } else {
            turn.group.errands.clear();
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
        if released > 1 + errands.len() {
            self.sync_over[number % 2].notify_all();
        }
        outcome?;
        for errand in errands {
            errand();
        }
        Ok(())
    }
}

#[cfg(test)]
#[cfg(feature = "server")]
mod tests {
    use std::sync::mpsc::{Receiver, channel};

    use super::*;

    /// A file whose syncs last until they are told how to end.
    #[derive(Debug)]
    struct HeldFile(Mutex<Receiver<io::Result<()>>>);

    impl GrowingFile for HeldFile {
        fn append(&self, _: &[u8]) -> io::Result<()> {
            Ok(())
        }

        fn truncate(&self, _: u64) -> io::Result<()> {
            Ok(())
        }

        fn sync(&self) -> io::Result<()> {
            locked(&self.0).recv().unwrap()
        }

        fn write_back(&self) -> io::Result<()> {
            Ok(())
        }

        fn len_in_place(&self) -> io::Result<Option<u64>> {
            Ok(Some(0))
        }
    }

    #[test]
    fn an_errand_runs_only_after_a_good_sync_that_began_after_its_commit() {
        for good_syncs in 0..=2 {
            let (end_sync, endings) = channel();
            let file = Arc::new(HeldFile(Mutex::new(endings)));
            let syncer = &Syncer::new(file, PathBuf::new(), 0, &PersistentOptions::new());
            let wait_until = |holds: fn(&Turn) -> bool| {
                while !holds(&locked(&syncer.turn)) {
                    std::thread::yield_now();
                }
            };
            let (report, reports) = channel();
            let leave = |ticket| {
                let report = report.clone();
                syncer.leave_errand(Ticket(ticket), Box::new(move || report.send(ticket).unwrap()))
            };
            std::thread::scope(move |scope| {
                syncer.note_written(Ticket(1));
                assert!(!leave(1), "nobody would sync");
                let first = scope.spawn(|| syncer.sync_to(Ticket(1)));
                wait_until(|turn| turn.running.is_some());
                syncer.note_written(Ticket(3));
                assert!(!leave(3), "nobody would start the next sync");
                let second = scope.spawn(|| syncer.sync_to(Ticket(2)));
                wait_until(|turn| turn.group.arrived == 1);
                assert!(leave(3));

                for (number, writer) in [first, second].into_iter().enumerate() {
                    assert!(reports.try_recv().is_err());
                    let is_good = number < good_syncs;
                    end_sync.send(if is_good { Ok(()) } else { Err(io::Error::other("no disk")) }).unwrap();
                    assert_eq!(writer.join().unwrap().is_ok(), is_good);
                }
                assert_eq!(reports.try_recv().ok(), (good_syncs == 2).then_some(3));
            });
        }
    }
}
