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
//! segment or two and the directory. The segments lie side by side, so that a lookup among
//! millions of entries waits for memory only twice: for the slot, and for the record.

mod arena;
mod builder;
mod due;
mod entry;
mod halves;
mod iter;
mod parts;
mod pile;
mod prefix;
mod seed;
mod segment;
#[cfg(test)]
mod tests;

use std::ops::Range;

pub(crate) use builder::{Builder, Repeated};
pub(crate) use entry::{Attachment, Entry};
use entry::{Slot, Whereabouts};
pub(crate) use iter::Iter;
pub(crate) use parts::Part;
pub(crate) use prefix::HASH_SPACE;
use prefix::Prefix;
pub(crate) use seed::Hashed;
pub use seed::Seed;
use segment::{NEVER, Segment};

use crate::time::Timestamp;

/// A segment with more entries splits.
const SPLIT_ABOVE: usize = 1024;
/// A split copies the whole arena, so one that a snapshot shares waits for this many.
const SPLIT_FROZEN_ABOVE: usize = 2 * SPLIT_ABOVE;
/// Two halves with no more entries between them merge. The gap to [`SPLIT_ABOVE`] prevents flapping.
const MERGE_AT: usize = 320;

/// With more entries, a lookup mostly waits for memory.
const OUTGROWS_CACHE: usize = 100_000;

/// The deepest a segment may be in a table of `len` entries.
///
/// Keys that share a long hash prefix would otherwise double the directory once for each shared
/// bit. Past this depth their segment grows instead, so the directory stays linear in `len`.
fn depth_limit(len: usize) -> u8 {
    (len.max(1).ilog2() + 3).min(32) as u8
}

/// Maps byte strings to byte strings, each with an optional attachment of type `A`.
#[derive(Debug)]
pub(crate) struct Dict<A> {
    /// `2^depth` indexes into `segments`, or none while nothing is stored.
    directory: Vec<u32>,
    depth: u8,
    segments: Vec<Segment<A>>,
    /// How many segments are as deep as the directory. At zero it halves.
    deepest: usize,
    len: usize,
    /// No segment is due before this.
    due: Timestamp,
}

/// Where an entry is. It holds until an entry is added or removed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Place {
    segment: u32,
    slot: u32,
}

impl Place {
    #[inline]
    fn new(segment: usize, slot: usize) -> Self {
        Self { segment: segment as u32, slot: slot as u32 }
    }
}

impl<A: Clone> Clone for Dict<A> {
    /// The first write after a snapshot waits for this. Raising a count of references waits for
    /// memory all alone, so the counts are read first, many at once.
    fn clone(&self) -> Self {
        let mut segments = Vec::with_capacity(self.segments.len());
        for group in self.segments.chunks(64) {
            std::hint::black_box(group.iter().map(Segment::references).sum::<usize>());
            segments.extend_from_slice(group);
        }
        Self { directory: self.directory.clone(), segments, ..*self }
    }
}

impl<A> Default for Dict<A> {
    fn default() -> Self {
        Self { directory: Vec::new(), depth: 0, segments: Vec::new(), deepest: 0, len: 0, due: NEVER }
    }
}

impl<A: Attachment> Dict<A> {
    /// `segments` must cover the hash space.
    fn from_segments(segments: Vec<Segment<A>>) -> Self {
        let depth = segments.iter().map(|segment| segment.prefix.depth).max().unwrap_or(0);
        let mut dict = Self {
            directory: vec![0; 1 << depth],
            depth,
            deepest: segments.iter().filter(|segment| segment.prefix.depth == depth).count(),
            len: segments.iter().map(Segment::len).sum(),
            due: segments.iter().map(|segment| segment.due).min().unwrap_or(NEVER),
            segments,
        };
        dict.segments.shrink_to_fit();
        for index in 0..dict.segments.len() {
            dict.point_at(index);
        }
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

    #[inline(always)]
    pub(crate) fn find(&self, key: Hashed<'_>) -> Option<(Place, Entry<'_, A>)> {
        let index = self.locate(key.hash.into())?;
        if self.len > OUTGROWS_CACHE {
            self.segments[index].approach(key.hash);
        }
        self.segments[index].find(key).ok().map(|(slot, entry)| (Place::new(index, slot), entry))
    }

    #[inline(always)]
    pub(crate) fn get(&self, key: Hashed<'_>) -> Option<Entry<'_, A>> {
        self.find(key).map(|(_, entry)| entry)
    }

    #[inline(always)]
    pub(crate) fn at(&self, place: Place) -> Entry<'_, A> {
        let segment = &self.segments[place.segment as usize];
        segment.entry(segment.slots[place.slot as usize])
    }

    /// Brings into the cache what lookups of these hashes will read.
    ///
    /// A lookup waits for its slot and then for its record. Here no read of a pass depends on
    /// another, so the processor waits for them all at once.
    pub(crate) fn warm(&self, hashes: &[u32]) {
        let segments =
            || hashes.iter().filter_map(|hash| Some((&self.segments[self.locate((*hash).into())?], *hash)));
        let slots = segments().map(|(segment, hash)| segment.slots[segment.home(hash) + 1].hash);
        std::hint::black_box(slots.fold(0, u32::wrapping_add));
        let records =
            segments().map(|(segment, hash)| match segment.slots[segment.seek(hash)].whereabouts() {
                Whereabouts::Arena(address) => {
                    let bytes = segment.arena.at(address);
                    bytes[0] ^ bytes[(bytes.len() - 1).min(48)]
                }
                Whereabouts::Apart(_) => 0,
            });
        std::hint::black_box(records.fold(0, u8::wrapping_add));
    }

    /// Stores the pieces of `value` as one. Also returns what `inspect` makes of the entry replaced.
    ///
    /// After this or any change of an entry that is or was timed, call [`note_due`](Self::note_due).
    #[inline]
    pub(crate) fn insert<R>(
        &mut self,
        key: Hashed<'_>,
        value: &[&[u8]],
        attachment: Option<A>,
        inspect: impl FnOnce(Entry<'_, A>) -> R,
    ) -> (Place, Option<R>) {
        let index = self.locate(key.hash.into()).unwrap_or_else(|| {
            *self = Self::from_segments(vec![Segment::from_sorted(Prefix::ALL, 0, (0, 0), [])]);
            0
        });
        let segment = &mut self.segments[index];
        match segment.find(key) {
            Ok((slot, old)) => {
                let inspected = inspect(old);
                segment.replace(slot, key, value, attachment);
                (Place::new(index, slot), Some(inspected))
            }
            Err(slot) => {
                let mut stayed = segment.insert(slot, key, value, attachment);
                self.len += 1;
                if segment.len() > SPLIT_ABOVE
                    && (segment.len() > SPLIT_FROZEN_ABOVE || !segment.arena.is_frozen())
                    && segment.prefix.depth < depth_limit(self.len).max(self.depth)
                {
                    self.split(index);
                    stayed = false;
                }
                (if stayed { Place::new(index, slot) } else { self.find_moved(key) }, None)
            }
        }
    }

    #[cold]
    fn find_moved(&self, key: Hashed<'_>) -> Place {
        self.find(key).expect("it was just added").0
    }

    pub(crate) fn remove(&mut self, place: Place) {
        self.segments[place.segment as usize].remove(place.slot as usize);
        self.len -= 1;
        if self.len == 0 {
            *self = Self::default();
        } else {
            self.merge_upwards(place.segment as usize);
        }
    }

    /// Has `edit` change a value into one of `new_len` bytes. It gets the value, padded to that length if it is shorter.
    #[inline(always)]
    pub(crate) fn edit(&mut self, place: Place, new_len: usize, edit: impl FnOnce(&mut [u8])) {
        self.segments[place.segment as usize].edit(place.slot as usize, new_len, edit);
    }

    /// Has `edit` change the bytes of a value, but not their number.
    #[inline(always)]
    pub(crate) fn overwrite(&mut self, place: Place, edit: impl FnOnce(&mut [u8])) {
        self.segments[place.segment as usize].overwrite(place.slot as usize, edit);
    }

    #[inline]
    pub(crate) fn attachment_mut(&mut self, place: Place) -> Option<&mut A> {
        self.segments[place.segment as usize].attachment_mut(place.slot as usize)
    }

    /// The entries whose hash lies in `range`, by ascending hash.
    pub(crate) fn range(&self, range: Range<u64>) -> Iter<'_, A> {
        Iter::new(self, range)
    }

    pub(crate) fn iter(&self) -> Iter<'_, A> {
        self.range(0..HASH_SPACE)
    }

    /// Some entry, each with the same chance, however unevenly they fill hash space.
    pub(crate) fn random(&self) -> Option<Entry<'_, A>> {
        let fullest = self.len.min(SPLIT_FROZEN_ABOVE);
        // Sparse neighbours merge, so a segment is taken within some tens of tries.
        let segment = loop {
            let segment = fastrand::choice(&self.segments)?;
            if fastrand::usize(..fullest) < segment.len() {
                break segment;
            }
        };
        let mut tries = std::iter::repeat_with(|| segment.slots[fastrand::usize(..segment.slots.len())]);
        tries.find(|slot: &Slot| !slot.is_empty()).map(|slot| segment.entry(slot))
    }

    /// The bytes allocated. `weigh` sizes an attachment.
    pub(crate) fn memory_bytes(&self, weigh: impl Fn(&A) -> usize) -> usize {
        let own =
            self.directory.capacity() * size_of::<u32>() + self.segments.capacity() * size_of::<Segment<A>>();
        own + self.segments.iter().map(|segment| segment.memory_bytes(&weigh)).sum::<usize>()
    }

    /// The segments from the one that covers `position` on, by ascending hash.
    fn segments_from(&self, position: u64) -> impl Iterator<Item = &Segment<A>> {
        let covering = |position| self.locate(position).map(|index| &self.segments[index]);
        std::iter::successors(covering(position), move |segment| covering(segment.prefix.range().end))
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
            self.depth = low.prefix.depth;
            self.deepest = 0;
        }
        if low.prefix.depth == self.depth {
            self.deepest += 2;
        }
        self.segments[index] = low;
        self.segments.push(high);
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
            let kept = index.min(other);
            let dropped = index.max(other);
            self.segments[kept] = Segment::merged(&self.segments[index], &self.segments[other]);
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
