//! The replies that a client has not yet taken.

use crate::command::{Protocol, Reply};

#[derive(Default)]
pub(super) struct Replies {
    bytes: Vec<u8>,
    sent: usize,
    /// Those before this are true. The rest may yet be taken back.
    settled: usize,
    /// How many there have been.
    count: u64,
}

/// A place among the replies that are not settled.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Place {
    offset: usize,
    count: u64,
}

impl Replies {
    const KEPT_CAPACITY: usize = 512 << 10;

    #[inline]
    pub(super) fn push(&mut self, reply: &Reply, protocol: Protocol) {
        reply.encode(protocol, &mut self.bytes);
        self.count += 1;
    }

    pub(super) fn end(&self) -> Place {
        Place { offset: self.bytes.len(), count: self.count }
    }

    /// Puts `refusal` in the place of each reply from `start` on.
    pub(super) fn take_back(&mut self, start: Place, refusal: &Reply, protocol: Protocol) {
        self.bytes.truncate(start.offset);
        for _ in start.count..self.count {
            refusal.encode(protocol, &mut self.bytes);
        }
    }

    pub(super) fn settle(&mut self) {
        self.settled = self.bytes.len();
    }

    pub(super) fn unsettled_bytes(&self) -> usize {
        self.bytes.len() - self.settled
    }

    pub(super) fn unsent_bytes(&self) -> usize {
        self.bytes.len() - self.sent
    }

    /// What may be sent.
    pub(super) fn due(&self) -> &[u8] {
        &self.bytes[self.sent..self.settled]
    }

    pub(super) fn note_sent(&mut self, count: usize) {
        self.sent += count;
        if self.sent >= self.unsent_bytes() {
            self.settled -= self.sent;
            self.bytes.drain(..std::mem::take(&mut self.sent));
            self.bytes.shrink_to((2 * self.bytes.len()).max(Self::KEPT_CAPACITY));
        }
    }
}
