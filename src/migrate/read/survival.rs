//! Telling whether a followed source still has its data, since the last look or since an earlier run.
//!
//! A flush or a failover is followed. A source that has lost keys against its will is not, since the
//! destination may by then have the only copy.

use std::time::Duration;

use super::Scanner;
use super::continuity::{self, mark_of};
use crate::migrate::address::Address;
use crate::migrate::checkpoint::{Checkpoint, Followed, Relative, ShardMark};
use crate::migrate::job::Job;
use crate::migrate::net::{Layout, Shard, Status};
use crate::migrate::{Error, ErrorKind, Remedy};

/// What is to be said of an earlier run's keys when its checkpoint is refused.
pub(in crate::migrate) const WITHOUT_CHECKPOINT: &str =
    "without the checkpoint, the keys that it wrote count as another client's, and none of them is removed";

/// Who has a shard's data now.
pub(super) enum Survivor<'l> {
    Same(&'l Shard),
    /// Another process, which may lack the last writes.
    Another,
    /// A node that was there before, and has been given its slots.
    Merged,
}

/// What has gone on between a mark and now.
#[derive(Clone, Copy)]
pub(super) enum Interval {
    Watched { length: Duration, has_reconnected: bool },
    BetweenRuns,
}

/// Whether a server has lost no more keys than its writers and their deadlines could account for.
fn keeps_most(had: Option<u64>, has: Option<u64>) -> bool {
    had.zip(has).is_some_and(|(had, has)| has >= had - had / 10)
}

impl Scanner {
    /// How each shard stood at the last look.
    pub fn shard_marks(&self) -> Vec<ShardMark> {
        let of = |shard: &Shard| ShardMark {
            source: mark_of(&self.remote, shard),
            address: shard.address.clone(),
            slot: shard.first_slot(),
            has_log: shard.status.get("aof_enabled") == Some("1"),
            evictions: shard.status.evictions(),
        };
        self.layout.shards.iter().map(of).collect()
    }

    /// Finds the data of the shard that was marked `then`, among `all`, in the layout `now`.
    pub(super) fn survivor<'l>(
        &self,
        job: &Job<'_>,
        (then, all): (&ShardMark, &[ShardMark]),
        now: &'l Layout,
        interval: Interval,
    ) -> Result<Survivor<'l>, Error> {
        let is_process =
            |mark: &ShardMark, shard: &Shard| shard.status.run_id() == Some(&mark.source.process);
        let same = now.shards.iter().find(|shard| is_process(then, shard));
        let Some(shard) = same.or_else(|| now.shard_with(then.slot?)) else { return Ok(Survivor::Merged) };
        let address = &shard.address;
        let setback = |kind, cause: String| {
            let effect =
                "following it could remove the only copy of some data, so the destination was left as it is";
            Error::new(kind, format!("{address}: {cause}; {effect}"))
        };
        // Where a run ID is hidden, only a connection that has lasted shows the same process.
        let is_hidden = then.source.process == then.address || shard.status.run_id().is_none();
        let has_lasted = matches!(interval, Interval::Watched { has_reconnected: false, .. });
        let is_same = same.is_some() || is_hidden && has_lasted && *address == then.address;
        let had = then.source.keys;
        if is_same && !then.source.is_overwritten_in(shard) {
            let evicted = shard
                .status
                .evictions()
                .zip(then.evictions)
                .map_or(0, |(now, then)| now.saturating_sub(then));
            let is_drained = Some(evicted) > had.map(|had| had / 10) && !keeps_most(had, shard.keys());
            if is_drained && evicted > 0 && !job.options.allow_source_eviction {
                let cause = format!("the source has evicted {evicted} keys at once");
                return Err(setback(ErrorKind::Eviction, cause).suggest(Remedy::AllowSourceEviction));
            }
            return Ok(Survivor::Same(shard));
        }
        if then.source.is_reached_by(shard) == Some(true) {
            return Ok(Survivor::Another);
        }
        let is_merged = !is_same && all.iter().any(|other| is_process(other, shard));
        let (had, has) = if is_merged {
            (all.iter().try_fold(0u64, |sum, mark| Some(sum.saturating_add(mark.source.keys?))), now.keys())
        } else {
            (had, shard.keys())
        };
        if !keeps_most(had, has) {
            let [had, has] = [had, has].map(continuity::count);
            let cause =
                format!("the source has restarted or been replaced, and has {has} keys where it had {had}");
            return Err(setback(ErrorKind::Unstable, cause));
        }
        // Behind one address, an older process is a replica that has taken over.
        let is_young = match interval {
            Interval::Watched { length, .. } => {
                shard.status.number("uptime_in_seconds") <= Some(length.as_secs() + 1)
            }
            Interval::BetweenRuns => true,
        };
        let has_restarted = !is_same && !is_hidden && *address == then.address && is_young;
        // The leave that a run began with was given before anyone knew of this.
        let is_allowed = job.options.allow_loss && matches!(interval, Interval::BetweenRuns);
        if has_restarted && !then.has_log && !is_allowed {
            let cause = "the source has restarted without an append-only file, and may lack its last writes";
            return Err(setback(ErrorKind::Unstable, cause.to_owned()).suggest(Remedy::AllowLoss));
        }
        Ok(if is_merged { Survivor::Merged } else { Survivor::Another })
    }

    /// Fails unless this is the source that the checkpoint's run followed, with its data.
    pub fn take_up_followed(
        &mut self,
        job: &Job<'_>,
        checkpoint: &Checkpoint,
        earlier: &Followed,
    ) -> Result<(), Error> {
        let is_related = |ShardMark { source: mark, .. }: &ShardMark| {
            self.layout.shards.iter().any(|Shard { status, .. }| {
                status.run_id() == Some(&mark.process)
                    || mark.history.as_ref().is_some_and(|history| status.offset_in(history).is_some())
            })
        };
        if earlier.source != self.remote.name() && !earlier.shards.iter().any(is_related) {
            let problem = format!("this checkpoint was written for another source; {WITHOUT_CHECKPOINT}");
            return Err(checkpoint.refusal(&problem));
        }
        for then in &earlier.shards {
            if let Survivor::Another =
                self.survivor(job, (then, &earlier.shards), &self.layout, Interval::BetweenRuns)?
            {
                self.note("the source has restarted or failed over since the last run, perhaps without its last writes");
            }
        }
        self.relatives.clone_from(&earlier.relatives);
        Ok(())
    }

    /// Keeps track of a lone source's replicas and primary. A `thorough` look fails if one that it has
    /// lost takes writes of its own, as when Sentinel has moved the clients and not yet demoted it.
    pub(super) fn watch_relatives(&mut self, job: &Job<'_>, thorough: bool) -> Result<(), Error> {
        let (false, [Shard { status, .. }]) = (self.remote.is_cluster(), &self.layout.shards[..]) else {
            return Ok(());
        };
        let status = status.clone();
        let Some(history) = status.history() else { return Ok(()) };
        let addresses = status.replicas().map(|replica| replica.address).chain(status.primary());
        let relative = |address| match address {
            Address::Tcp { host, port } => Some(Relative { host, port, history: history.to_owned() }),
            Address::Unix(_) => None,
        };
        let present: Vec<_> = addresses.filter_map(relative).collect();
        let mut lost = self.relatives.clone();
        lost.retain(|known| {
            status.offset_in(&known.history).is_some()
                && !present.iter().any(|other| (&other.host, other.port) == (&known.host, known.port))
        });
        for Relative { host, port, history } in lost.extract_if(.., |_| thorough) {
            let address = Address::Tcp { host, port };
            if self
                .remote
                .router
                .status_at(&address)
                .is_some_and(|other| has_parted(&status, &other, &history))
            {
                let problem = format!(
                    "it has parted from {address}, which is a primary and may have writes that the destination \
                     lacks; run again with whichever is the right one as the source"
                );
                if !job.options.allow_loss {
                    return Err(continuity::unstable(&self.remote, 0, &problem).suggest(Remedy::AllowLoss));
                }
                self.note(problem);
            }
        }
        self.relatives = lost;
        self.relatives.extend(present);
        Ok(())
    }
}

/// Whether `other` shared `history` with the source, and has gone on from there without it.
fn has_parted(source: &Status, other: &Status, history: &str) -> bool {
    let Some((ours, theirs)) = source.offset_in(history).zip(other.offset_in(history)) else { return false };
    !other.is_replica() && source.history() != other.history() && other.offset() > ours.min(theirs)
}
