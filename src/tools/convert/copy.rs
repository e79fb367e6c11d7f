//! The pass that writes: batches are checked and encoded on any thread, and appended in order.

use std::collections::BTreeMap;
use std::io::{self, Write};

use super::options::Rewriter;
use super::outputs::{Finished, Outputs, Routing};
use super::survey::Survey;
use super::{ConvertError, ConvertOptions, Converted};
use crate::dataset::{SelectedRaw, Source};
use crate::progress::Stage;
use crate::rdb::{
    Entry, Error, Key, LossKind, Losses, Metadata, Part, Piece, Reader, Record, WriteKeys, WriteOptions,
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
    let monitor = &options.monitor;
    let mut sources = sources.to_vec();
    let mut survey = None;
    if sources.len() != 1 || options.can_collide() {
        for source in &mut sources {
            *source = source.monitored(monitor, Stage::Reading).rereadable()?;
        }
        survey = Some(Survey::of(&Source::all_monitored(&sources, monitor, Stage::Checking), options)?);
    }
    let sources = Source::all_monitored(&sources, monitor, Stage::Writing);
    let mut first_reader = if survey.is_none() { Some(sources[0].open()?) } else { None };
    let survey = survey.as_ref();
    let (origin, saved_at) = (first_reader.as_ref().map(|reader| (reader.origin(), reader.saved_at())))
        .or(survey.map(|survey| (survey.target(), survey.saved_at)))
        .unwrap_or_default();
    let target = options.target.unwrap_or(origin);
    let write = WriteOptions::new(target).allow_loss(options.allow_loss).now(options.filter.now);

    let mut appender = Appender {
        outputs: Outputs::new(routing, &mut create, write, saved_at)?,
        options,
        survey,
        summary: Converted::new(target, survey.map(|survey| survey.conflicts.clone()).unwrap_or_default()),
    };
    // Modules want their state before the first key, whichever file it is from.
    for record in survey.iter().flat_map(|survey| survey.records.iter()) {
        appender.shared_record(record)?;
    }
    for (number, source) in sources.iter().enumerate() {
        let mut reader = first_reader.take().map_or_else(|| source.open(), Ok)?;
        let copier = Copier { options, write, routing, survey, source: number };
        reader
            .map_batches(options.threads, |batch| copier.batch(batch), |piece| appender.take(piece, &copier))
            .map_err(|error| error.in_source(source))?;
        if survey.is_some_and(|survey| survey.endings[number] != (reader.offset(), reader.checksum())) {
            let changed = io::Error::other("the file was replaced while it was being read; try again");
            return Err(source.blame(changed.into()).into());
        }
        appender.summary.warnings.push(reader.take_warnings());
    }
    let mut summary = appender.summary;
    let (finished, losses) = appender.outputs.finish()?;
    summary.keys = finished.iter().map(|output| output.keys).sum();
    summary.bytes = finished.iter().map(|output| output.bytes).sum();
    summary.losses = losses;
    Ok((finished, summary))
}

/// A batch, ready to be appended.
#[derive(Default)]
struct EncodedBatch {
    steps: Vec<Step>,
    expired_keys: u64,
    dropped: Losses,
}

enum Step {
    Keys(BTreeMap<u32, Part>),
    Record(Metadata),
}

/// What encoding the keys of one source takes, on any thread.
struct Copier<'c, R> {
    options: &'c ConvertOptions,
    write: WriteOptions,
    routing: &'c R,
    survey: Option<&'c Survey>,
    source: usize,
}

impl<R: Routing> Copier<'_, R> {
    fn batch(&self, batch: &mut Reader<'_>) -> Result<EncodedBatch, ConvertError> {
        let mut encoded = EncodedBatch::default();
        let mut rewriter = Rewriter::new(self.options);
        let mut parts = BTreeMap::new();
        let mut room = PART_BYTES / self.routing.fixed_outputs().len().max(1);
        while let Some(record) = batch.next_record()? {
            match record {
                Record::Key(entry) => {
                    encoded.expired_keys += self.key(entry, &mut rewriter, |output, key, value| {
                        let part =
                            parts.entry(output).or_insert_with(|| Part::with_capacity(self.write, room));
                        part.key(key, value)
                    })?;
                }
                Record::Metadata(record)
                    if record.outlives_rewrite() || matches!(record, Metadata::SizeHint { .. }) =>
                {
                    if !parts.is_empty() {
                        // A batch may hold thousands of tiny databases.
                        room = 0;
                        encoded.steps.push(Step::Keys(std::mem::take(&mut parts)));
                    }
                    encoded.steps.push(Step::Record(record));
                }
                Record::Metadata(_) => {}
            }
        }
        encoded.steps.push(Step::Keys(parts));
        Ok(EncodedBatch { dropped: rewriter.dropped, ..encoded })
    }

    /// Has `write` write the key if it is wanted. Returns 1 if it did and the key has expired.
    #[inline(always)]
    fn key(
        &self,
        entry: Entry<'_, '_>,
        rewriter: &mut Rewriter<'_>,
        write: impl FnOnce(u32, &Key<'_>, &SelectedRaw<'_>) -> Result<bool, Error>,
    ) -> Result<u64, ConvertError> {
        let position = (self.source, entry.offset);
        let Some((key, value)) = rewriter.apply(entry)? else { return Ok(0) };
        if self.survey.is_some_and(|survey| survey.displaces(&key, position)) {
            return Ok(0);
        }
        let written = write(self.routing.output_of(&key)?, &key, &value.raw()?)?;
        Ok(u64::from(written && key.expires_at.is_some_and(|deadline| deadline.has_passed(self.write.now))))
    }
}

/// The calling thread's side.
struct Appender<'c, W: Write> {
    outputs: Outputs<'c, W>,
    options: &'c ConvertOptions,
    survey: Option<&'c Survey>,
    summary: Converted,
}

impl<W: Write> Appender<'_, W> {
    fn take(
        &mut self,
        piece: Piece<'_, '_, EncodedBatch>,
        copier: &Copier<'_, impl Routing>,
    ) -> Result<(), ConvertError> {
        match piece {
            Piece::Batch(EncodedBatch { steps, expired_keys, dropped }) => {
                self.summary.expired_keys += expired_keys;
                self.summary.dropped.append(dropped);
                for step in steps {
                    match step {
                        Step::Record(record) => self.record(&record)?,
                        Step::Keys(parts) => {
                            for (output, part) in parts {
                                self.outputs.writer(output)?.append(part)?;
                            }
                        }
                    }
                }
            }
            Piece::Record(Record::Metadata(record)) => self.record(&record)?,
            Piece::Record(Record::Key(entry)) => {
                let mut rewriter = Rewriter::new(self.options);
                self.summary.expired_keys += copier.key(entry, &mut rewriter, |output, key, value| {
                    self.outputs.writer(output)?.key(key, value)
                })?;
                self.summary.dropped.append(rewriter.dropped);
            }
        }
        Ok(())
    }

    fn record(&mut self, record: &Metadata) -> Result<(), Error> {
        match (record, self.survey) {
            (&Metadata::SizeHint { db, keys, expiring }, _) => {
                let to = self.options.database_map.apply(db);
                // Without a survey, a filter leaves an unknown part, and too high a hint wastes memory.
                let size = self.survey.map_or_else(
                    || self.options.filter.takes_all_of(db).then_some((keys, expiring)),
                    |survey| survey.sizes.get(&to).copied(),
                );
                if let Some((keys, expiring)) = size {
                    self.outputs.size_hint(to, keys, expiring);
                }
                Ok(())
            }
            (_, None) if record.outlives_rewrite() => self.shared_record(record),
            _ => Ok(()),
        }
    }

    fn shared_record(&mut self, record: &Metadata) -> Result<(), Error> {
        if let Metadata::ModuleAux { id, .. } = record
            && self.options.drop_modules
        {
            self.summary.dropped.record(LossKind::ModuleState, id.to_string().as_bytes());
            return Ok(());
        }
        self.outputs.record(record)
    }
}
