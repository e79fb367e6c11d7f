//! The entries that share a hash prefix: slots in hash order, over an arena of bytes.
//!
//! An entry's home is its hash scaled to the number of slots, so homes ascend with hashes. It sits
//! at or after its home with no gap between, and an insert shifts later entries along. The slots
//! are therefore sorted, and a search stops at the first higher hash.
//!
//! A short entry costs its bytes, two bytes of sizes, and one slot at a load of 2/3 to 7/8: about
//! twelve bytes of overhead, and no allocation of its own.

use std::ops::Range;

use triomphe::Arc;

use super::{HASH_SPACE, Hashed};
use crate::encoding::varint;

/// Longer entries are kept apart, so that copying a segment stays cheap.
const LONGEST_INLINE: usize = 1024;

/// The hashes whose top `depth` bits are those of `first`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Prefix {
    pub(super) first: u32,
    pub(super) depth: u8,
}

impl Prefix {
    pub(super) const ALL: Self = Self { first: 0, depth: 0 };

    pub(super) fn range(self) -> Range<u64> {
        self.first.into()..u64::from(self.first) + (HASH_SPACE >> self.depth)
    }

    pub(super) fn halves(self) -> [Self; 2] {
        [self.first, self.first | 1 << (31 - self.depth)].map(|first| Self { first, depth: self.depth + 1 })
    }

    /// The other half of the same whole.
    pub(super) fn twin(self) -> Option<Self> {
        (self.depth > 0).then(|| Self { first: self.first ^ 1 << (32 - self.depth), ..self })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Slot {
    pub(super) hash: u32,
    /// An offset into the arena or, with [`Slot::APART`], an index into the entries kept apart.
    at: u32,
}

const _: () = assert!(size_of::<Slot>() == 8);

impl Slot {
    /// Has the highest hash, so that a search stops on it without a test of its own.
    pub(super) const EMPTY: Self = Self { hash: u32::MAX, at: u32::MAX };
    const APART: u32 = 1 << 31;

    #[inline]
    pub(super) fn is_empty(self) -> bool {
        self.at == Self::EMPTY.at
    }

    #[inline]
    fn apart(self) -> Option<usize> {
        self.at.checked_sub(Self::APART).map(|index| index as usize)
    }
}

/// A view of one entry.
#[derive(Debug)]
pub(crate) struct Entry<'a, A> {
    pub(crate) hash: u32,
    pub(crate) key: &'a [u8],
    pub(crate) value: &'a [u8],
    pub(crate) attachment: Option<&'a A>,
}

/// An entry outside the arena.
#[derive(Clone, Debug)]
pub(super) struct Apart<A> {
    hash: u32,
    key_len: usize,
    key_and_value: Arc<Vec<u8>>,
    attachment: Option<A>,
}

impl<A> Apart<A> {
    pub(super) fn is_needed(key: &[u8], value: &[&[u8]], attachment: &Option<A>) -> bool {
        attachment.is_some() || key.len() + total_len(value) > LONGEST_INLINE
    }

    pub(super) fn new(Hashed { hash, key }: Hashed<'_>, value: &[&[u8]], attachment: Option<A>) -> Self {
        let mut bytes = Vec::with_capacity(key.len() + total_len(value));
        bytes.extend_from_slice(key);
        value.iter().for_each(|piece| bytes.extend_from_slice(piece));
        Self { hash, key_len: key.len(), key_and_value: Arc::new(bytes), attachment }
    }

    pub(super) fn entry(&self) -> Entry<'_, A> {
        let (key, value) = self.key_and_value.split_at(self.key_len);
        Entry { hash: self.hash, key, value, attachment: self.attachment.as_ref() }
    }
}

#[inline]
pub(super) fn total_len(pieces: &[&[u8]]) -> usize {
    pieces.iter().map(|piece| piece.len()).sum()
}

/// Appends a record: the sizes of the key and the value, then both.
#[inline]
pub(super) fn put_record(arena: &mut Vec<u8>, key: &[u8], value: &[&[u8]]) {
    varint::put(arena, key.len());
    varint::put(arena, total_len(value));
    arena.extend_from_slice(key);
    value.iter().filter(|piece| !piece.is_empty()).for_each(|piece| arena.extend_from_slice(piece));
}

/// The record at the start of `bytes`: all of it, its key, and its value.
#[inline(always)]
pub(super) fn record(bytes: &[u8]) -> (&[u8], &[u8], &[u8]) {
    let (key_len, value_len, rest) = match bytes {
        [key_len @ 0..0x80, value_len @ 0..0x80, rest @ ..] => {
            (usize::from(*key_len), usize::from(*value_len), rest)
        }
        mut rest => (varint::take(&mut rest), varint::take(&mut rest), rest),
    };
    let (key, value) = rest[..key_len + value_len].split_at(key_len);
    (&bytes[..bytes.len() - rest.len() + key_len + value_len], key, value)
}

/// An entry on its way into a new segment.
pub(super) enum Moved<'a, A> {
    Record(u32, &'a [u8]),
    Apart(Apart<A>),
}

#[derive(Clone, Debug)]
pub(super) struct Segment<A> {
    /// At least `homes` slots, and then as many as it takes to end on an empty one.
    pub(super) slots: Vec<Slot>,
    arena: Vec<u8>,
    homes: u32,
    pub(super) prefix: Prefix,
    len: usize,
    /// The bytes of the arena that no slot points to.
    dead: usize,
    apart: Vec<Apart<A>>,
}

impl<A: Clone> Segment<A> {
    /// A segment of `entries`, which ascend by hash, with room for `len` entries and `bytes`.
    pub(super) fn from_sorted<'a>(
        prefix: Prefix,
        len: usize,
        bytes: usize,
        entries: impl IntoIterator<Item = Moved<'a, A>>,
    ) -> Self {
        let mut segment = Self {
            slots: Vec::new(),
            arena: Vec::with_capacity(bytes),
            homes: 0,
            prefix,
            len,
            dead: 0,
            apart: Vec::new(),
        };
        let mut slots = Vec::with_capacity(len);
        slots.extend(entries.into_iter().map(|entry| match entry {
            Moved::Apart(apart) => segment.push_apart(apart),
            Moved::Record(hash, bytes) if segment.arena_is_full() => {
                let (_, key, value) = record(bytes);
                segment.push_apart(Apart::new(Hashed { hash, key }, &[value], None))
            }
            Moved::Record(hash, bytes) => {
                let at = segment.arena.len() as u32;
                segment.arena.extend_from_slice(bytes);
                Slot { hash, at }
            }
        }));
        segment.lay_out(&slots);
        segment
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// Only a segment of colliding keys, which cannot split, gets this far.
    fn arena_is_full(&self) -> bool {
        self.arena.len() >= Slot::APART as usize
    }

    #[inline]
    pub(super) fn home(&self, hash: u32) -> usize {
        ((u64::from((u64::from(hash) << self.prefix.depth) as u32) * u64::from(self.homes)) >> 32) as usize
    }

    /// Replaces the slots with the occupied ones of `sorted`, at a load of two thirds.
    fn lay_out(&mut self, sorted: &[Slot]) {
        self.homes = u32::try_from(self.len + self.len / 2 + 4).unwrap_or(u32::MAX);
        let mut slots = vec![Slot::EMPTY; self.homes as usize + 8];
        let mut next = 0;
        for slot in sorted.iter().filter(|slot| !slot.is_empty()) {
            next = self.home(slot.hash).max(next);
            slots[next] = *slot;
            next += 1;
            extend_to_empty(&mut slots, next);
        }
        self.slots = slots;
    }

    fn resize_slots(&mut self) {
        let old = std::mem::take(&mut self.slots);
        self.lay_out(&old);
    }

    #[inline(always)]
    pub(super) fn entry(&self, slot: Slot) -> Entry<'_, A> {
        match slot.apart() {
            Some(index) => self.apart[index].entry(),
            None => {
                let (_, key, value) = record(&self.arena[slot.at as usize..]);
                Entry { hash: slot.hash, key, value, attachment: None }
            }
        }
    }

    /// The slot and entry of `key`, or the slot where it belongs.
    #[inline(always)]
    pub(super) fn find(&self, key: Hashed<'_>) -> Result<(usize, Entry<'_, A>), usize> {
        let mut index = self.home(key.hash);
        while self.slots[index].hash < key.hash {
            index += 1;
        }
        while self.slots[index].hash == key.hash && !self.slots[index].is_empty() {
            let entry = self.entry(self.slots[index]);
            if entry.key == key.key {
                return Ok((index, entry));
            }
            index += 1;
        }
        Err(index)
    }

    pub(super) fn random(&self) -> Option<Entry<'_, A>> {
        fastrand::choice(&self.slots).filter(|slot| !slot.is_empty()).map(|slot| self.entry(*slot))
    }

    /// Adds an entry at the slot that [`find`](Self::find) gave.
    #[inline]
    pub(super) fn insert(&mut self, index: usize, key: Hashed<'_>, value: &[&[u8]], attachment: Option<A>) {
        let mut carried = self.store(key, value, attachment);
        let mut next = index;
        while !carried.is_empty() {
            carried = std::mem::replace(&mut self.slots[next], carried);
            next += 1;
        }
        extend_to_empty(&mut self.slots, next);
        self.len += 1;
        if self.len * 8 > self.homes as usize * 7 {
            self.resize_slots();
        }
    }

    pub(super) fn replace(&mut self, index: usize, key: Hashed<'_>, value: &[&[u8]], attachment: Option<A>) {
        let slot = self.slots[index];
        let old = self.entry(slot).value;
        match slot.apart() {
            None if attachment.is_none() && old.len() == total_len(value) => {
                let end = slot.at as usize + record(&self.arena[slot.at as usize..]).0.len();
                let mut at = end - old.len();
                for piece in value {
                    self.arena[at..at + piece.len()].copy_from_slice(piece);
                    at += piece.len();
                }
            }
            Some(apart) if attachment.is_some() && old.iter().eq(value.iter().copied().flatten()) => {
                self.apart[apart].attachment = attachment
            }
            _ => {
                // Storing may compact the arena, so read the old slot only afterwards.
                let new = self.store(key, value, attachment);
                let old = std::mem::replace(&mut self.slots[index], new);
                self.release(old);
            }
        }
    }

    pub(super) fn remove(&mut self, mut index: usize) {
        let old = self.slots[index];
        while !self.slots[index + 1].is_empty() && self.home(self.slots[index + 1].hash) <= index {
            self.slots[index] = self.slots[index + 1];
            index += 1;
        }
        self.slots[index] = Slot::EMPTY;
        self.len -= 1;
        self.release(old);
        if self.len * 3 + 16 < self.homes as usize {
            self.resize_slots();
        }
    }

    pub(super) fn take_attachment(&mut self, index: usize) -> Option<A> {
        self.apart[self.slots[index].apart()?].attachment.take()
    }

    pub(super) fn patch(&mut self, index: usize, key: Hashed<'_>, offset: usize, bytes: &[u8]) {
        let write = |buffer: &mut Vec<u8>, start: usize| {
            buffer.resize(buffer.len().max(start + bytes.len()), 0);
            buffer[start..start + bytes.len()].copy_from_slice(bytes);
        };
        match self.slots[index].apart() {
            Some(apart) => write(Arc::make_mut(&mut self.apart[apart].key_and_value), key.key.len() + offset),
            None => {
                let mut value = self.entry(self.slots[index]).value.to_vec();
                write(&mut value, offset);
                self.replace(index, key, &[&value], None);
            }
        }
    }

    /// Puts an entry's bytes somewhere, and returns a slot that points there.
    #[inline]
    fn store(&mut self, key: Hashed<'_>, value: &[&[u8]], attachment: Option<A>) -> Slot {
        if Apart::is_needed(key.key, value, &attachment) || self.arena_is_full() {
            return self.push_apart(Apart::new(key, value, attachment));
        }
        let needed = key.key.len() + total_len(value) + 4;
        if self.arena.capacity() - self.arena.len() < needed {
            self.make_room(needed);
        }
        let at = self.arena.len() as u32;
        put_record(&mut self.arena, key.key, value);
        Slot { hash: key.hash, at }
    }

    /// Grows by a quarter, since doubling would leave a third of all arenas unused.
    #[cold]
    fn make_room(&mut self, needed: usize) {
        let spare = needed + (self.arena.len() - self.dead) / 4;
        if self.dead * 8 > self.arena.len() { self.compact(spare) } else { self.arena.reserve_exact(spare) }
    }

    fn push_apart(&mut self, apart: Apart<A>) -> Slot {
        let slot = Slot { hash: apart.hash, at: Slot::APART + self.apart.len() as u32 };
        self.apart.push(apart);
        slot
    }

    /// Gives back the space of an entry that no slot points to any more.
    fn release(&mut self, slot: Slot) {
        let Some(index) = slot.apart() else {
            self.dead += record(&self.arena[slot.at as usize..]).0.len();
            if self.dead * 3 > self.arena.len() + 256 {
                self.compact(0);
            }
            return;
        };
        self.apart.swap_remove(index);
        if let Some(moved) = self.apart.get(index) {
            let (home, old_at) = (self.home(moved.hash), Slot::APART + self.apart.len() as u32);
            self.slots[home..]
                .iter_mut()
                .find(|slot| slot.at == old_at)
                .expect("every entry has a slot")
                .at = slot.at;
        }
        if self.apart.len() * 4 < self.apart.capacity() {
            self.apart.shrink_to(self.apart.len() * 2);
        }
    }

    /// Copies the live records to a new arena. No slot changes its place.
    fn compact(&mut self, spare: usize) {
        let mut arena = Vec::with_capacity(self.arena.len() - self.dead + spare);
        for slot in self.slots.iter_mut().filter(|slot| slot.apart().is_none()) {
            let bytes = record(&self.arena[slot.at as usize..]).0;
            slot.at = arena.len() as u32;
            arena.extend_from_slice(bytes);
        }
        (self.arena, self.dead) = (arena, 0);
    }

    fn moved<'s>(&'s self, slots: &'s [Slot]) -> impl Iterator<Item = Moved<'s, A>> {
        slots.iter().filter(|slot| !slot.is_empty()).map(|slot| match slot.apart() {
            Some(index) => Moved::Apart(self.apart[index].clone()),
            None => Moved::Record(slot.hash, record(&self.arena[slot.at as usize..]).0),
        })
    }

    pub(super) fn halves(&self) -> [Self; 2] {
        let [low, high] = self.prefix.halves();
        let middle = self
            .slots
            .iter()
            .position(|slot| !slot.is_empty() && slot.hash >= high.first)
            .unwrap_or(self.slots.len());
        let (low_slots, high_slots) = self.slots.split_at(middle);
        [(low, low_slots), (high, high_slots)].map(|(prefix, slots)| {
            let len = slots.iter().filter(|slot| !slot.is_empty()).count();
            let share = (self.arena.len() - self.dead) / self.len.max(1) * len;
            Self::from_sorted(prefix, len, share + share / 4 + LONGEST_INLINE, self.moved(slots))
        })
    }

    pub(super) fn merged(one: &Self, other: &Self) -> Self {
        let (low, high) = if one.prefix.first < other.prefix.first { (one, other) } else { (other, one) };
        let bytes = low.arena.len() - low.dead + high.arena.len() - high.dead;
        let prefix = Prefix { depth: low.prefix.depth - 1, ..low.prefix };
        Self::from_sorted(
            prefix,
            low.len + high.len,
            bytes,
            low.moved(&low.slots).chain(high.moved(&high.slots)),
        )
    }

    /// Calls `visit` with hashes in order, and roughly the bytes that lie from each to the next.
    pub(super) fn for_each_weight(&self, weigh: impl Fn(&A) -> usize, mut visit: impl FnMut(u32, usize)) {
        visit(self.prefix.first, self.arena.len() - self.dead);
        let mut apart: Vec<_> = self
            .apart
            .iter()
            .map(|entry| {
                (entry.hash, entry.key_and_value.len() + entry.attachment.as_ref().map_or(0, &weigh))
            })
            .collect();
        apart.sort_unstable();
        apart.into_iter().for_each(|(hash, weight)| visit(hash, weight));
    }

    pub(super) fn memory_bytes(&self, weigh: impl Fn(&A) -> usize) -> usize {
        const ARC: usize = size_of::<usize>();
        let apart = |entry: &Apart<A>| {
            ARC + size_of::<Vec<u8>>()
                + entry.key_and_value.capacity()
                + entry.attachment.as_ref().map_or(0, &weigh)
        };
        let buffers = self.slots.capacity() * size_of::<Slot>()
            + self.arena.capacity()
            + self.apart.capacity() * size_of::<Apart<A>>();
        ARC + size_of::<Self>() + buffers + self.apart.iter().map(apart).sum::<usize>()
    }
}

/// Keeps an empty slot at the end, once the slots before `used` may be occupied.
#[inline]
fn extend_to_empty(slots: &mut Vec<Slot>, used: usize) {
    if used == slots.len() {
        let more = 8 + slots.len() / 16;
        slots.reserve_exact(more);
        slots.resize(used + more, Slot::EMPTY);
    }
}
