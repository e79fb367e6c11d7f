//! Which shard owns which cluster slot.

use std::ops::RangeInclusive;

use crate::SLOT_COUNT;
use crate::text::Quoted;

/// Named shards and the cluster slots that each owns.
///
/// ```
/// use snapdict::tools::SlotShards;
///
/// let shards = SlotShards::even(3)?;
/// assert_eq!(shards.names().collect::<Vec<_>>(), ["slots-0-5460", "slots-5461-10922", "slots-10923-16383"]);
/// # Ok::<(), snapdict::tools::SlotShardsError>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SlotShards {
    /// Each shard's name and number of slots.
    shards: Vec<(String, u16)>,
    owners: Vec<Option<u16>>,
}

/// The description of [`SlotShards`] makes no sense. The text says why.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct SlotShardsError(String);

impl SlotShards {
    fn none() -> Self {
        Self { shards: Vec::new(), owners: vec![None; SLOT_COUNT.into()] }
    }

    /// `count` even ranges, the ones that `redis-cli --cluster create` gives that many primaries.
    pub fn even(count: u16) -> Result<Self, SlotShardsError> {
        if !(1..=SLOT_COUNT).contains(&count) {
            return Err(SlotShardsError(format!("a cluster has 1 to {SLOT_COUNT} shards, not {count}")));
        }
        let start = |shard: u16| (f64::from(shard) * f64::from(SLOT_COUNT) / f64::from(count)).round() as u16;
        let mut shards = Self::none();
        for (first, last) in (0..count).map(|shard| (start(shard), start(shard + 1) - 1)) {
            shards.add(format!("slots-{first}-{last}"), &[first..=last]).map_err(SlotShardsError)?;
        }
        Ok(shards)
    }

    /// A shard for each node that owns slots in the output of `CLUSTER NODES`, or in a `nodes.conf`.
    ///
    /// A shard is named after its node's address, as in `10.0.0.1-6379`. A slot on the move counts
    /// for the node that still owns it.
    pub fn from_cluster_nodes(text: &str) -> Result<Self, SlotShardsError> {
        let mut shards = Self::none();
        let text = text.trim_start_matches('\u{feff}');
        for (number, line) in (1..).zip(text.lines().flat_map(|line| line.split('\r'))) {
            shards.add_node(line).map_err(|why| SlotShardsError(format!("line {number}: {why}")))?;
        }
        if shards.shards.is_empty() {
            return Err(SlotShardsError("no node owns a slot".to_owned()));
        }
        Ok(shards)
    }

    fn add_node(&mut self, line: &str) -> Result<(), String> {
        let (id, address, slots) = match &line.split_whitespace().collect::<Vec<_>>()[..] {
            [] | ["vars", ..] => return Ok(()),
            [
                id,
                address,
                _flags,
                _primary,
                _ping,
                _pong,
                _epoch,
                "connected" | "disconnected",
                slots @ ..,
            ] => {
                let settled = slots.iter().filter(|slots| !slots.starts_with('['));
                (*id, *address, settled.map(|slots| parse_range(slots)).collect::<Result<Vec<_>, _>>()?)
            }
            _ => return Err("expected a line of CLUSTER NODES".to_owned()),
        };
        if slots.is_empty() {
            return Ok(());
        }
        let mut name = file_name(address.split(['@', ',']).next().unwrap_or_default());
        // A node that has met no other does not know its own address.
        if !name.starts_with(char::is_alphanumeric) || self.names().any(|taken| taken == name) {
            name = format!("node-{}", file_name(id));
        }
        if self.names().any(|taken| taken == name) {
            return Err("the node is listed twice".to_owned());
        }
        self.add(name, &slots)
    }

    fn add(&mut self, name: String, ranges: &[RangeInclusive<u16>]) -> Result<(), String> {
        let mut owned = 0;
        for slot in ranges.iter().cloned().flatten() {
            if self.owners[usize::from(slot)].replace(self.shards.len() as u16).is_some() {
                return Err(format!("slot {slot} is given out twice"));
            }
            owned += 1;
        }
        self.shards.push((name, owned));
        Ok(())
    }

    /// The names of the shards, which are safe as file names.
    pub fn names(&self) -> impl ExactSizeIterator<Item = &str> {
        self.shards.iter().map(|(name, _)| name.as_str())
    }

    #[inline]
    pub(super) fn owner(&self, slot: u16) -> Option<u32> {
        self.owners[usize::from(slot)].map(u32::from)
    }

    pub(super) fn shard(&self, number: u32) -> (&str, u16) {
        let (name, slots) = &self.shards[number as usize];
        (name, *slots)
    }
}

fn parse_range(text: &str) -> Result<RangeInclusive<u16>, String> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let range = first.parse().ok().zip(last.parse().ok()).map(|(first, last)| first..=last);
    range
        .filter(|range| !range.is_empty() && *range.end() < SLOT_COUNT)
        .ok_or_else(|| format!("{} is not a range of slots", Quoted(text.as_bytes())))
}

fn file_name(text: &str) -> String {
    text.replace(|letter: char| !letter.is_ascii_alphanumeric() && letter != '.', "-")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn even_shards_cover_every_slot() {
        for count in [1, 2, 7, 1000, SLOT_COUNT] {
            let shards = SlotShards::even(count).unwrap();
            assert!(shards.owners.iter().all(Option::is_some) && shards.names().len() == usize::from(count));
        }
        assert!(SlotShards::even(0).is_err());
    }

    #[test]
    fn nodes_without_slots_and_slots_on_the_move_are_passed_over() {
        let shards = SlotShards::from_cluster_nodes(
            "\u{feff}aa 10.0.0.1:7000@17000,host myself,master - 0 0 1 connected 0-99 200 [5->-bb]\r\n\
             cc 10.0.0.3:7000@17000 slave aa 0 0 1 connected\n\n\
             bb ../..:7000@17000 master - 0 0 2 disconnected 100-199 [5-<-aa]\n\
             vars currentEpoch 2 lastVoteEpoch 0\n",
        )
        .unwrap();
        assert_eq!(shards.names().collect::<Vec<_>>(), ["10.0.0.1-7000", "node-bb"]);
        assert_eq!([5, 100, 200, 201].map(|slot| shards.owner(slot)), [Some(0), Some(1), Some(0), None]);
    }

    #[test]
    fn a_bad_list_of_nodes_names_its_line() {
        let first = "aa h:1 master - 0 0 1 connected 0-9\n";
        for (second, error) in [
            ("bb h:2 master - 0 0 1 connected 9", "line 2: slot 9 is given out twice"),
            ("bb h:2 master - 0 0 1 connected 10-16384", "line 2: `10-16384` is not a range of slots"),
            ("cluster_state:ok", "line 2: expected a line of CLUSTER NODES"),
        ] {
            assert_eq!(SlotShards::from_cluster_nodes(&[first, second].concat()).unwrap_err().0, error);
        }
    }
}
