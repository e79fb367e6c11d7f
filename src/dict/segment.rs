//! The entries that share a hash prefix: slots in hash order, over an arena of bytes.
//!
//! An entry's home is its hash scaled to the number of slots, so homes ascend with hashes. It sits
//! at or after its home with no gap between, and an insert shifts later entries along. The slots
//! are therefore sorted, and a search stops at the first higher hash.
//!
//! A short entry costs its bytes, two bytes of sizes, and one slot at a load of 2/3 to 7/8: about
//! twelve bytes of overhead, and no allocation of its own.
//!
//! Clones share the slots, the arena and the entries kept apart, and a write copies only what it must.

use smallvec::SmallVec;
use triomphe::{Arc, UniqueArc};

use super::Hashed;
use super::arena::{self, Arena, NewBlock};
use super::entry::{Apart, Attachment, Entry, LONGEST_INLINE, Moved, Record, Slot, Whereabouts};
use super::prefix::Prefix;
use crate::encoding::pieces::{are_equal, put_pieces, total_len};
use crate::time::Timestamp;

/// When nothing is due.
pub(super) const NEVER: Timestamp = Timestamp::from_millis(i64::MAX);

#[derive(Clone, Debug)]
pub(super) struct Segment<A> {
    /// At least `homes` slots, and then as many as it takes to end on an empty one.
    pub(super) slots: Arc<[Slot]>,
    homes: u32,
    len: u32,
    pub(super) prefix: Prefix,
    pub(super) arena: Arena,
    apart: Option<Arc<Vec<Apart<A>>>>,
    /// No entry is [due](Attachment::due) before this. It may be too early, as removals do not move it.
    pub(super) due: Timestamp,
}

#[inline]
fn unshared(slots: &mut Arc<[Slot]>) -> &mut [Slot] {
    if !slots.is_unique() {
        *slots = Arc::from(&slots[..]);
    }
    Arc::get_mut(slots).expect("it was just copied")
}

#[inline]
fn home(hash: u32, prefix: Prefix, homes: u32) -> usize {
    ((u64::from((u64::from(hash) << prefix.depth) as u32) * u64::from(homes)) >> 32) as usize
}

/// Spreads the `len` occupied slots of `sorted` to a load of two thirds. Also returns the number of homes.
fn lay_out(sorted: &[Slot], len: usize, prefix: Prefix) -> (Arc<[Slot]>, u32) {
    let homes = u32::try_from(len + len / 2 + 4).unwrap_or(u32::MAX);
    let mut slots = empty_slots(homes as usize + 8);
    let mut next = 0;
    for slot in sorted.iter().filter(|slot| !slot.is_empty()) {
        next = home(slot.hash, prefix, homes).max(next);
        slots[next] = *slot;
        next += 1;
        if next == slots.len() {
            slots = lengthened(&slots);
        }
    }
    (slots.shareable(), homes)
}

fn empty_slots(len: usize) -> UniqueArc<[Slot]> {
    std::iter::repeat_n(Slot::EMPTY, len).collect()
}

#[cold]
fn lengthened(slots: &[Slot]) -> UniqueArc<[Slot]> {
    let mut longer = empty_slots(slots.len() + 8 + slots.len() / 16);
    longer[..slots.len()].copy_from_slice(slots);
    longer
}

impl<A> Segment<A> {
    /// The counts of references to its parts, added up.
    #[inline]
    pub(super) fn references(&self) -> usize {
        Arc::count(&self.slots) + self.arena.references() + self.apart.as_ref().map_or(0, Arc::count)
    }
}

impl<A: Attachment> Segment<A> {
    /// Reads the arena about where the record of `hash` is, as records mostly ascend by hash.
    ///
    /// In a large table, much of the wait for a record is for the address of its page. A read
    /// nearby starts on that while the lookup still waits for its slot.
    #[inline(always)]
    pub(super) fn approach(&self, hash: u32) {
        self.arena.touch((u64::from(hash) << self.prefix.depth) as u32);
    }

    /// A segment of `len` `entries`, which ascend by hash. Their records take `bytes`, and `spare` more are wanted.
    pub(super) fn from_sorted<'a>(
        prefix: Prefix,
        len: usize,
        (bytes, spare): (usize, usize),
        entries: impl IntoIterator<Item = Moved<'a, A>>,
    ) -> Self {
        let mut slots = Vec::with_capacity(len);
        let mut records = NewBlock::with_capacity(bytes.min(arena::FULL + 2 * LONGEST_INLINE) + spare);
        let mut apart = Vec::new();
        let mut earliest = NEVER;
        for mut moved in entries {
            if let Moved::Record(hash, record) = moved
                && records.len() >= arena::FULL
            {
                let Entry::<A> { key, value, .. } = Record::entry(hash, record);
                moved = Moved::Apart(Apart::new(Hashed { hash, key }, &[value], None));
            }
            let (slot, due) = match moved {
                Moved::Record(hash, record) => {
                    let slot = Slot::new(hash, Whereabouts::Arena(records.push(record)));
                    (slot, A::TIMED.then(|| A::due(&Record::entry(hash, record))).flatten())
                }
                Moved::Apart(entry) => {
                    let described =
                        (Slot::new(entry.hash, Whereabouts::Apart(apart.len())), A::due(&entry.entry()));
                    apart.push(entry);
                    described
                }
            };
            earliest = earliest.min(due.unwrap_or(NEVER));
            slots.push(slot.timed(due.is_some()));
        }
        apart.shrink_to_fit();
        let (slots, homes) = lay_out(&slots, len, prefix);
        Self {
            slots,
            homes,
            len: len as u32,
            prefix,
            arena: Arena::new(records),
            apart: (!apart.is_empty()).then(|| Arc::new(apart)),
            due: earliest,
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len as usize
    }

    #[inline]
    pub(super) fn home(&self, hash: u32) -> usize {
        home(hash, self.prefix, self.homes)
    }

    #[cold]
    fn resize_slots(&mut self) {
        (self.slots, self.homes) = lay_out(&self.slots, self.len(), self.prefix);
    }

    #[inline]
    fn apart(&self) -> &[Apart<A>] {
        self.apart.as_deref().map_or(&[], Vec::as_slice)
    }

    #[inline]
    fn apart_mut(&mut self) -> &mut Vec<Apart<A>> {
        Arc::make_mut(self.apart.get_or_insert_default())
    }

    #[inline(always)]
    pub(super) fn entry(&self, slot: Slot) -> Entry<'_, A> {
        match slot.whereabouts() {
            Whereabouts::Arena(address) => Record::entry(slot.hash, self.arena.at(address)),
            Whereabouts::Apart(index) => self.apart()[index].entry(),
        }
    }

    /// The first slot whose hash is not below `hash`.
    #[inline(always)]
    pub(super) fn seek(&self, hash: u32) -> usize {
        let mut index = self.home(hash);
        // Counting a few slots at once takes no branch, where a loop's end cannot be predicted.
        while let Some(window) = self.slots[index..].first_chunk::<4>() {
            let lower = window.iter().filter(|slot| slot.hash < hash).count();
            index += lower;
            if lower < window.len() {
                break;
            }
        }
        while self.slots[index].hash < hash {
            index += 1;
        }
        index
    }

    /// The slot and entry of `key`, or the slot where it belongs.
    #[inline(always)]
    pub(super) fn find(&self, key: Hashed<'_>) -> Result<(usize, Entry<'_, A>), usize> {
        let mut index = self.seek(key.hash);
        while self.slots[index].hash == key.hash && !self.slots[index].is_empty() {
            let entry = self.entry(self.slots[index]);
            if are_equal(entry.key, key.key) {
                return Ok((index, entry));
            }
            index += 1;
        }
        Err(index)
    }

    /// Adds an entry at the slot that [`find`](Self::find) gave. Returns whether it is still in that slot.
    #[inline]
    pub(super) fn insert(
        &mut self,
        index: usize,
        key: Hashed<'_>,
        value: &[&[u8]],
        attachment: Option<A>,
    ) -> bool {
        let mut carried = Slot::new(key.hash, self.store(key, value, attachment));
        let slots = unshared(&mut self.slots);
        let mut next = index;
        while !carried.is_empty() {
            carried = std::mem::replace(&mut slots[next], carried);
            next += 1;
        }
        if next == slots.len() {
            self.slots = lengthened(slots).shareable();
        }
        self.len += 1;
        let is_crowded = self.len() * 8 > self.homes as usize * 7;
        if is_crowded {
            self.resize_slots();
        }
        !is_crowded
    }

    /// Gives the entry in a slot another value. No entry changes its slot.
    #[inline]
    pub(super) fn replace(&mut self, index: usize, key: Hashed<'_>, value: &[&[u8]], attachment: Option<A>) {
        let value_len = total_len(value);
        if let Whereabouts::Arena(address) = self.slots[index].whereabouts()
            && !Apart::is_needed(key.key, value, &attachment)
        {
            let old = Record::read(self.arena.at(address));
            let new = Record::new(key.key.len(), value_len);
            if let Some(room) = self.arena.resize(address, old.len(), new.len()) {
                if new.len() == old.len() {
                    return put_pieces(&mut room[new.value()], value);
                }
                new.write(room, key.key, value);
                room[new.len()..].fill(arena::FREE);
                return self.compact_if_sparse();
            }
        }
        self.relocate(index, key, value, attachment);
    }

    fn relocate(&mut self, index: usize, key: Hashed<'_>, value: &[&[u8]], attachment: Option<A>) {
        // Storing may move the old record, so read its slot only afterwards.
        let new = self.store(key, value, attachment);
        let slot = &mut unshared(&mut self.slots)[index];
        let old = std::mem::replace(slot, slot.moved_to(new));
        self.release(old);
    }

    /// See [`Dict::edit`](super::Dict::edit).
    #[inline(always)]
    pub(super) fn edit(&mut self, index: usize, new_len: usize, edit: impl FnOnce(&mut [u8])) {
        match self.slots[index].whereabouts() {
            Whereabouts::Arena(address) => {
                let old = Record::read(self.arena.at(address));
                let new = Record::new(old.key().len(), new_len);
                let fits = new.key() == old.key() && old.key().len() + new_len <= LONGEST_INLINE;
                match fits.then(|| self.arena.resize(address, old.len(), new.len())).flatten() {
                    Some(room) => {
                        new.write_sizes(room);
                        edit(&mut room[new.value().start..]);
                        if new.len() < old.len() {
                            room[new.len()..].fill(arena::SLACK);
                            self.compact_if_sparse();
                        }
                    }
                    None => self.edit_copy(index, new_len, edit),
                }
            }
            Whereabouts::Apart(position) => {
                let apart = &mut self.apart_mut()[position];
                let new_end = apart.key_len + new_len;
                // Well below the limit, so that an entry near it does not go back and forth.
                if new_end < LONGEST_INLINE * 3 / 4 && apart.attachment.is_none() {
                    return self.edit_copy(index, new_len, edit);
                }
                let bytes = Arc::make_mut(&mut apart.key_and_value);
                if new_end > bytes.len() {
                    bytes.reserve_exact(new_end - bytes.len());
                    bytes.resize(new_end, 0);
                }
                edit(&mut bytes[apart.key_len..]);
                bytes.truncate(new_end);
                if bytes.capacity() > new_end + new_end / 4 + 64 {
                    bytes.shrink_to_fit();
                }
            }
        }
    }

    /// Like [`edit`](Self::edit), for a value that keeps its length.
    #[inline(always)]
    pub(super) fn overwrite(&mut self, index: usize, edit: impl FnOnce(&mut [u8])) {
        match self.slots[index].whereabouts() {
            Whereabouts::Arena(address) => match self.arena.at_mut(address) {
                Some(bytes) => {
                    let value = Record::read(bytes).value();
                    edit(&mut bytes[value]);
                }
                None => self.edit_copy(index, self.entry(self.slots[index]).value.len(), edit),
            },
            Whereabouts::Apart(position) => {
                let apart = &mut self.apart_mut()[position];
                edit(&mut Arc::make_mut(&mut apart.key_and_value)[apart.key_len..]);
            }
        }
    }

    #[inline(never)]
    fn edit_copy(&mut self, index: usize, new_len: usize, edit: impl FnOnce(&mut [u8])) {
        let Entry { hash, key, value, .. } = self.entry(self.slots[index]);
        let mut copy = SmallVec::<[u8; LONGEST_INLINE]>::with_capacity(key.len() + new_len.max(value.len()));
        copy.extend_from_slice(key);
        copy.extend_from_slice(value);
        copy.resize(key.len() + new_len.max(value.len()), 0);
        let (key, value) = copy.split_at_mut(key.len());
        edit(value);
        self.replace(index, Hashed { hash, key }, &[&value[..new_len]], None);
    }

    #[inline]
    pub(super) fn attachment_mut(&mut self, index: usize) -> Option<&mut A> {
        match self.slots[index].whereabouts() {
            Whereabouts::Arena(_) => None,
            Whereabouts::Apart(index) => self.apart_mut()[index].attachment.as_mut(),
        }
    }

    /// Takes note of when the entry in a slot is due.
    #[inline]
    pub(super) fn note_due(&mut self, index: usize) {
        let slot = self.slots[index];
        let due = A::due(&self.entry(slot));
        self.due = self.due.min(due.unwrap_or(NEVER));
        if slot.is_timed() != due.is_some() {
            unshared(&mut self.slots)[index] = slot.timed(due.is_some());
        }
    }

    pub(super) fn remove(&mut self, mut index: usize) {
        let slots = unshared(&mut self.slots);
        let old = slots[index];
        while !slots[index + 1].is_empty() && home(slots[index + 1].hash, self.prefix, self.homes) <= index {
            slots[index] = slots[index + 1];
            index += 1;
        }
        slots[index] = Slot::EMPTY;
        self.len -= 1;
        self.release(old);
        if self.len() * 3 + 16 < self.homes as usize {
            self.resize_slots();
        }
    }

    /// Puts an entry's bytes somewhere.
    #[inline]
    fn store(&mut self, key: Hashed<'_>, value: &[&[u8]], attachment: Option<A>) -> Whereabouts {
        if Apart::is_needed(key.key, value, &attachment) || self.arena.live() >= arena::FULL {
            let apart = self.apart_mut();
            apart.push(Apart::new(key, value, attachment));
            return Whereabouts::Apart(apart.len() - 1);
        }
        let record = Record::new(key.key.len(), total_len(value));
        let (address, room) = self.arena.allocate(record.len(), unshared(&mut self.slots));
        record.write(room, key.key, value);
        Whereabouts::Arena(address)
    }

    /// Gives back the space of an entry that no slot points to any more.
    #[inline]
    fn release(&mut self, slot: Slot) {
        match slot.whereabouts() {
            Whereabouts::Arena(address) => {
                self.arena.release(address);
                self.compact_if_sparse();
            }
            Whereabouts::Apart(index) => self.release_apart(index),
        }
    }

    #[inline]
    fn compact_if_sparse(&mut self) {
        if self.arena.is_sparse() {
            self.arena.compact(unshared(&mut self.slots));
        }
    }

    fn release_apart(&mut self, index: usize) {
        let apart = self.apart_mut();
        apart.swap_remove(index);
        if apart.len() * 4 < apart.capacity() {
            apart.shrink_to(apart.len() * 2);
        }
        let was_at = Whereabouts::Apart(apart.len());
        if let Some(hash) = apart.get(index).map(|moved| moved.hash) {
            let home = self.home(hash);
            let mut slots = unshared(&mut self.slots)[home..].iter_mut();
            let slot = slots.find(|slot| slot.whereabouts() == was_at).expect("every entry has a slot");
            *slot = slot.moved_to(Whereabouts::Apart(index));
        }
    }

    fn moved<'s>(&'s self, slots: &'s [Slot]) -> impl Iterator<Item = Moved<'s, A>> {
        slots.iter().filter(|slot| !slot.is_empty()).map(|slot| match slot.whereabouts() {
            Whereabouts::Arena(address) => Moved::Record(slot.hash, self.arena.record(address)),
            Whereabouts::Apart(index) => Moved::Apart(self.apart()[index].clone()),
        })
    }

    /// The size of the records of these slots together.
    fn record_bytes(&self, slots: &[Slot]) -> usize {
        let sizes = slots.iter().map(|slot| match slot.whereabouts() {
            Whereabouts::Arena(address) => self.arena.record(address).len(),
            Whereabouts::Apart(_) => 0,
        });
        sizes.sum()
    }

    pub(super) fn halves(&self) -> [Self; 2] {
        let [low, high] = self.prefix.halves();
        let (low_slots, high_slots) = self.slots.split_at(self.seek(high.first));
        [(low, low_slots), (high, high_slots)].map(|(prefix, slots)| {
            let len = slots.iter().filter(|slot| !slot.is_empty()).count();
            let bytes = self.record_bytes(slots);
            Self::from_sorted(prefix, len, (bytes, bytes / 4), self.moved(slots))
        })
    }

    pub(super) fn merged(one: &Self, other: &Self) -> Self {
        let (low, high) = if one.prefix.first < other.prefix.first { (one, other) } else { (other, one) };
        Self::from_sorted(
            Prefix { depth: low.prefix.depth - 1, ..low.prefix },
            low.len() + high.len(),
            (low.record_bytes(&low.slots) + high.record_bytes(&high.slots), 0),
            low.moved(&low.slots).chain(high.moved(&high.slots)),
        )
    }

    /// Hashes in order, each with roughly the bytes that lie from it to the next.
    pub(super) fn weights(&self, weigh: impl Fn(&A) -> usize) -> Vec<(u32, usize)> {
        let weight =
            |entry: &Apart<A>| entry.key_and_value.len() + entry.attachment.as_ref().map_or(0, &weigh);
        let mut weights = vec![(self.prefix.first, self.arena.live())];
        weights.extend(self.apart().iter().map(|entry| (entry.hash, weight(entry))));
        weights[1..].sort_unstable();
        weights
    }

    pub(super) fn memory_bytes(&self, weigh: impl Fn(&A) -> usize) -> usize {
        const SHARED_VEC: usize = size_of::<usize>() + size_of::<Vec<u8>>();
        let held = |entry: &Apart<A>| {
            SHARED_VEC + entry.key_and_value.capacity() + entry.attachment.as_ref().map_or(0, &weigh)
        };
        let apart = self.apart.as_ref().map_or(0, |apart| {
            SHARED_VEC + apart.capacity() * size_of::<Apart<A>>() + apart.iter().map(held).sum::<usize>()
        });
        size_of::<usize>() + size_of_val(&*self.slots) + self.arena.memory_bytes() + apart
    }
}
