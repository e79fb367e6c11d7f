//! The pass that writes: batches are checked and encoded on any thread, and appended in order.

use std::collections::BTreeMap;
use std::io::{self, Write};

use super::modules::names_type;
use super::options::{Dropped, Rewriter};
use super::outputs::{Finished, Outputs, Routing};
use super::repeats::{Position, Repeats, occurrence};
use super::survey::Survey;
use super::{ConvertError, ConvertOptions, Converted};
use crate::dataset::fingerprint::Fingerprinter;
use crate::dataset::members::check_members_in_fixed_memory;
use crate::dataset::repeats::{Occurrence, RepeatFinder};
use crate::dataset::{Conflicts, Filter, Members, SelectedRaw, SharedRecords, Source};
use crate::progress::Stage;
use crate::rdb::{
    Entry, Error, Key, LossKind, Metadata, Part, Piece, Reader, Record, WriteKeys, WriteOptions,
};

/// Room for the keys of one batch.
const PART_BYTES: usize = 288 << 10;

/// Converts `sources` into the outputs that `routing` names and `create` makes.
pub(in crate::tools) fn run<R: Routing, W: Write>(
    sources: &[Source],
    options: &ConvertOptions,
    routing: &R,
    mut create: impl FnMut(u32) -> Result<W, Error>,
) -> Result<(Vec<Finished<W>>, Converted), ConvertError> {
    let mut sources = sources.to_vec();
    let mut survey = None;
    let replayed = |source: &Source| source.replayed_to_write(&options.monitor, options.allow_loss);
    // Of several pipes, each is read to its end before the next is touched.
    if let [only] = &mut sources[..] {
        *only = replayed(only)?;
    }
    if needs_survey(&sources, options)? {
        for source in &mut sources {
            *source = replayed(source)?.monitored(&options.monitor, Stage::Reading).rereadable()?;
        }
        survey = Some(Survey::of(&sources, options)?);
    }
    let survey = survey.as_ref();
    let monitored = Source::all_monitored(&sources, &options.monitor, Stage::Writing);
    let mut first_reader = None;
    let (origin, saved_at) = match survey {
        Some(survey) => (survey.target(), survey.saved_at),
        None => {
            let (reader, _) = first_reader.insert(monitored[0].open_with(&options.filter)?);
            (reader.origin(), reader.saved_at())
        }
    };
    let target = options.target.unwrap_or(origin);
    let write = WriteOptions::new(target).allow_loss(options.allow_loss).now(options.filter.now);

    let mut appender = Appender {
        outputs: Outputs::new(routing, &mut create, write, options.filter.save_time(saved_at))?,
        options,
        survey,
        keys: RepeatFinder::default(),
        records: SharedRecords::default(),
        conflicts: survey.map(|survey| survey.conflicts.clone()).unwrap_or_default(),
        expired_keys: 0,
        dropped: Dropped::default(),
    };
    // Modules want their state before the first key, whichever file it is from.
    for record in survey.iter().flat_map(|survey| survey.records.iter()) {
        appender.shared_record(record)?;
    }
    let prints = Fingerprinter::new();
    let mut warnings = Vec::new();
    for (number, source) in monitored.iter().enumerate() {
        let (mut reader, filter) =
            first_reader.take().map_or_else(|| source.open_with(&options.filter), Ok)?;
        let start = survey.map_or(0, |survey| survey.starts[number]);
        let is_distinct = source.log().is_some();
        let copier = Copier { options, filter, write, routing, survey, prints, start, is_distinct };
        reader
            .map_batches(options.threads, |batch| copier.batch(batch), |piece| appender.take(piece, &copier))
            .map_err(|error| error.in_source(source))?;
        if survey.is_some_and(|survey| survey.endings[number] != (reader.offset(), reader.checksum())) {
            let changed = io::Error::other("the file was replaced while it was being read; try again");
            return Err(source.blame(changed.into()).into());
        }
        warnings.push(reader.take_warnings());
    }
    let Appender { outputs, keys, mut conflicts, expired_keys, dropped, .. } = appender;
    if survey.is_none() {
        // The outputs have no end mark yet, so no server loads them if this fails.
        Repeats::among(keys, options.on_conflict)?.describe(&sources, &[0], options, &mut conflicts)?;
        if !conflicts.is_empty() {
            return Err(ConvertError::Conflict(conflicts));
        }
    }
    let (finished, mut losses) = outputs.finish()?;
    for source in &sources {
        losses.append(source.replay_losses());
    }
    let is_absent = |name: &&String| !dropped.types.iter().any(|id| names_type(name, *id));
    let converted = Converted {
        target,
        keys: finished.iter().map(|output| output.keys).sum(),
        expired_keys,
        bytes: finished.iter().map(|output| output.bytes).sum(),
        losses,
        absent_modules: options.dropped_modules.iter().filter(is_absent).cloned().collect(),
        dropped: dropped.losses,
        conflicts,
        warnings,
        filter: options.filter.clone(),
    };
    Ok((finished, converted))
}

/// Whether one pass will not do.
fn needs_survey(sources: &[Source], options: &ConvertOptions) -> Result<bool, Error> {
    match sources {
        [_] if options.needs_survey() => Ok(true),
        [_] if options.target.is_some() => Ok(false),
        // A pipe cannot be looked at first. If it needs a newer format, the refusal says what for.
        [only] => Ok(only.size().is_some() && only.unwatched().open()?.may_outgrow_format()),
        _ => Ok(true),
    }
}

/// What copying some keys leaves to do on the calling thread, besides appending them.
#[derive(Default)]
struct Copied {
    /// Empty after a survey, which has looked for repeats.
    keys: Vec<Occurrence>,
    expired_keys: u64,
}

/// A batch, ready to be appended.
struct EncodedBatch {
    steps: Vec<Step>,
    copied: Copied,
    dropped: Dropped,
}

enum Step {
    Keys(BTreeMap<u32, Part>),
    Record(Metadata),
}

/// What encoding the keys of one source takes, on any thread.
struct Copier<'c, R> {
    options: &'c ConvertOptions,
    filter: Filter,
    write: WriteOptions,
    routing: &'c R,
    survey: Option<&'c Survey>,
    prints: Fingerprinter,
    start: Position,
    /// Whether its keys come out of a store, where no key or member can repeat.
    is_distinct: bool,
}

impl<R: Routing> Copier<'_, R> {
    fn batch(&self, batch: &mut Reader<'_>) -> Result<EncodedBatch, ConvertError> {
        let mut steps = Vec::new();
        let mut copied = Copied::default();
        let mut rewriter = Rewriter::new(self.options, &self.filter);
        let mut parts = BTreeMap::new();
        let mut room = PART_BYTES / self.routing.fixed_outputs().len().max(1);
        while let Some(record) = batch.next_record()? {
            match record {
                Record::Key(entry) => self.key(entry, &mut rewriter, &mut copied, |output, key, value| {
                    parts
                        .entry(output)
                        .or_insert_with(|| Part::with_capacity(self.write, room))
                        .key(key, value)
                })?,
                Record::Metadata(record)
                    if record.outlives_rewrite() || matches!(record, Metadata::SizeHint { .. }) =>
                {
                    if !parts.is_empty() {
                        // A batch may hold thousands of tiny databases.
                        room = 0;
                        steps.push(Step::Keys(std::mem::take(&mut parts)));
                    }
                    steps.push(Step::Record(record));
                }
                Record::Metadata(_) => {}
            }
        }
        steps.push(Step::Keys(parts));
        Ok(EncodedBatch { steps, copied, dropped: rewriter.dropped })
    }

    /// Has `write` write the key if it is wanted.
    #[inline(always)]
    fn key(
        &self,
        entry: Entry<'_, '_>,
        rewriter: &mut Rewriter<'_>,
        copied: &mut Copied,
        write: impl FnOnce(u32, &Key<'_>, &SelectedRaw<'_>) -> Result<bool, Error>,
    ) -> Result<(), ConvertError> {
        let offset = entry.offset;
        let source_name = entry.key.name;
        if self.survey.is_some_and(|survey| survey.repeats.displaces(self.start + offset)) {
            return Ok(());
        }
        // Passing a short key through the rewriter costs as much as writing it.
        if rewriter.keeps_all_of(entry.key.db) {
            let value = SelectedRaw::whole(entry.value.raw()?);
            return self.wanted_key(&entry.key, &value, (offset, source_name), copied, write);
        }
        let Some((key, value)) = rewriter.apply(entry)? else { return Ok(()) };
        self.wanted_key(&key, &value.raw()?, (offset, source_name), copied, write)
    }

    /// Checks and writes a key, which has this offset and name in its source.
    #[inline(always)]
    fn wanted_key(
        &self,
        key: &Key<'_>,
        value: &SelectedRaw<'_>,
        (offset, source_name): (u64, &[u8]),
        copied: &mut Copied,
        write: impl FnOnce(u32, &Key<'_>, &SelectedRaw<'_>) -> Result<bool, Error>,
    ) -> Result<(), ConvertError> {
        if !self.is_distinct && Members::may_repeat_in(value.stored().encoding()) {
            check_members_in_fixed_memory(self.prints, value.stored())
                .map_err(|error| error.at(offset).in_key(source_name))?;
        }
        if write(self.routing.output_of(key)?, key, value)? {
            copied.expired_keys +=
                u64::from(key.expires_at.is_some_and(|deadline| deadline.has_passed(self.write.now)));
            if self.survey.is_none() && !self.is_distinct {
                copied.keys.push(occurrence(self.prints, key, offset));
            }
        }
        Ok(())
    }
}

/// The calling thread's side.
struct Appender<'c, W: Write> {
    outputs: Outputs<'c, W>,
    options: &'c ConvertOptions,
    survey: Option<&'c Survey>,
    /// Without a survey: the keys, libraries and module state so far.
    keys: RepeatFinder,
    records: SharedRecords,
    conflicts: Conflicts,
    expired_keys: u64,
    dropped: Dropped,
}

impl<W: Write> Appender<'_, W> {
    fn take(
        &mut self,
        piece: Piece<'_, '_, EncodedBatch>,
        copier: &Copier<'_, impl Routing>,
    ) -> Result<(), ConvertError> {
        let (copied, dropped) = match piece {
            Piece::Batch(EncodedBatch { steps, copied, dropped }) => {
                for step in steps {
                    self.step(step)?;
                }
                (copied, dropped)
            }
            Piece::Record(Record::Metadata(record)) => return Ok(self.record(&record)?),
            Piece::Record(Record::Key(entry)) => {
                let mut rewriter = Rewriter::new(self.options, &copier.filter);
                let mut copied = Copied::default();
                copier.key(entry, &mut rewriter, &mut copied, |output, key, value| {
                    self.outputs.writer(output)?.key(key, value)
                })?;
                (copied, rewriter.dropped)
            }
        };
        self.expired_keys += copied.expired_keys;
        self.dropped.append(dropped);
        for key in copied.keys {
            self.keys.add(key)?;
        }
        Ok(())
    }

    fn step(&mut self, step: Step) -> Result<(), Error> {
        match step {
            Step::Record(record) => self.record(&record)?,
            Step::Keys(parts) => {
                for (output, part) in parts {
                    self.outputs.writer(output)?.append(part)?;
                }
            }
        }
        Ok(())
    }

    fn record(&mut self, record: &Metadata) -> Result<(), Error> {
        if let &Metadata::SizeHint { db, keys, expiring } = record {
            let to = self.options.database_map.apply(db);
            let size = match self.survey {
                Some(survey) => survey.sizes.get(&to).copied(),
                // A filter leaves an unknown part, and too high a hint wastes memory.
                None => self.options.filter.takes_all_of(db).then_some((keys, expiring)),
            };
            if let Some((keys, expiring)) = size {
                self.outputs.size_hint(to, keys, expiring);
            }
        }
        if self.survey.is_none() && record.outlives_rewrite() && self.is_first(record) {
            self.shared_record(record)?;
        }
        Ok(())
    }

    /// A server refuses a file that has one library twice.
    fn is_first(&mut self, record: &Metadata) -> bool {
        match record {
            Metadata::Aux { .. } => true,
            Metadata::ModuleAux { id, .. } if self.options.drops(*id) => true,
            _ => self.records.add(record.clone(), self.options.on_conflict, &mut self.conflicts),
        }
    }

    fn shared_record(&mut self, record: &Metadata) -> Result<(), Error> {
        if let &Metadata::ModuleAux { id, .. } = record
            && self.options.drops(id)
        {
            self.dropped.add(id, LossKind::ModuleState, id.to_string().as_bytes());
            return Ok(());
        }
        self.outputs.record(record)
    }
}
