//! The whole of a source at once, since looking for records goes back as well as forth.

use std::ops::{Deref, Range};
use std::sync::Arc;

use crate::dataset::Source;
use crate::disk::Mapping;
use crate::encoding::crc64::Crc64;
use crate::progress::{Cancelled, Meter, Monitor, Stage, Unit};
use crate::rdb::Error;

pub(super) enum Content {
    Memory(Arc<[u8]>),
    /// With the source to tell of progress, unless decompressing has done that.
    Mapped(Mapping, Option<Source>),
}

impl Content {
    /// How much is read between two calls of [`release`](Self::release).
    const STRIDE: usize = 4 << 20;

    /// The decompressed bytes, and the damage at which decompression ended.
    pub(super) fn of(source: &Source) -> Result<(Self, Option<Error>), Error> {
        if let Some(bytes) = source.plain_bytes() {
            return Ok((Self::Memory(bytes), None));
        }
        if let Some(map) = source.mappable_file()?.and_then(|file| Mapping::new(&file).ok()) {
            return Ok((Self::Mapped(map, Some(source.clone())), None));
        }
        let (copy, damage) = source.spooled()?;
        let file = copy.mappable_file()?.expect("a spooled source is a plain file");
        let map = Mapping::new(&file).map_err(|error| source.blame(error.into()))?;
        Ok((Self::Mapped(map, None), damage))
    }

    /// Lets a part that has been read leave resident memory.
    fn release(&self, part: Range<usize>) {
        if let Self::Mapped(map, _) = self {
            map.release(&map[part]);
        }
    }

    /// The checksum of the first `len` bytes, were they to begin with `header`.
    pub(super) fn checksum(&self, header: &[u8], len: usize) -> u64 {
        let mut crc = Crc64::new();
        crc.update(header);
        for start in (header.len()..len).step_by(Self::STRIDE) {
            let part = start..len.min(start + Self::STRIDE);
            crc.update(&self[part.clone()]);
            self.release(part);
        }
        crc.value()
    }
}

impl Deref for Content {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Memory(bytes) => bytes,
            Self::Mapped(map, _) => map,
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
            if let Content::Mapped(_, Some(source)) = content {
                source.tell_own_hook(offset as u64);
            }
            self.verdict = self.verdict.and_then(|()| self.meter.report(offset as u64));
        }
        self.verdict
    }

    pub(super) fn finish(self, content: &Content) -> Result<(), Cancelled> {
        self.verdict.and_then(|()| self.meter.report(content.len() as u64))
    }
}
