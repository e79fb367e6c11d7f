//! Byte strings gathered end to end, on their way into another form.

use crate::encoding::pieces::push_pieces;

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
        push_pieces(&mut self.data, pieces);
        self.ends.push(self.data.len());
    }

    pub(crate) fn clear(&mut self) {
        self.data.clear();
        self.ends.clear();
    }
}
