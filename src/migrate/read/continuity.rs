//! Making sure that a live source still has the data that it had.
//!
//! A scan finds what is there. If the server has meanwhile come back empty, or a replica that was
//! behind has taken over, that is less than the user asked for, and nothing in the scan shows it.

use std::thread;
use std::time::{Duration, Instant};

use crate::migrate::checkpoint::SourceMark;
use crate::migrate::net::{Layout, Remote, Shard};
use crate::migrate::{Error, ErrorKind};

pub(super) fn unstable(remote: &Remote, node: usize, cause: &str) -> Error {
    Error::new(ErrorKind::Unstable, format!("{}: {cause}", remote.router.topology.address(node)))
}

/// Fails on a replica that is cut off from its primary, and stays so for `patience`. Returns whether
/// it had to wait for one.
pub(in crate::migrate) fn refuse_stale_replicas(
    remote: &mut Remote,
    layout: &Layout,
    patience: Duration,
) -> Result<bool, Error> {
    let started = Instant::now();
    let mut has_waited = false;
    for shard in &layout.shards {
        let mut is_stale = shard.status.is_stale_replica();
        while is_stale {
            if started.elapsed() >= patience {
                let cause = "the source is a replica whose link to its primary is down, so it may lack any keys; \
                             wait until it is in step, or read the primary, or promote it";
                return Err(unstable(remote, shard.node, cause));
            }
            thread::sleep(Duration::from_millis(50));
            has_waited = true;
            is_stale = remote.status(shard.node)?.is_stale_replica();
        }
    }
    Ok(has_waited)
}

/// Fails unless the data of each shard `before` is still there `after`. Returns whether any is now
/// with another process. `has_reconnected` matters for servers that hide their run ID.
pub(super) fn check(
    remote: &Remote,
    before: &Layout,
    after: &Layout,
    has_reconnected: bool,
) -> Result<bool, Error> {
    let mut is_replaced = false;
    for earlier in &before.shards {
        let Some(later) = after.successor_of(earlier) else { continue };
        let fail = |cause: &str| Err(unstable(remote, later.node, &format!("keys may be missing: {cause}")));
        let has_fewer = earlier.keys().zip(later.keys()).is_none_or(|(had, has)| has < had);
        let is_known = earlier.status.run_id().is_some();
        if earlier.holder() == later.holder() && (is_known || !has_reconnected) {
            if has_fewer && mark_of(remote, earlier).is_overwritten_in(later) {
                return fail("the source took a copy of another server while it was read");
            }
            match (earlier.status.wipes(), later.status.wipes()) {
                (Some(then), Some(now)) if now.swaps > then.swaps => {
                    return fail("the source's databases were swapped while it was read");
                }
                (Some(then), Some(now)) if now.flushes > then.flushes && has_fewer => {
                    return fail("the source was flushed while it was read");
                }
                // Where no commands are counted, a flush shows only in what is left.
                (None, _) | (_, None) if later.keys() == Some(0) && has_fewer => {
                    return fail("the source was emptied while it was read");
                }
                _ => continue,
            }
        }
        // Its slots have moved to a node that was there all along, and their keys with them.
        if is_known && before.shards.iter().any(|other| other.holder() == later.holder()) {
            continue;
        }
        is_replaced |= is_known;
        match mark_of(remote, earlier).is_reached_by(later) {
            Some(true) => {}
            Some(false) => {
                return fail("the source has failed over or restarted, and lacks writes that it had");
            }
            None if has_fewer => {
                let [had, has] = [earlier, later].map(|shard| count(shard.keys()));
                let event = if is_known { "has restarted or failed over" } else { "may have restarted" };
                return fail(&format!("the source {event}, and has {has} keys where it had {had}"));
            }
            // As many keys may yet be older ones.
            None if earlier.status.has_unsaved_writes() => {
                return fail("the source has restarted or failed over, and had writes that it had not saved");
            }
            None => {}
        }
    }
    Ok(is_replaced)
}

/// Fails if a whole scan of a shard that nobody wrote to listed fewer names than it has keys.
pub(super) fn check_listing(
    remote: &Remote,
    earlier: &Shard,
    later: &Shard,
    listed: u64,
) -> Result<(), Error> {
    let Some(sizes) = later.sizes.as_ref().filter(|_| later.sizes == earlier.sizes) else { return Ok(()) };
    let is_quiet =
        later.status.write_mark().is_some() && later.status.write_mark() == earlier.status.write_mark();
    // `SCAN` passes over expired keys, which a replica keeps until its primary removes them.
    let permanent = later.status.permanent_keys(|db| sizes.contains_key(&db));
    let lists_nothing = listed == 0 && later.keys() > Some(0) && later.status.write_mark().is_none();
    if is_quiet && listed < permanent || lists_nothing && !later.status.is_replica() {
        let cause = format!("keys are missing: SCAN listed {listed} of the source's {}", count(later.keys()));
        return Err(unstable(remote, later.node, &cause));
    }
    Ok(())
}

pub(super) fn count(keys: Option<u64>) -> String {
    keys.map_or_else(|| "an unknown number of".to_owned(), |keys| keys.to_string())
}

pub(super) fn mark_of(remote: &Remote, shard: &Shard) -> SourceMark {
    SourceMark {
        process: shard
            .status
            .run_id()
            .map_or_else(|| remote.router.topology.address(shard.node), str::to_owned),
        history: shard.status.history().map(str::to_owned),
        offset: shard.status.offset(),
        keys: shard.keys(),
        flushes: shard.status.wipes().map(|wipes| wipes.flushes),
        swaps: shard.status.wipes().map(|wipes| wipes.swaps),
    }
}

impl SourceMark {
    /// Whether `shard` has every write that the marked one had, if their histories tell.
    pub(super) fn is_reached_by(&self, shard: &Shard) -> Option<bool> {
        let reached = shard.status.offset_in(self.history.as_ref()?).filter(|_| self.offset > 0)?;
        Some(reached >= self.offset)
    }

    /// Whether the marked process, now `shard`, may have dropped its keys for those of a primary.
    pub(super) fn is_overwritten_in(&self, shard: &Shard) -> bool {
        let status = &shard.status;
        // A primary also starts a new history, out of no other, when it gets its first replica.
        (status.is_replica() || status.has_earlier_history())
            && self.history.as_ref().is_some_and(|history| status.offset_in(history).is_none())
    }
}

/// How a source stands to the one that an earlier run read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kinship {
    /// It is the same process, or a replica that has taken over with all of its writes.
    Same,
    /// It has restarted, or is another server. Nothing tells the two apart.
    Unknown,
    /// As `Unknown`, and it has fewer keys.
    Smaller { had: u64, has: u64 },
    /// It is the same process, and other keys may lie before the cursor now.
    Refilled,
    /// It is the same process, and has lost keys by this event.
    Wiped(&'static str),
}

pub(super) fn kinship(remote: &Remote, layout: &Layout, marks: &[SourceMark]) -> Kinship {
    let is_continued = |mark: &SourceMark| {
        let continues = |shard: &Shard| {
            mark.is_reached_by(shard) == Some(true) || mark_of(remote, shard).process == mark.process
        };
        layout.shards.iter().any(continues)
    };
    let is_same = !marks.is_empty() && marks.iter().all(is_continued);
    let had = marks.iter().filter_map(|mark| mark.keys).fold(0, u64::saturating_add);
    let has_fewer = layout.keys().is_none_or(|has| has < had);
    let mut is_refilled = false;
    for shard in &layout.shards {
        let now = mark_of(remote, shard);
        let Some(then) = marks.iter().find(|mark| mark.process == now.process) else { continue };
        let event = if then.swaps.is_some_and(|swaps| now.swaps > Some(swaps)) {
            return Kinship::Wiped("has swapped databases");
        } else if then.is_overwritten_in(shard) {
            "has taken a copy of another server, and has fewer keys"
        } else if then.flushes.is_some() && (then.flushes, then.swaps) != (now.flushes, now.swaps) {
            "has been flushed or had its statistics reset, and has fewer keys"
        } else {
            continue;
        };
        if has_fewer {
            return Kinship::Wiped(event);
        }
        is_refilled = true;
    }
    match layout.keys() {
        // A server that hides its run ID is known by address alone, which a restart keeps.
        Some(has) if has < had && (!is_same || remote.is_secretive()) => Kinship::Smaller { had, has },
        _ if is_same && is_refilled => Kinship::Refilled,
        _ if is_same => Kinship::Same,
        _ => Kinship::Unknown,
    }
}
