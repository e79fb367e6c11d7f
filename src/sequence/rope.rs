//! A B-tree of byte strings that counts its items and is copied on write.
//!
//! Reaching an item by index, or by value in a sorted rope, takes logarithmic time. A write copies
//! only the shared nodes on its path: one leaf and a few branches. A leaf is a [`Packed`] sequence,
//! and a long item is a leaf of its own that no write to its neighbours touches.

use std::cmp::Ordering;
use std::ops::Range;

use triomphe::Arc;

use super::{Items, NewItem, Packed, Run, Splice, total_len};

const LEAF_ITEMS: usize = 240;
const LEAF_BYTES: usize = Packed::MAX_BYTES;
/// Tests use a narrow tree, which gets deep with few items.
const BRANCH_WIDTH: usize = if cfg!(test) { 4 } else { 48 };

#[derive(Clone, Debug, Default)]
pub(crate) struct Rope {
    root: Node,
    size: Size,
}

#[derive(Clone, Copy, Debug, Default)]
struct Size {
    items: usize,
    bytes: usize,
}

/// All leaves are equally deep, and only the root may be empty.
#[derive(Clone, Debug)]
enum Node {
    Leaf(Vec<u8>),
    /// One item of more than [`LEAF_BYTES`].
    Long(Arc<Vec<u8>>),
    Branch(Vec<Child>),
}

#[derive(Clone, Debug)]
struct Child {
    size: Size,
    /// That of its first item. Fetching the item would wait for memory three times.
    lead: Lead,
    node: Arc<Node>,
}

/// The first bytes of an item, padded with zeros.
pub(crate) type Lead = [u8; 8];

impl Child {
    /// Catches up with a change to its node.
    fn refresh(&mut self) {
        self.size = self.node.size();
        self.lead = self.node.lead();
    }
}

impl Default for Node {
    fn default() -> Self {
        Self::Leaf(Vec::new())
    }
}

impl From<Node> for Child {
    fn from(node: Node) -> Self {
        Self { size: node.size(), lead: node.lead(), node: Arc::new(node) }
    }
}

/// Where a full node splits. At an end of the rope more will follow, so it leaves a full node behind.
#[derive(Clone, Copy)]
enum Growth {
    AtFront,
    Inside,
    AtBack,
}

impl Growth {
    fn split_point(self, len: usize) -> usize {
        match self {
            Self::AtFront => 1,
            Self::Inside => len / 2,
            Self::AtBack => len - 1,
        }
    }
}

impl Rope {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.size.items
    }

    /// The size of all items together.
    pub(crate) fn bytes(&self) -> usize {
        self.size.bytes
    }

    /// The leaf that holds item `index`, and the index of its first item.
    pub(super) fn leaf_at(&self, index: usize) -> (usize, Items<'_>) {
        let mut node = &self.root;
        let mut within = index;
        while let Node::Branch(children) = node {
            node = &children[child_at(children, &mut within)].node;
        }
        (index - within, node.first_leaf())
    }

    /// See [`Sequence::partition_point_by_lead`](super::Sequence::partition_point_by_lead).
    pub(super) fn partition_point(
        &self,
        by_lead: impl Fn(Lead) -> Ordering,
        before: impl Fn(&[u8]) -> bool,
    ) -> usize {
        let mut node = &self.root;
        let mut passed = 0;
        while let Node::Branch(children) = node {
            let chosen = children[1..].partition_point(|child| match by_lead(child.lead) {
                Ordering::Equal => before(child.node.first_leaf().get(0)),
                order => order.is_lt(),
            });
            passed += children[..chosen].iter().map(|child| child.size.items).sum::<usize>();
            node = &children[chosen].node;
        }
        passed + node.first_leaf().partition_point(before)
    }

    /// Inserts `pieces` as one item before `index`, which is at most the length.
    pub(crate) fn insert(&mut self, index: usize, pieces: &[&[u8]]) {
        let growth = match index {
            _ if index == self.len() => Growth::AtBack,
            0 => Growth::AtFront,
            _ => Growth::Inside,
        };
        let bytes = total_len(pieces);
        let siblings = self.root.insert(index, pieces, bytes, growth);
        if !siblings.is_empty() {
            let first = std::mem::take(&mut self.root);
            self.root = Node::Branch([first].into_iter().chain(siblings).map(Child::from).collect());
        }
        self.size = Size { items: self.size.items + 1, bytes: self.size.bytes + bytes };
    }

    pub(crate) fn push(&mut self, pieces: &[&[u8]]) {
        self.insert(self.len(), pieces);
    }

    /// Removes the items at `indexes`, which must exist.
    pub(crate) fn remove(&mut self, indexes: Range<usize>) {
        if indexes.is_empty() {
            return;
        }
        self.root.remove(indexes);
        while let Node::Branch(children) = &mut self.root
            && children.len() <= 1
        {
            self.root = children.pop().map(|only| Arc::unwrap_or_clone(only.node)).unwrap_or_default();
        }
        self.size = self.root.size();
    }

    pub(crate) fn memory_bytes(&self) -> usize {
        self.root.memory_bytes()
    }
}

/// The child that holds item `index`, which becomes an index within it. The last takes any excess.
#[inline]
fn child_at(children: &[Child], index: &mut usize) -> usize {
    let mut chosen = 0;
    while chosen + 1 < children.len() && *index >= children[chosen].size.items {
        *index -= children[chosen].size.items;
        chosen += 1;
    }
    chosen
}

/// A leaf of exact size.
fn pack<'a>(items: impl Iterator<Item = &'a [u8]> + Clone) -> Vec<u8> {
    let mut leaf = Vec::with_capacity(items.clone().map(|item| item.len() + 1).sum::<usize>() + 2);
    Packed::write(&mut leaf, items, |_| None);
    leaf.shrink_to_fit();
    leaf
}

impl Node {
    fn size(&self) -> Size {
        match self {
            Self::Leaf(leaf) => Size { items: Packed::new(leaf).len(), bytes: Packed::new(leaf).bytes() },
            Self::Long(item) => Size { items: 1, bytes: item.len() },
            Self::Branch(children) => children.iter().fold(Size::default(), |sum, child| Size {
                items: sum.items + child.size.items,
                bytes: sum.bytes + child.size.bytes,
            }),
        }
    }

    fn lead(&self) -> Lead {
        if let Self::Branch(children) = self {
            return children[0].lead;
        }
        let mut lead = Lead::default();
        for (to, from) in lead.iter_mut().zip(self.first_leaf().next().unwrap_or_default()) {
            *to = *from;
        }
        lead
    }

    fn of_item(pieces: &[&[u8]]) -> Self {
        let item = pieces.concat();
        if item.len() > LEAF_BYTES {
            Self::Long(Arc::new(item))
        } else {
            Self::Leaf(pack([&item[..]].into_iter()))
        }
    }

    #[inline]
    fn first_leaf(&self) -> Items<'_> {
        match self {
            Self::Leaf(leaf) => Packed::new(leaf).iter(),
            Self::Long(item) => Items::one(item),
            Self::Branch(children) => children[0].node.first_leaf(),
        }
    }

    /// Returns the new siblings to its right, if it had to split.
    fn insert(&mut self, mut index: usize, pieces: &[&[u8]], bytes: usize, growth: Growth) -> Vec<Self> {
        match self {
            Self::Leaf(leaf) if bytes > LEAF_BYTES => {
                let (before, after) = Packed::new(leaf).iter().split_at(index);
                let mut nodes =
                    vec![Self::Leaf(pack(before)), Self::of_item(pieces), Self::Leaf(pack(after))];
                nodes.retain(|node| node.size().items > 0);
                *self = nodes.remove(0);
                nodes
            }
            Self::Leaf(leaf) => {
                Splice { removed: 0..0, added: Some(NewItem { index, pieces, name: None }) }.apply_to(leaf);
                let packed = Packed::new(leaf);
                if packed.len() <= LEAF_ITEMS && (packed.bytes() <= LEAF_BYTES || packed.len() == 1) {
                    return Vec::new();
                }
                let (kept, moved) = packed.iter().split_at(growth.split_point(packed.len()));
                let sibling = Self::Leaf(pack(moved));
                *leaf = pack(kept);
                vec![sibling]
            }
            Self::Long(_) if index == 0 => vec![std::mem::replace(self, Self::of_item(pieces))],
            Self::Long(_) => vec![Self::of_item(pieces)],
            Self::Branch(children) => {
                let mut chosen = child_at(children, &mut index);
                // Otherwise each insert just before a long item would get a leaf of its own.
                if index == 0 && chosen > 0 && matches!(*children[chosen].node, Self::Long(_)) {
                    chosen -= 1;
                    index = children[chosen].size.items;
                }
                let child = &mut children[chosen];
                child.size = Size { items: child.size.items + 1, bytes: child.size.bytes + bytes };
                let siblings = Arc::make_mut(&mut child.node).insert(index, pieces, bytes, growth);
                if siblings.is_empty() {
                    if index == 0 {
                        child.lead = child.node.lead();
                    }
                    return siblings;
                }
                child.refresh();
                children.splice(chosen + 1..chosen + 1, siblings.into_iter().map(Child::from));
                if children.len() <= BRANCH_WIDTH {
                    return Vec::new();
                }
                vec![Self::Branch(children.split_off(growth.split_point(children.len())))]
            }
        }
    }

    fn remove(&mut self, indexes: Range<usize>) {
        let children = match self {
            Self::Leaf(leaf) => {
                Splice { removed: indexes, added: None }.apply_to(leaf);
                if leaf.capacity() > 3 * leaf.len() + 256 {
                    leaf.shrink_to_fit();
                }
                return;
            }
            Self::Long(_) => return *self = Self::default(),
            Self::Branch(children) => children,
        };
        let mut start = 0;
        let mut untouched_before = 0;
        children.retain_mut(|child| {
            let own = start..start + child.size.items;
            start = own.end;
            untouched_before += usize::from(own.end <= indexes.start);
            let overlap = indexes.start.max(own.start)..indexes.end.min(own.end);
            if !overlap.is_empty() && overlap != own {
                Arc::make_mut(&mut child.node).remove(overlap.start - own.start..overlap.end - own.start);
                child.refresh();
            }
            overlap != own
        });
        // At most two children shrank, and they now follow the untouched ones.
        for left in (untouched_before.saturating_sub(1)..untouched_before + 2).rev() {
            if left + 1 < children.len() && children[left].node.can_take(&children[left + 1].node) {
                let right = children.remove(left + 1);
                let child = &mut children[left];
                Arc::make_mut(&mut child.node).take(&right.node);
                child.refresh();
            }
        }
    }

    /// Whether the two together fill at most two thirds of a node.
    fn can_take(&self, right: &Self) -> bool {
        match (self, right) {
            (Self::Leaf(left), Self::Leaf(right)) => {
                let left = Packed::new(left);
                let right = Packed::new(right);
                3 * (left.len() + right.len()) <= 2 * LEAF_ITEMS
                    && 3 * (left.bytes() + right.bytes()) <= 2 * LEAF_BYTES
            }
            (Self::Branch(left), Self::Branch(right)) => 3 * (left.len() + right.len()) <= 2 * BRANCH_WIDTH,
            _ => false,
        }
    }

    fn take(&mut self, right: &Self) {
        match (self, right) {
            (Self::Leaf(left), Self::Leaf(right)) => {
                *left = pack(Packed::new(left).iter().chain(Packed::new(right).iter()));
            }
            (Self::Branch(left), Self::Branch(right)) => left.extend_from_slice(right),
            _ => unreachable!("siblings are equally deep"),
        }
    }

    fn memory_bytes(&self) -> usize {
        match self {
            Self::Leaf(leaf) => leaf.capacity(),
            Self::Long(item) => size_of::<usize>() + size_of::<Vec<u8>>() + item.capacity(),
            Self::Branch(children) => {
                let nodes = children
                    .iter()
                    .map(|child| size_of::<usize>() + size_of::<Self>() + child.node.memory_bytes());
                children.capacity() * size_of::<Child>() + nodes.sum::<usize>()
            }
        }
    }
}

/// Builds a rope from front to back, with full leaves of exact size.
#[derive(Debug, Default)]
pub(crate) struct RopeBuilder {
    leaves: Vec<Child>,
    open: Run,
}

impl RopeBuilder {
    #[inline]
    pub(crate) fn push(&mut self, pieces: &[&[u8]]) {
        let bytes = total_len(pieces);
        if self.open.len() == LEAF_ITEMS || self.open.bytes() + bytes > LEAF_BYTES {
            self.close_leaf();
        }
        if bytes > LEAF_BYTES {
            self.leaves.push(Node::of_item(pieces).into());
        } else {
            self.open.push(pieces);
        }
    }

    fn close_leaf(&mut self) {
        if self.open.len() > 0 {
            self.leaves.push(Node::Leaf(pack(self.open.iter())).into());
            self.open.clear();
        }
    }

    pub(crate) fn finish(mut self) -> Rope {
        self.close_leaf();
        let mut level = self.leaves;
        while level.len() > 1 {
            level =
                level.chunks(BRANCH_WIDTH).map(|children| Node::Branch(children.to_vec()).into()).collect();
        }
        level.pop().map_or_else(Rope::default, |root| Rope {
            size: root.size,
            root: Arc::unwrap_or_clone(root.node),
        })
    }
}

impl<'a> FromIterator<&'a [u8]> for Rope {
    fn from_iter<I: IntoIterator<Item = &'a [u8]>>(items: I) -> Self {
        let mut builder = RopeBuilder::default();
        for item in items {
            builder.push(&[item]);
        }
        builder.finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sequence::Sequence;

    fn assert_leads_are_right(node: &Node) {
        let Node::Branch(children) = node else { return };
        for child in children {
            let first = child.node.first_leaf().get(0);
            assert_eq!(child.lead, std::array::from_fn(|index| first.get(index).copied().unwrap_or(0)));
            assert_leads_are_right(&child.node);
        }
    }

    fn assert_holds(rope: &Rope, model: &[Vec<u8>]) {
        assert_leads_are_right(&rope.root);
        assert_eq!((rope.len(), rope.bytes()), (model.len(), model.iter().map(Vec::len).sum()));
        assert!(Sequence::Rope(rope).iter().eq(model));
        assert!(Sequence::Rope(rope).iter().rev().eq(model.iter().rev()));
        assert!(Sequence::Rope(rope).iter().step_by(97).eq(model.iter().step_by(97)));
        let mut from_both_ends = Sequence::Rope(rope).iter();
        let mut expected = model.iter().map(Vec::as_slice);
        while expected.len() > 0 {
            assert_eq!(from_both_ends.nth(3), expected.nth(3));
            assert_eq!(from_both_ends.next_back(), expected.next_back());
            assert_eq!(from_both_ends.len(), expected.len());
        }
    }

    #[test]
    fn behaves_like_a_vector() {
        for seed in 0..6 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut rope = Rope::default();
            let mut model = Vec::new();
            let mut snapshots = Vec::new();
            for step in 0..6000 {
                let index = [0, model.len(), random.usize(..=model.len())][random.usize(..3)];
                match random.u32(..1000) {
                    0..750 => {
                        let item =
                            vec![
                                step as u8;
                                if random.u8(..100) == 0 { 9000 } else { random.usize(..1 << (2 * seed)) }
                            ];
                        rope.insert(index, &[&item]);
                        model.insert(index, item);
                    }
                    roll @ 750..996 => {
                        let indexes =
                            index..model.len().min(index + if roll == 750 { 700 } else { random.usize(..4) });
                        rope.remove(indexes.clone());
                        model.drain(indexes);
                    }
                    996 => rope = model.iter().map(Vec::as_slice).collect(),
                    _ => snapshots.push((rope.clone(), model.clone())),
                }
            }
            assert_holds(&rope, &model);
            for (rope, model) in &snapshots {
                assert_holds(rope, model);
            }
        }
    }

    #[test]
    fn finds_places_in_sorted_items() {
        let items: Vec<_> = (0..5000u32).map(|number| (2 * number).to_be_bytes()).collect();
        let rope: Rope = items.iter().map(|item| &item[..]).collect();
        for number in 0..10_002u32 {
            let wanted = number.to_be_bytes();
            let before = |item: &[u8]| item < &wanted[..];
            let expected = (number.div_ceil(2) as usize).min(5000);
            assert_eq!(Sequence::Rope(&rope).partition_point(before), expected);
            assert_eq!(rope.partition_point(|lead| lead[..3].cmp(&wanted[..3]), before), expected);
        }
    }

    #[test]
    fn a_long_item_stays_where_it_is_while_its_neighbours_change() {
        let mut rope = Rope::default();
        rope.push(&[&[7; 100_000]]);
        let frozen = rope.clone();
        for step in 0..1000 {
            rope.insert(step, &[b"before"]);
            rope.push(&[b"after"]);
        }
        assert!(rope.memory_bytes() < 130_000);
        rope.remove(0..1000);
        rope.remove(1..1001);
        let address = |rope| Sequence::Rope(rope).get(0).unwrap().as_ptr();
        assert_eq!(address(&rope), address(&frozen));
    }

    #[test]
    fn removals_give_memory_back() {
        let mut rope: Rope = std::iter::repeat_n(&[0; 20][..], 20_000).collect();
        let full = rope.memory_bytes();
        let mut random = fastrand::Rng::with_seed(1);
        while rope.len() > 1000 {
            let index = random.usize(..rope.len());
            rope.remove(index..index + 1);
        }
        assert!(rope.memory_bytes() < full / 7);
    }
}
