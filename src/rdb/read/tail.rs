//! The bytes after a snapshot that hold no data.

use super::forks::{Forks, dragonfly};

/// `redis-cli --rdb -` leaves the mark that ended its sync: this many hex digits.
const SYNC_MARK_LEN: usize = 40;

/// What has come after a checksum so far.
#[derive(Default)]
pub(super) struct Tail {
    pub(super) len: u64,
    /// How many hex digits it opens with, up to those of a mark.
    digits: usize,
    /// Whether anything follows them but zeros and line ends.
    has_data: bool,
}

impl Tail {
    pub(super) fn add(&mut self, mut bytes: &[u8]) {
        let mut in_mark = self.len == self.digits as u64;
        self.len += bytes.len() as u64;
        while in_mark && let [first, rest @ ..] = bytes {
            in_mark = self.digits < SYNC_MARK_LEN && is_mark_digit(first);
            if in_mark {
                self.digits += 1;
                bytes = rest;
            }
        }
        self.has_data = self.has_data || bytes.iter().any(|byte| !matches!(byte, 0 | b'\r' | b'\n'));
    }

    /// Whether it is nothing, padding or a sync's end mark, in a file of `file_size` bytes.
    pub(super) fn is_padding(&self, forks: Forks, file_size: u64) -> bool {
        !self.has_data && matches!(self.digits, 0 | SYNC_MARK_LEN)
            || forks.is_dragonfly && dragonfly::is_padding(self.len, file_size)
    }
}

/// Whether all that follows offset `end` of the snapshot in `file` is padding or a sync's end mark.
#[cfg(feature = "tools")]
pub(crate) fn is_padding(file: &[u8], end: usize) -> bool {
    let forks = super::Reader::from_bytes(file).map(|reader| reader.records.forks).unwrap_or_default();
    let mut tail = Tail::default();
    tail.add(&file[end..]);
    tail.is_padding(forks, file.len() as u64)
}

/// Whether the bytes are just a sync's end mark.
#[cfg(feature = "tools")]
pub(crate) fn is_sync_mark(bytes: &[u8]) -> bool {
    bytes.len() == SYNC_MARK_LEN && bytes.iter().all(is_mark_digit)
}

fn is_mark_digit(byte: &u8) -> bool {
    matches!(byte, b'0'..=b'9' | b'a'..=b'f')
}
