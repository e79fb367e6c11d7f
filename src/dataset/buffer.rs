//! Formatted output that never takes much memory, however far the input expands.

use std::io::Write;

use crate::rdb::{Error, ErrorKind};

/// Bytes on their way out. Writers append freely and call [`drain_if_full`](Self::drain_if_full) often.
pub(crate) struct Buffer<'w> {
    pub(crate) bytes: Vec<u8>,
    limit: usize,
    drain: Option<&'w mut dyn Write>,
}

impl<'w> Buffer<'w> {
    /// Passes its bytes on as they pile up.
    pub(crate) fn draining(drain: &'w mut dyn Write) -> Self {
        Self { bytes: Vec::new(), limit: 256 << 10, drain: Some(drain) }
    }

    /// Keeps its bytes in `room`, and fails once there are more than `limit`.
    pub(crate) fn bounded(mut room: Vec<u8>, limit: usize) -> Self {
        // What is appended between two checks fits in the margin, so the room does not double.
        const MARGIN: usize = 96 << 10;
        room.clear();
        room.reserve_exact(limit + MARGIN);
        Self { bytes: room, limit, drain: None }
    }

    pub(crate) fn unbounded() -> Self {
        Self { bytes: Vec::new(), limit: usize::MAX, drain: None }
    }

    /// Whether all that was appended is still in `bytes`, so that it can be taken back.
    pub(crate) fn keeps_everything(&self) -> bool {
        self.drain.is_none()
    }

    #[inline]
    pub(crate) fn is_over_limit(&self) -> bool {
        self.bytes.len() > self.limit
    }

    #[inline]
    pub(crate) fn push(&mut self, byte: u8) {
        self.bytes.push(byte);
    }

    #[inline]
    pub(crate) fn put(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    /// Appends bytes that may be many.
    #[inline]
    pub(crate) fn put_long(&mut self, bytes: &[u8]) -> Result<(), Error> {
        for piece in bytes.chunks(64 << 10) {
            self.put(piece);
            self.drain_if_full()?;
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn integer(&mut self, number: impl itoa::Integer) {
        self.put(itoa::Buffer::new().format(number).as_bytes());
    }

    #[inline]
    pub(crate) fn drain_if_full(&mut self) -> Result<(), Error> {
        if self.is_over_limit() { self.drain() } else { Ok(()) }
    }

    /// Passes on what has piled up, and then `more` without copying it.
    pub(crate) fn drain_with(&mut self, more: &[u8]) -> Result<(), Error> {
        let drain = self.drain.as_mut().ok_or(ErrorKind::Stopped)?;
        let written = drain.write_all(&self.bytes).and_then(|()| drain.write_all(more));
        self.bytes.clear();
        Ok(written?)
    }

    #[cold]
    pub(crate) fn drain(&mut self) -> Result<(), Error> {
        self.drain_with(&[])
    }
}
