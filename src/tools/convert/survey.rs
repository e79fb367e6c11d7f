//! A first pass over the sources, for when what is written depends on what comes later.
//!
//! It settles which key of each name is written, and in what format, before any output exists.
//! The second pass then needs no state, and runs on all threads.

use std::collections::BTreeMap;

use super::options::Rewriter;
use super::repeats::{Position, Repeats, occurrence};
use super::{ConvertError, ConvertOptions};
use crate::Timestamp;
use crate::dataset::fingerprint::Fingerprinter;
use crate::dataset::repeats::{Occurrence, RepeatFinder};
use crate::dataset::{Conflicts, Filter, OnConflict, SharedRecords, Source, merged_target};
use crate::progress::Stage;
use crate::rdb::{Error, Kind, Metadata, Needs, Piece, Reader, Record, Target};

/// The length and checksum of a file that has been read.
pub(super) type Ending = (u64, Option<u64>);

#[derive(Default)]
pub(super) struct Survey {
    needs: Needs,
    origins: Vec<Target>,
    pub(super) repeats: Repeats,
    /// The position of each source's first byte.
    pub(super) starts: Vec<Position>,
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
    keys: Vec<Occurrence>,
    sizes: BTreeMap<u32, (u64, u64)>,
    records: Vec<Metadata>,
    needs: Needs,
}

/// What looking at the records of one source takes, on any thread.
struct Surveyor<'o> {
    options: &'o ConvertOptions,
    filter: Filter,
    prints: Fingerprinter,
    start: Position,
}

impl Surveyor<'_> {
    fn rewriter(&self) -> Rewriter<'_> {
        Rewriter::new(self.options, &self.filter)
    }

    fn batch(&self, batch: &mut Reader<'_>) -> Result<SurveyedBatch, Error> {
        let mut seen = SurveyedBatch::default();
        let mut rewriter = self.rewriter();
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
        let position = self.start + entry.offset;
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
            seen.keys.push(occurrence(self.prints, &key, position));
            let (keys, expiring) = seen.sizes.entry(key.db).or_default();
            *keys += 1;
            *expiring += u64::from(key.expires_at.is_some());
        }
        Ok(())
    }
}

impl Survey {
    pub(super) fn of(sources: &[Source], options: &ConvertOptions) -> Result<Self, ConvertError> {
        let mut survey = Self::default();
        let prints = Fingerprinter::new();
        let mut keys = RepeatFinder::default();
        let mut start = 0;
        for source in Source::all_monitored(sources, &options.monitor, Stage::Checking) {
            let (mut reader, filter) = source.open_with(&options.filter)?;
            let surveyor = Surveyor { options, filter, prints, start };
            let consume = |piece: Piece<'_, '_, SurveyedBatch>| {
                let seen = match piece {
                    Piece::Batch(seen) => seen,
                    Piece::Record(record) => {
                        let mut seen = SurveyedBatch::default();
                        surveyor.record(record, &mut surveyor.rewriter(), &mut seen)?;
                        seen
                    }
                };
                survey.add(seen, &mut keys, options)
            };
            reader
                .map_batches(options.threads, |batch| surveyor.batch(batch), consume)
                .map_err(|error| source.blame(error))?;
            survey.origins.push(reader.origin());
            survey.starts.push(start);
            survey.endings.push((reader.offset(), reader.checksum()));
            survey.saved_at = survey.saved_at.max(reader.saved_at());
            start += reader.offset();
        }
        survey.repeats = Repeats::among(keys, options.on_conflict)?;
        survey.repeats.describe(sources, &survey.starts, options, &mut survey.conflicts)?;
        if options.on_conflict == OnConflict::Fail && !survey.conflicts.is_empty() {
            return Err(ConvertError::Conflict(survey.conflicts));
        }
        for (db, (displaced, expiring)) in &survey.repeats.displaced_by_db {
            let size = survey.sizes.entry(*db).or_default();
            *size = (size.0 - displaced, size.1 - expiring);
        }
        Ok(survey)
    }

    fn add(
        &mut self,
        seen: SurveyedBatch,
        keys: &mut RepeatFinder,
        options: &ConvertOptions,
    ) -> Result<(), Error> {
        self.needs.append(seen.needs);
        for record in seen.records {
            let is_dropped = matches!(record, Metadata::ModuleAux { id, .. } if options.drops(id));
            let mut of_no_account = Conflicts::default();
            self.needs.add_metadata(&record);
            self.records.add(
                record,
                options.on_conflict,
                if is_dropped { &mut of_no_account } else { &mut self.conflicts },
            );
        }
        for (db, (more, expiring)) in seen.sizes {
            let size = self.sizes.entry(db).or_default();
            *size = (size.0 + more, size.1 + expiring);
        }
        for key in seen.keys {
            keys.add(key)?;
        }
        Ok(())
    }

    pub(super) fn target(&self) -> Target {
        merged_target(&self.origins, self.needs)
    }
}
