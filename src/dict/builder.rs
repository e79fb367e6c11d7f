//! Building a table from many entries at once.
//!
//! Inserting millions of entries one by one misses the cache on each. Here they are first dealt
//! into a few piles by their top hash bits, which only appends. Each pile is then sorted and cut
//! into segments of exactly the right size. No size hint is needed, the order of arrival does not
//! matter, and the arenas end up in hash order, so scans and saves read memory in sequence.

use super::entry::{Moved, Record};
use super::pile::{Pile, Staged};
use super::{Attachment, Dict, Hashed, Prefix, SPLIT_ABOVE, Segment, depth_limit};
use crate::parallel::{Threads, map_in_order};

const PILE_BITS: u8 = 7;
/// Fewer entries stay in one pile.
const DEAL_ABOVE: usize = 256 << PILE_BITS;

/// A key that was pushed twice.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Repeated {
    pub(crate) key: Vec<u8>,
    /// The higher of the two tags.
    pub(crate) tag: u64,
}

#[derive(Debug)]
pub(crate) struct Builder<A> {
    /// One pile, or one for each value of the top [`PILE_BITS`].
    piles: Vec<Pile<A>>,
    len: usize,
}

impl<A> Default for Builder<A> {
    fn default() -> Self {
        Self { piles: vec![Pile::default()], len: 0 }
    }
}

impl<A: Attachment + Send + Sync> Builder<A> {
    #[inline]
    fn pile(&mut self, hash: u32) -> &mut Pile<A> {
        let index = (u64::from(hash) * self.piles.len() as u64) >> 32;
        &mut self.piles[index as usize]
    }

    /// Adds an entry. `tag` comes back if its key turns out to be a repeat.
    #[inline]
    pub(crate) fn push(&mut self, key: Hashed<'_>, value: &[&[u8]], attachment: Option<A>, tag: u64) {
        self.pile(key.hash).push(key, value, attachment, tag);
        self.len += 1;
        if self.len == DEAL_ABOVE {
            self.deal();
        }
    }

    /// Adds the entries of another builder, such as another thread's, without copying them.
    pub(crate) fn append(&mut self, mut other: Self) {
        self.len += other.len;
        if self.len >= DEAL_ABOVE {
            self.deal();
            other.deal();
        }
        for (pile, more) in self.piles.iter_mut().zip(other.piles) {
            pile.append(more);
        }
    }

    #[cold]
    fn deal(&mut self) {
        if let [only] = &mut self.piles[..] {
            let only = std::mem::take(only);
            self.piles = std::iter::repeat_with(Pile::default).take(1 << PILE_BITS).collect();
            for (hash, tag, staged) in only.iter() {
                self.pile(hash).push_staged(hash, tag, staged);
            }
        }
    }

    pub(crate) fn build(self, threads: Threads) -> Result<Dict<A>, Repeated> {
        if self.len == 0 {
            return Ok(Dict::default());
        }
        let depth = self.piles.len().ilog2() as u8;
        let limit = depth_limit(self.len);
        let prefixes = (0..).map(|index: u64| Prefix { first: (index << (32 - depth)) as u32, depth });
        let mut segments = Vec::new();
        let piles = self.piles.into_iter().zip(prefixes);
        map_in_order(
            threads,
            piles,
            |(pile, prefix)| segments_of(&pile, prefix, limit),
            |built| built.map(|built| segments.extend(built)),
        )?;
        Ok(Dict::from_segments(segments))
    }
}

/// A pile's entry for sorting: its hash, and its number in order of arrival.
#[derive(Clone, Copy)]
struct Ranked {
    hash: u32,
    arrival: u32,
}

fn segments_of<A: Attachment>(
    pile: &Pile<A>,
    prefix: Prefix,
    depth_limit: u8,
) -> Result<Vec<Segment<A>>, Repeated> {
    let mut ranked = Vec::with_capacity(pile.len());
    let mut staged = Vec::with_capacity(pile.len());
    for (arrival, (hash, _, entry)) in (0..).zip(pile.iter()) {
        ranked.push(Ranked { hash, arrival });
        staged.push(entry);
    }
    sort_by_hash(&mut ranked, prefix.depth);

    // Sorting equal hashes by key puts a repeat next to its original, and makes the table the same
    // whatever the order of arrival.
    let key_of = |entry: &Ranked| key(&staged[entry.arrival as usize]);
    for ties in ranked.chunk_by_mut(|a, b| a.hash == b.hash).filter(|ties| ties.len() > 1) {
        ties.sort_unstable_by_key(key_of);
        if let Some(repeat) =
            ties.windows(2).find(|pair| key_of(&pair[0]) == key_of(&pair[1])).map(|pair| key_of(&pair[0]))
        {
            let tags = pile.iter().filter(|(_, _, entry)| key(entry) == repeat).map(|(_, tag, _)| tag);
            return Err(Repeated { key: repeat.to_vec(), tag: tags.max().unwrap_or_default() });
        }
    }
    let mut segments = Vec::new();
    cut(&ranked, &staged, prefix, depth_limit, &mut segments);
    Ok(segments)
}

fn key<'p, A>(staged: &Staged<'p, A>) -> &'p [u8] {
    match *staged {
        Staged::Record(bytes) => &bytes[Record::read(bytes).key()],
        Staged::Apart(apart) => apart.entry().key,
    }
}

/// Hashes are evenly spread, so one counting pass on the bits after the `shared` ones leaves little to do.
fn sort_by_hash(entries: &mut Vec<Ranked>, shared: u8) {
    if entries.is_sorted_by_key(|entry| entry.hash) {
        return;
    }
    let buckets = entries.len() / 2 + 1;
    let bucket = |entry: &Ranked| ((u64::from(entry.hash << shared) * buckets as u64) >> 32) as usize;
    let mut ends = vec![0u32; buckets + 1];
    for entry in entries.iter() {
        ends[bucket(entry) + 1] += 1;
    }
    for index in 0..buckets {
        ends[index + 1] += ends[index];
    }
    let mut dealt = entries.clone();
    for entry in entries.iter() {
        let end = &mut ends[bucket(entry)];
        dealt[*end as usize] = *entry;
        *end += 1;
    }
    let mut start = 0;
    for end in ends {
        dealt[start..end as usize].sort_unstable_by_key(|entry| entry.hash);
        start = end as usize;
    }
    *entries = dealt;
}

fn cut<A: Attachment>(
    entries: &[Ranked],
    staged: &[Staged<'_, A>],
    prefix: Prefix,
    depth_limit: u8,
    segments: &mut Vec<Segment<A>>,
) {
    // Some headroom, so that the first inserts after a load do not all split.
    if entries.len() > SPLIT_ABOVE - SPLIT_ABOVE / 8 && prefix.depth < depth_limit {
        let [low, high] = prefix.halves();
        let (below, above) = entries.split_at(entries.partition_point(|entry| entry.hash < high.first));
        cut(below, staged, low, depth_limit, segments);
        return cut(above, staged, high, depth_limit, segments);
    }
    let chosen = entries.iter().map(|entry| (entry.hash, &staged[entry.arrival as usize]));
    // The records lie all over the pile. Reading their ends here fetches many at once, where the copy would wait for each.
    let mut bytes = 0;
    let mut ends = 0;
    for (_, entry) in chosen.clone() {
        if let Staged::Record(record) = entry {
            bytes += record.len();
            ends ^= record[0] ^ record[record.len() - 1];
        }
    }
    std::hint::black_box(ends);
    let moved = chosen.map(|(hash, entry)| match *entry {
        Staged::Record(bytes) => Moved::Record(hash, bytes),
        Staged::Apart(apart) => Moved::Apart(apart.clone()),
    });
    segments.push(Segment::from_sorted(prefix, entries.len(), (bytes, 0), moved));
}
