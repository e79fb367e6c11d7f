//! What a salvage recovered, and what it could not.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::path::PathBuf;

use crate::rdb::{Losses, Target, Warnings};
use crate::text::{Escaped, Quoted};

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
    /// The keys whose values hold an aligned block of zeros, as a failing disk leaves. They were written.
    pub zeroed: Vec<(u32, Vec<u8>)>,
    /// The keys that had a member, field or index twice, and were written with the first of each.
    pub mended: Vec<(u32, Vec<u8>)>,
    /// The damage that was undone before anything was read.
    pub repair: Option<Repair>,
    /// The further files that are joined to the first, and were read too.
    pub joined: Vec<JoinedFile>,
    /// The version that the header names, if it is newer than this crate. Types that the crate does
    /// not know then count as damage.
    pub newer_version: Option<u16>,
    /// The databases that the source gives a size for, or that have keys, by number.
    pub databases: BTreeMap<u32, SalvagedDatabase>,
    /// Whether the source's checksum vouches for what was written.
    pub checksum: Checksum,
    /// What the target could not hold. What only a fork can hold needs no permission to be left out.
    pub losses: Losses,
    /// Says so if the source is only a part of a log.
    pub warnings: Warnings,
}

/// Damage that was undone. The result had the right checksum, and passed [`check`](crate::tools::check).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Repair {
    /// One bit had changed.
    #[non_exhaustive]
    FlippedBit {
        /// The byte that has it.
        offset: u64,
        /// Its place in the byte, where 0 is the lowest.
        bit: u8,
    },
    /// A text-mode transfer had turned each LF into CRLF.
    LineEndings,
}

impl fmt::Display for Repair {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::FlippedBit { offset, bit } => write!(out, "bit {bit} of byte {offset} had flipped"),
            Self::LineEndings => out.write_str("a text-mode transfer had turned each LF into CRLF"),
        }
    }
}

/// A file that follows another in the source.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct JoinedFile {
    /// Where it starts.
    pub offset: u64,
    /// How many sound keys it has.
    pub keys: u64,
    /// How many of those were left out, since a key of that name had come before.
    pub repeated_keys: u64,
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
    /// The file of a log that it is in.
    pub file: Option<PathBuf>,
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
        Self { file: None, range: range.start as u64..range.end as u64, key, reason: reason.to_string() }
    }
}

impl fmt::Display for Damage {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(file) = &self.file {
            let file = Escaped(file.as_os_str().as_encoded_bytes());
            if self.range == (0..0) {
                return write!(out, "{file}: {}", self.reason);
            }
            write!(out, "{file}, ")?;
        }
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
    /// It matches, but a part could not be read, so where the next key begins is a guess.
    VerifiedWithGaps,
    /// A log was replayed with no gap, though some of it has no checksum, as a server's commands have none.
    LogWithoutChecksums,
    /// A log was replayed past a gap, or without a sound manifest or snapshot.
    LogWithGaps,
}

/// A sentence that says what it means for the recovered values.
impl fmt::Display for Checksum {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let state = match self {
            Self::Verified => {
                return out
                    .write_str("The checksum is right, so the recovered values are as they were saved.");
            }
            Self::VerifiedWithGaps => {
                return out.write_str("The checksum is right, but a part could not be read, so the keys after it cannot be vouched for.");
            }
            Self::LogWithGaps => {
                return out.write_str("A part of the log is lost and later writes were replayed without it, so no key can be vouched for: any may be stale, deleted since, in another database, or in a state that it never had.");
            }
            Self::LogWithoutChecksums => "The log has no checksums for some or all of its writes",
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
