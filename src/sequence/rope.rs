//! A B-tree of byte strings that counts its items and is copied on write.
//!
//! Reaching an item by index, or by value in a sorted rope, takes logarithmic time. A write copies
//! only the shared nodes on its path: one leaf and a few branches.

use std::ops::Range;

use triomphe::Arc;

use super::{Packed, Run, partition_point};

const LEAF_ITEMS: usize = 256;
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
    Leaf(Run),
    Branch(Vec<Child>),
}

#[derive(Clone, Debug)]
struct Child {
    size: Size,
    node: Arc<Node>,
}

impl Default for Node {
    fn default() -> Self {
        Self::Leaf(Run::default())
    }
}

impl From<Node> for Child {
    fn from(node: Node) -> Self {
        Self { size: node.size(), node: Arc::new(node) }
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
    pub(super) fn leaf_at(&self, index: usize) -> (usize, &Run) {
        let (mut node, mut within) = (&self.root, index);
        loop {
            match node {
                Node::Leaf(run) => return (index - within, run),
                Node::Branch(children) => node = &children[child_at(children, &mut within)].node,
            }
        }
    }

    pub(super) fn partition_point(&self, before: &dyn Fn(&[u8]) -> bool) -> usize {
        let (mut node, mut passed) = (&self.root, 0);
        loop {
            match node {
                Node::Leaf(run) => {
                    return passed + partition_point(run.len(), |index| before(run.get(index)));
                }
                Node::Branch(children) => {
                    let chosen = children[1..].partition_point(|child| before(child.node.first()));
                    passed += children[..chosen].iter().map(|child| child.size.items).sum::<usize>();
                    node = &children[chosen].node;
                }
            }
        }
    }

    /// Inserts `pieces` as one item before `index`, which is at most the length.
    pub(crate) fn insert(&mut self, index: usize, pieces: &[&[u8]]) {
        let growth = match index {
            _ if index == self.len() => Growth::AtBack,
            0 => Growth::AtFront,
            _ => Growth::Inside,
        };
        let bytes = pieces.iter().map(|piece| piece.len()).sum();
        if let Some(sibling) = self.root.insert(index, pieces, bytes, growth) {
            self.root = Node::Branch(vec![std::mem::take(&mut self.root).into(), sibling.into()]);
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

impl Node {
    fn size(&self) -> Size {
        match self {
            Self::Leaf(run) => Size { items: run.len(), bytes: run.bytes() },
            Self::Branch(children) => children.iter().fold(Size::default(), |sum, child| Size {
                items: sum.items + child.size.items,
                bytes: sum.bytes + child.size.bytes,
            }),
        }
    }

    fn first(&self) -> &[u8] {
        match self {
            Self::Leaf(run) => run.get(0),
            Self::Branch(children) => children[0].node.first(),
        }
    }

    /// Returns a new sibling to its right if it had to split.
    fn insert(&mut self, mut index: usize, pieces: &[&[u8]], bytes: usize, growth: Growth) -> Option<Self> {
        match self {
            Self::Leaf(run) => {
                run.insert(index, pieces);
                let overfull = run.len() > LEAF_ITEMS || (run.bytes() > LEAF_BYTES && run.len() > 1);
                overfull.then(|| Self::Leaf(run.split_off(growth.split_point(run.len()))))
            }
            Self::Branch(children) => {
                let chosen = child_at(children, &mut index);
                let child = &mut children[chosen];
                child.size = Size { items: child.size.items + 1, bytes: child.size.bytes + bytes };
                let sibling = Arc::make_mut(&mut child.node).insert(index, pieces, bytes, growth)?;
                child.size = child.node.size();
                children.insert(chosen + 1, sibling.into());
                (children.len() > BRANCH_WIDTH)
                    .then(|| Self::Branch(children.split_off(growth.split_point(children.len()))))
            }
        }
    }

    fn remove(&mut self, indexes: Range<usize>) {
        let children = match self {
            Self::Leaf(run) => return run.remove(indexes),
            Self::Branch(children) => children,
        };
        let (mut start, mut untouched_before) = (0, 0);
        children.retain_mut(|child| {
            let own = start..start + child.size.items;
            start = own.end;
            untouched_before += usize::from(own.end <= indexes.start);
            let overlap = indexes.start.max(own.start)..indexes.end.min(own.end);
            if !overlap.is_empty() && overlap != own {
                Arc::make_mut(&mut child.node).remove(overlap.start - own.start..overlap.end - own.start);
                child.size = child.node.size();
            }
            overlap != own
        });
        // At most two children shrank, and they now follow the untouched ones.
        for left in (untouched_before.saturating_sub(1)..untouched_before + 2).rev() {
            if left + 1 < children.len() && children[left].node.can_take(&children[left + 1].node) {
                let right = children.remove(left + 1);
                let child = &mut children[left];
                Arc::make_mut(&mut child.node).take(&right.node);
                child.size = child.node.size();
            }
        }
    }

    /// Whether the two together fill at most two thirds of a node.
    fn can_take(&self, right: &Self) -> bool {
        match (self, right) {
            (Self::Leaf(left), Self::Leaf(right)) => {
                3 * (left.len() + right.len()) <= 2 * LEAF_ITEMS
                    && 3 * (left.bytes() + right.bytes()) <= 2 * LEAF_BYTES
            }
            (Self::Branch(left), Self::Branch(right)) => 3 * (left.len() + right.len()) <= 2 * BRANCH_WIDTH,
            _ => false,
        }
    }

    fn take(&mut self, right: &Self) {
        match (self, right) {
            (Self::Leaf(left), Self::Leaf(right)) => right.iter().for_each(|item| left.push(&[item])),
            (Self::Branch(left), Self::Branch(right)) => left.extend_from_slice(right),
            _ => unreachable!("siblings are equally deep"),
        }
    }

    fn memory_bytes(&self) -> usize {
        match self {
            Self::Leaf(run) => run.memory_bytes(),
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
        let bytes: usize = pieces.iter().map(|piece| piece.len()).sum();
        if self.open.len() == LEAF_ITEMS || self.open.bytes() + bytes > LEAF_BYTES {
            self.close_leaf();
        }
        self.open.push(pieces);
    }

    fn close_leaf(&mut self) {
        if self.open.len() > 0 {
            self.leaves.push(Node::Leaf(self.open.clone()).into());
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
        items.into_iter().for_each(|item| builder.push(&[item]));
        builder.finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sequence::Sequence;

    fn assert_holds(rope: &Rope, model: &[Vec<u8>]) {
        assert_eq!((rope.len(), rope.bytes()), (model.len(), model.iter().map(Vec::len).sum()));
        assert!(Sequence::Rope(rope).iter().eq(model));
        assert!(Sequence::Rope(rope).iter().rev().eq(model.iter().rev()));
    }

    #[test]
    fn behaves_like_a_vector() {
        for seed in 0..6 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut rope, mut model, mut snapshots) = (Rope::default(), Vec::new(), Vec::new());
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
            snapshots.iter().for_each(|(rope, model)| assert_holds(rope, model));
        }
    }

    #[test]
    fn finds_places_in_sorted_items() {
        let items: Vec<_> = (0..5000u32).map(|number| (2 * number).to_be_bytes()).collect();
        let rope: Rope = items.iter().map(|item| &item[..]).collect();
        for number in 0..10_002u32 {
            assert_eq!(
                rope.partition_point(&|item| item < &number.to_be_bytes()[..]),
                (number.div_ceil(2) as usize).min(5000)
            );
        }
    }

    #[test]
    fn removals_give_memory_back() {
        let mut rope: Rope = std::iter::repeat_n(&[0; 20][..], 20_000).collect();
        let (full, mut random) = (rope.memory_bytes(), fastrand::Rng::with_seed(1));
        while rope.len() > 1000 {
            let index = random.usize(..rope.len());
            rope.remove(index..index + 1);
        }
        assert!(rope.memory_bytes() < full / 7);
    }
}
