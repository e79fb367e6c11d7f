//! Where the nodes of lists and streams end. Planning and writing ask the same questions.

use crate::encoding::listpack_size::{LISTPACK_FRAME, packed};
use crate::encoding::server_limits::{LIST_NODE_BYTES, STREAM_NODE_BYTES, STREAM_NODE_ENTRIES};
use crate::rdb::{BackLength, StreamFields};

/// Where one list node ends and the next begins.
#[derive(Default)]
pub(super) struct ListNodes {
    /// The size of the open node, or zero.
    bytes: usize,
}

impl ListNodes {
    /// Whether an element gets a node with no listpack. That keeps contested lengths out of them.
    pub(super) fn is_plain(element: &[u8]) -> bool {
        element.len() > 1 << 20 || BackLength::is_contested(element.len())
    }

    /// Takes the next element, and returns whether it opens a node.
    #[inline]
    pub(super) fn opens_node(&mut self, element: &[u8]) -> bool {
        let size = packed(element) as usize;
        let opens = self.bytes == 0 || self.bytes + size > LIST_NODE_BYTES as usize;
        self.bytes = size + if opens { LISTPACK_FRAME as usize } else { self.bytes };
        opens
    }
}

/// Where one stream node ends and the next begins, by a server's default limits.
#[derive(Default)]
pub(super) struct StreamNodes {
    entries: u8,
    /// The size of the open node as it is written, where entries share the names of the first.
    bytes: u64,
    first: Vec<u8>,
}

impl StreamNodes {
    /// An entry's flags, the two halves of its ID and its count, about.
    const ENTRY_FRAME: u64 = 10;

    /// Takes the next entry, and returns whether it opens a node.
    pub(super) fn opens_node(&mut self, fields: StreamFields<'_>) -> bool {
        let names = || fields.iter().map(|(name, _)| name);
        let shares_names = names().eq(StreamFields(&self.first).iter().map(|(name, _)| name));
        let names_size = || names().map(packed).sum::<u64>();
        let size = Self::ENTRY_FRAME + fields.iter().map(|(_, value)| packed(value)).sum::<u64>();
        let grown = self.bytes + size + if shares_names { 0 } else { names_size() };
        let opens = matches!(self.entries, 0 | STREAM_NODE_ENTRIES) || grown > STREAM_NODE_BYTES;
        if opens {
            fields.0.clone_into(&mut self.first);
            self.entries = 0;
        }
        self.entries += 1;
        self.bytes = if opens { LISTPACK_FRAME + Self::ENTRY_FRAME + names_size() + size } else { grown };
        opens
    }
}
