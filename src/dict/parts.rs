//! Cutting a table into parts that can be read, and freed, one by one.

use std::ops::Range;

use super::{Attachment, Dict, Entry, HASH_SPACE, Segment};

/// The entries in one range of hashes. It keeps alive only the segments that they are in.
#[derive(Debug)]
pub(crate) struct Part<A> {
    segments: Vec<Segment<A>>,
    range: Range<u64>,
}

impl<A: Attachment> Part<A> {
    /// Visits the entries by ascending hash, each with its position. An iterator over several segments
    /// would hand each out through memory, which slows a save.
    #[inline(always)]
    pub(crate) fn visit<E>(
        &self,
        mut visit: impl FnMut(usize, Entry<'_, A>) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut position = 0;
        for segment in &self.segments {
            let Range { start, end } = segment.prefix.range();
            let first = segment.seek(self.range.start.max(start) as u32);
            let last =
                if self.range.end < end { segment.seek(self.range.end as u32) } else { segment.slots.len() };
            for slot in segment.slots[first..last].iter().filter(|slot| !slot.is_empty()) {
                visit(position, segment.entry(*slot))?;
                position += 1;
            }
        }
        Ok(())
    }
}

impl<A: Attachment> Dict<A> {
    /// The table in parts of about `bytes` each, in order. `weigh` sizes an attachment.
    pub(crate) fn parts(&self, bytes: usize, weigh: impl Fn(&A) -> usize) -> Vec<Part<A>> {
        let mut cuts = vec![0];
        let mut size = 0;
        for (hash, weight) in self.segments_from(0).flat_map(|segment| segment.weights(&weigh)) {
            if size >= bytes {
                cuts.push(hash.into());
                size = 0;
            }
            size += weight;
        }
        cuts.push(HASH_SPACE);
        cuts.windows(2).map(|ends| self.part(ends[0]..ends[1])).collect()
    }

    fn part(&self, range: Range<u64>) -> Part<A> {
        let segments =
            self.segments_from(range.start).take_while(|segment| segment.prefix.range().start < range.end);
        Part { segments: segments.cloned().collect(), range }
    }
}
