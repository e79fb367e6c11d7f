//! Watching a followed source for the events that no feed reports.
//!
//! A flush or a failover is followed. A source that comes back without its data is not, since the
//! destination may by then have the only copy.

use std::collections::BTreeSet;
use std::time::Instant;

use super::Scanner;
use super::continuity::{self, mark_of};
use crate::migrate::checkpoint::{Checkpoint, SourceMark};
use crate::migrate::job::Job;
use crate::migrate::net::{Layout, Shard, Status};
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

/// Whether a server has lost no more keys than its writers and their deadlines could account for.
fn keeps_most(had: Option<u64>, has: Option<u64>) -> bool {
    had.zip(has).is_some_and(|(had, has)| has >= had - had / 10)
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
        for earlier in &self.layout.shards {
            events.extend(self.event_in(earlier, &after, since, has_reconnected)?);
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
        self.watch_replicas(thorough)?;
        doubt.databases = self.find_new_databases(job, thorough)?;
        Ok(doubt)
    }

    /// What has happened to a shard that may have changed any key. Fails if it has lost its data.
    fn event_in(
        &self,
        earlier: &Shard,
        after: &Layout,
        since: Instant,
        has_reconnected: bool,
    ) -> Result<Option<&'static str>, Error> {
        let Some(later) = after.successor_of(earlier) else { return Ok(None) };
        let mark = mark_of(&self.remote, earlier);
        let is_known = earlier.status.run_id().is_some();
        let is_same = earlier.status.run_id() == later.status.run_id() && (is_known || !has_reconnected);
        if is_same && !mark.is_overwritten_in(later) {
            return Ok(unreported_command(&earlier.status, &later.status));
        }
        if mark.is_reached_by(later) == Some(true) {
            return Ok(Some("failed over or restarted"));
        }
        let uptime = later.status.number("uptime_in_seconds");
        let has_restarted =
            !is_same && later.node == earlier.node && uptime <= Some(since.elapsed().as_secs() + 1);
        // Another node may have been given its slots, and their keys with them.
        let is_merged = !is_same && is_known && self.layout.has_holder_of(later);
        let (had, has) =
            if is_merged { (self.layout.keys(), after.keys()) } else { (earlier.keys(), later.keys()) };
        let cause = if !keeps_most(had, has) {
            let [had, has] = [had, has].map(continuity::count);
            format!("the source has restarted or been replaced, and has {has} keys where it had {had}")
        } else if has_restarted && is_known && earlier.status.has_unsaved_writes() {
            "the source has restarted, and had writes that it may not have saved".to_owned()
        } else {
            return Ok((!is_merged).then_some("failed over or restarted, perhaps without its last writes"));
        };
        let cause =
            format!("{cause}; following it could undo newer data, so the destination was left as it is");
        Err(continuity::unstable(&self.remote, later.node, &cause))
    }

    /// Fails if a replica that a lone source has lost has become a primary and taken writes. Sentinel
    /// demotes the old primary only some time after the clients have left it.
    fn watch_replicas(&mut self, thorough: bool) -> Result<(), Error> {
        let (false, [Shard { status, .. }]) = (self.remote.is_cluster(), &self.layout.shards[..]) else {
            return Ok(());
        };
        let Some(history) = status.history() else { return Ok(()) };
        let present: Vec<_> = status.replicas().map(|replica| replica.address).collect();
        let mut lost = std::mem::take(&mut self.replicas);
        lost.retain(|(address, had)| had == history && !present.contains(address));
        for (address, _) in lost.extract_if(.., |_| thorough) {
            let has_moved_on = |other: Status| {
                other.was_promoted_from(history) && other.offset_in(history) < Some(other.offset())
            };
            if self.remote.router.status_at(&address).is_some_and(has_moved_on) {
                let problem = format!(
                    "its replica {address} has been promoted and may have writes that the destination lacks; \
                     run again with whichever is the primary as the source"
                );
                return Err(continuity::unstable(&self.remote, 0, &problem));
            }
        }
        self.replicas = lost;
        self.replicas.extend(present.into_iter().map(|address| (address, history.to_owned())));
        Ok(())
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

    /// Fails unless this is the source that the checkpoint's run followed, with its data.
    pub fn check_same_source(&self, checkpoint: &Checkpoint, has_same_name: bool) -> Result<(), Error> {
        let marks = &checkpoint.state.source_marks;
        let is_same = |mark: &SourceMark| {
            let is_it = |shard: &Shard| {
                shard.status.run_id() == Some(&mark.process) && !mark.is_overwritten_in(shard)
            };
            self.layout.shards.iter().any(is_it)
        };
        if marks.iter().all(is_same) {
            return Ok(());
        }
        let is_related = |mark: &SourceMark| {
            is_same(mark) || self.layout.shards.iter().any(|shard| mark.is_reached_by(shard).is_some())
        };
        let had = marks.iter().filter_map(|mark| mark.keys).fold(0, u64::saturating_add);
        let problem = if !has_same_name && !marks.iter().any(is_related) {
            "this checkpoint was written for another source".to_owned()
        } else if !keeps_most(Some(had), self.layout.keys()) {
            let has = continuity::count(self.layout.keys());
            format!("the source has restarted or been replaced, and has {has} keys where it had {had}")
        } else {
            return Ok(());
        };
        Err(checkpoint.refusal(&format!("{problem}; remove the checkpoint to copy what it has now")))
    }

    /// Whether a connection has been lost since the last look, so that another process may be answering.
    pub fn may_have_been_replaced(&self) -> bool {
        self.remote.router.links_lost() != self.links_lost
    }
}

/// What one process has run between two looks that may have changed any key.
fn unreported_command(earlier: &Status, later: &Status) -> Option<&'static str> {
    let commands = |status: &Status| status.number("total_commands_processed");
    if commands(later) < commands(earlier) {
        return Some("had its statistics reset");
    }
    let (then, now) = earlier.wipes().zip(later.wipes())?;
    if now.swaps != then.swaps {
        Some("swapped databases")
    } else {
        (now.flushes != then.flushes).then_some("was flushed")
    }
}
