//! Entries in order of arrival, waiting to be sorted into a table.

use super::Hashed;
use super::entry::{Apart, Record};
use crate::encoding::fetch::fetch;
use crate::encoding::pieces::total_len;
use crate::encoding::varint;

/// Each block is twice the last up to this size, which is large enough for the allocator to reuse a
/// freed block for several arenas.
const LARGEST_BLOCK: usize = 1 << 20;
/// The most that an entry takes besides its key and value: a hash, a tag and two sizes.
const OVERHEAD: usize = 4 + 10 + 4;

#[derive(Debug)]
pub(super) struct Pile<A> {
    /// Blocks never grow, so nothing is copied on the way in. An entry is its hash, its tag shifted
    /// left by one, and its record. A low bit set in place of the tag means that there is no record,
    /// and the entry is the next in `apart`.
    open: Vec<u8>,
    full: Vec<Vec<u8>>,
    apart: Vec<Apart<A>>,
    len: usize,
}

pub(super) enum Staged<'p, A> {
    Record(&'p [u8]),
    Apart(&'p Apart<A>),
}

impl<A> Default for Pile<A> {
    fn default() -> Self {
        Self { open: Vec::new(), full: Vec::new(), apart: Vec::new(), len: 0 }
    }
}

impl<A: Clone> Pile<A> {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    fn begin_entry(&mut self, hash: u32, tag: u64, inline_bytes: Option<usize>) {
        let needed = OVERHEAD + inline_bytes.unwrap_or(0);
        if self.open.capacity() - self.open.len() < needed {
            self.open_block(needed);
        }
        self.open.extend_from_slice(&hash.to_ne_bytes());
        varint::put(&mut self.open, (tag as usize) << 1 | usize::from(inline_bytes.is_none()));
        self.len += 1;
    }

    #[cold]
    fn open_block(&mut self, needed: usize) {
        let capacity = (2 * self.open.capacity()).clamp(4 * needed, LARGEST_BLOCK);
        self.full.push(std::mem::replace(&mut self.open, Vec::with_capacity(capacity)));
    }

    #[inline(always)]
    pub(super) fn push(&mut self, key: Hashed<'_>, value: &[&[u8]], attachment: Option<A>, tag: u64) {
        let apart = Apart::is_needed(key.key, value, &attachment);
        self.begin_entry(key.hash, tag, (!apart).then(|| key.key.len() + total_len(value)));
        if apart {
            self.apart.push(Apart::new(key, value, attachment))
        } else {
            Record::push(&mut self.open, key.key, value)
        }
    }

    /// Adds an entry of another pile.
    pub(super) fn push_staged(&mut self, hash: u32, tag: u64, staged: Staged<'_, A>) {
        self.begin_entry(
            hash,
            tag,
            if let Staged::Record(bytes) = staged { Some(bytes.len()) } else { None },
        );
        match staged {
            Staged::Record(bytes) => self.open.extend_from_slice(bytes),
            Staged::Apart(apart) => self.apart.push(apart.clone()),
        }
    }

    pub(super) fn append(&mut self, later: Self) {
        self.full.push(std::mem::replace(&mut self.open, later.open));
        self.full.extend(later.full);
        self.apart.extend(later.apart);
        self.len += later.len;
    }

    /// Each entry with its hash and tag.
    #[inline]
    pub(super) fn iter(&self) -> impl Iterator<Item = (u32, u64, Staged<'_, A>)> {
        let mut blocks = self.full.iter().chain([&self.open]);
        // Where every cache line has an entry, the processor reads ahead by itself.
        let has_long_entries = blocks.clone().map(Vec::len).sum::<usize>() / 128 > self.len;
        let mut apart = self.apart.iter();
        let mut rest = &[][..];
        std::iter::from_fn(move || {
            while rest.is_empty() {
                rest = blocks.next()?;
                if has_long_entries {
                    fetch(rest);
                }
            }
            let (hash, after_hash) = rest.split_first_chunk()?;
            rest = after_hash;
            let marked = varint::take(&mut rest);
            let staged = if marked & 1 == 0 {
                Staged::Record(rest.split_off(..Record::read(rest).len())?)
            } else {
                Staged::Apart(apart.next()?)
            };
            Some((u32::from_ne_bytes(*hash), marked as u64 >> 1, staged))
        })
    }
}
