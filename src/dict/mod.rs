//! A hash table of byte strings that is ordered by hash and copied on write.
//!
//! ```text
//! directory, by top hash bits    segment, about a thousand entries
//! +----+                         slots  | hash, at | empty | hash, at | ...   ascending by hash
//! | 00 |---> segment (depth 2)   arena  | sizes key value | sizes key value | ...
//! | 01 |---> segment (depth 2)   apart  long entries and those with attachments, behind `Arc`
//! | 10 |-+-> segment (depth 1)
//! | 11 |-+
//! +----+
//! ```
//!
//! Going through the directory and each segment's slots visits the entries by ascending hash,
//! whatever the table's size or history. Scans rest on that: see `store::scan`.
//!
//! A full segment splits alone and sparse neighbours merge, so no write touches more than a
//! segment or two and the directory. Segments are shared between clones until one is written to.

mod builder;
mod iter;
mod pile;
mod seed;
mod segment;
#[cfg(test)]
mod tests;

use std::ops::Range;

use triomphe::Arc;

pub(crate) use builder::{Builder, Repeated};
pub(crate) use iter::Iter;
pub(crate) use seed::Hashed;
pub use seed::Seed;
pub(crate) use segment::Entry;
use segment::{Prefix, Segment};

/// One more than the highest hash.
pub(crate) const HASH_SPACE: u64 = 1 << 32;

/// A segment with more entries splits.
const SPLIT_ABOVE: usize = 1024;
/// Two halves with no more entries between them merge. The gap to [`SPLIT_ABOVE`] prevents flapping.
const MERGE_AT: usize = 320;

/// The deepest a segment may be in a table of `len` entries.
///
/// Keys that share a long hash prefix would otherwise double the directory once for each shared
/// bit. Past this depth their segment grows instead, so the directory stays linear in `len`.
fn depth_limit(len: usize) -> u8 {
    (len.max(1).ilog2() + 3).min(32) as u8
}

/// Maps byte strings to byte strings, each with an optional attachment of type `A`.
#[derive(Clone, Debug)]
pub(crate) struct Dict<A> {
    /// `2^depth` indexes into `segments`, or none while nothing is stored.
    directory: Vec<u32>,
    depth: u8,
    segments: Vec<Arc<Segment<A>>>,
    /// How many segments are as deep as the directory. At zero it halves.
    deepest: usize,
    len: usize,
}

impl<A> Default for Dict<A> {
    fn default() -> Self {
        Self { directory: Vec::new(), depth: 0, segments: Vec::new(), deepest: 0, len: 0 }
    }
}

impl<A: Clone> Dict<A> {
    /// `segments` must cover the hash space.
    fn from_segments(segments: Vec<Segment<A>>) -> Self {
        let depth = segments.iter().map(|segment| segment.prefix.depth).max().unwrap_or(0);
        let mut dict = Self {
            directory: vec![0; 1 << depth],
            depth,
            deepest: segments.iter().filter(|segment| segment.prefix.depth == depth).count(),
            len: segments.iter().map(Segment::len).sum(),
            segments: segments.into_iter().map(Arc::new).collect(),
        };
        (0..dict.segments.len()).for_each(|index| dict.point_at(index));
        dict
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    fn cell(&self, position: u64) -> usize {
        (position >> (32 - self.depth)) as usize
    }

    /// The index of the segment that covers `position`, unless that is past the end.
    #[inline]
    fn locate(&self, position: u64) -> Option<usize> {
        self.directory.get(self.cell(position)).map(|index| *index as usize)
    }

    #[inline]
    pub(crate) fn get(&self, key: Hashed<'_>) -> Option<Entry<'_, A>> {
        let segment = &self.segments[self.locate(key.hash.into())?];
        segment.find(key).ok().map(|(_, entry)| entry)
    }

    /// Stores the pieces of `value` as one, and returns what `inspect` makes of the entry replaced.
    #[inline]
    pub(crate) fn insert<R>(
        &mut self,
        key: Hashed<'_>,
        value: &[&[u8]],
        attachment: Option<A>,
        inspect: impl FnOnce(Entry<'_, A>) -> R,
    ) -> Option<R> {
        let index = self.locate(key.hash.into()).unwrap_or_else(|| {
            *self = Self::from_segments(vec![Segment::from_sorted(Prefix::ALL, 0, 0, [])]);
            0
        });
        let segment = Arc::make_mut(&mut self.segments[index]);
        match segment.find(key) {
            Ok((slot, old)) => {
                let inspected = inspect(old);
                segment.replace(slot, key, value, attachment);
                Some(inspected)
            }
            Err(slot) => {
                segment.insert(slot, key, value, attachment);
                self.len += 1;
                if segment.len() > SPLIT_ABOVE && segment.prefix.depth < depth_limit(self.len).max(self.depth)
                {
                    self.split(index);
                }
                None
            }
        }
    }

    /// Removes an entry, and returns what `inspect` makes of it.
    pub(crate) fn remove<R>(
        &mut self,
        key: Hashed<'_>,
        inspect: impl FnOnce(Entry<'_, A>) -> R,
    ) -> Option<R> {
        let index = self.locate(key.hash.into())?;
        let (slot, entry) = self.segments[index].find(key).ok()?;
        let inspected = inspect(entry);
        Arc::make_mut(&mut self.segments[index]).remove(slot);
        self.len -= 1;
        if self.len == 0 {
            *self = Self::default();
        } else {
            self.merge_upwards(index);
        }
        Some(inspected)
    }

    fn find_mut(&mut self, key: Hashed<'_>) -> Option<(&mut Segment<A>, usize)> {
        let index = self.locate(key.hash.into())?;
        let (slot, _) = self.segments[index].find(key).ok()?;
        Some((Arc::make_mut(&mut self.segments[index]), slot))
    }

    /// Takes an entry's attachment, leaving the rest of it.
    pub(crate) fn take_attachment(&mut self, key: Hashed<'_>) -> Option<A> {
        self.find_mut(key).and_then(|(segment, slot)| segment.take_attachment(slot))
    }

    /// Writes `bytes` at `offset` in an entry's value, padding with zeros. A long value is not copied.
    pub(crate) fn patch(&mut self, key: Hashed<'_>, offset: usize, bytes: &[u8]) {
        if let Some((segment, slot)) = self.find_mut(key) {
            segment.patch(slot, key, offset, bytes);
        }
    }

    /// The entries whose hash lies in `range`, by ascending hash.
    pub(crate) fn range(&self, range: Range<u64>) -> Iter<'_, A> {
        Iter::new(self, range)
    }

    pub(crate) fn iter(&self) -> Iter<'_, A> {
        self.range(0..HASH_SPACE)
    }

    /// Some entry, each with much the same chance.
    pub(crate) fn random(&self) -> Option<Entry<'_, A>> {
        // Picking a slot is fair. Taking the first entry after a random hash is not, but always ends.
        let by_slot = (0..32).find_map(|_| self.segments[self.locate(fastrand::u64(..HASH_SPACE))?].random());
        by_slot.or_else(|| self.range(fastrand::u64(..HASH_SPACE)..HASH_SPACE).chain(self.iter()).next())
    }

    /// Cuts the hash space into ranges of about `bytes` each. `weigh` sizes an attachment.
    pub(crate) fn ranges_of_size(&self, bytes: usize, weigh: impl Fn(&A) -> usize) -> Vec<Range<u64>> {
        let (mut cuts, mut size, mut position) = (vec![0], 0, 0);
        while let Some(index) = self.locate(position) {
            let segment = &self.segments[index];
            segment.for_each_weight(&weigh, |hash, weight| {
                if size >= bytes {
                    cuts.push(hash.into());
                    size = 0;
                }
                size += weight;
            });
            position = segment.prefix.range().end;
        }
        cuts.push(HASH_SPACE);
        cuts.windows(2).map(|ends| ends[0]..ends[1]).collect()
    }

    /// The bytes allocated. `weigh` sizes an attachment.
    pub(crate) fn memory_bytes(&self, weigh: impl Fn(&A) -> usize) -> usize {
        let own =
            self.directory.capacity() * size_of::<u32>() + self.segments.capacity() * size_of::<usize>();
        own + self.segments.iter().map(|segment| segment.memory_bytes(&weigh)).sum::<usize>()
    }

    fn point_at(&mut self, index: usize) {
        let Range { start, end } = self.segments[index].prefix.range();
        let cells = self.cell(start)..self.cell(end);
        self.directory[cells].fill(index as u32);
    }

    #[cold]
    fn split(&mut self, index: usize) {
        let [low, high] = self.segments[index].halves();
        if low.prefix.depth > self.depth {
            self.directory = self.directory.iter().flat_map(|index| [*index; 2]).collect();
            (self.depth, self.deepest) = (low.prefix.depth, 0);
        }
        if low.prefix.depth == self.depth {
            self.deepest += 2;
        }
        self.segments[index] = Arc::new(low);
        self.segments.push(Arc::new(high));
        self.point_at(self.segments.len() - 1);
    }

    /// Merges a segment with its other half, and the result with its own, while they are sparse.
    fn merge_upwards(&mut self, mut index: usize) {
        while self.segments[index].len() <= MERGE_AT
            && let Some(twin) = self.segments[index].prefix.twin()
            && let Some(other) = self.locate(twin.range().start)
            && self.segments[other].prefix == twin
            && self.segments[index].len() + self.segments[other].len() <= MERGE_AT
        {
            let (kept, dropped) = (index.min(other), index.max(other));
            self.segments[kept] = Arc::new(Segment::merged(&self.segments[index], &self.segments[other]));
            self.segments.swap_remove(dropped);
            self.point_at(kept);
            if dropped < self.segments.len() {
                self.point_at(dropped);
            }
            if twin.depth == self.depth {
                self.deepest -= 2;
            }
            if self.deepest == 0 {
                self.directory = self.directory.iter().copied().step_by(2).collect();
                self.depth -= 1;
                self.deepest =
                    self.segments.iter().filter(|segment| segment.prefix.depth == self.depth).count();
                self.segments.shrink_to_fit();
            }
            index = kept;
        }
    }
}
