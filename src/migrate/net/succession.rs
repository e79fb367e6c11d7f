//! Finding the server that stands behind a lone one: its primary, or a replica that may take over.

use std::thread;
use std::time::{Duration, Instant};

use super::router::Standbys;
use super::{Remote, Status};
use crate::migrate::{Error, ErrorKind};

/// How long a server that has stepped down may take to have its successor step up.
const HANDOVER: Duration = Duration::from_secs(5);

/// Ends a chain of replicas that leads in a circle.
const LONGEST_CHAIN: usize = 16;

/// What is known of a source once it has caught up with the servers above it that could be asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::migrate) enum Standing {
    /// It has all that the primary had, or is no lone replica.
    InStep,
    /// The primary could not be asked, and the highest replica that could says that its link is up.
    Unknown,
    /// The primary could not be asked, and that replica says that its link is down.
    CutOff,
}

impl Standing {
    /// Why the source may lack writes, if it may.
    pub fn doubt(self) -> Option<&'static str> {
        (self != Self::InStep).then_some(
            "the source is a replica whose primary could not be asked, so it may lack the last writes",
        )
    }
}

impl Remote {
    /// Remembers the replicas of a lone server that says `status`, in case it dies.
    pub fn note_standbys(&mut self, status: &Status) {
        let addresses = status.replicas().map(|replica| replica.address).collect();
        let history = status.history().map(str::to_owned);
        self.router.standbys = history.map(|history| Standbys { history, addresses });
    }

    /// If the source is a lone replica, waits until it has all that the primary at the top of its chain has now.
    pub fn await_own_primary(&mut self) -> Result<Standing, Error> {
        if self.is_cluster() {
            return Ok(Standing::InStep);
        }
        let mut status = self.status(0)?;
        let mut goal = status.clone();
        let mut is_cut_off = false;
        for _ in 0..LONGEST_CHAIN {
            is_cut_off |= goal.is_stale_replica();
            let Some(primary) = self.status_of_primary(&goal) else { break };
            goal = primary;
        }
        let started = Instant::now();
        while goal.history().is_some_and(|history| status.offset_in(history) < Some(goal.offset())) {
            if started.elapsed() > self.router.timeout() {
                let cause = if is_cut_off { ": a link between them is down" } else { "" };
                let message = format!(
                    "{}: the source is a replica, and does not catch up with its primary{cause}",
                    self.router.topology.address(0)
                );
                return Err(Error::new(ErrorKind::Unstable, message));
            }
            thread::sleep(Duration::from_millis(5));
            status = self.status(0)?;
        }
        Ok(match (goal.is_replica(), goal.is_stale_replica()) {
            (false, _) => Standing::InStep,
            (true, false) => Standing::Unknown,
            (true, true) => Standing::CutOff,
        })
    }

    /// What the primary of a replica that says `status` says, if it can be asked.
    fn status_of_primary(&mut self, status: &Status) -> Option<Status> {
        let primary = self.router.status_at(&status.primary().filter(|_| status.is_replica())?)?;
        // The address is the replica's name for it, and from here may lead to another server.
        let is_related = status.history().is_some_and(|history| primary.offset_in(history).is_some());
        (primary.history().is_some() && (is_related || status.is_stale_replica())).then_some(primary)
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
