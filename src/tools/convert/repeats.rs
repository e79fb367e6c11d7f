//! The keys that end up with one name in one database.

use std::collections::BTreeMap;

use super::ConvertOptions;
use super::options::Rewriter;
use crate::dataset::fingerprint::Fingerprinter;
use crate::dataset::repeats::{Occurrence, RepeatFinder};
use crate::dataset::{Conflicts, OnConflict, Source};
use crate::rdb::{Error, Key};
use crate::text::Quoted;

/// Where a key is: its offset, were all the sources laid end to end.
pub(super) type Position = u64;

/// What the search needs to know of a key of the output.
///
/// The low 32 bits of the fingerprint give way to the database, and the place tells whether the key
/// expires. With 96 bits left, the odds of one false repeat among a billion keys are 1 in 10^11.
#[inline(always)]
pub(super) fn occurrence(prints: Fingerprinter, key: &Key<'_>, position: Position) -> Occurrence {
    let print = prints.of(key.db.into(), key.name) >> 32 << 32 | u128::from(key.db);
    Occurrence::new(print, position << 1 | u64::from(key.expires_at.is_some()))
}

#[derive(Default)]
pub(super) struct Repeats {
    /// How many keys found their name taken.
    count: u64,
    /// The first few of those.
    first: Vec<Position>,
    /// The keys that give way to another, in order. Empty if a repeat fails the job.
    displaced: Vec<Position>,
    /// For each database: how many keys those are, and how many of them expire.
    pub(super) displaced_by_db: BTreeMap<u32, (u64, u64)>,
}

impl Repeats {
    pub(super) fn among(keys: RepeatFinder, policy: OnConflict) -> Result<Self, Error> {
        let mut repeats = Self::default();
        keys.finish(|same| repeats.add(same, policy))?;
        repeats.displaced.sort_unstable();
        Ok(repeats)
    }

    fn add(&mut self, same: &[Occurrence], policy: OnConflict) {
        let later = &same[1..];
        self.count += later.len() as u64;
        self.first.extend(later.iter().take(Conflicts::EXAMPLES).map(|key| key.place >> 1));
        self.first.sort_unstable();
        self.first.truncate(Conflicts::EXAMPLES);
        let displaced = match policy {
            OnConflict::Fail => return,
            OnConflict::Skip => later,
            OnConflict::Replace => &same[..later.len()],
        };
        for key in displaced {
            self.displaced.push(key.place >> 1);
            let (keys, expiring) = self.displaced_by_db.entry(key.print() as u32).or_default();
            *keys += 1;
            *expiring += key.place & 1;
        }
    }

    /// Whether the key at `position` gives way to another of its name.
    #[inline]
    pub(super) fn displaces(&self, position: Position) -> bool {
        self.displaced.binary_search(&position).is_ok()
    }

    /// Adds them to `conflicts`. Only fingerprints were kept, so the examples are looked up in the
    /// `sources`, which begin at `starts`.
    pub(super) fn describe(
        &self,
        sources: &[Source],
        starts: &[Position],
        options: &ConvertOptions,
        conflicts: &mut Conflicts,
    ) -> Result<(), Error> {
        conflicts.keys += self.count;
        let source_of = |position: &Position| starts.partition_point(|start| start <= position) - 1;
        for wanted in self.first.chunk_by(|a, b| source_of(a) == source_of(b)) {
            let number = source_of(&wanted[0]);
            let source = &sources[number];
            if source.size().is_some() {
                let offsets: Vec<_> = wanted.iter().map(|position| position - starts[number]).collect();
                look_up(source, &offsets, options, conflicts).map_err(|error| source.blame(error))?;
            }
        }
        Ok(())
    }
}

fn look_up(
    source: &Source,
    mut offsets: &[u64],
    options: &ConvertOptions,
    conflicts: &mut Conflicts,
) -> Result<(), Error> {
    let (mut reader, filter) = source.open_with(&options.filter)?;
    let mut rewriter = Rewriter::new(options, &filter);
    while let [offset, rest @ ..] = offsets
        && let Some(entry) = reader.next_key()?
    {
        if entry.offset == *offset
            && let Some((key, _)) = rewriter.apply(entry)?
        {
            conflicts.examples.push((key.db, key.name[..key.name.len().min(Quoted::SHOWN + 1)].to_vec()));
            offsets = rest;
        }
    }
    Ok(())
}
