//! Which process holds which keys, so that a scan can tell whether any have moved under it.

use std::collections::BTreeSet;

use super::reply::unexpected;
use super::{Remote, ReplyExt};
use crate::SLOT_COUNT;
use crate::migrate::Error;

/// The nodes that hold keys at one moment, in an order that does not depend on whom we asked.
#[derive(Debug, PartialEq, Eq)]
pub(in crate::migrate) struct Layout {
    pub shards: Vec<Shard>,
    /// Slots whose keys are on two nodes.
    pub moving: BTreeSet<u16>,
}

#[derive(Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::migrate) struct Shard {
    /// Its name in the cluster.
    id: String,
    /// It rises when the node takes over a slot, even one that it had before.
    epoch: String,
    slots: BTreeSet<u16>,
    pub run_id: Option<String>,
    pub node: usize,
}

impl Layout {
    pub fn read(remote: &mut Remote) -> Result<Self, Error> {
        let mut layout = Self { shards: Vec::new(), moving: BTreeSet::new() };
        if remote.router.is_cluster() {
            remote.router.refresh_owners();
        }
        let mut nodes = remote.router.primaries();
        while let Some(&node) = nodes.get(layout.shards.len()) {
            let mut shard = Shard { node, run_id: remote.run_id(node)?, ..Shard::default() };
            if remote.router.is_cluster() {
                let reply = remote.ask(node, "CLUSTER NODES")?.accepted(remote.name())?;
                let table = reply.text().unwrap_or_default();
                let importers = layout.read_own_line(&mut shard, table);
                // A node that is getting its first slot has keys before it has slots.
                for (host, port) in importers.ok_or_else(|| unexpected(remote.name(), "CLUSTER NODES"))? {
                    let importer = remote.router.node_named(host, port);
                    nodes.extend(Some(importer).filter(|importer| !nodes.contains(importer)));
                }
            }
            layout.shards.push(shard);
        }
        layout.shards.sort();
        Ok(layout)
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

    /// The slots that were moving, or were held by another process, at this moment or at a `later` one.
    pub fn unsettled_until(&self, later: &Self) -> BTreeSet<u16> {
        let changed = (0..SLOT_COUNT).filter(|slot| self.holder(*slot) != later.holder(*slot));
        changed.chain(self.moving.union(&later.moving).copied()).collect()
    }

    fn holder(&self, slot: u16) -> Option<(&str, Option<&str>)> {
        let shard = self.shards.iter().find(|shard| shard.id.is_empty() || shard.slots.contains(&slot))?;
        Some((&shard.id, shard.run_id.as_deref()))
    }

    /// Text that stays the same for as long as a position in a scan stays good, if that can be known.
    pub fn signature(&self) -> Option<String> {
        let of =
            |shard: &Shard| Some(format!("{}@{}/{}", shard.run_id.as_ref()?, shard.epoch, shard.slots.len()));
        let shards: Option<Vec<_>> = self.shards.iter().map(of).collect();
        shards.filter(|_| self.moving.is_empty()).map(|shards| shards.join(" "))
    }
}
