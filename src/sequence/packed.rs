//! A short sequence in one buffer: the items, the `u16` end of each, and their `u16` count.

#[derive(Clone, Copy, Debug)]
pub(crate) struct Packed<'a> {
    data: &'a [u8],
    ends: &'a [[u8; 2]],
}

impl<'a> Packed<'a> {
    pub(super) const EMPTY: Self = Self { data: &[], ends: &[] };

    /// The most bytes of items that are packed. Each write copies all of them.
    pub(crate) const MAX_BYTES: usize = 8192;

    /// Views what [`write`](Self::write) wrote. No bytes at all are an empty sequence.
    #[inline]
    pub(crate) fn new(bytes: &'a [u8]) -> Self {
        let Some((rest, count)) = bytes.split_last_chunk() else { return Self::EMPTY };
        let (data, ends) = rest.split_at(rest.len() - 2 * usize::from(u16::from_le_bytes(*count)));
        Self { data, ends: ends.as_chunks().0 }
    }

    /// Appends the packed form of `items`, which hold at most [`MAX_BYTES`](Self::MAX_BYTES).
    pub(crate) fn write<'i>(out: &mut Vec<u8>, items: impl ExactSizeIterator<Item = &'i [u8]> + Clone) {
        let (count, mut end) = (items.len(), 0);
        items.clone().for_each(|item| out.extend_from_slice(item));
        for item in items {
            end += item.len() as u16;
            out.extend_from_slice(&end.to_le_bytes());
        }
        out.extend_from_slice(&(count as u16).to_le_bytes());
    }

    #[inline]
    pub(super) fn len(self) -> usize {
        self.ends.len()
    }

    #[inline]
    pub(super) fn get(self, index: usize) -> &'a [u8] {
        let end = |index: usize| usize::from(u16::from_le_bytes(self.ends[index]));
        &self.data[index.checked_sub(1).map_or(0, end)..end(index)]
    }
}
