//! Watching a followed source for the events that no feed reports.

use std::collections::BTreeSet;
use std::time::Instant;

use super::Scanner;
use super::continuity;
use super::survival::{Interval, Survivor};
use crate::migrate::job::Job;
use crate::migrate::net::Status;
use crate::migrate::{Error, Remedy};

/// The keys that may have changed unreported.
#[derive(Debug, Default)]
pub(in crate::migrate) struct Doubt {
    pub is_total: bool,
    pub slots: BTreeSet<u16>,
    /// Databases that had no keys before.
    pub databases: BTreeSet<u32>,
}

impl Doubt {
    pub fn total() -> Self {
        Self { is_total: true, ..Self::default() }
    }

    pub fn is_empty(&self) -> bool {
        !self.is_total && self.slots.is_empty() && self.databases.is_empty()
    }

    pub fn add(&mut self, other: Self) {
        self.is_total |= other.is_total;
        self.slots.extend(other.slots);
        self.databases.extend(other.databases);
    }
}

impl Scanner {
    /// Reads the layout anew. The last reading is `since` old.
    ///
    /// A `thorough` look also waits for a replica to catch up, and does not trust `INFO` for the databases.
    pub fn look_again(&mut self, job: &Job<'_>, since: Instant, thorough: bool) -> Result<Doubt, Error> {
        if thorough && let Some(problem) = self.remote.await_own_primary()?.doubt() {
            if !job.options.allow_loss {
                return Err(continuity::unstable(&self.remote, 0, problem).suggest(Remedy::AllowLoss));
            }
            self.note(problem);
        }
        let after = self.read_layout(job)?;
        let has_reconnected = self.remote.router.links_lost() != self.links_lost;
        self.links_lost = self.remote.router.links_lost();
        let mut doubt = Doubt::default();
        let mut events = Vec::new();
        let marks = self.shard_marks();
        let interval = Interval::Watched { length: since.elapsed(), has_reconnected };
        for (earlier, mark) in self.layout.shards.iter().zip(&marks) {
            events.extend(match self.survivor(job, (mark, &marks), &after, interval)? {
                Survivor::Same(later) => unreported_command(&earlier.status, &later.status),
                Survivor::Another => Some("failed over or restarted"),
                Survivor::Merged => None,
            });
        }
        for event in events {
            self.note(format!("the source {event}, so all keys were compared"));
            doubt.is_total = true;
        }
        if !self.layout.is_same_as(&after) {
            doubt.slots = self.layout.unsettled_until(&after);
            // Slots have moved away and back.
            doubt.is_total |= doubt.slots.is_empty();
        }
        self.layout = after;
        self.watch_relatives(job, thorough)?;
        doubt.databases = self.find_new_databases(job, thorough)?;
        Ok(doubt)
    }

    fn find_new_databases(&mut self, job: &Job<'_>, thorough: bool) -> Result<BTreeSet<u32>, Error> {
        let wanted = &job.filter.databases;
        let listed = self.layout.shards.iter().flat_map(|shard| shard.status.keyspace());
        let mut found: BTreeSet<_> =
            listed.filter(|counts| counts.keys > 0).map(|counts| counts.db).collect();
        if thorough || self.remote.is_secretive() {
            match self.remote.databases(wanted) {
                Err(error) if error.is_node_gone() => {}
                probed => found.extend(probed?),
            }
        }
        found.retain(|db| (wanted.is_empty() || wanted.contains(db)) && !self.databases.contains(db));
        self.databases.extend(&found);
        self.databases.sort_unstable();
        Ok(found)
    }

    /// Whether a connection has been lost since the last look, so that another process may be answering.
    pub fn may_have_been_replaced(&self) -> bool {
        self.remote.router.links_lost() != self.links_lost
    }
}

/// What one process has run between two looks that may have changed any key.
fn unreported_command(earlier: &Status, later: &Status) -> Option<&'static str> {
    if later.was_reset_since(earlier) {
        return Some("had its statistics reset");
    }
    let (then, now) = earlier.wipes().zip(later.wipes())?;
    if now.swaps != then.swaps {
        Some("swapped databases")
    } else {
        (now.flushes != then.flushes).then_some("was flushed")
    }
}
