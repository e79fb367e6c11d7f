//! Telling things apart without holding them.
//!
//! A fingerprint is SipHash under a key drawn for each job, so no file can be made to collide.

use std::hash::{BuildHasher, RandomState};

use siphasher::sip128::SipHasher13;

use crate::rdb::Key;

/// Takes 128-bit fingerprints, which compare only with others that it took.
#[derive(Clone, Copy)]
pub(crate) struct Fingerprinter([u64; 2]);

impl Fingerprinter {
    pub(crate) fn new() -> Self {
        let random = RandomState::new();
        Self([random.hash_one(0), random.hash_one(1)])
    }

    /// One whose fingerprints can be stored.
    #[cfg(feature = "migrate")]
    pub(crate) const fn with_key(key: [u64; 2]) -> Self {
        Self(key)
    }

    /// A hasher for one of many unrelated hash functions, chosen by `context`.
    #[inline]
    pub(crate) fn hasher(self, context: u128) -> SipHasher13 {
        SipHasher13::new_with_keys(self.0[0] ^ context as u64, self.0[1] ^ (context >> 64) as u64)
    }

    /// The fingerprint of `bytes` together with `context`, which may itself be a fingerprint.
    #[inline]
    pub(crate) fn of(self, context: u128, bytes: &[u8]) -> u128 {
        self.hasher(context).hash(bytes).as_u128()
    }
}

/// A run of keys on its way to a [`KeySet`], with what an error would say about each.
#[derive(Default)]
pub(crate) struct KeyRun {
    fingerprints: Vec<u128>,
    /// Where each key was found, and where its name ends in `names`.
    places: Vec<(u64, usize)>,
    names: Vec<u8>,
}

impl KeyRun {
    #[inline]
    pub(crate) fn push(&mut self, fingerprinter: Fingerprinter, key: &Key<'_>, place: u64) {
        self.fingerprints.push(fingerprinter.of(key.db.into(), key.name));
        self.names.extend_from_slice(key.name);
        self.places.push((place, self.names.len()));
    }

    fn place_and_name(&self, index: usize) -> (u64, &[u8]) {
        let start = index.checked_sub(1).map_or(0, |previous| self.places[previous].1);
        let (place, end) = self.places[index];
        (place, &self.names[start..end])
    }
}

/// The keys seen so far, at 16 to 32 bytes each.
///
/// Eight bits of a fingerprint choose a shard, which keeps 95 more. Among a billion keys the odds
/// of one false repeat are below 1 in 10^13. Shards grow one at a time, so there is never a second
/// copy of the whole table.
pub(crate) struct KeySet {
    shards: Box<[Shard; 256]>,
}

type Slot = [u32; 3];
const VACANT: Slot = [0; 3];

/// Linear probing from the slot that the leading bits name, so that growing writes in order.
struct Shard {
    slots: Vec<Slot>,
    len: usize,
}

impl KeySet {
    /// How many keys to [look ahead](Self::look_ahead) at.
    const GROUP: usize = 64;

    pub(crate) fn new() -> Self {
        Self { shards: Box::new(std::array::from_fn(|_| Shard { slots: vec![VACANT; 4], len: 0 })) }
    }

    /// Adds the keys, or gives the place and name of the first that is already there.
    pub(crate) fn add<'r>(&mut self, run: &'r KeyRun) -> Result<(), (u64, &'r [u8])> {
        for (number, group) in run.fingerprints.chunks(Self::GROUP).enumerate() {
            self.look_ahead(group.iter().copied());
            if let Some(index) = group.iter().position(|print| !self.insert(*print)) {
                return Err(run.place_and_name(number * Self::GROUP + index));
            }
        }
        Ok(())
    }

    /// Reads a group's slots ahead of their use, which lets the cache misses overlap.
    #[inline]
    fn look_ahead(&self, group: impl Iterator<Item = u128>) {
        std::hint::black_box(group.map(shard_and_slot).fold(0, |seen, (shard, slot)| {
            let shard = &self.shards[shard];
            seen ^ shard.slots[shard.home(slot)][2]
        }));
    }

    /// Adds one fingerprint, and returns whether it is new.
    #[inline]
    pub(crate) fn insert(&mut self, print: u128) -> bool {
        let (shard, slot) = shard_and_slot(print);
        self.shards[shard].insert(slot)
    }
}

#[inline]
fn shard_and_slot(print: u128) -> (usize, Slot) {
    (usize::from((print >> 96) as u8), [(print >> 64) as u32, (print >> 32) as u32, print as u32 | 1])
}

impl Shard {
    #[inline]
    fn home(&self, slot: Slot) -> usize {
        ((u64::from(slot[0]) * self.slots.len() as u64) >> 32) as usize
    }

    /// Where `slot` is, or else where it belongs.
    #[inline]
    fn find(&self, slot: Slot) -> usize {
        let mut index = self.home(slot);
        while self.slots[index][2] != 0 && self.slots[index] != slot {
            index = (index + 1) & (self.slots.len() - 1);
        }
        index
    }

    #[inline]
    fn insert(&mut self, slot: Slot) -> bool {
        let index = self.find(slot);
        let is_new = std::mem::replace(&mut self.slots[index], slot) == VACANT;
        self.len += usize::from(is_new);
        if self.len * 4 > self.slots.len() * 3 {
            self.grow();
        }
        is_new
    }

    #[cold]
    fn grow(&mut self) {
        let larger = vec![VACANT; self.slots.len() * 2];
        for slot in std::mem::replace(&mut self.slots, larger).into_iter().filter(|slot| slot[2] != 0) {
            let index = self.find(slot);
            self.slots[index] = slot;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_key_is_still_known_after_the_table_has_grown() {
        let fingerprinter = Fingerprinter::new();
        let mut set = KeySet::new();
        let run = |db, numbers: std::ops::Range<u64>| {
            let mut run = KeyRun::default();
            for n in numbers {
                run.push(fingerprinter, &Key::new(db, n.to_string().as_bytes()), n);
            }
            run
        };
        assert_eq!(set.add(&run(0, 0..10_000)), Ok(()));
        assert_eq!(set.add(&run(1, 100..10_000)), Ok(()));
        for n in 0..10_000 {
            assert_eq!(set.add(&run(0, n..n + 1)), Err((n, n.to_string().as_bytes())));
        }
        assert_eq!(set.add(&run(1, 0..200)), Err((100, &b"100"[..])));
    }
}
