//! A store's time, which stands still for the length of an operation.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use crate::time::{Clock, Timestamp};

/// The clock that the databases of one store share.
#[derive(Debug)]
pub(super) struct StoreClock {
    source: Arc<dyn Clock>,
    /// [`Self::RUNNING`], [`Self::UNREAD`], or the time at which it is held.
    held: AtomicI64,
    /// Off while a log is replayed. What had expired when it was written, the log itself removes.
    expires: bool,
}

impl StoreClock {
    const RUNNING: i64 = i64::MIN;
    /// Held, at whatever time it is first asked. Most operations never ask.
    const UNREAD: i64 = i64::MIN + 1;

    pub(super) fn new(source: Arc<dyn Clock>) -> Arc<Self> {
        Arc::new(Self { source, held: AtomicI64::new(Self::RUNNING), expires: true })
    }

    /// The same clock, by which nothing expires or everything does as usual.
    pub(super) fn expiring(&self, expires: bool) -> Arc<Self> {
        Arc::new(Self { source: Arc::clone(&self.source), held: AtomicI64::new(Self::RUNNING), expires })
    }

    /// The same clock for another store, running even if this one is held.
    pub(super) fn fork(&self) -> Arc<Self> {
        self.expiring(self.expires)
    }

    #[inline]
    pub(super) fn expiry_time(&self) -> Timestamp {
        if self.expires { self.now() } else { Timestamp::from_millis(i64::MIN) }
    }

    #[inline]
    pub(super) fn now(&self) -> Timestamp {
        match self.held.load(Ordering::Relaxed) {
            Self::RUNNING => self.source.now(),
            Self::UNREAD => {
                let read = self.source.now().as_millis().max(Self::UNREAD + 1);
                let raced =
                    self.held.compare_exchange(Self::UNREAD, read, Ordering::Relaxed, Ordering::Relaxed);
                Timestamp::from_millis(raced.err().filter(|held| *held != Self::RUNNING).unwrap_or(read))
            }
            held => Timestamp::from_millis(held),
        }
    }
}

/// Does `work` on `owner` with its clock held. Calls may nest, and a panic lets the clock go.
#[inline]
pub(super) fn hold<O, T>(owner: &mut O, clock: fn(&O) -> &StoreClock, work: impl FnOnce(&mut O) -> T) -> T {
    struct Release<'a, O>(&'a mut O, fn(&O) -> &StoreClock);

    impl<O> Drop for Release<'_, O> {
        #[inline]
        fn drop(&mut self) {
            (self.1)(self.0).held.store(StoreClock::RUNNING, Ordering::Relaxed);
        }
    }

    let held = &clock(owner).held;
    if held.load(Ordering::Relaxed) != StoreClock::RUNNING {
        return work(owner);
    }
    held.store(StoreClock::UNREAD, Ordering::Relaxed);
    let release = Release(owner, clock);
    work(release.0)
}
