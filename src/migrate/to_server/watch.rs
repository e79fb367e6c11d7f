//! Making sure that the destination keeps what it has acknowledged.
//!
//! An `OK` says only that one process has the key now. That process may restart, be replaced by a
//! replica that is behind, be flushed, or evict the key to make room for the next. So we note who
//! the primaries are, look again now and then and at the end, and wait for their replicas.

use std::collections::{BTreeMap, BTreeSet};
use std::thread;
use std::time::{Duration, Instant};

use crate::migrate::net::{Remote, Status};
use crate::migrate::pace::Pace;
use crate::migrate::{Error, ErrorKind};
use crate::text::Escaped;

const LOOK_INTERVAL: Duration = Duration::from_secs(1);
/// What a server may allocate besides our keys, such as buffers and statistics.
const RESERVE: u64 = 256 << 10;

pub(super) struct Watch {
    primaries: BTreeMap<usize, Primary>,
    looked_at: Instant,
    links_lost: u64,
    /// For a server that hides its restarts, evictions or flushes, some keys that must still be there.
    witnesses: Option<Witnesses>,
}

struct Primary {
    address: String,
    /// What it said when we began to write, and at the last look.
    first: Status,
    last: Status,
    /// The most replicas that it has had in step.
    replicas: usize,
    /// How much memory we may fill before the next look, if it evicts once it is full.
    credit: Option<u64>,
}

impl Primary {
    /// How much more it can take before it evicts.
    fn room(&self) -> Option<u64> {
        let headroom = self.last.headroom().filter(|_| self.last.eviction_policy() != "noeviction")?;
        Some(headroom.saturating_sub(RESERVE))
    }

    fn see(&mut self, status: Status) {
        /// Its tables may double at any time.
        const TABLE_BYTES_FOR_A_KEY: u64 = 16;
        const LEAST_CREDIT: u64 = 32 << 10;
        self.replicas = self.replicas.max(status.replicas().count());
        let entries =
            status.keyspace().map(|db| db.keys.saturating_add(db.expiring)).fold(0, u64::saturating_add);
        self.last = status;
        // Estimates can be far out, so only a quarter of the room is spent unseen.
        let credit = |room: u64| {
            (room.saturating_sub(entries.saturating_mul(TABLE_BYTES_FOR_A_KEY)) / 4)
                .max(LEAST_CREDIT.min(room))
        };
        self.credit = self.room().map(credit);
    }
}

impl Watch {
    /// Notes how the destination stands before anything is written.
    pub fn start(remote: &mut Remote) -> Result<Self, Error> {
        let mut watch =
            Self { primaries: BTreeMap::new(), looked_at: Instant::now(), links_lost: 0, witnesses: None };
        watch.start_again(remote)?;
        Ok(watch)
    }

    /// Accepts the destination as it is now, since every key is about to be sent again.
    pub fn start_again(&mut self, remote: &mut Remote) -> Result<(), Error> {
        let earlier = std::mem::take(&mut self.primaries);
        for (node, status) in look_at_primaries(remote)? {
            if status.is_read_only() || remote.is_secretive_replica() {
                let is = if earlier.is_empty() {
                    "a"
                } else {
                    "demoted in mid-run, so keys may be lost; it is now a"
                };
                let message = format!("{}: {is} read-only replica; name its primary instead", remote.name());
                return Err(Error::new(ErrorKind::ReadOnly, message));
            }
            // A primary that comes back without its replicas may have been replaced by one of them.
            let address = remote.router.topology.address(node);
            let replicas = earlier
                .get(&node)
                .filter(|primary| primary.address == address)
                .map_or(0, |primary| primary.replicas);
            let mut primary =
                Primary { address, first: status.clone(), last: Status::default(), replicas, credit: None };
            primary.see(status);
            self.primaries.insert(node, primary);
        }
        self.links_lost = remote.router.links_lost();
        let hides = |Primary { first, .. }: &Primary| {
            first.run_id().is_none() || first.evictions().is_none() || first.wipes().is_none()
        };
        self.witnesses = self.primaries.values().any(hides).then(Witnesses::default);
        Ok(())
    }

    /// The run ID of each primary, or else its address.
    pub fn identity(&self, remote: &Remote) -> BTreeSet<String> {
        let of = |(node, primary): (&usize, &Primary)| {
            primary.first.run_id().map_or_else(|| remote.router.topology.address(*node), str::to_owned)
        };
        self.primaries.iter().map(of).collect()
    }

    /// Text for each primary that stays the same for as long as it loses no keys.
    pub fn marks(&self) -> BTreeSet<String> {
        let of = |Primary { first, .. }: &Primary| {
            let wipes = first.wipes().unwrap_or_default();
            let history = first.history().unwrap_or_default();
            format!("{history} {} {} {}", first.evictions().unwrap_or(0), wipes.flushes, wipes.swaps)
        };
        self.primaries.values().map(of).collect()
    }

    /// Whether any primary has taken over from one that had these [marks](Self::marks).
    pub fn descends_from(&self, marks: &BTreeSet<String>) -> bool {
        histories(marks)
            .any(|history| self.primaries.values().any(|primary| primary.first.was_promoted_from(history)))
    }

    /// Whether the processes with this [identity](Self::identity) and these marks have been primaries
    /// ever since, so that no key which they had removed can be back.
    pub fn continues(&self, identity: &BTreeSet<String>, marks: &BTreeSet<String>) -> bool {
        let firsts = || self.primaries.values().map(|primary| &primary.first);
        identity.iter().all(|id| firsts().any(|first| first.run_id() == Some(id)))
            && histories(marks).all(|history| firsts().any(|first| first.history() == Some(history)))
    }

    /// The most replicas that the primaries have had, in all.
    pub fn replicas(&self) -> usize {
        self.primaries.values().map(|primary| primary.replicas).sum()
    }

    /// How many keys with no deadline there were at the last look, if all primaries say.
    pub fn permanent_keys(&self) -> Option<u64> {
        let of = |primary: &Primary| primary.last.write_mark().map(|_| primary.last.permanent_keys(|_| true));
        self.primaries.values().try_fold(0u64, |sum, primary| Some(sum.saturating_add(of(primary)?)))
    }

    /// Lets a lone server be given up for a replica that is promoted. Only a follower can make that good.
    pub fn note_standbys(&self, remote: &mut Remote) {
        if let Some(primary) = self.primaries.get(&0).filter(|_| !remote.is_cluster()) {
            remote.note_standbys(&primary.last);
        }
    }

    pub fn has_ever_evicted(&self) -> bool {
        self.primaries.values().any(|primary| primary.first.evictions() > Some(0))
    }

    #[inline]
    pub fn is_due(&self) -> bool {
        self.looked_at.elapsed() >= LOOK_INTERVAL
    }

    /// Whether any primary evicts once it is full, so that keys need [room](Self::spend).
    #[inline]
    pub fn needs_room(&self) -> bool {
        self.primaries.values().any(|primary| primary.credit.is_some())
    }

    /// Takes `bytes` from a node's credit. If they are not there, it is time for a look.
    pub fn spend(&mut self, node: usize, bytes: u64) -> bool {
        let Some(Primary { credit: Some(credit), .. }) = self.primaries.get_mut(&node) else { return true };
        let is_covered = bytes <= *credit;
        *credit = credit.saturating_sub(bytes);
        is_covered
    }

    /// Fails unless a node had room for `bytes` at the last look.
    pub fn require_room(&self, remote: &Remote, node: usize, bytes: u64) -> Result<(), Error> {
        match self.primaries.get(&node) {
            Some(primary) if primary.room().is_some_and(|room| room < bytes) => {
                let policy = Escaped(primary.last.eviction_policy().as_bytes());
                Err(out_of_memory(remote, node, &format!("under {policy} it would evict keys to take more")))
            }
            _ => Ok(()),
        }
    }

    /// Notes that a key has arrived which nothing but a fault will remove.
    #[inline]
    pub fn witness(&mut self, db: u32, name: &[u8]) {
        if let Some(witnesses) = &mut self.witnesses {
            witnesses.add(db, name);
        }
    }

    #[inline]
    pub fn needs_witnesses(&self) -> bool {
        self.witnesses.is_some()
    }

    /// Fails if keys may have gone. Nothing may be in flight.
    ///
    /// If sending them again would mend that, the error [says so](Error::is_destination_changed).
    pub fn look(&mut self, remote: &mut Remote) -> Result<(), Error> {
        let present = look_at_primaries(remote)?;
        self.looked_at = Instant::now();
        if !present.keys().eq(self.primaries.keys()) {
            return Err(Error::destination_changed(remote.name(), "has failed over, or has other primaries"));
        }
        for (node, status) in present {
            let Some(primary) = self.primaries.get_mut(&node) else { continue };
            let changed =
                |event| Err(Error::destination_changed(&remote.router.topology.address(node), event));
            if status.run_id() != primary.first.run_id() {
                return changed("has restarted or failed over");
            }
            if status.run_id().is_none() && remote.router.links_lost() != self.links_lost {
                return changed("dropped the connection, and may have restarted");
            }
            let evicted =
                status.evictions().unwrap_or(0).saturating_sub(primary.last.evictions().unwrap_or(0));
            if evicted > 0 {
                return Err(out_of_memory(
                    remote,
                    node,
                    &format!("it has evicted {evicted} keys, ours or its own"),
                ));
            }
            // A primary also starts a new history, out of no other, when it gets its first replica.
            let has_resynced = status.history() != primary.last.history()
                && (status.is_replica() || status.has_earlier_history());
            if status.is_replica() != primary.first.is_replica() || has_resynced {
                return changed("has changed its role");
            }
            if status.wipes() != primary.first.wipes() {
                return changed("has had a database flushed or swapped");
            }
            if status.was_reset_since(&primary.last) {
                return changed("has had its statistics reset, which can hide a flush or evictions");
            }
            primary.see(status);
        }
        Ok(())
    }

    /// Looks for the last time, once every replica that the primaries had has all that they have.
    pub fn confirm(&mut self, remote: &mut Remote, pace: &mut Pace<'_>) -> Result<(), Error> {
        self.look(remote)?;
        let goals: Vec<_> =
            self.primaries.iter().map(|(node, primary)| (*node, primary.last.offset())).collect();
        for (node, goal) in goals {
            self.wait_for_replicas(remote, node, goal, pace)?;
        }
        let Some(witnesses) = &self.witnesses else { return Ok(()) };
        for (db, names) in &witnesses.names {
            if remote.exist(*db, names)?.contains(&false) {
                return Err(Error::destination_changed(remote.name(), "has lost keys that it took"));
            }
        }
        Ok(())
    }

    fn wait_for_replicas(
        &mut self,
        remote: &mut Remote,
        node: usize,
        goal: u64,
        pace: &mut Pace<'_>,
    ) -> Result<(), Error> {
        let mut furthest = 0;
        let mut since = Instant::now();
        while let Some(Primary { last, replicas: had, .. }) = self.primaries.get(&node) {
            let in_step = last.replicas().filter(|replica| replica.offset >= goal).count();
            if in_step >= *had {
                break;
            }
            let reached = last.replicas().map(|replica| u128::from(replica.offset.min(goal))).sum();
            // One that is connected and not in step is getting a whole new copy, which takes long.
            let is_copying = last.number("connected_slaves") > Some(last.replicas().count() as u64);
            if reached > furthest {
                furthest = reached;
                since = Instant::now();
            } else if since.elapsed()
                > remote.router.timeout().saturating_mul(if is_copying { 10 } else { 1 })
            {
                let message = format!(
                    "{}: only {in_step} of the {had} replicas that it had have all the keys; \
                     if another has been promoted, the keys are lost when this server is demoted",
                    remote.router.topology.address(node)
                );
                return Err(Error::new(ErrorKind::Unstable, message));
            }
            // This asks them to report at once. It counts only our own writes, so `INFO` is the judge.
            remote.ask(node, &format!("WAIT {had} 1")).ok();
            thread::sleep(Duration::from_millis(20));
            pace.report()?;
            self.look(remote)?;
        }
        Ok(())
    }
}

fn histories(marks: &BTreeSet<String>) -> impl Iterator<Item = &str> {
    marks.iter().filter_map(|mark| mark.split(' ').next())
}

/// What each primary says now. It waits out a cluster's failover.
fn look_at_primaries(remote: &mut Remote) -> Result<BTreeMap<usize, Status>, Error> {
    let started = Instant::now();
    loop {
        remote.router.refresh_owners();
        let nodes = remote.primaries();
        let look = |node| Ok((node, remote.full_status(node)?));
        let seen: Result<BTreeMap<_, _>, Error> = nodes.into_iter().map(look).collect();
        let is_in_flux = match &seen {
            Ok(seen) => remote.is_cluster() && seen.values().any(Status::is_replica),
            Err(error) => error.is_node_gone(),
        };
        if !is_in_flux || started.elapsed() > remote.router.timeout() {
            return seen;
        }
        thread::sleep(Duration::from_millis(50));
    }
}

pub(super) fn out_of_memory(remote: &Remote, node: usize, cause: &str) -> Error {
    let node = remote.router.topology.address(node);
    Error::new(
        ErrorKind::OutOfMemory,
        format!("{node}: out of memory; raise its maxmemory or copy fewer keys: {cause}"),
    )
}

/// An even sample of the keys written, which always has the first.
#[derive(Default)]
struct Witnesses {
    names: BTreeMap<u32, Vec<Vec<u8>>>,
    offered: u64,
    /// One key in two to this power is kept.
    sparseness: u32,
}

impl Witnesses {
    const MOST_IN_A_DATABASE: usize = 2048;

    fn add(&mut self, db: u32, name: &[u8]) {
        let names = self.names.entry(db).or_default();
        self.offered += 1;
        if names.is_empty() || self.offered.trailing_zeros() >= self.sparseness {
            names.push(name.to_vec());
        }
        if names.len() == Self::MOST_IN_A_DATABASE {
            *names = names.drain(..).step_by(2).collect();
            self.sparseness += 1;
        }
    }
}
