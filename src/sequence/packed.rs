//! A short sequence in one buffer, which is edited where it lies.
//!
//! ```text
//! items, [a tag for each], the low byte of each size, [the high byte of each size], count, columns
//! ```
//!
//! Sizes rather than offsets, so that an edit rewrites none of them. An item is found by adding up
//! the sizes before it, eight at a time. The high bytes are there only once an item has needed
//! one. A [`Tag`] is a byte of hash, so a search by name compares hardly any item but the right one.

use std::ops::Range;

use super::{put_pieces, total_len};

/// A byte that is the same for equal names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Tag(u8);

impl Tag {
    /// It needs no secret: names that collide cost at most a comparison with each item.
    #[inline]
    pub(crate) fn of(name: &[u8]) -> Self {
        let mix = |sum: u64, word: u64| (sum.rotate_left(29) ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let (words, rest) = name.as_chunks();
        let last = match (name.last_chunk(), rest.first_chunk(), rest.last_chunk()) {
            (Some(last), ..) => u64::from_le_bytes(*last),
            (None, Some(head), Some(tail)) => {
                u64::from(u32::from_le_bytes(*head)) << 32 | u64::from(u32::from_le_bytes(*tail))
            }
            _ => rest.iter().fold(0, |sum, byte| sum << 8 | u64::from(*byte)),
        };
        let sum = words.iter().fold(name.len() as u64, |sum, word| mix(sum, u64::from_le_bytes(*word)));
        Self((mix(sum, last) >> 56) as u8)
    }
}

const HAS_TAGS: u8 = 1;
const HAS_HIGH_BYTES: u8 = 2;

/// A view of a packed sequence.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Packed<'a> {
    /// All but the last two bytes.
    body: &'a [u8],
    len: u8,
    columns: u8,
}

impl<'a> Packed<'a> {
    pub(crate) const EMPTY: Self = Self { body: &[], len: 0, columns: 0 };

    /// The most bytes of items that are worth packing. An edit may move all of them.
    pub(crate) const MAX_BYTES: usize = 8192;

    /// Views what [`write`](Self::write) or [`PackedMut`] made. No bytes at all are an empty sequence.
    #[inline]
    pub(crate) fn new(bytes: &'a [u8]) -> Self {
        match *bytes {
            [ref body @ .., len, columns] => Self { body, len, columns },
            _ => Self::EMPTY,
        }
    }

    /// Appends the packed form of at most 255 `items`, each shorter than 64 KiB. Either all have a
    /// `tag` or none.
    #[inline]
    pub(crate) fn write<'i>(
        out: &mut Vec<u8>,
        items: impl Iterator<Item = &'i [u8]> + Clone,
        tag: impl Fn(&[u8]) -> Option<Tag>,
    ) {
        let mut longest = 0;
        for item in items.clone() {
            out.extend_from_slice(item);
            longest = longest.max(item.len());
        }
        let tags_start = out.len();
        out.extend(items.clone().map_while(&tag).map(|tag| tag.0));
        let sizes_start = out.len();
        out.extend(items.clone().map(|item| item.len() as u8));
        let len = out.len() - sizes_start;
        let mut columns = if sizes_start > tags_start { HAS_TAGS } else { 0 };
        if longest > 0xff {
            columns |= HAS_HIGH_BYTES;
            out.extend(items.map(|item| (item.len() >> 8) as u8));
        }
        out.extend_from_slice(&[len as u8, columns]);
    }

    #[inline]
    pub(crate) fn len(self) -> usize {
        self.len.into()
    }

    /// The length of a column that may be absent.
    #[inline]
    fn column_len(self, column: u8) -> usize {
        if self.columns & column == 0 { 0 } else { self.len() }
    }

    /// The size of all items together, which is where the columns start.
    #[inline]
    pub(crate) fn bytes(self) -> usize {
        self.body.len() - self.column_len(HAS_TAGS) - self.len() - self.column_len(HAS_HIGH_BYTES)
    }

    #[inline]
    pub(crate) fn iter(self) -> Items<'a> {
        let (data, columns) = self.body.split_at(self.bytes());
        let (low, high) = columns[self.column_len(HAS_TAGS)..].split_at(self.len());
        Items { data, low, high }
    }

    /// Where the bytes of an item lie in the buffer.
    #[inline]
    pub(crate) fn span(self, index: usize) -> Range<usize> {
        self.iter().span(index)
    }

    #[inline]
    pub(crate) fn get(self, index: usize) -> &'a [u8] {
        &self.body[self.span(index)]
    }

    /// The first item with this tag that `is_wanted`, and its index.
    #[inline]
    pub(crate) fn find(self, tag: Tag, is_wanted: impl Fn(&[u8]) -> bool) -> Option<(usize, &'a [u8])> {
        let tags = &self.body[self.bytes()..][..self.column_len(HAS_TAGS)];
        let mut index = 0;
        loop {
            index += memchr::memchr(tag.0, &tags[index..])?;
            let item = self.get(index);
            if is_wanted(item) {
                return Some((index, item));
            }
            index += 1;
        }
    }
}

#[inline]
fn add_up(bytes: &[u8]) -> usize {
    const EVEN: u64 = 0x00ff_00ff_00ff_00ff;
    let (words, rest) = bytes.as_chunks();
    // Four sums of 16 bits. Even their total fits, as there are at most 255 bytes.
    let pairs = |word: u64| (word & EVEN) + (word >> 8 & EVEN);
    let mut lanes: u64 = words.iter().map(|word| pairs(u64::from_le_bytes(*word))).sum();
    lanes += match bytes.last_chunk() {
        Some(last) => pairs(u64::from_le_bytes(*last) >> 8 >> (56 - 8 * rest.len())),
        None => rest.iter().map(|byte| u64::from(*byte)).sum(),
    };
    (lanes.wrapping_mul(0x0001_0001_0001_0001) >> 48) as usize
}

/// Some neighbouring items. The last one is all the data that is left, whatever its size says.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Items<'a> {
    data: &'a [u8],
    low: &'a [u8],
    /// As long as `low`, or empty.
    high: &'a [u8],
}

impl<'a> Items<'a> {
    /// One item of any length.
    pub(super) fn one(item: &'a [u8]) -> Self {
        Self { data: item, low: &[0], high: &[] }
    }

    #[inline]
    fn size(&self, index: usize) -> usize {
        usize::from(self.low[index]) | self.high.get(index).map_or(0, |high| usize::from(*high) << 8)
    }

    /// The size of the first `count` items together.
    #[inline]
    fn offset(&self, count: usize) -> usize {
        if count == self.len() {
            return self.data.len();
        }
        let high = if self.high.is_empty() { 0 } else { add_up(&self.high[..count]) };
        add_up(&self.low[..count]) + (high << 8)
    }

    #[inline]
    fn span(&self, index: usize) -> Range<usize> {
        let start = self.offset(index);
        start..if index + 1 == self.len() { self.data.len() } else { start + self.size(index) }
    }

    #[inline]
    pub(super) fn get(&self, index: usize) -> &'a [u8] {
        &self.data[self.span(index)]
    }

    /// The first `count` items, and the others.
    #[inline]
    pub(super) fn split_at(self, count: usize) -> (Self, Self) {
        let data = self.data.split_at(self.offset(count));
        let low = self.low.split_at(count);
        let high = self.high.split_at(count.min(self.high.len()));
        (Self { data: data.0, low: low.0, high: high.0 }, Self { data: data.1, low: low.1, high: high.1 })
    }

    #[inline]
    pub(super) fn slice(self, indexes: Range<usize>) -> Self {
        self.split_at(indexes.end).0.split_at(indexes.start).1
    }

    /// How many items are `before`, if they are sorted that way.
    #[inline]
    pub(super) fn partition_point(mut self, before: impl Fn(&[u8]) -> bool) -> usize {
        let mut passed = 0;
        while self.len() > 0 {
            let (lower, mut upper) = self.split_at(self.len() / 2);
            if upper.next().is_some_and(&before) {
                passed += lower.len() + 1;
                self = upper;
            } else {
                self = lower;
            }
        }
        passed
    }
}

impl<'a> Iterator for Items<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let low = *self.low.split_off_first()?;
        let high = self.high.split_off_first().map_or(0, |high| *high);
        let size = if self.low.is_empty() { self.data.len() } else { u16::from_le_bytes([low, high]).into() };
        self.data.split_off(..size)
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.low.len(), Some(self.low.len()))
    }
}

impl DoubleEndedIterator for Items<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let low = *self.low.split_off_last()?;
        let high = self.high.split_off_last().map_or(0, |high| *high);
        let size = if self.low.is_empty() { self.data.len() } else { u16::from_le_bytes([low, high]).into() };
        self.data.split_off(self.data.len() - size..)
    }
}

impl ExactSizeIterator for Items<'_> {}

/// The packed sequence that fills `buffer` from `start` on.
pub(crate) struct PackedMut<'a> {
    buffer: &'a mut Vec<u8>,
    start: usize,
}

impl<'a> PackedMut<'a> {
    #[inline]
    pub(crate) fn new(buffer: &'a mut Vec<u8>, start: usize) -> Self {
        if buffer.len() == start {
            buffer.extend_from_slice(&[0, 0]);
        }
        Self { buffer, start }
    }

    /// Makes room for an item of `size` and no more, where an insert would double the buffer.
    #[inline]
    pub(crate) fn reserve(&mut self, size: usize) {
        self.buffer.reserve_exact(size + 3);
    }

    /// Adds `pieces` as one item, within the limits of [`Packed::write`].
    #[inline]
    pub(crate) fn insert(&mut self, index: usize, pieces: &[&[u8]], tag: Option<Tag>) {
        let packed = Packed::new(&self.buffer[self.start..]);
        let Packed { len, mut columns, .. } = packed;
        let size = total_len(pieces);
        let item_at = self.start + packed.iter().offset(index);
        let tags_at = self.start + packed.bytes();
        let low_at = tags_at + packed.column_len(HAS_TAGS);
        let high_at = low_at + packed.len();

        // From the back to the front, so that each position still holds when its turn comes.
        self.buffer.truncate(self.buffer.len() - 2);
        if size > 0xff || columns & HAS_HIGH_BYTES != 0 {
            columns |= HAS_HIGH_BYTES;
            self.buffer.resize(high_at + usize::from(len), 0);
            self.buffer.insert(high_at + index, (size >> 8) as u8);
        }
        self.buffer.insert(low_at + index, size as u8);
        if let Some(Tag(tag)) = tag {
            columns |= HAS_TAGS;
            self.buffer.insert(tags_at + index, tag);
        }
        let end = self.buffer.len();
        self.buffer.resize(end + size, 0);
        self.buffer.copy_within(item_at..end, item_at + size);
        put_pieces(&mut self.buffer[item_at..], pieces);
        self.buffer.extend_from_slice(&[len + 1, columns]);
    }

    #[inline]
    pub(crate) fn remove(&mut self, indexes: Range<usize>) {
        let packed = Packed::new(&self.buffer[self.start..]);
        let Packed { len, columns, .. } = packed;
        let (before, rest) = packed.iter().split_at(indexes.start);
        let mut kept_to = self.start + before.data.len();
        let mut keep_from = kept_to + rest.offset(indexes.len());
        let columns_at = self.start + packed.bytes();

        // Each stretch that stays moves once.
        for column in 0..1 + columns.count_ones() as usize {
            let gap = columns_at + column * usize::from(len) + indexes.start;
            self.buffer.copy_within(keep_from..gap, kept_to);
            kept_to += gap - keep_from;
            keep_from = gap + indexes.len();
        }
        self.buffer.drain(kept_to..keep_from);
        let count_at = self.buffer.len() - 2;
        self.buffer[count_at] = len - indexes.len() as u8;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn edits_behave_like_those_of_a_vector() {
        for seed in 0..40 {
            let mut random = fastrand::Rng::with_seed(seed);
            let tag = |item: &[u8]| (seed % 2 == 0).then(|| Tag::of(item));
            let longest = [3, 40, 256, 700][seed as usize / 2 % 4];
            let mut buffer = b"head".to_vec();
            let mut model: Vec<Vec<u8>> = Vec::new();
            for step in 0..450 {
                let index = random.usize(..=model.len());
                if random.u8(..10) < 8 && model.len() < 255 {
                    let item = vec![step as u8; random.usize(..longest)];
                    PackedMut::new(&mut buffer, 4).insert(index, &[&item], tag(&item));
                    model.insert(index, item);
                } else {
                    let indexes = index..model.len().min(index + random.usize(..3));
                    PackedMut::new(&mut buffer, 4).remove(indexes.clone());
                    model.drain(indexes);
                }
            }
            let mut written = Vec::new();
            Packed::write(&mut written, model.iter().map(Vec::as_slice), tag);
            assert!(buffer.starts_with(b"head"));
            for packed in [Packed::new(&buffer[4..]), Packed::new(&written)] {
                assert!(packed.iter().eq(&model) && packed.iter().rev().eq(model.iter().rev()));
                for (index, item) in model.iter().enumerate() {
                    assert_eq!(packed.get(index), item);
                    if let Some(tag) = tag(item) {
                        let first = model.iter().position(|other| other == item);
                        assert_eq!(packed.find(tag, |other| other == item).map(|found| found.0), first);
                    }
                }
            }
        }
    }

    #[test]
    fn the_largest_sizes_add_up() {
        for len in 0..=255 {
            assert_eq!(add_up(&[0xff; 255][..len]), 0xff * len);
        }
    }

    #[test]
    fn numbered_names_spread_over_the_tags() {
        for prefix in ["", "f", "field:", "a-rather-long-prefix/of/many/bytes:"] {
            let mut tags: Vec<_> = (0..100).map(|id| Tag::of(format!("{prefix}{id}").as_bytes()).0).collect();
            tags.sort_unstable();
            tags.dedup();
            assert!(tags.len() > 60, "{prefix}: {}", tags.len());
        }
    }
}
