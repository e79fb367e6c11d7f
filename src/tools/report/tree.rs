//! Totals for each prefix, in a fixed amount of memory.
//!
//! This is lossy counting on a tree. When the tree is full its lighter half goes, and each parent
//! remembers the heaviest child that it lost. A child that turns up later may be one of those, so
//! it starts with that weight as the most it can have missed. Its parent's totals are not affected.

use super::{Prefix, Totals};
use crate::dataset::interner::Interner;

const CAPACITY: usize = 1 << 15;
// What a report shows of the tree.
const SHOWN: usize = 2000;
const SHOWN_CHILDREN: usize = 100;

const ROOT: usize = 0;

#[derive(Clone, Copy, Default)]
struct Node {
    totals: Totals,
    /// The most memory that it can have had before it was last added.
    missed: u64,
    /// The most that any child had when it was dropped.
    dropped: u64,
}

impl Node {
    fn weight(&self) -> u64 {
        self.totals.memory_bytes + self.missed
    }
}

/// Each node is found by its parent's number followed by its segment. Parents come first.
pub(super) struct Tree(Interner<Node>);

fn parent_and_segment(string: &[u8]) -> (usize, &[u8]) {
    string
        .split_first_chunk()
        .map_or((ROOT, &[]), |(parent, segment)| (u32::from_le_bytes(*parent) as usize, segment))
}

impl Tree {
    pub(super) fn new() -> Self {
        let mut nodes = Interner::default();
        nodes.intern(|_| {}, Node::default);
        Self(nodes)
    }

    #[inline]
    fn child(&mut self, parent: usize, segment: &[u8], new: Node) -> usize {
        let spell = |string: &mut Vec<u8>| {
            string.extend_from_slice(&(parent as u32).to_le_bytes());
            string.extend_from_slice(segment);
        };
        self.0.intern(spell, || new)
    }

    pub(super) fn add<'s>(&mut self, segments: impl Iterator<Item = &'s [u8]>, totals: &Totals) {
        if self.0.values.len() >= CAPACITY {
            self.prune();
        }
        let mut node = ROOT;
        self.0.values[ROOT].totals.add(totals);
        for segment in segments {
            let Node { missed, dropped, .. } = self.0.values[node];
            node = self.child(node, segment, Node { missed: missed.max(dropped), ..Node::default() });
            self.0.values[node].totals.add(totals);
        }
    }

    #[cold]
    fn prune(&mut self) {
        let mut weights: Vec<_> = self.0.values.iter().map(Node::weight).collect();
        let (_, &mut median, _) = weights.select_nth_unstable(CAPACITY / 2);
        let old = std::mem::replace(self, Self::new()).0;
        self.0.values[ROOT] = old.values[ROOT];
        let mut renumbered = vec![Some(ROOT)];
        for (string, node) in old.iter().skip(1) {
            let (parent, segment) = parent_and_segment(string);
            renumbered.push(renumbered[parent].and_then(|parent| {
                if node.weight() > median {
                    return Some(self.child(parent, segment, *node));
                }
                let dropped = &mut self.0.values[parent].dropped;
                *dropped = node.weight().max(*dropped);
                None
            }));
        }
    }

    /// The heaviest prefixes, with the heaviest first among siblings.
    pub(super) fn finish(&self) -> Vec<Prefix> {
        let nodes = &self.0.values;
        let mut order: Vec<_> = (1..nodes.len()).collect();
        order.sort_by_key(|node| std::cmp::Reverse(nodes[*node].totals.memory_bytes));
        let mut children = vec![None; nodes.len()];
        children[ROOT] = Some(Vec::new());
        let mut room = SHOWN;
        for node in order {
            if let Some(siblings) = &mut children[parent_and_segment(self.0.string(node)).0]
                && siblings.len() < SHOWN_CHILDREN
                && room > 0
            {
                siblings.push(node);
                children[node] = Some(Vec::new());
                room -= 1;
            }
        }
        self.prefixes_under(ROOT, &[], &children)
    }

    fn prefixes_under(&self, parent: usize, stem: &[u8], children: &[Option<Vec<usize>>]) -> Vec<Prefix> {
        let prefix = |&node: &usize| {
            let pattern = [stem, parent_and_segment(self.0.string(node)).1].concat();
            let Node { totals, missed, .. } = self.0.values[node];
            let mut children = self.prefixes_under(node, &pattern, children);
            // A prefix with one continuation says nothing that the longer one does not.
            match &children[..] {
                [only] if only.totals.keys == totals.keys => children.remove(0),
                _ => Prefix { pattern, totals, uncounted_bytes: missed, children },
            }
        };
        children[parent].iter().flatten().map(prefix).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_heavy_prefix_is_found_among_more_light_ones_than_fit() {
        let mut tree = Tree::new();
        let key = Totals { keys: 1, memory_bytes: 100, ..Totals::default() };
        let mut add = |segments: [&[u8]; 2]| {
            tree.add(segments.into_iter(), &key);
            assert!(tree.0.values.len() <= CAPACITY + 2);
        };
        add([b"a:", b"late"]);
        for number in 0..4 * CAPACITY {
            add([b"a:", number.to_string().as_bytes()]);
            add([b"a:", if number < 3 * CAPACITY { b"early" } else { b"late" }]);
        }
        let [all] = &tree.finish()[..] else { panic!("one prefix holds every key") };
        assert_eq!((all.totals.keys, all.is_approximate()), (8 * CAPACITY as u64 + 1, false));
        let early = &all.children[0];
        let late = &all.children[1];
        assert_eq!((&early.pattern[..], early.totals.keys), (&b"a:early"[..], 3 * CAPACITY as u64));
        assert!(!early.is_approximate() && late.is_approximate());
        assert_eq!(late.totals.keys, CAPACITY as u64);
        assert!((100..1000).contains(&late.uncounted_bytes));
    }
}
