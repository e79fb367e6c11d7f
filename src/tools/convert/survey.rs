//! A first pass over the sources, for when keys can collide.
//!
//! It settles which key of each name is written, and in what format, before any output exists.
//! The second pass then needs no state, and runs on all threads.

use std::collections::{BTreeMap, HashMap};

use super::options::Rewriter;
use super::{ConvertError, ConvertOptions};
use crate::Timestamp;
use crate::dataset::fingerprint::{Fingerprinter, KeySet};
use crate::dataset::{Conflicts, OnConflict, SharedRecords, Source};
use crate::rdb::{Error, Key, Kind, Metadata, Needs, Piece, Reader, Record, Target};
use crate::text::Quoted;

/// Where a key is: the number of its source, and its offset there.
pub(super) type Position = (usize, u64);

/// The length and checksum of a file that has been read.
pub(super) type Ending = (u64, Option<u64>);

pub(super) struct Survey {
    fingerprinter: Fingerprinter,
    policy: OnConflict,
    /// For each name that repeats: the first key to skip, or the key that replaces the others.
    repeats: HashMap<u128, Position>,
    needs: Needs,
    origins: Vec<Target>,
    pub(super) endings: Vec<Ending>,
    pub(super) saved_at: Option<Timestamp>,
    pub(super) records: SharedRecords,
    /// How many keys each database of the output gets, and how many of them expire.
    pub(super) sizes: BTreeMap<u32, (u64, u64)>,
    pub(super) conflicts: Conflicts,
}

/// What a batch holds.
#[derive(Default)]
struct SurveyedBatch {
    keys: Vec<SeenKey>,
    /// The names of `keys`, end to end and cut short, for examples of conflicts.
    names: Vec<u8>,
    records: Vec<Metadata>,
    needs: Needs,
}

struct SeenKey {
    /// `None` for a key that cannot collide.
    print: Option<u128>,
    offset: u64,
    name_end: usize,
    db: u32,
    expires: bool,
}

/// What looking at a record takes, on any thread.
struct Surveyor<'o> {
    options: &'o ConvertOptions,
    fingerprinter: Fingerprinter,
    merging: bool,
}

impl Surveyor<'_> {
    fn batch(&self, batch: &mut Reader<'_>) -> Result<SurveyedBatch, Error> {
        let mut seen = SurveyedBatch::default();
        let mut rewriter = Rewriter::new(self.options);
        while let Some(record) = batch.next_record()? {
            self.record(record, &mut rewriter, &mut seen)?;
        }
        Ok(seen)
    }

    #[inline]
    fn record(
        &self,
        record: Record<'_, '_>,
        rewriter: &mut Rewriter<'_>,
        seen: &mut SurveyedBatch,
    ) -> Result<(), Error> {
        let entry = match record {
            Record::Key(entry) => entry,
            Record::Metadata(record) => {
                seen.records.extend(Some(record).filter(Metadata::outlives_rewrite));
                return Ok(());
            }
        };
        let offset = entry.offset;
        let source_db = entry.key.db;
        let Some((key, value)) = rewriter.apply(entry)? else { return Ok(()) };
        // An empty collection is no key, so it must not displace one.
        let mut exists = value.kind() == Kind::String;
        if !exists {
            value.walk(|item| {
                exists = true;
                seen.needs.add_item(&item);
                Ok::<(), Error>(())
            })?;
        }
        if exists {
            seen.needs.add_key(&key);
            seen.names.extend_from_slice(&key.name[..key.name.len().min(Quoted::SHOWN + 1)]);
            let can_collide = self.merging || self.options.key_can_collide(source_db, key.name);
            seen.keys.push(SeenKey {
                print: can_collide.then(|| self.fingerprinter.of(key.db.into(), key.name)),
                offset,
                name_end: seen.names.len(),
                db: key.db,
                expires: key.expires_at.is_some(),
            });
        }
        Ok(())
    }
}

impl Survey {
    pub(super) fn of(sources: &[Source], options: &ConvertOptions) -> Result<Self, ConvertError> {
        let mut survey = Self {
            fingerprinter: Fingerprinter::new(),
            policy: options.on_conflict,
            repeats: HashMap::new(),
            needs: Needs::default(),
            origins: Vec::new(),
            endings: Vec::new(),
            saved_at: None,
            records: SharedRecords::default(),
            sizes: BTreeMap::new(),
            conflicts: Conflicts::default(),
        };
        let surveyor = Surveyor { options, fingerprinter: survey.fingerprinter, merging: sources.len() > 1 };
        let mut taken = KeySet::new();
        for (number, source) in sources.iter().enumerate() {
            let mut reader = source.open()?;
            let consume = |piece: Piece<'_, '_, SurveyedBatch>| {
                let seen = match piece {
                    Piece::Batch(seen) => seen,
                    Piece::Record(record) => {
                        let mut seen = SurveyedBatch::default();
                        surveyor.record(record, &mut Rewriter::new(options), &mut seen)?;
                        seen
                    }
                };
                survey.add(number, seen, &mut taken, options);
                Ok(())
            };
            reader
                .map_batches(options.threads, |batch| surveyor.batch(batch), consume)
                .map_err(|error| source.blame(error))?;
            survey.origins.push(reader.origin());
            survey.endings.push((reader.offset(), reader.checksum()));
            survey.saved_at = survey.saved_at.max(reader.saved_at());
        }
        if survey.policy == OnConflict::Fail && !survey.conflicts.is_empty() {
            return Err(ConvertError::Conflict(survey.conflicts));
        }
        Ok(survey)
    }

    fn add(&mut self, source: usize, seen: SurveyedBatch, taken: &mut KeySet, options: &ConvertOptions) {
        self.needs.append(seen.needs);
        for record in seen.records {
            let dropped = options.drop_modules && matches!(record, Metadata::ModuleAux { .. });
            let mut of_no_account = Conflicts::default();
            self.needs.add_metadata(&record);
            self.records.add(
                record,
                self.policy,
                if dropped { &mut of_no_account } else { &mut self.conflicts },
            );
        }
        let mut name_start = 0;
        for (index, key) in seen.keys.iter().enumerate() {
            if index % KeySet::GROUP == 0 {
                taken.look_ahead(seen.keys[index..].iter().take(KeySet::GROUP).filter_map(|key| key.print));
            }
            let name = std::mem::replace(&mut name_start, key.name_end)..key.name_end;
            let Some(print) = key.print.filter(|print| !taken.insert(*print)) else {
                let (keys, expiring) = self.sizes.entry(key.db).or_default();
                *keys += 1;
                *expiring += u64::from(key.expires);
                continue;
            };
            self.conflicts.keys += 1;
            if self.conflicts.examples.len() < Conflicts::EXAMPLES {
                self.conflicts.examples.push((key.db, seen.names[name].to_vec()));
            }
            match self.policy {
                OnConflict::Fail => {}
                OnConflict::Skip => _ = self.repeats.entry(print).or_insert((source, key.offset)),
                OnConflict::Replace => _ = self.repeats.insert(print, (source, key.offset)),
            }
        }
    }

    /// Whether the key at `position` gives way to another of its name.
    #[inline]
    pub(super) fn displaces(&self, key: &Key<'_>, position: Position) -> bool {
        !self.repeats.is_empty()
            && self.repeats.get(&self.fingerprinter.of(key.db.into(), key.name)).is_some_and(|repeat| {
                if self.policy == OnConflict::Skip { position >= *repeat } else { position < *repeat }
            })
    }

    /// The newest of the sources' formats that loses no data, and of equals the first.
    pub(super) fn target(&self) -> Target {
        // Valkey's own format holds what RDB 12 does.
        let age = |target: &&Target| {
            std::cmp::Reverse(if target.format().is_valkey() { 12 } else { target.format().version() })
        };
        let lossless = self.origins.iter().filter(|origin| self.needs.are_met_by(origin.format()));
        let newest = lossless.min_by_key(age).or_else(|| self.origins.iter().min_by_key(age));
        newest.copied().unwrap_or_default().raised_to(self.needs)
    }
}
