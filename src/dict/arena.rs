//! The records of a segment, end to end.
//!
//! They lie in one block, the base. While a snapshot shares that, it is frozen, and new records go
//! to a second block, the tail. So a write during a save costs its own bytes, not those of its
//! neighbours. A large base that is merely full gets a tail too, and the two are now and then repacked
//! into the same base. Allocators keep a heap for each thread, so replacing every base that another
//! thread has loaded would double the memory.
//!
//! Bytes that a record leaves behind are marked, so the record before them can tell that it may
//! grow. A value that goes up and down in size, as a queue does, then stays where it is.

use triomphe::{Arc, UniqueArc};

use super::entry::{Record, Slot, Whereabouts};

/// Set in the address of a record in the tail.
const IN_TAIL: u32 = 1 << 29;
/// Fills what is no record's. No record starts with this or with [`SLACK`].
pub(super) const FREE: u8 = 0xff;
/// Fills what an edit has cut off a record, and may soon want back. A little of it survives compaction.
pub(super) const SLACK: u8 = 0xfe;
/// Only a segment of colliding keys, which cannot split, gets this far.
pub(super) const FULL: usize = 1 << 27;
/// A smaller base is simply replaced when it is full.
const LARGE: usize = 8 << 10;

#[derive(Clone, Debug)]
pub(super) struct Arena {
    base: Block,
    tail: Option<Block>,
}

#[derive(Clone, Debug)]
struct Block {
    bytes: Arc<[u8]>,
    used: u32,
    /// How many of the used bytes no slot points to.
    dead: u32,
}

/// A block that is being filled.
pub(super) struct NewBlock {
    bytes: UniqueArc<[u8]>,
    used: usize,
}

impl NewBlock {
    pub(super) fn with_capacity(capacity: usize) -> Self {
        Self { bytes: std::iter::repeat_n(0, capacity).collect(), used: 0 }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.used
    }

    /// Adds records, for which there must be room. Returns where they start.
    #[inline]
    pub(super) fn push(&mut self, records: &[u8]) -> u32 {
        let start = self.used;
        self.used += records.len();
        self.bytes[start..self.used].copy_from_slice(records);
        start as u32
    }

    fn finish(self, dead: u32) -> Block {
        Block { bytes: self.bytes.shareable(), used: self.used as u32, dead }
    }
}

impl Block {
    #[inline]
    fn live(&self) -> usize {
        (self.used - self.dead) as usize
    }

    #[inline]
    fn takes(&self, size: usize) -> bool {
        self.bytes.len() - self.used as usize >= size && self.bytes.is_unique()
    }
}

impl Arena {
    pub(super) fn new(records: NewBlock) -> Self {
        Self { base: records.finish(0), tail: None }
    }

    /// The bytes of the records that slots point to.
    #[inline]
    pub(super) fn live(&self) -> usize {
        self.base.live() + self.tail.as_ref().map_or(0, Block::live)
    }

    /// Reads the byte that lies `share` of 2^32 into the base.
    #[inline(always)]
    pub(super) fn touch(&self, share: u32) {
        let offset = (u64::from(share) * u64::from(self.base.used)) >> 32;
        std::hint::black_box(self.base.bytes.get(offset as usize).copied().unwrap_or(0));
    }

    /// The counts of references to its blocks, added up.
    #[inline]
    pub(super) fn references(&self) -> usize {
        Arc::count(&self.base.bytes) + self.tail.as_ref().map_or(0, |tail| Arc::count(&tail.bytes))
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.tail.iter().chain([&self.base]).map(|block| size_of::<usize>() + block.bytes.len()).sum()
    }

    #[inline]
    pub(super) fn is_frozen(&self) -> bool {
        !self.base.bytes.is_unique()
    }

    /// The bytes from the start of a record on.
    #[inline(always)]
    pub(super) fn at(&self, address: u32) -> &[u8] {
        match &self.tail {
            Some(tail) if address >= IN_TAIL => &tail.bytes[(address - IN_TAIL) as usize..],
            _ => &self.base.bytes[address as usize..],
        }
    }

    #[inline]
    pub(super) fn record(&self, address: u32) -> &[u8] {
        let bytes = self.at(address);
        &bytes[..Record::read(bytes).len()]
    }

    #[inline]
    fn block_mut(&mut self, address: u32) -> &mut Block {
        match &mut self.tail {
            Some(tail) if address >= IN_TAIL => tail,
            _ => &mut self.base,
        }
    }

    /// Like [`at`](Self::at), unless a snapshot has the record too.
    #[inline]
    pub(super) fn at_mut(&mut self, address: u32) -> Option<&mut [u8]> {
        Arc::get_mut(&mut self.block_mut(address).bytes)
            .map(|bytes| &mut bytes[(address % IN_TAIL) as usize..])
    }

    /// Lets the record at `address` go from `old` bytes to `new` where it is, if it can. Returns the
    /// larger number of bytes, of which the caller must mark any past `new`.
    #[inline(always)]
    pub(super) fn resize(&mut self, address: u32, old: usize, new: usize) -> Option<&mut [u8]> {
        let Block { bytes, used, dead } = self.block_mut(address);
        let start = (address % IN_TAIL) as usize;
        let room = Arc::get_mut(bytes)?.get_mut(start..start + new.max(old))?;
        if new <= old {
            *dead += (old - new) as u32;
            return Some(room);
        }
        let gap = &room[old..new.min(*used as usize - start)];
        if gap.iter().any(|byte| *byte < SLACK) {
            return None;
        }
        *dead -= gap.len() as u32;
        *used = (*used).max((start + new) as u32);
        Some(room)
    }

    /// Takes `size` bytes for a new record, and returns their address. It may move any record of `slots`.
    #[inline]
    pub(super) fn allocate(&mut self, size: usize, slots: &mut [Slot]) -> (u32, &mut [u8]) {
        let has_room = match &self.tail {
            None => self.base.takes(size),
            Some(tail) => tail.takes(size),
        };
        if !has_room {
            self.make_room(size, slots);
        }
        let first = if self.tail.is_some() { IN_TAIL } else { 0 };
        let block = self.block_mut(first);
        let start = block.used;
        block.used += size as u32;
        let bytes = Arc::get_mut(&mut block.bytes).expect("a block with room is not shared");
        (first + start, &mut bytes[start as usize..][..size])
    }

    #[cold]
    fn make_room(&mut self, size: usize, slots: &mut [Slot]) {
        let live = self.live();
        let in_tail = live - self.base.live();
        if self.is_frozen() && 4 * self.base.live() > self.base.bytes.len() && in_tail < 3 * self.base.live()
        {
            let spare = size + in_tail / 4 + live / 32;
            return self.grow_tail(spare, slots);
        }
        let capacity = self.base.bytes.len();
        // Only appends have filled one that has no gap, unless it was made to measure.
        let is_appended_to =
            self.tail.is_none() && self.base.dead == 0 && (self.base.used as usize) < capacity;
        let suits = capacity >= LARGE && live + size <= capacity + live / 12 && capacity <= live + live / 4;
        if self.is_frozen() || is_appended_to || !suits {
            // Doubling would leave a third of all arenas unused. One that is not growing needs less still.
            let is_growing = 16 * self.base.dead < self.base.used;
            return self.join(size + live / if is_growing { 4 } else { 6 }, slots);
        }
        if in_tail > live / 10 {
            self.repack(slots);
        }
        if self.tail.is_some() || !self.base.takes(size) {
            self.grow_tail(size + live / 16, slots);
        }
    }

    fn grow_tail(&mut self, spare: usize, slots: &mut [Slot]) {
        self.tail = Some(self.gather(IN_TAIL, spare, slots));
    }

    /// Closes the gaps in a base that is not frozen, and fills it up from the tail.
    fn repack(&mut self, slots: &mut [Slot]) {
        let Block { bytes: records, mut dead, .. } = self.gather(0, 0, slots);
        let capacity = self.base.bytes.len();
        let mut cut = records.len();
        let mut live_in_tail = 0;
        // The addresses now ascend with the slots.
        for slot in slots.iter().rev() {
            if let (Whereabouts::Arena(address), true) = (slot.whereabouts(), cut > capacity) {
                cut = address as usize;
                live_in_tail += Record::read(&records[cut..]).len();
            }
        }
        self.tail = None;
        if cut < records.len() {
            for slot in slots {
                if let Whereabouts::Arena(address) = slot.whereabouts()
                    && address as usize >= cut
                {
                    *slot = slot.moved_to(Whereabouts::Arena(IN_TAIL + address - cut as u32));
                }
            }
            let dead_in_tail = (records.len() - cut - live_in_tail) as u32;
            dead -= dead_in_tail;
            let used = (records.len() - cut) as u32;
            self.tail = Some(Block { bytes: Arc::from(&records[cut..]), used, dead: dead_in_tail });
        }
        let bytes = Arc::get_mut(&mut self.base.bytes).expect("it is not frozen");
        bytes[..cut].copy_from_slice(&records[..cut]);
        bytes[cut..].fill(0);
        self.base.used = cut as u32;
        self.base.dead = dead;
    }

    fn join(&mut self, spare: usize, slots: &mut [Slot]) {
        *self = Self { base: self.gather(0, spare, slots), tail: None };
    }

    /// Copies the records from address `first` up into a new block at that address.
    fn gather(&self, first: u32, spare: usize, slots: &mut [Slot]) -> Block {
        // Which slots count cannot be predicted, so every one is written and only those are kept.
        let mut sizes = vec![(0, 0, 0); slots.len()];
        let mut count = 0;
        for (index, slot) in slots.iter().enumerate() {
            let (address, counts) = slot.address_from(first);
            sizes[count] = (index as u32, address, 0);
            count += usize::from(counts);
        }
        sizes.truncate(count);
        // This also fetches the records, many at once. The copy would wait for each in turn.
        for (_, address, size) in &mut sizes {
            *size = Record::read(self.at(*address)).len() as u32;
        }
        let mut total = 0;
        let mut dead = 0;
        for (_, address, size) in &mut sizes {
            let after = &self.at(*address)[*size as usize..];
            let slack =
                after.iter().take(*size as usize / 4).take_while(|byte| **byte == SLACK).count() as u32;
            *size += slack;
            dead += slack;
            total += *size as usize;
        }
        let mut block = NewBlock::with_capacity(total + spare);
        for (index, address, size) in sizes {
            let start = block.push(&self.at(address)[..size as usize]);
            let slot = &mut slots[index as usize];
            *slot = slot.moved_to(Whereabouts::Arena(first + start));
        }
        block.finish(dead)
    }

    /// Gives up the record at `address`.
    #[inline]
    pub(super) fn release(&mut self, address: u32) {
        let size = self.record(address).len();
        self.block_mut(address).dead += size as u32;
        if let Some(bytes) = self.at_mut(address) {
            bytes[..size].fill(FREE);
        }
    }

    /// Whether enough is dead to [`compact`](Self::compact). Copying a frozen block frees nothing yet.
    #[inline]
    pub(super) fn is_sparse(&self) -> bool {
        let Block { used, dead, .. } = self.base;
        3 * dead > used + 256 && (!self.is_frozen() || 4 * dead > 3 * used)
    }

    #[cold]
    pub(super) fn compact(&mut self, slots: &mut [Slot]) {
        self.join(0, slots);
    }
}
