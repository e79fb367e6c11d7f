//! Where the nodes of lists and streams end. Planning and writing ask the same questions.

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
        let size = element.len() + if element.len() < 64 { 2 } else { 7 };
        let opens = self.bytes == 0 || self.bytes + size > LIST_NODE_BYTES as usize;
        self.bytes = size + if opens { 7 } else { self.bytes };
        opens
    }
}

/// Where one stream node ends and the next begins, by a server's default limits.
#[derive(Default)]
pub(super) struct StreamNodes {
    entries: u8,
    bytes: usize,
}

impl StreamNodes {
    /// Takes the next entry, and returns whether it opens a node.
    pub(super) fn opens_node(&mut self, fields: StreamFields<'_>) -> bool {
        let size = fields.0.len();
        let opens =
            matches!(self.entries, 0 | STREAM_NODE_ENTRIES) || self.bytes + size > STREAM_NODE_BYTES as usize;
        *self = if opens {
            Self { entries: 1, bytes: size }
        } else {
            Self { entries: self.entries + 1, bytes: self.bytes + size }
        };
        opens
    }
}
