//! Lists and streams, which are chains of listpacks.

use super::allocator::Allocator;
use crate::encoding::listpack_size::{LISTPACK_FRAME, packed, packed_integer};
use crate::encoding::server_limits::{LIST_NODE_BYTES, STREAM_NODE_BYTES, STREAM_NODE_ENTRIES};
use crate::rdb::{StreamFields, StreamId, StreamState};

/// A radix tree with nothing in it.
fn empty_tree(heap: Allocator) -> u64 {
    heap.block(24) + 8
}

/// What a stream ID adds to a radix tree after `previous`. Each byte of the ID is a level.
fn tree_entry(heap: Allocator, previous: StreamId, id: StreamId) -> u64 {
    /// A byte and a pointer in the parent, and a share of the parent's rounding.
    const BRANCH: u64 = 10;
    const LEAF: u64 = 16;
    match previous.millis ^ id.millis {
        0 => BRANCH + LEAF,
        // The sequence number hangs below in a node of its own.
        1..0x100 => BRANCH + heap.block(24) + LEAF,
        _ => 2 * BRANCH + 2 * heap.block(24) + LEAF,
    }
}

/// Listpacks filled one after another.
#[derive(Clone, Copy, Debug)]
pub(super) struct Nodes {
    heap: Allocator,
    full: u64,
    full_bytes: u64,
    /// The entries of the last node, in bytes.
    open: u64,
    stream: StreamNode,
}

/// The first entry of a stream node lends the others its ID and field names.
#[derive(Clone, Copy, Debug, Default)]
struct StreamNode {
    entries: u64,
    first_id: StreamId,
    names_digest: u64,
}

impl Nodes {
    #[inline]
    pub(super) fn new(heap: Allocator) -> Self {
        Self { heap, full: 0, full_bytes: 0, open: 0, stream: StreamNode::default() }
    }

    fn close(&mut self) {
        self.full += 1;
        self.full_bytes += self.heap.block(LISTPACK_FRAME + std::mem::take(&mut self.open));
    }

    fn bytes(mut self, per_node: u64) -> u64 {
        if self.open > 0 {
            self.close();
        }
        self.full_bytes + self.full * per_node
    }

    #[inline]
    pub(super) fn push_element(&mut self, element: &[u8]) {
        /// Servers keep a margin.
        const NODE_BYTES: u64 = LIST_NODE_BYTES - LISTPACK_FRAME - 8;
        if self.open > 0 && self.open + element.len() as u64 > NODE_BYTES {
            self.close();
        }
        self.open += packed(element);
    }

    pub(super) fn list_bytes(self, may_be_bare: bool) -> u64 {
        const QUICKLIST: u64 = 40;
        const NODE: u64 = 40;
        if may_be_bare && self.full == 0 && self.open < LIST_NODE_BYTES {
            return self.bytes(0);
        }
        self.heap.block(QUICKLIST) + self.bytes(self.heap.block(NODE))
    }

    pub(super) fn push_entry(&mut self, id: StreamId, fields: StreamFields<'_>) {
        let mut names = 0;
        let mut values = 0;
        let mut text = 0;
        let mut digest = 0u64;
        for (name, value) in fields.iter() {
            names += packed(name);
            values += packed(value);
            text += (name.len() + value.len()) as u64;
            digest = name.iter().fold(!digest, |digest, byte| digest.wrapping_mul(31) ^ u64::from(*byte));
        }
        if self.open > 0
            && (self.stream.entries >= STREAM_NODE_ENTRIES.into()
                || LISTPACK_FRAME + self.open + text >= STREAM_NODE_BYTES)
        {
            self.close();
        }
        if self.open == 0 {
            self.full_bytes += tree_entry(self.heap, self.stream.first_id, id);
            self.stream = StreamNode { entries: 0, first_id: id, names_digest: digest };
            // Three counts and an end mark.
            self.open = 4 * 2 + names;
        }
        let first = self.stream.first_id;
        self.stream.entries += 1;
        // Flags and a count of entries frame the two halves of the ID, which are differences.
        self.open += 2 * 2
            + packed_integer(id.millis.wrapping_sub(first.millis) as i64)
            + packed_integer(id.sequence.wrapping_sub(first.sequence) as i64)
            + values
            + if digest == self.stream.names_digest { 0 } else { 2 + names };
    }

    pub(super) fn stream_bytes(self) -> u64 {
        const STREAM: u64 = 80;
        STREAM + empty_tree(self.heap) + self.bytes(0)
    }
}

/// Consumer groups and idempotency records.
pub(super) fn stream_state(heap: Allocator, state: &StreamState) -> u64 {
    let in_tree = |name: &[u8]| heap.block(16 + name.len() as u64) + 16;
    let groups = state.groups.iter().map(|group| {
        let consumers = group.consumers.iter();
        let consumers = consumers.map(|consumer| {
            32 + heap.string(consumer.name.len() as u64) + empty_tree(heap) + in_tree(&consumer.name)
        });
        // A pending entry is in the group's tree and in its consumer's.
        let ids = || group.pending.iter().map(|entry| entry.id);
        let pending = [StreamId::MIN].into_iter().chain(ids()).zip(ids());
        let pending =
            pending.map(|(previous, id)| heap.block(24) + 2 * tree_entry(heap, previous, id)).sum::<u64>();
        40 + 2 * empty_tree(heap) + in_tree(&group.name) + pending + consumers.sum::<u64>()
    });
    let producers = state.idempotency.producers.iter().map(|producer| {
        let ids = producer.ids.iter().map(|(id, _)| heap.block(32 + id.len() as u64) + 16);
        112 + in_tree(&producer.name) + ids.sum::<u64>()
    });
    groups.chain(producers).sum()
}
