//! What a scan found in one file.

use std::ops::Range;

use super::{Checksum, Damage};
use crate::rdb::{Metadata, Needs};

/// A sound part of the file.
pub(super) enum SoundPart {
    /// Keys that lie end to end.
    Keys {
        range: Range<usize>,
        db: u32,
    },
    /// One key that is sound but for a repeated member.
    Repeating {
        range: Range<usize>,
        db: u32,
    },
    Record(Metadata),
}

pub(super) struct ScanResult {
    pub(super) sound: Vec<SoundPart>,
    pub(super) keys: u64,
    pub(super) needs: Needs,
    pub(super) damage: Vec<Damage>,
    pub(super) suspects: Vec<(u32, Vec<u8>)>,
    pub(super) zeroed: Vec<(u32, Vec<u8>)>,
    pub(super) checksum: Checksum,
    /// Whether it had to search for where a record begins.
    pub(super) has_gap: bool,
    /// Where another file begins, after the end of this one.
    pub(super) next_file: Option<usize>,
}

impl ScanResult {
    pub(super) fn new() -> Self {
        Self {
            sound: Vec::new(),
            keys: 0,
            needs: Needs::default(),
            damage: Vec::new(),
            suspects: Vec::new(),
            zeroed: Vec::new(),
            checksum: Checksum::Missing,
            has_gap: false,
            next_file: None,
        }
    }

    pub(super) fn lost_bytes(&self) -> u64 {
        self.damage.iter().map(|damage| damage.range.end - damage.range.start).sum()
    }
}
