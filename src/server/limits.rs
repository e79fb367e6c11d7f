//! Fitting a server to what the system allows.

use std::net::TcpListener;
use std::time::{Duration, Instant};

use crate::allocator::release_free_memory;

/// What a save or a rewrite needs, with the listener, the lock, `MIGRATE` and the standard streams.
#[cfg(unix)]
const RESERVED_FILES: u64 = 32;

/// How many of the `wanted` clients leave enough file descriptors to save with. It raises the
/// process's limit if that is too low.
#[cfg(unix)]
pub(super) fn room_for_clients(wanted: usize) -> usize {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

    let needed = (wanted as u64).saturating_add(RESERVED_FILES);
    let limit = getrlimit(Resource::Nofile);
    if limit.current.is_some_and(|current| current < needed) {
        let current = Some(limit.maximum.map_or(needed, |maximum| maximum.min(needed)));
        setrlimit(Resource::Nofile, Rlimit { current, ..limit }).ok();
    }
    let allowed = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    allowed.min(needed).saturating_sub(RESERVED_FILES).max(1).min(wanted as u64) as usize
}

#[cfg(not(unix))]
pub(super) fn room_for_clients(wanted: usize) -> usize {
    wanted
}

/// With the standard library's 128, a burst of connections waits whole seconds to be tried again.
pub(super) fn lengthen_backlog(listener: &TcpListener) {
    #[cfg(unix)]
    rustix::net::listen(listener, 4096).ok();
    #[cfg(not(unix))]
    let _ = listener;
}

/// Gives freed memory back to the system after the store has changed, in about a hundredth of the time.
pub(super) struct MemoryTrimmer {
    /// A count of all that can free memory, as it was at the last trim.
    activity: u64,
    next: Instant,
}

impl MemoryTrimmer {
    pub(super) fn new() -> Self {
        Self { activity: 0, next: Instant::now() }
    }

    pub(super) fn tick(&mut self, activity: impl FnOnce() -> u64) {
        let started = Instant::now();
        if started < self.next {
            return;
        }
        let activity = activity();
        if std::mem::replace(&mut self.activity, activity) != activity {
            release_free_memory();
        }
        self.next =
            Instant::now() + (100 * started.elapsed()).clamp(Duration::from_secs(1), Duration::from_secs(10));
    }
}
