//! Learning which keys of a live source change, and how far behind the destination is.

mod backlog;
mod listeners;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

pub(super) use backlog::{Backlog, Change};
pub(super) use listeners::Listeners;

/// A destination that is no further behind than this is in step.
const IN_STEP: Duration = Duration::from_secs(1);
/// One that is further behind than this is not keeping up.
const FAR_BEHIND: Duration = Duration::from_secs(10);

/// Has a migration from one server to another go on after the copy, keeping the destination in step.
///
/// [`migrate`](super::migrate) then returns only after [`finish`](Self::finish) or an error, so keep a
/// clone for another thread. It serves one migration.
///
/// ```no_run
/// use snapdict::migrate::{Endpoint, Follow, FollowState, Options, migrate};
///
/// let source = Endpoint::parse("redis://old:6379")?;
/// let destination = Endpoint::parse("redis://new:6379")?;
/// let follow = Follow::new();
/// let options = Options::default().follow(follow.clone()).checkpoint("move.json");
/// let running = std::thread::spawn(move || migrate(&source, &destination, &options));
///
/// while follow.status().state != FollowState::InStep && !running.is_finished() {
///     std::thread::sleep(std::time::Duration::from_millis(100));
/// }
/// // Stop the writers here.
/// follow.finish();
/// let summary = running.join().expect("no panic")?;
/// # Ok::<(), snapdict::migrate::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Follow(Arc<Shared>);

#[derive(Debug, Default)]
struct Shared {
    is_finishing: AtomicBool,
    backlog: Mutex<Backlog>,
    standing: Mutex<Standing>,
}

/// What only the thread that copies can know.
#[derive(Clone, Debug, Default)]
pub(super) struct Standing {
    /// Whether every key has been compared since the last doubt arose.
    pub has_compared: bool,
    /// When both servers should next have been seen to be well. After that, they may be any way.
    pub look_due_at: Option<Instant>,
    pub keys: u64,
    pub deferred: u64,
    pub failed: u64,
    pub notices: Vec<String>,
}

/// How a followed migration stands at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FollowStatus {
    /// The verdict on the rest.
    pub state: FollowState,
    /// How many keys the destination has from this migration.
    pub keys: u64,
    /// How many keys have changed and wait to be copied.
    pub waiting: u64,
    /// How long the oldest of them has waited, or a server has been silent if that is longer.
    pub oldest: Duration,
    /// How many large keys have changed too, and are put off to spare the source. Finishing copies them.
    pub deferred: u64,
    /// How many keys could not be copied. Each is tried again when it changes, and at the finish.
    pub failed: u64,
    /// The notices so far, which the summary will have too.
    pub notices: Vec<String>,
}

/// Whether it is a good time to stop the writers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FollowState {
    /// It is going through all keys: at the start, or after an event such as a failover.
    Comparing,
    /// The destination is less than a second behind, and no key has failed.
    InStep,
    /// It is further behind, or keys have failed.
    Behind,
    /// It is over ten seconds behind.
    NotKeepingUp,
    /// It has been told to finish.
    Finishing,
}

impl Follow {
    /// One for a migration that is yet to start.
    pub fn new() -> Self {
        Self::default()
    }

    /// Says that the writers have stopped. The migration makes the destination exact and returns.
    ///
    /// If they have not, it fails with [`WritesArriving`](super::ErrorKind::WritesArriving).
    pub fn finish(&self) {
        self.0.is_finishing.store(true, Ordering::SeqCst);
    }

    /// How it stands now. This does not wait for a server.
    pub fn status(&self) -> FollowStatus {
        let (waiting, oldest, has_gap) = {
            let backlog = self.backlog();
            (backlog.len() as u64, backlog.age(Instant::now()), backlog.has_gap())
        };
        let Standing { has_compared, look_due_at, keys, deferred, failed, notices } = self.standing().clone();
        let overdue = look_due_at.filter(|_| has_compared && !self.is_finishing()).map(|due| due.elapsed());
        let oldest = oldest.max(overdue.unwrap_or_default());
        let state = if self.is_finishing() {
            FollowState::Finishing
        } else if oldest > FAR_BEHIND {
            FollowState::NotKeepingUp
        } else if !has_compared || has_gap {
            FollowState::Comparing
        } else if oldest > IN_STEP || failed > 0 {
            FollowState::Behind
        } else {
            FollowState::InStep
        };
        FollowStatus { state, keys, waiting, oldest, deferred, failed, notices }
    }

    pub(super) fn is_finishing(&self) -> bool {
        self.0.is_finishing.load(Ordering::SeqCst)
    }

    pub(super) fn backlog(&self) -> MutexGuard<'_, Backlog> {
        self.0.backlog.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn standing(&self) -> MutexGuard<'_, Standing> {
        self.0.standing.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_in_step_only_with_nothing_old_failed_or_unknown() {
        let follow = Follow::new();
        assert_eq!(follow.status().state, FollowState::Comparing);
        follow.standing().has_compared = true;
        assert_eq!(follow.status().state, FollowState::InStep);
        follow.standing().look_due_at = Some(Instant::now() - 2 * IN_STEP);
        assert_eq!(follow.status().state, FollowState::Behind);
        follow.standing().look_due_at = None;
        follow.standing().failed = 1;
        assert_eq!(follow.status().state, FollowState::Behind);
        follow.backlog().lose_track("it was flushed");
        assert_eq!(follow.status().state, FollowState::Comparing);
        follow.backlog().add(Change { db: None, name: vec![] }, Instant::now() - 2 * FAR_BEHIND);
        assert_eq!((follow.status().state, follow.status().waiting), (FollowState::NotKeepingUp, 1));
        follow.finish();
        assert_eq!(follow.status().state, FollowState::Finishing);
    }
}
