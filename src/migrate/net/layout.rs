//! Which process holds which keys, so that a scan can tell whether any have moved under it.

use std::collections::{BTreeMap, BTreeSet};
use std::thread;
use std::time::{Duration, Instant};

use super::{Remote, ReplyExt, Status, unexpected};
use crate::SLOT_COUNT;
use crate::migrate::{Error, ErrorKind};

const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// The nodes that hold keys at one moment, in an order that does not depend on whom we asked.
#[derive(Debug, Default)]
pub(in crate::migrate) struct Layout {
    pub shards: Vec<Shard>,
    /// Slots whose keys are on two nodes.
    pub moving: BTreeSet<u16>,
}

#[derive(Debug, Default)]
pub(in crate::migrate) struct Shard {
    /// Its primary's name in the cluster.
    id: String,
    /// It rises when the node takes over a slot, even one that it had before.
    epoch: String,
    slots: BTreeSet<u16>,
    /// The node to read, which the rest is about: the primary, or one of its replicas.
    pub node: usize,
    /// Where that was. A lone server's node keeps its number when a replica takes its place.
    pub address: String,
    pub status: Status,
    /// How many keys it has in each database that is read, if it says.
    pub sizes: Option<BTreeMap<u32, u64>>,
}

impl Shard {
    /// What stays the same for as long as the node keeps its keys. A replica drops them all when
    /// its primary's history is a new one.
    pub fn holder(&self) -> (Option<&str>, Option<&str>) {
        (self.status.run_id(), self.status.history().filter(|_| self.status.is_replica()))
    }

    pub fn keys(&self) -> Option<u64> {
        self.sizes.as_ref().map(|sizes| sizes.values().copied().fold(0, u64::saturating_add))
    }

    /// `None` for a node that is getting its first.
    pub fn first_slot(&self) -> Option<u16> {
        if self.id.is_empty() { Some(0) } else { self.slots.first().copied() }
    }

    pub fn has_slot(&self, slot: u16) -> bool {
        self.id.is_empty() || self.slots.contains(&slot)
    }
}

impl Layout {
    /// Waits for a cluster to agree on who has each slot. `databases` are the ones to be read.
    pub fn read(remote: &mut Remote, databases: &[u32], prefers_replicas: bool) -> Result<Self, Error> {
        let started = Instant::now();
        loop {
            let error = match Self::read_once(remote, databases, prefers_replicas) {
                Ok(None) => remote.refusal("it keeps restarting or being flushed"),
                Ok(Some(layout)) if (0..SLOT_COUNT).all(|slot| layout.shard_with(slot).is_some()) => {
                    return Ok(layout);
                }
                Ok(_) => remote.refusal("the cluster is down: no node claims some of its slots"),
                Err(error) if error.is_node_gone() => error,
                Err(error) => return Err(error),
            };
            if started.elapsed() > remote.router.timeout() {
                return Err(error);
            }
            thread::sleep(POLL_INTERVAL);
        }
    }

    /// Returns `None` if a node may have lost its keys between two of its replies.
    fn read_once(
        remote: &mut Remote,
        databases: &[u32],
        prefers_replicas: bool,
    ) -> Result<Option<Self>, Error> {
        let mut layout = Self::default();
        remote.router.refresh_owners();
        let mut nodes = remote.primaries();
        while let Some(&node) = nodes.get(layout.shards.len()) {
            let mut shard = Shard { node, status: remote.full_status(node)?, ..Shard::default() };
            if remote.is_cluster() {
                let reply = remote.ask(node, "CLUSTER NODES")?.accepted(remote.name())?;
                let importers = layout.read_own_line(&mut shard, reply.text().unwrap_or_default());
                // A node that is getting its first slot has keys before it has slots.
                for (host, port) in importers.ok_or_else(|| unexpected(remote.name(), "CLUSTER NODES"))? {
                    let importer = remote.router.topology.node_named(host, port);
                    nodes.extend(Some(importer).filter(|importer| !nodes.contains(importer)));
                }
                if prefers_replicas {
                    turn_to_replica(remote, &mut shard)?;
                }
            } else {
                remote.note_standbys(&shard.status);
            }
            let links_lost = remote.router.links_lost();
            let mut sizes = Vec::new();
            for db in databases {
                sizes.push(remote.size(shard.node, *db)?.map(|keys| (*db, keys)));
            }
            shard.sizes = sizes.into_iter().collect();
            let later = Shard { status: remote.full_status(shard.node)?, ..Shard::default() };
            let may_have_restarted =
                later.status.run_id().is_none() && remote.router.links_lost() != links_lost;
            if may_have_restarted
                || later.holder() != shard.holder()
                || later.status.wipes() != shard.status.wipes()
            {
                return Ok(None);
            }
            shard.address = remote.router.topology.address(shard.node);
            layout.shards.push(shard);
        }
        layout.shards.sort_by(|a, b| a.id.cmp(&b.id));
        Ok(Some(layout))
    }

    /// Only a node's own line shows the slots that it is moving. Returns the addresses of the nodes
    /// without slots that it is moving them to.
    fn read_own_line<'t>(&mut self, shard: &mut Shard, table: &'t str) -> Option<Vec<(&'t str, u16)>> {
        let lines: Vec<Vec<_>> = table.lines().map(|line| line.split(' ').collect()).collect();
        let own = lines.iter().find(|words| words.get(2).is_some_and(|flags| flags.contains("myself")))?;
        let [id, _, _, _, _, _, epoch, _, ranges @ ..] = &own[..] else { return None };
        shard.id = id.to_string();
        shard.epoch = epoch.to_string();
        let mut importers = Vec::new();
        for range in ranges {
            let Some(open) = range.strip_prefix('[').and_then(|open| open.strip_suffix(']')) else {
                let (first, last) = range.split_once('-').unwrap_or((range, range));
                shard.slots.extend(first.parse::<u16>().ok()?..=last.parse().ok()?);
                continue;
            };
            self.moving.insert(open.split('-').next()?.parse().ok()?);
            let peer = open.split_once("->-").map(|(_, peer)| peer);
            if let Some(words) = lines.iter().find(|words| Some(words[0]) == peer && words.len() == 8) {
                let (host, port) = words[1].split('@').next()?.rsplit_once(':')?;
                importers.push((host, port.parse().ok()?));
            }
        }
        Some(importers)
    }

    /// Whether the same processes hold the same slots.
    pub fn is_same_as(&self, other: &Self) -> bool {
        let is_same = |(a, b): (&Shard, &Shard)| {
            (&a.id, &a.epoch, &a.slots, a.node, a.holder()) == (&b.id, &b.epoch, &b.slots, b.node, b.holder())
        };
        self.moving == other.moving
            && self.shards.len() == other.shards.len()
            && self.shards.iter().zip(&other.shards).all(is_same)
    }

    /// The slots that were moving, or were held by another process, at this moment or at a `later` one.
    pub fn unsettled_until(&self, later: &Self) -> BTreeSet<u16> {
        let has_changed = |slot: &u16| match (self.shard_with(*slot), later.shard_with(*slot)) {
            (Some(a), Some(b)) => a.id != b.id || a.holder() != b.holder(),
            _ => true,
        };
        (0..SLOT_COUNT).filter(has_changed).chain(self.moving.union(&later.moving).copied()).collect()
    }

    pub fn shard_with(&self, slot: u16) -> Option<&Shard> {
        self.shards.iter().find(|shard| shard.has_slot(slot))
    }

    /// The shard that is `earlier` still, or else the one that has its first slot now.
    pub fn successor_of(&self, earlier: &Shard) -> Option<&Shard> {
        let same = self.shards.iter().find(|shard| shard.id == earlier.id);
        same.or_else(|| self.shard_with(*earlier.slots.first()?))
    }

    /// How many keys the databases that are read have in all, if every node says.
    pub fn keys(&self) -> Option<u64> {
        self.shards.iter().try_fold(0u64, |sum, shard| Some(sum.saturating_add(shard.keys()?)))
    }

    /// Text that stays the same for as long as a position in a scan stays good, if that can be known.
    pub fn signature(&self) -> Option<String> {
        let of =
            |shard: &Shard| Some(format!("{}@{}/{}", shard.status.run_id()?, shard.epoch, shard.slots.len()));
        let shards: Option<Vec<_>> = self.shards.iter().map(of).collect();
        shards.filter(|_| self.moving.is_empty()).map(|shards| shards.join(" "))
    }
}

impl Remote {
    /// Lets [`Layout::read`] turn to a cluster's replicas.
    pub fn allow_replicas(&mut self) -> Result<(), Error> {
        if !self.is_cluster() {
            let message =
                format!("{} is no cluster; to read a replica of it, name that in the URL", self.name());
            return Err(Error::new(ErrorKind::Usage, message));
        }
        self.router.allow_replicas();
        Ok(())
    }
}

/// Has the shard read from a replica that has all that its primary has now, if there is one.
fn turn_to_replica(remote: &mut Remote, shard: &mut Shard) -> Result<(), Error> {
    let primary = shard.node;
    let mut replicas = remote.router.topology.replicas(primary);
    // Staying with one replica spares a second pass.
    let present = remote.router.topology.readers.remove(&primary);
    replicas.sort_by_key(|replica| Some(*replica) != present);
    for replica in replicas {
        match wait_until_in_step(remote, replica, &shard.status) {
            Ok(Some(status)) => {
                remote.router.topology.readers.insert(primary, replica);
                shard.node = replica;
                shard.status = status;
                break;
            }
            Err(error) if !error.is_node_gone() => return Err(error),
            _ => {}
        }
    }
    Ok(())
}

fn wait_until_in_step(
    remote: &mut Remote,
    replica: usize,
    primary: &Status,
) -> Result<Option<Status>, Error> {
    let started = Instant::now();
    loop {
        let status = remote.full_status(replica)?;
        let offset = primary.history().and_then(|history| status.offset_in(history));
        match offset.filter(|_| status.is_replica() && !status.is_stale_replica()) {
            Some(offset) if offset >= primary.offset() => return Ok(Some(status)),
            Some(_) if started.elapsed() < remote.router.timeout() => thread::sleep(POLL_INTERVAL),
            _ => return Ok(None),
        }
    }
}
