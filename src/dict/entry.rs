//! The forms of one entry: a slot, a record in an arena, and an entry kept apart.

use std::ops::Range;

use triomphe::Arc;

use super::Hashed;
use crate::encoding::pieces::{push_pieces, put_pieces, total_len};
use crate::time::Timestamp;

/// Longer entries are kept apart, so that moving an arena's records stays cheap.
pub(super) const LONGEST_INLINE: usize = 1024;

/// What an entry of a table may hold besides its bytes.
pub(crate) trait Attachment: Clone {
    /// Whether [`due`](Self::due) ever gives a time.
    const TIMED: bool = false;

    /// The time after which the entry needs looking at. The table keeps track of the earliest.
    fn due(_entry: &Entry<'_, Self>) -> Option<Timestamp> {
        None
    }
}

impl Attachment for () {}

/// A view of one entry.
#[derive(Debug)]
pub(crate) struct Entry<'a, A> {
    pub(crate) hash: u32,
    pub(crate) key: &'a [u8],
    pub(crate) value: &'a [u8],
    pub(crate) attachment: Option<&'a A>,
}

impl<'a, A> Entry<'a, A> {
    #[inline]
    pub(crate) fn name(&self) -> Hashed<'a> {
        Hashed { hash: self.hash, key: self.key }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Slot {
    pub(super) hash: u32,
    /// Two flags, and an address in the arena or an index into the entries kept apart.
    at: u32,
}

const _: () = assert!(size_of::<Slot>() == 8);

/// Where a slot's entry is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Whereabouts {
    Arena(u32),
    Apart(usize),
}

impl Slot {
    /// Has the highest hash, so that a search stops on it without a test of its own.
    pub(super) const EMPTY: Self = Self { hash: u32::MAX, at: u32::MAX };
    const APART: u32 = 1 << 31;
    const TIMED: u32 = 1 << 30;
    const ADDRESS: u32 = Self::TIMED - 1;

    #[inline]
    pub(super) fn new(hash: u32, whereabouts: Whereabouts) -> Self {
        Self { hash, at: 0 }.moved_to(whereabouts)
    }

    #[inline]
    pub(super) fn is_empty(self) -> bool {
        self.at == Self::EMPTY.at
    }

    /// An empty slot reads as an entry kept apart.
    #[inline]
    pub(super) fn whereabouts(self) -> Whereabouts {
        let address = self.at & Self::ADDRESS;
        if self.at & Self::APART == 0 {
            Whereabouts::Arena(address)
        } else {
            Whereabouts::Apart(address as usize)
        }
    }

    /// Its address, and whether that is one in the arena from `first` up. It takes no branch.
    #[inline]
    pub(super) fn address_from(self, first: u32) -> (u32, bool) {
        let address = self.at & !Self::TIMED;
        (address, (first..Self::APART).contains(&address))
    }

    #[inline]
    pub(super) fn moved_to(self, whereabouts: Whereabouts) -> Self {
        let at = match whereabouts {
            Whereabouts::Arena(address) => address,
            Whereabouts::Apart(index) => Self::APART | index as u32,
        };
        Self { at: at | self.at & Self::TIMED, ..self }
    }

    /// Whether its entry is [due](Attachment::due) at some time.
    #[inline]
    pub(super) fn is_timed(self) -> bool {
        self.at & Self::TIMED != 0 && !self.is_empty()
    }

    #[inline]
    pub(super) fn timed(self, timed: bool) -> Self {
        Self { at: self.at & !Self::TIMED | if timed { Self::TIMED } else { 0 }, ..self }
    }
}

/// An entry outside the arena.
#[derive(Clone, Debug)]
pub(super) struct Apart<A> {
    pub(super) hash: u32,
    pub(super) key_len: usize,
    pub(super) key_and_value: Arc<Vec<u8>>,
    pub(super) attachment: Option<A>,
}

impl<A> Apart<A> {
    #[inline]
    pub(super) fn is_needed(key: &[u8], value: &[&[u8]], attachment: &Option<A>) -> bool {
        attachment.is_some() || key.len() + total_len(value) > LONGEST_INLINE
    }

    pub(super) fn new(Hashed { hash, key }: Hashed<'_>, value: &[&[u8]], attachment: Option<A>) -> Self {
        let mut bytes = Vec::with_capacity(key.len() + total_len(value));
        bytes.extend_from_slice(key);
        push_pieces(&mut bytes, value);
        Self { hash, key_len: key.len(), key_and_value: Arc::new(bytes), attachment }
    }

    #[inline]
    pub(super) fn entry(&self) -> Entry<'_, A> {
        let (key, value) = self.key_and_value.split_at(self.key_len);
        Entry { hash: self.hash, key, value, attachment: self.attachment.as_ref() }
    }
}

/// An entry on its way into a new segment.
pub(super) enum Moved<'a, A> {
    Record(u32, &'a [u8]),
    Apart(Apart<A>),
}

/// The shape of a record: the sizes of a key and a value, and then both.
///
/// A size is one byte below 128, or else two, high byte first with its top bit set. So no record starts with a byte above 0x84.
#[derive(Clone, Copy, Debug)]
pub(super) struct Record {
    key_start: usize,
    key_len: usize,
    value_len: usize,
}

impl Record {
    /// For an entry of at most [`LONGEST_INLINE`] bytes, whose sizes take a byte or two.
    #[inline]
    pub(super) fn new(key_len: usize, value_len: usize) -> Self {
        Self {
            key_start: 2 + usize::from(key_len >= 0x80) + usize::from(value_len >= 0x80),
            key_len,
            value_len,
        }
    }

    /// That of the record at the start of `bytes`.
    #[inline(always)]
    pub(super) fn read(bytes: &[u8]) -> Self {
        let size = |at: usize| match bytes[at] {
            short @ 0..0x80 => (usize::from(short), at + 1),
            high => (usize::from(high & 0x7f) << 8 | usize::from(bytes[at + 1]), at + 2),
        };
        let (key_len, at) = size(0);
        let (value_len, key_start) = size(at);
        Self { key_start, key_len, value_len }
    }

    #[inline]
    pub(super) fn len(self) -> usize {
        self.value().end
    }

    #[inline]
    pub(super) fn key(self) -> Range<usize> {
        self.key_start..self.key_start + self.key_len
    }

    #[inline]
    pub(super) fn value(self) -> Range<usize> {
        self.key().end..self.key().end + self.value_len
    }

    #[inline(always)]
    pub(super) fn entry<A>(hash: u32, bytes: &[u8]) -> Entry<'_, A> {
        let record = Self::read(bytes);
        let (key, value) = bytes[record.key_start..record.len()].split_at(record.key_len);
        Entry { hash, key, value, attachment: None }
    }

    /// The two sizes, in the first `key_start` bytes.
    #[inline]
    fn sizes(self) -> [u8; 4] {
        let spelled = |size: usize| {
            u32::from(if size < 0x80 { size as u16 } else { (size as u16 | 0x8000).swap_bytes() })
        };
        let shift = if self.key_len < 0x80 { 8 } else { 16 };
        (spelled(self.key_len) | spelled(self.value_len) << shift).to_le_bytes()
    }

    #[inline]
    pub(super) fn write_sizes(self, room: &mut [u8]) {
        let sizes = self.sizes();
        room[..2].copy_from_slice(&sizes[..2]);
        room[self.key_start - 2..self.key_start].copy_from_slice(&sizes[self.key_start - 2..self.key_start]);
    }

    /// Writes it at the start of `room`.
    #[inline]
    pub(super) fn write(self, room: &mut [u8], key: &[u8], value: &[&[u8]]) {
        self.write_sizes(room);
        room[self.key()].copy_from_slice(key);
        put_pieces(&mut room[self.value()], value);
    }

    #[inline(always)]
    pub(super) fn push(out: &mut Vec<u8>, key: &[u8], value: &[&[u8]]) {
        let record = Self::new(key.len(), total_len(value));
        out.extend_from_slice(&record.sizes());
        out.truncate(out.len() - 4 + record.key_start);
        out.extend_from_slice(key);
        push_pieces(out, value);
    }
}
