//! The whole of a source at once, since looking for records goes back as well as forth.

use std::cell::OnceCell;
use std::ops::{Deref, Range};
use std::sync::Arc;

use crate::dataset::Source;
use crate::disk::Mapping;
use crate::encoding::crc64::Crc64;
use crate::progress::{Cancelled, Meter, Monitor, Stage, Unit};
use crate::rdb::Error;

pub(super) struct Content {
    bytes: Bytes,
    checksum_of_all: OnceCell<u64>,
}

enum Bytes {
    Memory(Arc<[u8]>),
    /// With the source to tell of progress, unless decompressing has done that.
    Mapped(Mapping, Option<Source>),
}

impl Content {
    /// How much is read between two calls of [`release`](Self::release).
    const STRIDE: usize = 4 << 20;

    /// The decompressed bytes, and the damage at which decompression ended.
    pub(super) fn of(source: &Source) -> Result<(Self, Option<Error>), Error> {
        let content = |bytes| Self { bytes, checksum_of_all: OnceCell::new() };
        if let Some(bytes) = source.plain_bytes() {
            return Ok((content(Bytes::Memory(bytes)), None));
        }
        if let Some(map) = source.mappable_file()?.and_then(|file| Mapping::new(&file).ok()) {
            return Ok((content(Bytes::Mapped(map, Some(source.clone()))), None));
        }
        let (copy, damage) = source.spooled()?;
        let file = copy.mappable_file()?.expect("a spooled source is a plain file");
        let map = Mapping::new(&file).map_err(|error| source.blame(error.into()))?;
        Ok((content(Bytes::Mapped(map, None)), damage))
    }

    /// Lets a part that has been read leave resident memory.
    fn release(&self, part: Range<usize>) {
        if let Bytes::Mapped(map, _) = &self.bytes {
            map.release(&map[part]);
        }
    }

    /// The checksum of a part, were it to begin with `header`.
    pub(super) fn checksum(&self, header: &[u8], part: Range<usize>) -> u64 {
        let mut crc = Crc64::new();
        crc.update(header);
        for start in (part.start + header.len()..part.end).step_by(Self::STRIDE) {
            let piece = start..part.end.min(start + Self::STRIDE);
            crc.update(&self[piece.clone()]);
            self.release(piece);
        }
        crc.value()
    }

    pub(super) fn checksum_of_all(&self) -> u64 {
        *self.checksum_of_all.get_or_init(|| self.checksum(&[], 0..self.len()))
    }

    /// Whether a part, were it to begin with `header`, ends in its own checksum.
    pub(super) fn sums_up(&self, header: &[u8], part: Range<usize>) -> bool {
        let is_all = part.len() == self.len() && self.starts_with(header);
        0 == if is_all { self.checksum_of_all() } else { self.checksum(header, part) }
    }
}

impl Deref for Content {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.bytes {
            Bytes::Memory(bytes) => bytes,
            Bytes::Mapped(map, _) => map,
        }
    }
}

/// Follows one pass over the content: reports its progress, and releases what it leaves behind.
pub(super) struct Pass {
    reached: usize,
    meter: Meter,
    /// Kept, since a search that is under way has no error to return.
    verdict: Result<(), Cancelled>,
}

impl Pass {
    pub(super) fn new(content: &Content, monitor: &Monitor, stage: Stage) -> Self {
        Self {
            reached: 0,
            meter: monitor.meter(stage, Unit::Bytes, Some(content.len() as u64)),
            verdict: Ok(()),
        }
    }

    #[inline]
    pub(super) fn reach(&mut self, content: &Content, offset: usize) -> Result<(), Cancelled> {
        if offset >= self.reached + Content::STRIDE {
            content.release(std::mem::replace(&mut self.reached, offset)..offset);
            if let Bytes::Mapped(_, Some(source)) = &content.bytes {
                source.tell_own_hook(offset as u64);
            }
            self.verdict = self.verdict.and_then(|()| self.meter.report(offset as u64));
        }
        self.verdict
    }

    /// Fails if the job has been cancelled.
    pub(super) fn verdict(&self) -> Result<(), Cancelled> {
        self.verdict
    }

    pub(super) fn finish(self, content: &Content) -> Result<(), Cancelled> {
        self.verdict.and_then(|()| self.meter.report(content.len() as u64))
    }
}
