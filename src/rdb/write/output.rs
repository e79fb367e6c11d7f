//! A buffer that drains into a sink, keeping the checksum.

use std::io::{self, Write};

use crate::encoding::crc64::Crc64;
use crate::encoding::rdb_string::{StringEncoder, put_length};
use crate::rdb::Error;
use crate::time::Timestamp;

const DRAIN_BYTES: usize = 256 << 10;

#[derive(Debug)]
pub(in crate::rdb) struct Output<W: ?Sized = dyn Write> {
    strings: StringEncoder,
    pub(in crate::rdb) bytes: Buffered<W>,
}

/// An output whose sink may borrow.
pub(super) type Out<'o> = Output<dyn Write + 'o>;

#[derive(Debug)]
pub(in crate::rdb) struct Buffered<W: ?Sized> {
    pub(in crate::rdb) buffer: Vec<u8>,
    /// `None` keeps everything in the buffer.
    crc: Option<Crc64>,
    drained: u64,
    pub(super) sink: W,
}

impl<W: Write> Output<W> {
    pub(super) fn draining(sink: W, compress: bool) -> Self {
        Self {
            strings: StringEncoder::new(compress),
            bytes: Buffered { buffer: Vec::new(), crc: Some(Crc64::new()), drained: 0, sink },
        }
    }
}

impl Output<io::Sink> {
    pub(in crate::rdb) fn in_memory(compress: bool) -> Self {
        Self {
            strings: StringEncoder::new(compress),
            bytes: Buffered { buffer: Vec::new(), crc: None, drained: 0, sink: io::sink() },
        }
    }
}

impl<W: Write + ?Sized> Buffered<W> {
    /// Appends any amount, draining as needed.
    #[inline]
    pub(in crate::rdb) fn put(&mut self, bytes: &[u8]) -> io::Result<()> {
        if self.buffer.len() + bytes.len() >= DRAIN_BYTES && self.crc.is_some() {
            return self.drain_with(bytes);
        }
        self.buffer.extend_from_slice(bytes);
        Ok(())
    }

    /// Writes out the buffer and then `more`, which need not be copied first.
    #[cold]
    pub(super) fn drain_with(&mut self, more: &[u8]) -> io::Result<()> {
        let (copied, direct) = if more.len() < DRAIN_BYTES / 4 { (more, &[][..]) } else { (&[][..], more) };
        self.buffer.extend_from_slice(copied);
        for piece in [&self.buffer[..], direct] {
            if let Some(crc) = &mut self.crc {
                crc.update(piece);
            }
            self.sink.write_all(piece)?;
            self.drained += piece.len() as u64;
        }
        self.buffer.clear();
        Ok(())
    }

    /// The checksum of what has been drained.
    pub(super) fn checksum(&self) -> u64 {
        self.crc.as_ref().map_or(0, Crc64::value)
    }

    pub(super) fn len(&self) -> u64 {
        self.drained + self.buffer.len() as u64
    }
}

impl<W: Write + ?Sized> Output<W> {
    #[inline]
    pub(in crate::rdb) fn byte(&mut self, byte: u8) {
        self.bytes.buffer.push(byte);
    }

    /// Appends a few bytes.
    #[inline]
    pub(in crate::rdb) fn fixed(&mut self, bytes: &[u8]) {
        self.bytes.buffer.extend_from_slice(bytes);
    }

    #[inline]
    pub(super) fn length(&mut self, len: u64) {
        put_length(&mut self.bytes.buffer, len);
    }

    #[inline]
    pub(super) fn time(&mut self, time: Timestamp) {
        self.fixed(&time.as_millis().to_le_bytes());
    }

    #[inline]
    pub(super) fn string(&mut self, bytes: &[u8]) -> Result<(), Error> {
        let body = self.strings.begin(&mut self.bytes.buffer, bytes)?;
        Ok(self.bytes.put(body)?)
    }
}
