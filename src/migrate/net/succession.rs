//! Finding the server that stands behind a lone one: its primary, or a replica that may take over.

use std::thread;
use std::time::{Duration, Instant};

use super::router::Standbys;
use super::{Remote, Status};
use crate::migrate::Error;

/// How long a server that has stepped down may take to have its successor step up.
const HANDOVER: Duration = Duration::from_secs(5);

impl Remote {
    /// Remembers the replicas of a lone server that says `status`, in case it dies.
    pub fn note_standbys(&mut self, status: &Status) {
        let addresses = status.replicas().map(|replica| replica.address).collect();
        let history = status.history().map(str::to_owned);
        self.router.standbys = history.map(|history| Standbys { history, addresses });
    }

    /// What the primary of a replica that says `status` says, if it can be reached.
    pub fn status_of_primary(&mut self, status: &Status) -> Option<Status> {
        self.router.status_at(&status.primary()?)
    }

    /// If a lone server has been demoted in favour of its own replica, turns to that and returns `true`.
    pub fn turn_to_successor(&mut self) -> Result<bool, Error> {
        let Some(Standbys { history, .. }) = self.router.standbys.clone() else { return Ok(false) };
        let started = Instant::now();
        while started.elapsed() < HANDOVER.min(self.router.timeout()) {
            let status = self.status(0)?;
            let Some(address) = status.primary().filter(|_| status.is_read_only()) else { break };
            if self.router.status_at(&address).is_some_and(|primary| primary.was_promoted_from(&history)) {
                self.router.turn_to(address);
                return Ok(true);
            }
            thread::sleep(Duration::from_millis(50));
        }
        Ok(false)
    }
}
