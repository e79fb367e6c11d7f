//! Byte strings laid end to end in a buffer that can be edited.

use std::ops::Range;

#[derive(Clone, Debug, Default)]
pub(crate) struct Run {
    data: Vec<u8>,
    ends: Vec<usize>,
}

impl Run {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.ends.len()
    }

    /// The size of all items together.
    #[inline]
    pub(crate) fn bytes(&self) -> usize {
        self.data.len()
    }

    #[inline]
    fn start(&self, index: usize) -> usize {
        index.checked_sub(1).map_or(0, |previous| self.ends[previous])
    }

    #[inline]
    pub(crate) fn get(&self, index: usize) -> &[u8] {
        &self.data[self.start(index)..self.ends[index]]
    }

    pub(crate) fn iter(&self) -> impl DoubleEndedIterator<Item = &[u8]> + ExactSizeIterator + Clone {
        (0..self.len()).map(|index| self.get(index))
    }

    /// Appends `pieces` as one item.
    #[inline]
    pub(crate) fn push(&mut self, pieces: &[&[u8]]) {
        pieces.iter().for_each(|piece| self.data.extend_from_slice(piece));
        self.ends.push(self.data.len());
    }

    pub(crate) fn clear(&mut self) {
        self.data.clear();
        self.ends.clear();
    }

    pub(super) fn insert(&mut self, index: usize, pieces: &[&[u8]]) {
        let (start, size) = (self.start(index), pieces.iter().map(|piece| piece.len()).sum::<usize>());
        let old_len = self.data.len();
        self.data.resize(old_len + size, 0);
        self.data.copy_within(start..old_len, start + size);
        let mut at = start;
        for piece in pieces {
            self.data[at..at + piece.len()].copy_from_slice(piece);
            at += piece.len();
        }
        self.ends.insert(index, start);
        self.ends[index..].iter_mut().for_each(|end| *end += size);
    }

    pub(super) fn remove(&mut self, indexes: Range<usize>) {
        let bytes = self.start(indexes.start)..self.start(indexes.end);
        self.ends[indexes.end..].iter_mut().for_each(|end| *end -= bytes.len());
        self.ends.drain(indexes);
        self.data.drain(bytes);
        if self.data.capacity() > 3 * self.data.len() + 256 {
            self.shrink_to_fit();
        }
    }

    pub(super) fn split_off(&mut self, index: usize) -> Self {
        let start = self.start(index);
        let tail = Self {
            data: self.data.split_off(start),
            ends: self.ends.drain(index..).map(|end| end - start).collect(),
        };
        self.shrink_to_fit();
        tail
    }

    fn shrink_to_fit(&mut self) {
        self.data.shrink_to_fit();
        self.ends.shrink_to_fit();
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.data.capacity() + self.ends.capacity() * size_of::<usize>()
    }
}
