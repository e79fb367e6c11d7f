//! Finding the repeats among any number of fingerprints, in a fixed amount of memory.
//!
//! What does not fit in memory goes to a temporary file in runs, each ordered by one byte of the
//! fingerprint. Equal fingerprints share that byte, so its 256 values are searched one at a time,
//! each by a finder that goes by the next byte.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};

use super::spool::in_temporary_file;
use crate::rdb::Error;

/// How many occurrences are held: 3 MiB, and as much again while they are written.
const HELD: usize = if cfg!(test) { 64 } else { 128 << 10 };
/// What still overflows after this many bytes is one fingerprint many times over, which no byte splits.
const DEEPEST: u32 = 3;

/// A fingerprint, and where it was found.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Occurrence {
    /// In halves, so that it needs no 16-byte alignment. The high half must be random.
    print: [u64; 2],
    pub(crate) place: u64,
}

impl Occurrence {
    const SIZE: usize = 24;

    #[inline]
    pub(crate) fn new(print: u128, place: u64) -> Self {
        Self { print: [(print >> 64) as u64, print as u64], place }
    }

    pub(crate) fn print(self) -> u128 {
        u128::from(self.print[0]) << 64 | u128::from(self.print[1])
    }
}

#[derive(Default)]
pub(crate) struct RepeatFinder {
    held: Vec<Occurrence>,
    /// Which byte of a fingerprint orders the runs.
    depth: u32,
    file: Option<File>,
    /// For each run in the file: where each value of that byte starts, and where the last ends.
    runs: Vec<[u32; 257]>,
}

impl RepeatFinder {
    #[inline]
    pub(crate) fn add(&mut self, occurrence: Occurrence) -> Result<(), Error> {
        self.push(occurrence).map_err(unkept)
    }

    /// Calls `visit` for each fingerprint that repeats, with its occurrences in order of place.
    pub(crate) fn finish(self, mut visit: impl FnMut(&[Occurrence])) -> Result<(), Error> {
        self.search(&mut visit).map_err(unkept)
    }

    #[inline]
    fn push(&mut self, occurrence: Occurrence) -> io::Result<()> {
        self.held.push(occurrence);
        if self.held.len() == HELD && self.depth < DEEPEST { self.write_run() } else { Ok(()) }
    }

    #[cold]
    fn write_run(&mut self) -> io::Result<()> {
        let byte = |occurrence: &Occurrence| usize::from((occurrence.print[0] >> (8 * self.depth)) as u8);
        let mut starts = [0; 257];
        for occurrence in &self.held {
            starts[byte(occurrence) + 1] += 1;
        }
        for value in 0..256 {
            starts[value + 1] += starts[value];
        }
        self.runs.push(starts);
        let mut ordered = vec![[[0; 8]; 3]; self.held.len()];
        for occurrence in self.held.drain(..) {
            let next = &mut starts[byte(&occurrence)];
            ordered[*next as usize] =
                [occurrence.print[0], occurrence.print[1], occurrence.place].map(u64::to_ne_bytes);
            *next += 1;
        }
        let file = self.file.take().map_or_else(tempfile::tempfile, Ok)?;
        self.file.insert(file).write_all(ordered.as_flattened().as_flattened())
    }

    fn search(mut self, visit: &mut dyn FnMut(&[Occurrence])) -> io::Result<()> {
        if self.file.is_some() {
            self.write_run()?;
        }
        let Some(mut file) = self.file else {
            keep_suspects(&mut self.held);
            self.held.sort_unstable_by_key(|occurrence| occurrence.print[0]);
            for alike in
                self.held.chunk_by_mut(|a, b| a.print[0] == b.print[0]).filter(|alike| alike.len() > 1)
            {
                alike.sort_unstable();
                for same in alike.chunk_by(|a, b| a.print == b.print).filter(|same| same.len() > 1) {
                    visit(same);
                }
            }
            return Ok(());
        };
        drop(self.held);
        let mut words = Vec::new();
        for value in 0..256 {
            let mut part = Self { depth: self.depth + 1, ..Self::default() };
            for (number, starts) in self.runs.iter().enumerate() {
                let first = number as u64 * HELD as u64 + u64::from(starts[value]);
                words.resize((starts[value + 1] - starts[value]) as usize, [[0; 8]; 3]);
                file.seek(SeekFrom::Start(first * Occurrence::SIZE as u64))?;
                file.read_exact(words.as_flattened_mut().as_flattened_mut())?;
                for [high, low, place] in words.iter().map(|words| words.map(u64::from_ne_bytes)) {
                    part.push(Occurrence { print: [high, low], place })?;
                }
            }
            part.search(visit)?;
        }
        Ok(())
    }
}

/// Drops most of the occurrences that have no repeat, for much less than it costs to sort them.
fn keep_suspects(occurrences: &mut Vec<Occurrence>) {
    // Each fingerprint has one of 32 times as many bits, in a word for "seen" and in one for "seen again".
    let mut marks = vec![[0u64; 2]; occurrences.len() / 2 + 1];
    let bits = 64 * marks.len() as u128;
    let place = |occurrence: &Occurrence| {
        let bit = ((u128::from(occurrence.print[0]) * bits) >> 64) as usize;
        (bit / 64, 1 << (bit % 64))
    };
    for occurrence in occurrences.iter() {
        let (word, mask) = place(occurrence);
        let [seen, again] = &mut marks[word];
        *again |= *seen & mask;
        *seen |= mask;
    }
    occurrences.retain(|occurrence| {
        let (word, mask) = place(occurrence);
        marks[word][1] & mask != 0
    });
}

#[cold]
fn unkept(error: io::Error) -> Error {
    in_temporary_file(error, "fingerprints for the search for repeats")
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn it_finds_what_a_map_finds_however_deep_it_must_go() {
        let mut random = fastrand::Rng::with_seed(1);
        // With only the top bits random, no byte splits anything.
        for (count, mask) in
            [(0, !0), (HELD - 1, !0), (HELD, !0), (10 * HELD + 5, !0), (3 * HELD, 0xff << 120 | 1)]
        {
            let prints: Vec<_> = (0..count).map(|_| random.u128(..) & mask).collect();
            let mut finder = RepeatFinder::default();
            let mut expected = BTreeMap::<_, Vec<_>>::new();
            for place in 0..count as u64 {
                let print = prints[random.usize(..count)];
                finder.add(Occurrence::new(print, place)).unwrap();
                expected.entry(print).or_default().push(place);
            }
            expected.retain(|_, places| places.len() > 1);
            let mut found = BTreeMap::new();
            let note = |same: &[Occurrence]| {
                assert!(found.insert(same[0].print(), same.iter().map(|one| one.place).collect()).is_none());
            };
            finder.finish(note).unwrap();
            assert_eq!(found, expected);
        }
    }
}
