//! What a salvage recovered, and what it could not.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;

use crate::rdb::{Losses, Target};
use crate::text::Quoted;

/// What [`salvage`](super::salvage) wrote, and what it lost.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Salvaged {
    /// The target that it wrote for.
    pub target: Target,
    /// How many keys it wrote.
    pub keys: u64,
    /// How many bytes it wrote.
    pub bytes: u64,
    /// The parts of the source that it could not use, in order.
    pub damage: Vec<Damage>,
    /// The database and name of each key that it found next to a gap. Its value may end in damaged
    /// bytes, or it may have lost its deadline.
    pub suspects: Vec<(u32, Vec<u8>)>,
    /// The databases that the source gives a size for, or that have keys, by number.
    pub databases: BTreeMap<u32, SalvagedDatabase>,
    /// Whether the source's checksum vouches for what was written.
    pub checksum: Checksum,
    /// What the target could not hold.
    pub losses: Losses,
}

/// How much of one database was found.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SalvagedDatabase {
    /// How many sound keys were found, before any filter.
    pub found: u64,
    /// How many the source says it had. Finding more suggests that a gap hid the start of the next database.
    pub declared: Option<u64>,
}

/// A part of a source that was left out.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Damage {
    /// Its bytes, counted after decompression. Empty where the source ends between two records.
    pub range: Range<u64>,
    /// The database and name of the key that it begins with, if that can be read. It may hold others.
    pub key: Option<(u32, Vec<u8>)>,
    /// What is wrong, in words.
    pub reason: String,
}

impl Damage {
    pub(super) fn new(range: Range<usize>, db: u32, key: Option<&[u8]>, reason: impl fmt::Display) -> Self {
        let key = key.map(|name| (db, name.to_vec()));
        Self { range: range.start as u64..range.end as u64, key, reason: reason.to_string() }
    }
}

impl fmt::Display for Damage {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.range {
            Range { start, end } if start < end => write!(out, "bytes {start} to {}", end - 1)?,
            Range { start, .. } => write!(out, "from byte {start} on")?,
        }
        if let Some((db, name)) = &self.key {
            write!(out, ", key {} in database {db}", Quoted(name))?;
        }
        write!(out, ": {}", self.reason)
    }
}

/// What the checksum of a damaged file says. Only [`Verified`](Self::Verified) vouches for values,
/// since a changed byte inside a string leaves no other trace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Checksum {
    /// It matches, so every record is as the server wrote it.
    Verified,
    /// It does not match.
    Wrong,
    /// The file ends before it.
    Missing,
    /// The file was written without one.
    NotWritten,
}

/// A sentence that says what it means for the recovered values.
impl fmt::Display for Checksum {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let state = match self {
            Self::Verified => {
                return out
                    .write_str("The checksum is right, so the recovered values are as they were saved.");
            }
            Self::Wrong => "The checksum is wrong",
            Self::Missing => "The checksum is missing",
            Self::NotWritten => "The file was saved without a checksum",
        };
        write!(
            out,
            "{state}, so the recovered values cannot be vouched for: a changed byte inside one would not show."
        )
    }
}
