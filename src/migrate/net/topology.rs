//! Which nodes there are, and which of them holds each key. A node is known by a number.

use std::collections::BTreeMap;

use super::{Reply, ReplyExt};
use crate::migrate::address::Address;
use crate::{SLOT_COUNT, key_slot};

pub(in crate::migrate) struct Topology {
    /// Node 0 is the one that we were given, or the replica that has taken its place.
    pub(super) addresses: Vec<Address>,
    /// The node for each slot. Empty unless this is a cluster.
    owners: Vec<Option<usize>>,
    /// Each primary, with its replicas.
    shards: BTreeMap<usize, Vec<usize>>,
    /// The replica that is read in a primary's place.
    pub(super) readers: BTreeMap<usize, usize>,
}

impl Topology {
    pub(super) fn of_one(address: Address) -> Self {
        let shards = BTreeMap::from([(0, Vec::new())]);
        Self { addresses: vec![address], owners: Vec::new(), shards, readers: BTreeMap::new() }
    }

    pub fn is_cluster(&self) -> bool {
        !self.owners.is_empty()
    }

    pub(super) fn has_every_slot(&self) -> bool {
        self.owners.iter().all(Option::is_some)
    }

    /// The node of each slot, if this is a cluster.
    pub fn owners(&self) -> &[Option<usize>] {
        &self.owners
    }

    /// The nodes that hold keys.
    pub fn primaries(&self) -> Vec<usize> {
        self.shards.keys().copied().collect()
    }

    pub(super) fn is_primary(&self, node: usize) -> bool {
        self.shards.contains_key(&node)
    }

    pub(super) fn replicas(&self, primary: usize) -> Vec<usize> {
        self.shards.get(&primary).cloned().unwrap_or_default()
    }

    pub fn address(&self, node: usize) -> String {
        self.addresses[node].to_string()
    }

    /// The node to ask for a key.
    #[inline]
    pub fn node_for(&self, key: &[u8]) -> usize {
        if !self.is_cluster() {
            return 0;
        }
        let owner = self.owners[usize::from(key_slot(key))].unwrap_or(0);
        self.readers.get(&owner).copied().unwrap_or(owner)
    }

    /// The node that a cluster calls `host:port`. With no host it is on the one that we were given.
    pub(super) fn node_named(&mut self, host: &str, port: u16) -> usize {
        let given = self.addresses[0].host().unwrap_or("localhost");
        let host = if matches!(host, "" | "?") { given } else { host }.to_owned();
        let address = Address::Tcp { host, port };
        self.addresses.iter().position(|known| *known == address).unwrap_or_else(|| {
            self.addresses.push(address);
            self.addresses.len() - 1
        })
    }

    /// The node that a `MOVED` or `ASK` names.
    pub(super) fn node_in_redirect(&mut self, reply: &Reply) -> Option<usize> {
        let Reply::Error(text) = reply else { return None };
        let (host, port) = text.rsplit(' ').next()?.rsplit_once(':')?;
        Some(self.node_named(host, port.parse().ok()?))
    }

    /// Takes the owners of the slots from a reply to `CLUSTER SLOTS`. A range that makes no sense
    /// leaves its slots without one.
    pub(super) fn set_owners(&mut self, ranges: &[Reply]) {
        self.owners = vec![None; SLOT_COUNT.into()];
        self.shards.clear();
        for range in ranges {
            self.add_range(range);
        }
        let shards = &self.shards;
        self.readers.retain(|primary, reader| shards.get(primary).is_some_and(|all| all.contains(reader)));
    }

    fn add_range(&mut self, range: &Reply) -> Option<()> {
        let [first, last, primary, replicas @ ..] = range.items()? else { return None };
        let slots = usize::try_from(first.integer()?).ok()?..=usize::try_from(last.integer()?).ok()?;
        let primary = self.node_in_range(primary)?;
        self.owners.get_mut(slots)?.fill(Some(primary));
        let replicas = replicas.iter().filter_map(|replica| self.node_in_range(replica)).collect();
        self.shards.insert(primary, replicas);
        Some(())
    }

    fn node_in_range(&mut self, node: &Reply) -> Option<usize> {
        let [host, port, ..] = node.items()? else { return None };
        Some(self.node_named(host.text().unwrap_or_default(), port.integer()?.try_into().ok()?))
    }
}
