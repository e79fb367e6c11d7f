//! Oddities that do not stop a read.

use std::fmt;
use std::path::{Path, PathBuf};

use super::error::write_place;
use super::{LossKind, Losses};
use crate::encoding::text::{Escaped, Quoted};

/// Something odd in the input, which was read all the same.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Warning {
    /// What is odd.
    pub kind: WarningKind,
    /// Where it is.
    pub offset: u64,
    /// The key in question. A very long name is cut short.
    pub key: Option<Vec<u8>>,
    /// The file of a log that it is in, or for [`PartOfLog`](WarningKind::PartOfLog) the log's directory.
    pub path: Option<PathBuf>,
}

/// The subject of a [`Warning`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum WarningKind {
    /// This many bytes follow the end of the snapshot.
    #[error("{0} bytes follow the snapshot and were not read; in an append-only file they are newer writes")]
    TrailingBytes(u64),
    /// A list, set, sorted set or hash has no elements. Servers skip such a key.
    #[error("the collection is empty, so the key does not exist")]
    EmptyCollection,
    /// A stream's stated length is not the number of its entries.
    #[error("the stream declares {declared} entries and holds {found}")]
    #[non_exhaustive]
    StreamLength {
        /// The stated length.
        declared: u64,
        /// The live entries.
        found: u64,
    },
    /// A stream's last ID or counters contradict its entries.
    #[error("the stream's last ID or counters contradict its entries")]
    StreamCounters,
    /// A packed sorted set was out of order, and is read in order.
    #[error("the sorted set is stored out of order")]
    UnsortedScores,
    /// The file was saved during a slot migration.
    #[error("the node was importing slots, so their keys may be incomplete")]
    SlotImport,
    /// A log ends in this many bytes of a write that is not whole. They are left out.
    #[error("the log ends in {0} bytes of an unfinished write, which are left out")]
    TornTail(u64),
    /// The file is the base or an increment of a log, and the other parts were not read.
    #[error("this is only one part of a log, so its data is not whole; to read it all, name its directory")]
    PartOfLog,
    /// A log was read up to a time before its first timestamp, and this many commands come before that.
    #[error(
        "{0} commands come before the log's first timestamp, and are taken to be no later than the time asked for"
    )]
    UndatedCommands(u64),
    /// The header names this version, which is newer than the crate, and it was read on request.
    #[error("version {0} is newer than snapdict, and is read as the newest that it knows")]
    NewerVersion(u16),
    /// KeyDB's record of a member's deadline does not follow the key that it is about.
    #[error("a member's deadline from KeyDB has been parted from its key, and is left out")]
    StrayMemberDeadline,
}

impl fmt::Display for Warning {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.kind, self.path.as_deref()) {
            (WarningKind::PartOfLog, Some(directory)) => {
                write!(out, "{}, {}", self.kind, Escaped(directory.as_os_str().as_encoded_bytes()))
            }
            (WarningKind::UndatedCommands(_), _) => self.kind.fmt(out),
            (_, path) => {
                write_place(
                    out,
                    path.and_then(Path::file_name).map(Path::new),
                    Some(self.offset),
                    self.key.as_deref(),
                )?;
                self.kind.fmt(out)
            }
        }
    }
}

/// The warnings of one read: the first hundred about keys, and a count of the rest.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Warnings {
    kept: Vec<Warning>,
    omitted: u64,
    losses: Losses,
}

impl Warnings {
    const KEPT: usize = 100;

    /// The warnings that were kept, in the order of the file.
    pub fn iter(&self) -> impl Iterator<Item = &Warning> {
        self.kept.iter()
    }

    /// How many more there were.
    pub fn omitted(&self) -> u64 {
        self.omitted
    }

    /// What reading has left out: what only a fork can hold, or a log's commands that cannot be replayed.
    /// Writing the keys is then a loss.
    pub fn losses(&self) -> &Losses {
        &self.losses
    }

    pub(crate) fn lose(&mut self, kind: LossKind, key: &[u8]) {
        self.losses.record(kind, key);
    }

    #[cfg(feature = "tools")]
    pub(crate) fn add_losses(&mut self, losses: Losses) {
        self.losses.append(losses);
    }

    /// Whether there were none.
    pub fn is_empty(&self) -> bool {
        self.kept.is_empty() && self.losses.is_empty()
    }

    /// Adds the warnings of a later read.
    pub fn append(&mut self, later: Self) {
        self.omitted += later.omitted;
        self.losses.append(later.losses);
        for warning in later.kept {
            self.keep(warning);
        }
    }

    /// Takes out the warning of [`TrailingBytes`](WarningKind::TrailingBytes), and returns where they start.
    pub(crate) fn take_trailing_bytes(&mut self) -> Option<u64> {
        let index =
            self.kept.iter().position(|warning| matches!(warning.kind, WarningKind::TrailingBytes(_)))?;
        Some(self.kept.remove(index).offset)
    }

    pub(crate) fn push(&mut self, kind: WarningKind, offset: u64, key: Option<&[u8]>) {
        let key = key.map(|name| name[..name.len().min(Quoted::SHOWN + 1)].to_vec());
        self.keep(Warning { kind, offset, key, path: None });
    }

    pub(crate) fn push_about(&mut self, kind: WarningKind, offset: u64, path: &Path) {
        let path = Some(path.to_owned()).filter(|path| !path.as_os_str().is_empty());
        self.keep(Warning { kind, offset, key: None, path });
    }

    fn keep(&mut self, warning: Warning) {
        use WarningKind::*;
        // Unread writes matter more than any number of odd keys.
        if self.kept.len() < Self::KEPT
            || matches!(warning.kind, TrailingBytes(_) | TornTail(_) | PartOfLog | UndatedCommands(_))
        {
            self.kept.push(warning);
        } else {
            self.omitted += 1;
        }
    }
}
