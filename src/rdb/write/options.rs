//! How files and payloads are written.

use crate::rdb::Target;
use crate::time::Timestamp;

/// The settings of a [`Writer`](super::Writer) or [`PayloadEncoder`](crate::rdb::PayloadEncoder).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct WriteOptions {
    /// The server or format to write for.
    pub target: Target,
    /// Whether to leave out what the target cannot hold rather than fail. Off by default.
    pub allow_loss: bool,
    /// Whether to compress strings with LZF. On by default. Copied values stay as they are.
    pub compress: bool,
    /// The save time that a file records. Where field deadlines are lost, fields that have expired
    /// by then are left out.
    pub now: Timestamp,
}

impl WriteOptions {
    /// The default settings for `target`.
    pub fn new(target: Target) -> Self {
        Self { target, allow_loss: false, compress: true, now: Timestamp::now() }
    }

    /// Sets [`allow_loss`](Self::allow_loss).
    #[must_use]
    pub fn allow_loss(self, allow_loss: bool) -> Self {
        Self { allow_loss, ..self }
    }

    /// Sets [`compress`](Self::compress).
    #[must_use]
    pub fn compress(self, compress: bool) -> Self {
        Self { compress, ..self }
    }

    /// Sets [`now`](Self::now).
    #[must_use]
    pub fn now(self, now: Timestamp) -> Self {
        Self { now, ..self }
    }
}
