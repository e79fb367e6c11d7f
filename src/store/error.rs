//! Why an operation on a store fails.

use std::io;
use std::path::PathBuf;

use crate::encoding::text::Escaped;
use crate::rdb::{self, Kind};

/// The result of an operation on a store.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The error of an operation on a store. An operation that fails changes nothing.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The key holds another type of value.
    #[error("the key holds a {found}, not a {expected}")]
    WrongType {
        /// The type that the operation works on.
        expected: Kind,
        /// The type that the key holds.
        found: Kind,
    },
    /// The key does not exist.
    #[error("no such key")]
    NoSuchKey,
    /// The key exists, and replacing it was not asked for.
    #[error("the key already exists")]
    KeyExists,
    /// The value is not the decimal text of a 64-bit integer.
    #[error("the value is not an integer")]
    NotAnInteger,
    /// The result does not fit in its integer type, or is not a finite number.
    #[error("the result would overflow")]
    Overflow,
    /// A score is or would be NaN.
    #[error("the score is not a number")]
    NotANumber,
    /// The list has no such index.
    #[error("the index is out of range")]
    IndexOutOfRange,
    /// A stream entry's ID is not above every ID that the stream has had.
    #[error("the ID is not above the stream's last ID")]
    StreamIdTooSmall,
    /// A stream entry has no fields.
    #[error("a stream entry needs at least one field")]
    EmptyStreamEntry,
    /// The cursor comes from a store with another seed, or from no scan at all.
    #[error("the cursor does not belong to this store; start again from 0")]
    ForeignCursor,
    /// A file or payload could not be read or written.
    #[error(transparent)]
    Rdb(#[from] rdb::Error),
    /// The value is not the decimal text of a number.
    #[error("the value is not a decimal number")]
    NotAFloat,
    /// A string, or the table for comparing two, would be longer than the 512 MiB that servers allow.
    #[error("it would take more than 512 MiB")]
    TooLong,
    /// The stream has no consumer group of that name.
    #[error("no such consumer group")]
    NoSuchGroup,
    /// The string does not have the header and the length of a HyperLogLog.
    #[error("the string is not a HyperLogLog")]
    NotAHyperLogLog,
    /// The string starts like a HyperLogLog, but does not hold its registers.
    #[error("the HyperLogLog is damaged")]
    DamagedHyperLogLog,
    /// A server would refuse the function library, in these words.
    #[error("the function library is refused: {0}")]
    Library(String),
    /// A value could not be written as JSON, or read from it. The source is `serde_json`'s error.
    #[cfg(feature = "serde")]
    #[error("the value cannot be converted to or from JSON: {0}")]
    Json(#[source] Box<dyn std::error::Error + Send + Sync>),
    /// A [`PersistentStore`](crate::PersistentStore) takes no writes, as it could not keep them.
    #[error("the store takes no writes, since {reason}")]
    #[non_exhaustive]
    NotWritable {
        /// Why not.
        reason: String,
    },
    /// Another process, or another handle, has the files of a [`PersistentStore`](crate::PersistentStore).
    #[error(
        "{} cannot be changed: {} holds it",
        Escaped(path.as_os_str().as_encoded_bytes()),
        Escaped(holder.as_deref().unwrap_or("another process").as_bytes())
    )]
    #[non_exhaustive]
    Locked {
        /// The file or directory.
        path: PathBuf,
        /// Who that is. `None` for a short job, which is worth waiting for.
        holder: Option<String>,
    },
    /// A write put another store or database in the place of a [`PersistentStore`](crate::PersistentStore)'s own,
    /// which can be neither logged nor undone. The store is back to what its files hold.
    #[error(
        "a write replaced the store or one of its databases, so the store was loaded again from its files"
    )]
    Replaced,
}

/// Gives an [`Error::Rdb`] of the kind [`Io`](rdb::ErrorKind::Io), as a failed load or save does.
impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Rdb(error.into())
    }
}
