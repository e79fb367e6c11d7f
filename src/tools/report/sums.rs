//! The sums of one batch of keys, and of all batches so far.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};

use super::tree::Tree;
use super::{KeyReport, ReportOptions, TimeLeft, Totals};
use crate::dataset::id_folder::IdFolder;
use crate::dataset::interner::Interner;
use crate::dataset::{Filter, MemoryModel};
use crate::rdb::{Encoding, Entry, Error, Kind};

/// The lists of leading keys, in the order of [`scores`].
pub(super) const RANKINGS: usize = 4;

/// A key's place in each ranking: by memory, elements, use counter and idle time. Zero is no place.
#[inline]
fn scores(kind: Kind, totals: &Totals, frequency: Option<u8>, idle_seconds: Option<u64>) -> [u64; RANKINGS] {
    [
        totals.memory_bytes,
        if matches!(kind, Kind::String | Kind::Module) { 0 } else { totals.elements },
        frequency.map_or(0, |frequency| u64::from(frequency) + 1),
        idle_seconds.map_or(0, |seconds| seconds.saturating_add(1)),
    ]
}

/// The keys with the highest scores. Of equals, the earlier wins.
#[derive(Default)]
pub(super) struct Ranking {
    keys: Vec<(u64, KeyReport)>,
    /// What a score must exceed to matter.
    floor: u64,
}

impl Ranking {
    fn offer(&mut self, score: u64, key: KeyReport, places: usize) {
        self.keys.push((score, key));
        if self.keys.len() / 2 >= places {
            self.settle(places);
        }
    }

    fn settle(&mut self, places: usize) {
        self.keys.sort_by_key(|(score, _)| std::cmp::Reverse(*score));
        self.keys.truncate(places);
        if self.keys.len() == places {
            self.floor = self.keys.last().map_or(u64::MAX, |(score, _)| *score);
        }
    }

    pub(super) fn finish(mut self, places: usize) -> Vec<KeyReport> {
        self.settle(places);
        self.keys.into_iter().map(|(_, key)| key).collect()
    }
}

/// What summing up a key takes, on any thread.
pub(super) struct Counter<'o> {
    options: &'o ReportOptions,
    model: MemoryModel,
    folder: IdFolder,
    /// The floors that earlier batches have set. Reading a stale one costs time and changes nothing.
    floors: [AtomicU64; RANKINGS],
}

/// Keys next to each other in a file seldom differ in much, so a batch sums them by what they share.
#[derive(Default)]
pub(super) struct BatchSums {
    databases: Vec<(u32, Totals)>,
    /// By the number of the encoding.
    encodings: Vec<Option<(Encoding, Totals)>>,
    expiry: [Totals; TimeLeft::ALL.len()],
    patterns: Interner<Totals>,
    rankings: [Ranking; RANKINGS],
}

impl<'o> Counter<'o> {
    pub(super) fn new(options: &'o ReportOptions, model: MemoryModel) -> Self {
        Self { options, model, folder: IdFolder::new(&options.separators), floors: Default::default() }
    }

    #[inline]
    pub(super) fn count(
        &self,
        batch: &mut BatchSums,
        file: usize,
        filter: &Filter,
        entry: Entry<'_, '_>,
    ) -> Result<(), Error> {
        let before_value = entry.value.offset() - entry.offset;
        let Some(selected) = filter.select(entry)? else { return Ok(()) };
        let key = selected.key;
        let encoding = selected.value.encoding();
        let mut memory = self.model.key(&key, encoding);
        let value_bytes = selected.value.walk(|item| {
            memory.add(&item);
            Ok::<(), Error>(())
        })?;
        let totals = Totals {
            keys: 1,
            expiring: key.expires_at.is_some().into(),
            elements: memory.elements(),
            file_bytes: before_value + value_bytes,
            memory_bytes: memory.bytes(),
        };
        // An empty collection is no key.
        if totals.memory_bytes == 0 {
            return Ok(());
        }

        match batch.databases.last_mut() {
            Some((db, sum)) if *db == key.db => sum.add(&totals),
            _ => batch.databases.push((key.db, totals)),
        }
        if batch.encodings.len() <= encoding as usize {
            batch.encodings.resize(encoding as usize + 1, None);
        }
        batch.encodings[encoding as usize].get_or_insert((encoding, Totals::default())).1.add(&totals);
        batch.expiry[TimeLeft::of(key.expires_at, filter.now) as usize].add(&totals);
        let pattern = batch.patterns.intern(|pattern| self.folder.fold(key.name, pattern), Totals::default);
        batch.patterns.values[pattern].add(&totals);

        let scores = scores(encoding.kind(), &totals, key.frequency, key.idle_seconds);
        for ((score, ranking), floor) in scores.into_iter().zip(&mut batch.rankings).zip(&self.floors) {
            if score > floor.load(Ordering::Relaxed) && score > ranking.floor {
                ranking.offer(score, KeyReport::new(file, &key, encoding, &totals), self.options.top);
            }
        }
        Ok(())
    }
}

/// The sums of all batches so far.
pub(super) struct Sums {
    /// Those of the file being read.
    pub(super) databases: BTreeMap<u32, Totals>,
    pub(super) encodings: BTreeMap<(Kind, &'static str), Totals>,
    pub(super) expiry: [Totals; TimeLeft::ALL.len()],
    pub(super) prefixes: Tree,
    pub(super) rankings: [Ranking; RANKINGS],
}

impl Sums {
    pub(super) fn new() -> Self {
        Self {
            databases: BTreeMap::new(),
            encodings: BTreeMap::new(),
            expiry: Default::default(),
            prefixes: Tree::new(),
            rankings: Default::default(),
        }
    }

    pub(super) fn add(&mut self, batch: BatchSums, counter: &Counter<'_>) {
        for (db, totals) in &batch.databases {
            self.databases.entry(*db).or_default().add(totals);
        }
        for (encoding, totals) in batch.encodings.iter().flatten() {
            self.encodings.entry((encoding.kind(), encoding.name())).or_default().add(totals);
        }
        for (sum, totals) in self.expiry.iter_mut().zip(&batch.expiry) {
            sum.add(totals);
        }
        for (pattern, totals) in batch.patterns.iter() {
            self.prefixes.add(counter.folder.segments(pattern), totals);
        }
        for ((ranking, later), floor) in self.rankings.iter_mut().zip(batch.rankings).zip(&counter.floors) {
            for (score, key) in later.keys {
                ranking.offer(score, key, counter.options.top);
            }
            floor.store(ranking.floor, Ordering::Relaxed);
        }
    }
}
