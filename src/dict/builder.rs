//! Building a table from many entries at once.
//!
//! Inserting millions of entries one by one misses the cache on each. Here they are first dealt
//! into a few piles by their top hash bits, which only appends. Each pile is then sorted and cut
//! into segments of exactly the right size. No size hint is needed, the order of arrival does not
//! matter, and the arenas end up in hash order, so scans and saves read memory in sequence.

use super::segment::{Apart, Moved, Prefix, Segment, put_record, record};
use super::{Dict, Hashed, SPLIT_ABOVE, depth_limit};
use crate::encoding::varint;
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
    piles: Vec<Pile<A>>,
    len: usize,
}

/// Entries in order of arrival.
#[derive(Debug)]
struct Pile<A> {
    /// For each entry its hash, then its tag shifted left by one, then its record. An odd number in
    /// place of the tag means no record, and that the entry is the next in `apart`.
    bytes: Vec<u8>,
    apart: Vec<Apart<A>>,
}

/// One entry of a pile.
struct Staged<'a> {
    hash: u32,
    tag: u64,
    whole: &'a [u8],
    /// Empty for an entry kept apart.
    record: &'a [u8],
}

impl<A> Default for Pile<A> {
    fn default() -> Self {
        Self { bytes: Vec::new(), apart: Vec::new() }
    }
}

#[inline]
fn staged(bytes: &[u8]) -> Option<Staged<'_>> {
    let (hash, mut rest) = bytes.split_first_chunk()?;
    let marked = varint::take(&mut rest);
    let record = if marked & 1 == 0 { record(rest).0 } else { &[] };
    Some(Staged {
        hash: u32::from_ne_bytes(*hash),
        tag: marked as u64 >> 1,
        whole: &bytes[..bytes.len() - rest.len() + record.len()],
        record,
    })
}

impl<A> Default for Builder<A> {
    fn default() -> Self {
        Self { piles: vec![Pile::default()], len: 0 }
    }
}

impl<A: Clone + Send> Builder<A> {
    /// A builder with room for `bytes` of entries.
    pub(crate) fn with_capacity(bytes: usize) -> Self {
        Self { piles: vec![Pile { bytes: Vec::with_capacity(bytes), apart: Vec::new() }], len: 0 }
    }

    #[inline]
    fn pile(&mut self, hash: u32) -> &mut Pile<A> {
        let index = (u64::from(hash) * self.piles.len() as u64) >> 32;
        &mut self.piles[index as usize]
    }

    /// Adds an entry. `tag` comes back if its key turns out to be a repeat.
    #[inline]
    pub(crate) fn push(&mut self, key: Hashed<'_>, value: &[&[u8]], attachment: Option<A>, tag: u64) {
        let pile = self.pile(key.hash);
        let apart = Apart::is_needed(key.key, value, &attachment);
        pile.bytes.extend_from_slice(&key.hash.to_ne_bytes());
        varint::put(&mut pile.bytes, (tag as usize) << 1 | usize::from(apart));
        if apart {
            pile.apart.push(Apart::new(key, value, attachment));
        } else {
            put_record(&mut pile.bytes, key.key, value);
        }
        self.count(1);
    }

    /// Adds the entries of another builder.
    pub(crate) fn append(&mut self, other: Self) {
        self.count(other.len);
        other.piles.into_iter().for_each(|pile| self.deal(pile));
    }

    #[inline]
    fn count(&mut self, more: usize) {
        self.len += more;
        if self.len > DEAL_ABOVE && self.piles.len() == 1 {
            let piles = std::iter::repeat_with(Pile::default).take(1 << PILE_BITS).collect();
            std::mem::replace(&mut self.piles, piles).into_iter().for_each(|pile| self.deal(pile));
        }
    }

    fn deal(&mut self, from: Pile<A>) {
        let (mut rest, mut apart) = (&from.bytes[..], from.apart.into_iter());
        while let Some(entry) = staged(rest) {
            rest = &rest[entry.whole.len()..];
            let pile = self.pile(entry.hash);
            pile.bytes.extend_from_slice(entry.whole);
            if entry.record.is_empty() {
                pile.apart.extend(apart.next());
            }
        }
    }

    pub(crate) fn build(self, threads: Threads) -> Result<Dict<A>, Repeated>
    where
        A: Sync,
    {
        if self.len == 0 {
            return Ok(Dict::default());
        }
        let (depth, limit) = (self.piles.len().ilog2() as u8, depth_limit(self.len));
        let prefixes = (0..).map(|index: u64| Prefix { first: (index << (32 - depth)) as u32, depth });
        let mut segments = Vec::new();
        let piles = self.piles.into_iter().zip(prefixes);
        map_in_order(
            threads,
            piles,
            |(pile, prefix)| pile.into_segments(prefix, limit),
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

/// Where an entry's record lies in its pile.
#[derive(Clone, Copy)]
struct Place {
    start: usize,
    /// The size of the record, or zero for an entry kept apart.
    record_len: u16,
    record_skip: u16,
    apart: u32,
}

struct Sorted<'p, A> {
    pile: &'p Pile<A>,
    places: Vec<Place>,
}

impl<A: Clone> Pile<A> {
    fn into_segments(self, prefix: Prefix, depth_limit: u8) -> Result<Vec<Segment<A>>, Repeated> {
        let (mut ranked, mut places, mut start, mut apart) = (Vec::new(), Vec::new(), 0, 0);
        while let Some(entry) = staged(&self.bytes[start..]) {
            ranked.push(Ranked { hash: entry.hash, arrival: places.len() as u32 });
            places.push(Place {
                start,
                record_len: entry.record.len() as u16,
                record_skip: (entry.whole.len() - entry.record.len()) as u16,
                apart,
            });
            start += entry.whole.len();
            apart += u32::from(entry.record.is_empty());
        }
        sort_by_hash(&mut ranked, prefix.depth);
        let sorted = Sorted { pile: &self, places };
        ranked
            .chunk_by_mut(|a, b| a.hash == b.hash)
            .filter(|run| run.len() > 1)
            .try_for_each(|run| sorted.order_ties(run))?;
        let mut segments = Vec::new();
        sorted.cut(&ranked, prefix, depth_limit, &mut segments);
        Ok(segments)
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
    entries.iter().for_each(|entry| ends[bucket(entry) + 1] += 1);
    (0..buckets).for_each(|index| ends[index + 1] += ends[index]);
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

impl<A: Clone> Sorted<'_, A> {
    fn record(&self, place: Place) -> &[u8] {
        &self.pile.bytes[place.start + usize::from(place.record_skip)..][..usize::from(place.record_len)]
    }

    fn key_and_tag(&self, entry: &Ranked) -> (&[u8], u64) {
        let place = self.places[entry.arrival as usize];
        let key = if place.record_len == 0 {
            self.pile.apart[place.apart as usize].entry().key
        } else {
            record(self.record(place)).1
        };
        (key, staged(&self.pile.bytes[place.start..]).map_or(0, |entry| entry.tag))
    }

    /// Sorts entries of one hash by key, which puts any repeat next to its original.
    fn order_ties(&self, run: &mut [Ranked]) -> Result<(), Repeated> {
        run.sort_unstable_by_key(|entry| self.key_and_tag(entry));
        let repeat = run
            .windows(2)
            .map(|pair| [&pair[0], &pair[1]].map(|entry| self.key_and_tag(entry)))
            .find(|[a, b]| a.0 == b.0);
        repeat.map_or(Ok(()), |[_, (key, tag)]| Err(Repeated { key: key.to_vec(), tag }))
    }

    fn cut(&self, entries: &[Ranked], prefix: Prefix, depth_limit: u8, segments: &mut Vec<Segment<A>>) {
        // Some headroom, so that the first inserts after a load do not all split.
        if entries.len() > SPLIT_ABOVE - SPLIT_ABOVE / 8 && prefix.depth < depth_limit {
            let [low, high] = prefix.halves();
            let (below, above) = entries.split_at(entries.partition_point(|entry| entry.hash < high.first));
            self.cut(below, low, depth_limit, segments);
            return self.cut(above, high, depth_limit, segments);
        }
        let places = entries.iter().map(|entry| (entry.hash, self.places[entry.arrival as usize]));
        let bytes = places.clone().map(|(_, place)| usize::from(place.record_len)).sum();
        let moved = places.map(|(hash, place)| match place.record_len {
            0 => Moved::Apart(self.pile.apart[place.apart as usize].clone()),
            _ => Moved::Record(hash, self.record(place)),
        });
        segments.push(Segment::from_sorted(prefix, entries.len(), bytes, moved));
    }
}
