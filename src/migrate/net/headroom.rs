//! Reading without pushing a server over its `maxmemory`.
//!
//! Replies count against that limit while they wait to be sent, and a server that is over it evicts
//! keys. So values are measured before they are asked for, a batch takes a small share of the
//! headroom, and the count of evictions is watched in case that was not enough.

use std::collections::BTreeMap;
use std::thread;
use std::time::{Duration, Instant};

use super::{Command, Remote, Reply, ReplyExt, Request, Status};
use crate::migrate::{Error, ErrorKind, Remedy};

/// The most that one batch of replies should hold.
const LARGEST_BATCH: u64 = 4 << 20;
/// The same, for a server that does not say whether it has a limit.
const BLIND_BATCH: u64 = 256 << 10;
/// This much fits in the buffer that every connection has anyway.
const SMALLEST_BATCH: u64 = 16 << 10;
/// What a server may allocate on our account besides replies, such as statistics for each command.
const RESERVE: u64 = 256 << 10;
/// With this much headroom, a look at the server lasts for a while.
const AMPLE: u64 = 16 * LARGEST_BATCH;
const LOOK_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct ReadGuard {
    allows_eviction: bool,
    nodes: BTreeMap<usize, Sighting>,
    /// Whether `MEMORY USAGE` works, once that is known.
    can_measure: Option<bool>,
    /// How many keys have been evicted while we read, with our leave or for others' writes.
    evicted: u64,
}

/// The last look at one node.
struct Sighting {
    status: Status,
    at: Instant,
    room: Room,
    has_writers: bool,
}

/// What may be asked of a server at once.
#[derive(Clone, Copy)]
pub(super) struct Room {
    pub batch_bytes: u64,
    /// The largest value that can be read with no eviction.
    pub largest_value: u64,
    /// Whether a batch that is too large could make it evict.
    pub is_fragile: bool,
}

impl Room {
    const UNLIMITED: Self = Self { batch_bytes: LARGEST_BATCH, largest_value: u64::MAX, is_fragile: false };

    fn of(status: &Status, allows_eviction: bool) -> Self {
        if status.get("maxmemory").is_none() {
            return Self { batch_bytes: BLIND_BATCH, ..Self::UNLIMITED };
        }
        let Some(headroom) = status.headroom() else { return Self::UNLIMITED };
        let usable = headroom.saturating_sub(RESERVE);
        // The replies to one batch cannot be much larger than all that the server holds.
        let could_fill = status.number("used_memory").is_none_or(|used| used > usable / 2);
        let is_fragile = could_fill && status.has_evictable_keys() && !allows_eviction;
        Self {
            batch_bytes: (usable / 4).clamp(SMALLEST_BATCH, LARGEST_BATCH),
            largest_value: if is_fragile { (usable / 8 * 7).max(SMALLEST_BATCH) } else { u64::MAX },
            is_fragile,
        }
    }

    fn and(self, other: Self) -> Self {
        Self {
            batch_bytes: self.batch_bytes.min(other.batch_bytes),
            largest_value: self.largest_value.min(other.largest_value),
            is_fragile: self.is_fragile || other.is_fragile,
        }
    }
}

impl ReadGuard {
    /// Takes what a node said before we read anything.
    pub fn start(&mut self, node: usize, status: Status) {
        let room = Room::of(&status, self.allows_eviction);
        self.nodes.insert(node, Sighting { status, at: Instant::now(), room, has_writers: false });
    }
}

impl Remote {
    /// Lets reading go on though it makes the server evict.
    pub fn allow_eviction(&mut self) {
        self.guard.allows_eviction = true;
        for last in self.guard.nodes.values_mut() {
            last.room = Room::of(&last.status, true);
        }
    }

    /// How many keys the server has evicted while we read, for which we did not stop.
    pub fn evictions_passed_over(&self) -> u64 {
        self.guard.evicted
    }

    /// How many names to ask a node for at once.
    pub fn most_names(&mut self, node: usize) -> Result<u64, Error> {
        const BYTES_FOR_A_NAME: u64 = 256;
        Ok(self.room_on(node)?.batch_bytes / BYTES_FOR_A_NAME)
    }

    /// Fails if reading has made any node evict keys.
    pub fn check_unharmed(&mut self) -> Result<(), Error> {
        for node in Vec::from_iter(self.guard.nodes.keys().copied()) {
            self.look_at(node)?;
        }
        Ok(())
    }

    /// The room on all the nodes that hold these keys.
    pub(super) fn room_for(&mut self, names: &[impl AsRef<[u8]>]) -> Result<Room, Error> {
        let mut nodes: Vec<_> =
            names.iter().map(|name| self.router.topology.node_for(name.as_ref())).collect();
        nodes.sort_unstable();
        nodes.dedup();
        let mut room = Room::UNLIMITED;
        for node in nodes {
            room = room.and(self.room_on(node)?);
        }
        Ok(room)
    }

    fn room_on(&mut self, node: usize) -> Result<Room, Error> {
        if let Some(last) = self.guard.nodes.get(&node)
            && last.at.elapsed() < LOOK_INTERVAL
            && last.status.headroom().is_none_or(|headroom| headroom >= AMPLE)
        {
            return Ok(last.room);
        }
        self.look_at(node)?;
        if self.is_full_and_idle(node) {
            // A cache is always full, and evicts for its own writers. They get a moment to show.
            thread::sleep(2 * LOOK_INTERVAL);
            self.look_at(node)?;
            if self.is_full_and_idle(node) {
                return Err(self.harm(node, "it is at its maxmemory, so reading would make it evict keys"));
            }
        }
        Ok(self.guard.nodes.get(&node).map_or(Room::UNLIMITED, |last| last.room))
    }

    fn is_full_and_idle(&self, node: usize) -> bool {
        self.guard.nodes.get(&node).is_some_and(|last| {
            last.room.is_fragile
                && !last.has_writers
                && last.status.headroom().is_some_and(|left| left < RESERVE)
        })
    }

    fn look_at(&mut self, node: usize) -> Result<(), Error> {
        let status = match self.status(node) {
            Err(error) if error.is_node_gone() => {
                self.guard.nodes.remove(&node);
                return Ok(());
            }
            outcome => outcome?,
        };
        let last = self.guard.nodes.remove(&node).filter(|last| last.status.run_id() == status.run_id());
        let mut evicted = 0;
        let mut has_writers = false;
        if let Some(last) = last {
            evicted = status.evictions().unwrap_or(0).saturating_sub(last.status.evictions().unwrap_or(0));
            has_writers = last.has_writers || status.was_written_since(&last.status);
        }
        let room = Room::of(&status, self.guard.allows_eviction);
        self.guard.nodes.insert(node, Sighting { status, at: Instant::now(), room, has_writers });
        // Measured batches take so little that, where others write, the evictions are theirs.
        let is_ours = !has_writers || self.guard.can_measure == Some(false);
        if evicted > 0 && is_ours && !self.guard.allows_eviction {
            return Err(self.harm(node, &format!("it began to evict keys as it was read ({evicted} so far)")));
        }
        self.guard.evicted = self.guard.evicted.saturating_add(evicted);
        Ok(())
    }

    fn harm(&self, node: usize, cause: &str) -> Error {
        let node = self.router.topology.address(node);
        let message = format!(
            "{node}: reading stopped: {cause}; raise its maxmemory, or read a replica or a saved file"
        );
        Error::new(ErrorKind::Eviction, message).suggest(Remedy::AllowSourceEviction)
    }

    /// About how many bytes each key takes, or `None` if the server does not say.
    pub(super) fn measure(
        &mut self,
        db: u32,
        names: &[impl AsRef<[u8]>],
        room: Room,
    ) -> Result<Option<Vec<u64>>, Error> {
        if self.guard.can_measure.is_none() {
            let node = self.primaries()[0];
            self.guard.can_measure = Some(!self.ask(node, "MEMORY USAGE")?.is_command_refused());
        }
        if self.guard.can_measure == Some(false) {
            return Ok(None);
        }
        let requests = names.iter().map(|name| {
            let usage = Command::with_capacity(name.as_ref().len() + 64).arg("MEMORY").arg("USAGE").arg(name);
            // By default a few elements stand for all, which is quick but can be far out.
            Request::keyed_after_subcommand(
                db,
                if room.is_fragile { usage.arg("SAMPLES").arg("0") } else { usage },
            )
        });
        let sizes = self.router.exchange(requests)?.into_iter().map(|(_, reply)| match reply.integer() {
            Some(bytes) => u64::try_from(bytes).ok(),
            None => (reply == Reply::Null || reply.is_forbidden_key()).then_some(0),
        });
        let sizes: Option<Vec<_>> = sizes.collect();
        self.guard.can_measure = Some(sizes.is_some());
        Ok(sizes)
    }
}
