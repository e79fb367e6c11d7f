//! What can go wrong in reading or writing, and where.

use std::path::{Path, PathBuf};
use std::{fmt, io};

use super::{Format, Losses, MAX_STRING_LEN};
use crate::encoding::Fault;
use crate::encoding::text::{Escaped, Quoted};
use crate::progress::Cancelled;

/// An error with a [kind](Self::kind) to match on and, where known, the file, byte offset and key.
///
/// It prints as a sentence: ``dump.rdb: byte 4182, key `cart:7`: listpack ends inside an entry``.
#[derive(Debug)]
pub struct Error(Box<Details>);

#[derive(Debug)]
struct Details {
    kind: ErrorKind,
    path: Option<PathBuf>,
    offset: Option<u64>,
    key: Option<Vec<u8>>,
}

/// The cause of an [`Error`].
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ErrorKind {
    /// Reading or writing failed.
    #[error("{0}")]
    Io(#[source] io::Error),
    /// The input is something else. The text says what it seems to be, and what to do.
    #[error("not an RDB file: {0}")]
    NotRdb(&'static str),
    /// The header or footer names a version that this crate does not know.
    #[error("RDB version {0} is not supported; snapdict reads {supported}", supported = Format::SUPPORTED)]
    UnsupportedVersion(u16),
    /// A type or opcode that the format does not have. Its length is unknown, so reading ends.
    #[error("type or opcode {byte} is not supported in {format}: the data is damaged, or from a fork or a newer server; snapdict reads the types of {supported}", supported = Format::SUPPORTED)]
    #[non_exhaustive]
    UnsupportedType {
        /// The type or opcode.
        byte: u8,
        /// The format that the input claims.
        format: Format,
    },
    /// The input ends too soon.
    #[error("the data ends too soon: it was cut short, or a length is damaged")]
    Truncated,
    /// The bytes break a rule of the format, which the text names.
    #[error("{0}")]
    Corrupt(&'static str),
    /// The checksum does not match the bytes.
    #[error("wrong checksum: {stored:016x} is stored, but the data gives {computed:016x}")]
    #[non_exhaustive]
    Checksum {
        /// The checksum in the input.
        stored: u64,
        /// The checksum of the input.
        computed: u64,
    },
    /// One database holds a key twice.
    #[error("the key appears twice in its database")]
    RepeatedKey,
    /// A set, sorted set or hash holds a member twice.
    #[error("a member or field appears twice")]
    RepeatedMember,
    /// A size or number is past one of this crate's limits.
    #[error("{what} of {found} is over the limit of {limit}")]
    #[non_exhaustive]
    LimitExceeded {
        /// What is limited.
        what: &'static str,
        /// What the data has or claims.
        found: u64,
        /// The largest that is accepted.
        limit: u64,
    },
    /// The system refused the memory for one value.
    #[error("out of memory: the value needs a buffer of {0} bytes")]
    OutOfMemory(u64),
    /// The target cannot hold some of the data, and loss was not allowed.
    #[error("{0}")]
    Loss(Losses),
    /// A reader or writer was used again after an error, or after a walk that was stopped halfway.
    #[error("it cannot go on after an earlier error")]
    Stopped,
    /// The [progress hook](crate::progress) cancelled the job.
    #[error("{}", Cancelled)]
    Cancelled,
    /// A log has a command whose result cannot be worked out here exactly, such as a script.
    #[error("{} cannot be replayed: {}", Quoted(command.as_bytes()), Escaped(reason.as_bytes()))]
    #[non_exhaustive]
    NotReplayable {
        /// The command's name.
        command: String,
        /// Why not.
        reason: String,
    },
    /// The [point](crate::Until) at which to stop is not in the log.
    #[error("{reason}")]
    #[non_exhaustive]
    NotInLog {
        /// Why not.
        reason: String,
        /// If it is too early, the earliest time that the log has.
        earliest: Option<crate::Timestamp>,
    },
    /// A filter chose no key, and the output would have replaced a file.
    #[error("the filter chose no key, so the file is left as it was")]
    NothingChosen,
}

impl Error {
    /// The cause.
    pub fn kind(&self) -> &ErrorKind {
        &self.0.kind
    }

    /// Where the record or element in question starts, counted in the uncompressed input.
    pub fn offset(&self) -> Option<u64> {
        self.0.offset
    }

    /// The key that was being read or written.
    pub fn key(&self) -> Option<&[u8]> {
        self.0.key.as_deref()
    }

    /// The file that was being read or written.
    pub fn path(&self) -> Option<&Path> {
        self.0.path.as_deref()
    }

    /// Whether the data is at fault rather than the system, so that trying again cannot help.
    pub fn is_about_data(&self) -> bool {
        match self.kind() {
            ErrorKind::Io(error) => error.kind() == io::ErrorKind::InvalidData,
            ErrorKind::OutOfMemory(_) | ErrorKind::Cancelled => false,
            _ => true,
        }
    }

    /// Adds the offset, unless one is known.
    #[must_use]
    pub fn at(mut self, offset: u64) -> Self {
        self.0.offset.get_or_insert(offset);
        self
    }

    /// Adds the key, unless one is known.
    #[must_use]
    pub fn in_key(mut self, key: &[u8]) -> Self {
        self.0.key.get_or_insert_with(|| key.to_vec());
        self
    }

    /// Adds the file, unless one is known.
    #[must_use]
    pub fn in_file(mut self, path: impl AsRef<Path>) -> Self {
        self.0.path.get_or_insert_with(|| path.as_ref().to_owned());
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_place(out, self.path(), self.offset(), self.key())?;
        self.kind().fmt(out)
    }
}

/// Writes the start of a message: ``dump.rdb: byte 7, key `k`: ``.
pub(super) fn write_place(
    out: &mut fmt::Formatter<'_>,
    path: Option<&Path>,
    offset: Option<u64>,
    key: Option<&[u8]>,
) -> fmt::Result {
    if let Some(path) = path {
        write!(out, "{}: ", Escaped(path.as_os_str().as_encoded_bytes()))?;
    }
    match (offset, key.map(Quoted)) {
        (Some(offset), Some(key)) => write!(out, "byte {offset}, key {key}: "),
        (Some(offset), None) => write!(out, "byte {offset}: "),
        (None, Some(key)) => write!(out, "key {key}: "),
        (None, None) => Ok(()),
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.kind().source()
    }
}

impl From<ErrorKind> for Error {
    #[cold]
    fn from(kind: ErrorKind) -> Self {
        Self(Box::new(Details { kind, path: None, offset: None, key: None }))
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        if Cancelled::caused(&error) { ErrorKind::Cancelled } else { ErrorKind::Io(error) }.into()
    }
}

impl From<Cancelled> for Error {
    fn from(_: Cancelled) -> Self {
        ErrorKind::Cancelled.into()
    }
}

impl From<Fault> for Error {
    #[cold]
    fn from(fault: Fault) -> Self {
        Self::from(match fault {
            Fault::Truncated => ErrorKind::Truncated,
            Fault::Malformed(reason) => ErrorKind::Corrupt(reason),
            Fault::Repeat => ErrorKind::RepeatedMember,
            Fault::TooLong(found) => {
                ErrorKind::LimitExceeded { what: "a string length", found, limit: MAX_STRING_LEN }
            }
            Fault::OutOfMemory(bytes) => ErrorKind::OutOfMemory(bytes),
            Fault::Stopped => ErrorKind::Stopped,
            Fault::Cancelled => ErrorKind::Cancelled,
        })
    }
}
