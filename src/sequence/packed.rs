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

    /// Where it first is among the first `len` of `bytes`.
    #[inline(always)]
    fn position(self, bytes: &[u8], len: usize) -> Option<usize> {
        const ONES: u128 = u128::MAX / 0xff;
        let Some(first) = bytes.first_chunk().filter(|_| len <= 16) else {
            return memchr::memchr(self.0, &bytes[..len]);
        };
        // For so few, `memchr` has a loop whose end cannot be predicted. This finds the lowest zero byte.
        let differences = u128::from_le_bytes(*first) ^ (ONES * u128::from(self.0));
        let zeros = differences.wrapping_sub(ONES) & !differences & (ONES << 7);
        Some(zeros.trailing_zeros() as usize / 8).filter(|index| *index < len)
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

    /// Views what [`write`](Self::write) or a [`Splice`] made. No bytes at all are an empty sequence.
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

    #[inline(always)]
    pub(crate) fn iter(self) -> Items<'a> {
        let (data, columns) = self.body.split_at(self.bytes());
        let (low, high) = columns[self.column_len(HAS_TAGS)..].split_at(self.len());
        Items { data, low, high }
    }

    /// Where the bytes of an item lie in the buffer.
    #[inline(always)]
    fn span(self, index: usize) -> Range<usize> {
        self.iter().span(index)
    }

    #[inline]
    pub(crate) fn get(self, index: usize) -> &'a [u8] {
        &self.body[self.span(index)]
    }

    /// The items with this tag.
    #[inline(always)]
    pub(crate) fn tagged(self, tag: Tag) -> Tagged<'a> {
        Tagged { packed: self, tag, next: 0 }
    }
}

/// Where an item is in a packed sequence.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Position {
    pub(crate) index: usize,
    /// How many bytes of the packed form follow the item.
    pub(crate) bytes_after: usize,
}

pub(crate) struct Tagged<'a> {
    packed: Packed<'a>,
    tag: Tag,
    next: usize,
}

impl<'a> Iterator for Tagged<'a> {
    type Item = (Position, &'a [u8]);

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        let Self { packed, tag, next } = *self;
        let tags = &packed.body[packed.bytes() + next..];
        let index = next + tag.position(tags, packed.column_len(HAS_TAGS) - next)?;
        self.next = index + 1;
        let span = packed.span(index);
        Some((Position { index, bytes_after: packed.body.len() + 2 - span.end }, &packed.body[span]))
    }
}

#[inline(always)]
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
    #[inline(always)]
    fn offset(&self, count: usize) -> usize {
        if count == self.len() {
            return self.data.len();
        }
        let high = if self.high.is_empty() { 0 } else { add_up(&self.high[..count]) };
        add_up(&self.low[..count]) + (high << 8)
    }

    #[inline(always)]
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

/// A change to a packed sequence: some items go, and then perhaps one comes.
#[derive(Clone, Debug)]
pub(crate) struct Splice<'a> {
    pub(crate) removed: Range<usize>,
    pub(crate) added: Option<NewItem<'a>>,
}

/// An item on its way into a sequence. In a packed one it must keep to the limits of [`Packed::write`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct NewItem<'a> {
    /// The index that it gets.
    pub(crate) index: usize,
    pub(crate) pieces: &'a [&'a [u8]],
    /// What it is to be [found](Packed::tagged) by.
    pub(crate) name: Option<&'a [u8]>,
}

/// A [`Splice`] worked out for one sequence, so that its owner can make room first.
pub(crate) struct PlannedSplice<'a> {
    splice: Splice<'a>,
    shape: Shape,
    removed_bytes: Range<usize>,
    added_size: usize,
    /// The size of the packed form afterwards.
    pub(crate) new_size: usize,
}

/// What it takes to find the columns in a buffer.
#[derive(Clone, Copy)]
struct Shape {
    bytes: usize,
    len: usize,
    columns: u8,
}

impl Shape {
    #[inline]
    fn column_count(self) -> usize {
        1 + usize::from(self.columns & HAS_TAGS != 0) + usize::from(self.columns & HAS_HIGH_BYTES != 0)
    }

    /// Where the last column ends.
    #[inline]
    fn end(self) -> usize {
        self.bytes + self.len * self.column_count()
    }
}

impl<'a> Splice<'a> {
    #[inline(always)]
    pub(crate) fn plan(self, packed: Packed<'_>) -> PlannedSplice<'a> {
        let shape = Shape { bytes: packed.bytes(), len: packed.len(), columns: packed.columns };
        let removed_bytes = match self.removed.len() {
            0 => 0..0,
            1 => packed.span(self.removed.start),
            _ => packed.iter().offset(self.removed.start)..packed.iter().offset(self.removed.end),
        };
        let mut after =
            Shape { bytes: shape.bytes - removed_bytes.len(), len: shape.len - self.removed.len(), ..shape };
        let added_size = self.added.map_or(0, |item| total_len(item.pieces));
        if let Some(item) = self.added {
            after.bytes += added_size;
            after.len += 1;
            after.columns |= if added_size > 0xff { HAS_HIGH_BYTES } else { 0 };
            after.columns |= if item.name.is_some() { HAS_TAGS } else { 0 };
        }
        PlannedSplice { splice: self, shape, removed_bytes, added_size, new_size: after.end() + 2 }
    }

    /// Makes the change to a sequence that fills `buffer`.
    pub(super) fn apply_to(self, buffer: &mut Vec<u8>) {
        let planned = self.plan(Packed::new(buffer));
        buffer.resize(planned.new_size.max(buffer.len()), 0);
        planned.apply(buffer);
        buffer.truncate(planned.new_size);
    }
}

impl PlannedSplice<'_> {
    /// `room` starts with the sequence, and is at least [`new_size`](Self::new_size) long.
    #[inline(always)]
    pub(crate) fn apply(&self, room: &mut [u8]) {
        let Splice { removed, added } = &self.splice;
        let mut shape = self.shape;
        match added {
            // A replacement has the name, and so the tag, of the item that it replaces.
            Some(item)
                if *removed == (item.index..item.index + 1)
                    && self.removed_bytes.len() == self.added_size =>
            {
                return put_pieces(&mut room[self.removed_bytes.start..], item.pieces);
            }
            _ if removed.is_empty() => {}
            _ => remove(room, &mut shape, removed, &self.removed_bytes),
        }
        if let Some(item) = added {
            insert(room, &mut shape, item, self.added_size);
        }
        room[shape.end()..][..2].copy_from_slice(&[shape.len as u8, shape.columns]);
    }
}

/// `copy_within`, without a call for the column of a short sequence.
#[inline(always)]
fn move_bytes(room: &mut [u8], from: Range<usize>, to: usize) {
    let bytes = &room[from.clone()];
    match (bytes.first_chunk::<8>(), bytes.last_chunk::<8>()) {
        (Some(&first), Some(&last)) if from.len() <= 16 => {
            room[to..][..8].copy_from_slice(&first);
            room[to + from.len() - 8..][..8].copy_from_slice(&last);
        }
        _ if from.is_empty() => {}
        _ => room.copy_within(from, to),
    }
}

/// Moves each stretch that stays once, towards the front.
fn remove(room: &mut [u8], shape: &mut Shape, indexes: &Range<usize>, bytes: &Range<usize>) {
    let mut kept_to = bytes.start;
    let mut keep_from = bytes.end;
    for column in 0..shape.column_count() {
        let gap = shape.bytes + column * shape.len + indexes.start;
        move_bytes(room, keep_from..gap, kept_to);
        kept_to += gap - keep_from;
        keep_from = gap + indexes.len();
    }
    move_bytes(room, keep_from..shape.end(), kept_to);
    shape.bytes -= bytes.len();
    shape.len -= indexes.len();
}

/// Moves each stretch once, from the last one on, and fills the gap before it.
fn insert(room: &mut [u8], shape: &mut Shape, item: &NewItem<'_>, size: usize) {
    if size > 0xff && shape.columns & HAS_HIGH_BYTES == 0 {
        room[shape.end()..][..shape.len].fill(0);
        shape.columns |= HAS_HIGH_BYTES;
    }
    let [low, high] = (size as u16).to_le_bytes();
    let mut cells = [low, high, 0];
    if let Some(name) = item.name {
        shape.columns |= HAS_TAGS;
        cells = [Tag::of(name).0, low, high];
    }
    let item_at = if item.index == shape.len {
        shape.bytes
    } else {
        Packed { body: &room[..shape.end()], len: shape.len as u8, columns: shape.columns }
            .iter()
            .offset(item.index)
    };

    let mut end = shape.end();
    for column in (0..shape.column_count()).rev() {
        let gap = shape.bytes + column * shape.len + item.index;
        move_bytes(room, gap..end, gap + size + column + 1);
        room[gap + size + column] = cells[column];
        end = gap;
    }
    move_bytes(room, item_at..end, item_at + size);
    put_pieces(&mut room[item_at..], item.pieces);
    shape.bytes += size;
    shape.len += 1;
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
            let mut buffer = Vec::new();
            let mut model: Vec<Vec<u8>> = Vec::new();
            for step in 0..450 {
                let start = random.usize(..=model.len());
                let removed = start..model.len().min(start + random.usize(..12).saturating_sub(9));
                let replaced: Vec<_> = model.drain(removed.clone()).collect();
                let index = random.usize(..=model.len());
                // A replacement keeps the name, which here is the whole item.
                let item = match &replaced[..] {
                    [only] if index == start => only.clone(),
                    _ => vec![step as u8; random.usize(..longest)],
                };
                let added = NewItem { index, pieces: &[&item], name: tag(&item).map(|_| &item[..]) };
                let added = (model.len() < 255 && random.u8(..10) > 0).then_some(added);
                Splice { removed, added }.apply_to(&mut buffer);
                if added.is_some() {
                    model.insert(index, item.clone());
                }
            }
            let mut written = Vec::new();
            Packed::write(&mut written, model.iter().map(Vec::as_slice), tag);
            for packed in [Packed::new(&buffer), Packed::new(&written)] {
                assert!(packed.iter().eq(&model) && packed.iter().rev().eq(model.iter().rev()));
                for (index, item) in model.iter().enumerate() {
                    assert_eq!(packed.get(index), item);
                    if let Some(tag) = tag(item) {
                        let first = model.iter().position(|other| other == item);
                        assert_eq!(
                            packed.tagged(tag).find(|found| found.1 == item).map(|found| found.0.index),
                            first
                        );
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
