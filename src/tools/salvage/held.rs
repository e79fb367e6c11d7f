//! A record that has been read, and waits until those after it confirm it.

use std::ops::Range;

use crate::rdb::{Error, Metadata, Needs};

/// The least that a disk loses at once.
pub(super) const SECTOR: usize = 512;

pub(super) struct HeldRecord {
    pub(super) range: Range<usize>,
    pub(super) db: u32,
    pub(super) likelihood: Likelihood,
    pub(super) has_zeros: bool,
    pub(super) what: RecordKind,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Likelihood {
    Likely,
    /// Its name is unlike the file's others.
    Odd,
    /// It is odd, and also damaged or named as noise would name it.
    Noisy,
}

pub(super) enum RecordKind {
    Key(Needs),
    /// A record that is damaged inside, but whose end is known.
    Broken(Error),
    Record(Metadata),
}

/// Servers compress long runs of zeros, so a whole sector of them inside a record is likely a hole.
pub(super) fn holds_zeroed_sector(content: &[u8], record: Range<usize>) -> bool {
    content[record.start.next_multiple_of(SECTOR)..record.end]
        .chunks_exact(SECTOR)
        .any(|sector| sector.iter().all(|byte| *byte == 0))
}
