//! Why a conversion stops.

use std::path::{Path, PathBuf};

use crate::dataset::{Conflicts, Source};
use crate::log::LogFile;
use crate::text::{Escaped, Quoted};
use crate::{LoadOptions, rdb};

/// What stops [`convert`](super::convert) or [`split`](crate::tools::split).
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ConvertError {
    /// Reading or writing failed, a source is damaged, or a loss was refused.
    #[error(transparent)]
    Rdb(#[from] rdb::Error),
    /// Names are taken twice, under [`OnConflict::Fail`](crate::tools::OnConflict::Fail).
    #[error("names are taken more than once: {0}")]
    Conflict(Conflicts),
    /// A split by slots met a key outside database 0.
    #[error("key {} is in database {db}, and a cluster has only database 0", Quoted(.key))]
    #[non_exhaustive]
    NotInDatabaseZero {
        /// The key's database.
        db: u32,
        /// The key.
        key: Vec<u8>,
    },
    /// A split by slots met a key whose slot belongs to no shard.
    #[error("key {} is in slot {slot}, which no shard owns", Quoted(.key))]
    #[non_exhaustive]
    UnownedSlot {
        /// The key's slot.
        slot: u16,
        /// The key.
        key: Vec<u8>,
    },
    /// An output would replace a source that holds more than its snapshot.
    #[error("{}: {bytes} bytes follow the snapshot, and replacing the file would destroy them; in an append-only file they are newer writes", Escaped(.path.as_os_str().as_encoded_bytes()))]
    #[non_exhaustive]
    ReplacesUnread {
        /// The file.
        path: PathBuf,
        /// How many of its bytes were not read.
        bytes: u64,
    },
    /// An output would replace a source that is a log with no snapshot, or a part of a log.
    #[error("{}: it is an append-only file or a part of one, and replacing it would destroy the log", Escaped(.path.as_os_str().as_encoded_bytes()))]
    #[non_exhaustive]
    ReplacesLog {
        /// The file.
        path: PathBuf,
    },
}

impl ConvertError {
    /// Whether the data is at fault rather than the system, so that trying again cannot help.
    pub fn is_about_data(&self) -> bool {
        match self {
            Self::Rdb(error) => error.is_about_data(),
            _ => true,
        }
    }

    /// For an output that would replace the file of a log at `path`.
    pub(super) fn replacing_log(path: &Path) -> Self {
        let after_snapshot = LogFile::open(path).and_then(|file| {
            let start = file.first_command(&LoadOptions::new().allow_newer(true)).ok()??;
            file.content.len().checked_sub(start).filter(|_| start > 0)
        });
        match after_snapshot {
            Some(bytes) => Self::ReplacesUnread { path: path.to_owned(), bytes },
            None => Self::ReplacesLog { path: path.to_owned() },
        }
    }

    /// Names the source in an error that came from reading it. One from the output has no offset.
    pub(super) fn in_source(self, source: &Source) -> Self {
        match self {
            Self::Rdb(error) if error.offset().is_some() || error.is_about_data() => {
                source.blame(error).into()
            }
            other => other,
        }
    }
}
