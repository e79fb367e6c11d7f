//! How files and payloads are written.

use crate::rdb::Target;
use crate::setters::setters;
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

    setters! {
        target: Target,
        allow_loss: bool,
        compress: bool,
        now: Timestamp,
    }
}
