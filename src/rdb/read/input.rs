//! A window on the input, whatever it comes from.
//!
//! All parsing runs on a plain slice. A parser takes one small unit, such as a key name or a list
//! element. If the window ends inside the unit, it is refilled and the parser runs again.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::sync::Arc;

use crate::disk::Mapping;
use crate::encoding::Fault;
use crate::encoding::crc64::Crc64;
use crate::encoding::cursor::Cursor;
use crate::encoding::fetch::fetch;
use crate::progress::{Cancelled, Meter};
use crate::rdb::Error;

/// How often the checksum catches up, which is while the bytes are still in the cache.
const CHECKPOINT_BYTES: u64 = 128 << 10;
const BUFFER_BYTES: usize = 512 << 10;
/// Mapped pages are given back this far behind the position, and twice this many at a time.
pub(super) const RELEASE_LAG: usize = 2 << 20;
/// A raw value from a stream moves to a temporary file once it is this large.
pub(super) const SPILL_BYTES: usize = 2 << 20;

pub(super) enum Backing<'a> {
    /// Bytes in memory, and the map that they are a part of, if any.
    Slice(&'a [u8], Option<&'a Mapping>),
    Mapped(Mapping),
    Owned(Vec<u8>),
    Stream(Box<Stream<'a>>),
}

pub(super) struct Stream<'a> {
    source: Box<dyn Read + Send + 'a>,
    buffer: Vec<u8>,
    filled: usize,
    ended: bool,
    /// Kept, so that reading the same bytes again gives the same error.
    failure: Option<Arc<io::Error>>,
    spill: Option<File>,
}

impl<'a> Backing<'a> {
    pub(super) fn stream(source: impl Read + Send + 'a) -> Self {
        Self::Stream(Box::new(Stream {
            source: Box::new(source),
            buffer: Vec::new(),
            filled: 0,
            ended: false,
            failure: None,
            spill: None,
        }))
    }

    #[inline(always)]
    fn window(&self) -> &[u8] {
        match self {
            Self::Slice(bytes, _) => bytes,
            Self::Mapped(map) => map,
            Self::Owned(bytes) => bytes,
            Self::Stream(stream) => &stream.buffer[..stream.filled],
        }
    }

    fn mapping(&self) -> Option<&Mapping> {
        match self {
            Self::Slice(_, map) => *map,
            Self::Mapped(map) => Some(map),
            Self::Owned(_) | Self::Stream(_) => None,
        }
    }
}

/// Keeps the bytes from some offset on within reach.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Hold {
    Nothing,
    /// For a rewind. Parsing stops with [`Fault::Stopped`] soon after `limit`.
    Batch {
        from: u64,
        limit: u64,
    },
    /// For a raw value. The bytes before `from` have moved to the spill file.
    Value {
        from: u64,
    },
}

/// The bytes of a raw value.
#[derive(Clone, Copy)]
pub(super) enum Held<'h> {
    Slice(&'h [u8], Option<&'h Mapping>),
    Spilled(&'h File),
}

impl<'h> Held<'h> {
    /// The bytes, to be read from their start.
    #[inline]
    pub(super) fn backing(self) -> io::Result<Backing<'h>> {
        match self {
            Self::Slice(bytes, map) => Ok(Backing::Slice(bytes, map)),
            Self::Spilled(mut file) => file.rewind().map(|()| Backing::stream(file)),
        }
    }

    /// Passes the bytes to `take` in pieces.
    #[inline]
    pub(super) fn copy_to(self, mut take: impl FnMut(&[u8]) -> io::Result<()>) -> io::Result<()> {
        match self {
            Self::Slice(bytes, Some(map)) if bytes.len() > RELEASE_LAG => {
                for piece in bytes.chunks(RELEASE_LAG) {
                    take(piece).map(|()| map.release(piece))?;
                }
                Ok(())
            }
            Self::Slice(bytes, _) => take(bytes),
            Self::Spilled(mut file) => {
                file.rewind()?;
                let mut piece = Vec::new();
                while file.take(1 << 20).read_to_end(&mut piece)? > 0 {
                    take(&piece)?;
                    piece.clear();
                }
                Ok(())
            }
        }
    }
}

pub(super) struct Input<'a> {
    backing: Backing<'a>,
    /// The offset of the window's first byte.
    base: u64,
    position: usize,
    next_checkpoint: u64,
    /// How much of the window is in the checksum.
    summed: usize,
    released: usize,
    crc: Option<Crc64>,
    hold: Hold,
    pub(super) progress: Option<Box<dyn FnMut(u64) + Send + 'a>>,
    pub(super) meter: Option<Meter>,
    cancelled: bool,
}

impl<'a> Input<'a> {
    #[inline]
    pub(super) fn new(backing: Backing<'a>, base: u64, crc: Option<Crc64>) -> Self {
        Self {
            backing,
            base,
            position: 0,
            next_checkpoint: base + CHECKPOINT_BYTES,
            summed: 0,
            released: 0,
            crc,
            hold: Hold::Nothing,
            progress: None,
            meter: None,
            cancelled: false,
        }
    }

    #[inline]
    pub(super) fn offset(&self) -> u64 {
        self.base + self.position as u64
    }

    /// The unread bytes at hand: all of them, or some hundred kilobytes at the start of a stream.
    pub(super) fn peek(&mut self) -> Result<&[u8], Fault> {
        if self.position == self.backing.window().len() {
            self.refill()?;
        }
        Ok(&self.backing.window()[self.position..])
    }

    /// An input of its own over the unread bytes at hand, and whether they are all that will come.
    pub(super) fn look_ahead(&self) -> (Input<'_>, bool) {
        let rest = Backing::Slice(&self.backing.window()[self.position..], self.backing.mapping());
        let is_complete = !matches!(&self.backing, Backing::Stream(stream) if !stream.ended);
        (Input::new(rest, self.offset(), None), is_complete)
    }

    /// Runs `parse` on the next unit, and steps past it if that succeeds.
    ///
    /// `parse` may run several times, so it must have no effect until its last read has succeeded.
    #[inline(always)]
    pub(super) fn step<T>(
        &mut self,
        mut parse: impl FnMut(&mut Cursor<'_>) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        loop {
            let window = self.backing.window();
            let mut cursor = Cursor::new(&window[self.position..]);
            match parse(&mut cursor) {
                Ok(parsed) => {
                    self.position = window.len() - cursor.rest().len();
                    if self.offset() >= self.next_checkpoint {
                        self.checkpoint()?;
                    }
                    return Ok(parsed);
                }
                Err(Fault::Truncated) if self.refill()? => {}
                Err(fault) => return Err(fault),
            }
        }
    }

    /// Runs `parse` on each of the next `count` units.
    #[inline(always)]
    pub(super) fn repeat(
        &mut self,
        count: u64,
        mut parse: impl FnMut(&mut Cursor<'_>) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        for _ in 0..count {
            self.step(&mut parse)?;
        }
        Ok(())
    }

    #[inline]
    pub(super) fn length(&mut self) -> Result<u64, Fault> {
        self.step(|cursor| cursor.length())
    }

    /// Turns a fault at the current position into an error.
    #[cold]
    pub(super) fn locate(&self, fault: Fault) -> Error {
        let error = match &self.backing {
            Backing::Stream(stream) if fault == Fault::Truncated => {
                stream.failure.as_ref().map(|error| match Cancelled::caused(error) {
                    true => Cancelled.into(),
                    false => io::Error::new(error.kind(), Arc::clone(error)),
                })
            }
            _ => None,
        };
        error.map_or_else(|| Error::from(fault), Error::from).at(self.offset())
    }

    /// The checksum of everything before the position.
    pub(super) fn checksum(&mut self) -> u64 {
        self.sum();
        self.crc.as_ref().map_or(0, Crc64::value)
    }

    /// Reads to the end, passing the bytes to `see`. A decompressor checks its own trailer only then.
    pub(super) fn drain(&mut self, mut see: impl FnMut(&[u8])) -> Result<(), Fault> {
        self.crc = None;
        while !self.peek()?.is_empty() {
            see(self.peek()?);
            self.position = self.backing.window().len();
        }
        self.report_progress()?;
        match &self.backing {
            Backing::Stream(stream) if stream.failure.is_some() => Err(Fault::Truncated),
            _ => Ok(()),
        }
    }

    fn sum(&mut self) {
        if let (Some(crc), Some(fresh)) =
            (&mut self.crc, self.backing.window().get(self.summed..self.position))
        {
            crc.update(fresh);
        }
        self.summed = self.summed.max(self.position);
    }

    fn report_progress(&mut self) -> Result<(), Fault> {
        let offset = self.offset();
        if let Some(progress) = &mut self.progress {
            progress(offset);
        }
        if self.cancelled || self.meter.as_ref().is_some_and(|meter| meter.report(offset).is_err()) {
            // Cutting a batch passes over a fault and reads on, so every later step must fail too.
            self.cancelled = true;
            self.next_checkpoint = 0;
            return Err(Fault::Cancelled);
        }
        Ok(())
    }

    #[cold]
    fn checkpoint(&mut self) -> Result<(), Fault> {
        self.next_checkpoint = self.offset() + CHECKPOINT_BYTES;
        self.sum();
        self.report_progress()?;
        if let Some(map) = self.backing.mapping()
            && self.position >= self.released + 3 * RELEASE_LAG
        {
            map.release(&self.backing.window()[self.released..self.position - RELEASE_LAG]);
            self.released = self.position - RELEASE_LAG;
        }
        match self.hold {
            Hold::Batch { limit, .. } if self.offset() > limit => Err(Fault::Stopped),
            _ => Ok(()),
        }
    }

    /// Drops what is no longer needed from a stream's buffer and reads more. Returns whether any came.
    #[cold]
    fn refill(&mut self) -> Result<bool, Fault> {
        self.sum();
        let Backing::Stream(stream) = &mut self.backing else { return Ok(false) };
        if stream.ended {
            return Ok(false);
        }
        let mut keep_from = match self.hold {
            Hold::Nothing => self.position,
            Hold::Batch { from, .. } | Hold::Value { from } => (from - self.base) as usize,
        };
        if matches!(self.hold, Hold::Value { .. })
            && (stream.spill.is_some() || self.position - keep_from >= SPILL_BYTES)
        {
            stream.spill(keep_from..self.position)?;
            keep_from = self.position;
            self.hold = Hold::Value { from: self.base + keep_from as u64 };
        }
        stream.buffer.copy_within(keep_from..stream.filled, 0);
        stream.filled -= keep_from;
        self.base += keep_from as u64;
        self.position -= keep_from;
        self.summed -= keep_from;
        stream.fill()
    }

    /// Brings up to `count` unread bytes into the cache.
    pub(super) fn fetch_ahead(&self, count: usize) {
        let rest = &self.backing.window()[self.position..];
        fetch(&rest[..count.min(rest.len())]);
    }

    /// Keeps the bytes from here on, and stops a parse that runs well past `limit` more of them.
    pub(super) fn hold_batch(&mut self, limit: u64) {
        self.hold = Hold::Batch { from: self.offset(), limit: self.offset() + limit };
    }

    /// Goes back to `end`, and lends the bytes held before it.
    pub(super) fn take_batch(&mut self, end: u64) -> &[u8] {
        let Hold::Batch { from, .. } = std::mem::replace(&mut self.hold, Hold::Nothing) else { return &[] };
        self.position = (end - self.base) as usize;
        &self.backing.window()[(from - self.base) as usize..self.position]
    }

    /// All of an input that is in memory, and the offset at which it starts.
    #[cfg(feature = "tools")]
    pub(super) fn whole(&self) -> (&[u8], u64) {
        (self.backing.window(), self.base)
    }

    /// Lends the bytes that `pass` steps over.
    #[inline]
    pub(super) fn capture(
        &mut self,
        pass: impl FnOnce(&mut Self) -> Result<(), Fault>,
    ) -> Result<Held<'_>, Error> {
        if let Backing::Stream(stream) = &mut self.backing {
            stream.spill = None;
        }
        self.hold = Hold::Value { from: self.offset() };
        let passed = pass(self);
        let Hold::Value { from } = std::mem::replace(&mut self.hold, Hold::Nothing) else {
            unreachable!("only refill changes the hold")
        };
        let rest = (from - self.base) as usize..self.position;
        passed
            .and_then(|()| match &mut self.backing {
                Backing::Stream(stream) if stream.spill.is_some() => stream.spill(rest.clone()),
                _ => Ok(()),
            })
            .map_err(|fault| self.locate(fault))?;
        let spill = if let Backing::Stream(stream) = &self.backing { stream.spill.as_ref() } else { None };
        Ok(spill
            .map_or_else(|| Held::Slice(&self.backing.window()[rest], self.backing.mapping()), Held::Spilled))
    }
}

impl Stream<'_> {
    /// Reads until the buffer is full. It grows only when bytes that have arrived fill half of it,
    /// so a false length allocates nothing, and a large unit is parsed again only a few times.
    fn fill(&mut self) -> Result<bool, Fault> {
        let wanted = (2 * self.filled).max(BUFFER_BYTES);
        if self.buffer.len() < wanted || self.buffer.len() > 16 * wanted {
            self.buffer.truncate(wanted);
            self.buffer.shrink_to_fit();
            self.buffer
                .try_reserve_exact(wanted - self.buffer.len())
                .map_err(|_| Fault::OutOfMemory(wanted as u64))?;
            self.buffer.resize(wanted, 0);
        }
        let before = self.filled;
        while self.filled < wanted && !self.ended {
            match self.source.read(&mut self.buffer[self.filled..wanted]) {
                Ok(0) => self.ended = true,
                Ok(read) => self.filled += read,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => self.fail(error),
            }
        }
        Ok(self.filled > before)
    }

    fn spill(&mut self, range: std::ops::Range<usize>) -> Result<(), Fault> {
        let file = self.spill.take().map_or_else(tempfile::tempfile, Ok);
        file.and_then(|file| self.spill.insert(file).write_all(&self.buffer[range])).map_err(|error| {
            self.fail(io::Error::new(
                error.kind(),
                format!("keeping a large value in {}: {error}", std::env::temp_dir().display()),
            ));
            Fault::Truncated
        })
    }

    fn fail(&mut self, error: io::Error) {
        self.ended = true;
        self.failure = Some(Arc::new(error));
    }
}
