//! Formatting batches on several threads, within a fixed budget of memory.
//!
//! A batch of input is small, but LZF and shared field names let its output be any size. A worker
//! therefore gives up on a batch whose output outgrows its buffer, and the calling thread formats
//! that batch again, straight to the output, as it does very large keys.

use std::io::{self, Write};
use std::sync::Mutex;

use super::{ExportOptions, Exported, Formatter};
use crate::dataset::buffer::Buffer;
use crate::dataset::{Filter, Source};
use crate::rdb::{Error, KeptBatch, Metadata, Piece, Reader, Record};

/// For all the output that waits for its turn.
const BUDGET_BYTES: usize = 20 << 20;

pub(super) struct Exporter<'j> {
    pub(super) source: &'j Source,
    pub(super) options: &'j ExportOptions,
    pub(super) reader: Reader<'static>,
}

enum BatchOutput {
    Formatted(Vec<u8>, Exported),
    TooLarge(KeptBatch),
}

impl Exporter<'_> {
    pub(super) fn to<F: Formatter>(
        mut self,
        out: &mut dyn Write,
        new: impl Fn() -> F + Sync,
    ) -> Result<Exported, Error> {
        let mut output = FailureNoting { out, failed: false };
        let mut buffer = Buffer::draining(&mut output);
        buffer.put(F::HEADER);
        let outcome = self.format_all(&mut buffer, new);
        if outcome.is_err() {
            buffer.put(F::FAILURE_MARK);
        }
        let drained = buffer.drain();
        let mut total = outcome.map_err(|error| {
            if output.failed && error.offset().is_none() { error } else { self.source.blame(error) }
        })?;
        drained?;
        output.flush()?;
        total.warnings.append(self.reader.take_warnings());
        Ok(total)
    }

    fn format_all<F: Formatter>(
        &mut self,
        out: &mut Buffer<'_>,
        new: impl Fn() -> F + Sync,
    ) -> Result<Exported, Error> {
        let ExportOptions { filter, threads, allow_loss, .. } = self.options;
        let limit = (BUDGET_BYTES / (2 * threads.get() + 2)).max(512 << 10);
        let spare_rooms = Mutex::new(Vec::new());
        let give_back = |room| {
            if let Ok(mut rooms) = spare_rooms.lock() {
                rooms.push(room);
            }
        };
        let work = |batch: &mut Reader<'_>| {
            let room = spare_rooms.lock().ok().and_then(|mut rooms| rooms.pop());
            let mut buffer = Buffer::bounded(room.unwrap_or_default(), limit);
            let db = batch.db();
            match format_batch(new(), batch, filter, &mut buffer) {
                Err(_) if buffer.is_over_limit() => {
                    give_back(buffer.bytes);
                    batch.take_warnings();
                    Ok(BatchOutput::TooLarge(batch.keep_batch(db)))
                }
                outcome => outcome.map(|exported| BatchOutput::Formatted(buffer.bytes, exported)),
            }
        };

        let mut total = Exported::default();
        let mut nowhere = io::sink();
        let mut discarded = Buffer::draining(&mut nowhere);
        // After a refused loss, reading goes on only so that the error can list every loss.
        let is_refused = |total: &Exported| !allow_loss && total.losses.data().next().is_some();
        self.reader.map_batches(*threads, work, |piece| match piece {
            Piece::Batch(BatchOutput::Formatted(bytes, exported)) => {
                total.append(exported);
                if !is_refused(&total) {
                    out.drain_with(&bytes)?;
                }
                give_back(bytes);
                Ok(())
            }
            piece if is_refused(&total) => stream(new(), piece, filter, &mut discarded, &mut total),
            piece => stream(new(), piece, filter, out, &mut total),
        })?;
        total.losses = total.losses.refuse_unless(*allow_loss)?;
        Ok(total)
    }
}

/// Formats what no worker has.
fn stream(
    mut formatter: impl Formatter,
    piece: Piece<'_, '_, BatchOutput>,
    filter: &Filter,
    out: &mut Buffer<'_>,
    total: &mut Exported,
) -> Result<(), Error> {
    match piece {
        Piece::Record(record) => format_record(&mut formatter, record, filter, out, total)?,
        Piece::Batch(BatchOutput::TooLarge(kept)) => {
            total.append(format_batch(formatter, &mut kept.reader(), filter, out)?)
        }
        Piece::Batch(BatchOutput::Formatted(..)) => {}
    }
    Ok(())
}

fn format_batch(
    mut formatter: impl Formatter,
    batch: &mut Reader<'_>,
    filter: &Filter,
    out: &mut Buffer<'_>,
) -> Result<Exported, Error> {
    let mut exported = Exported::default();
    while let Some(record) = batch.next_record()? {
        format_record(&mut formatter, record, filter, out, &mut exported)?;
    }
    exported.warnings = batch.take_warnings();
    Ok(exported)
}

#[inline]
fn format_record<F: Formatter>(
    formatter: &mut F,
    record: Record<'_, '_>,
    filter: &Filter,
    out: &mut Buffer<'_>,
    exported: &mut Exported,
) -> Result<(), Error> {
    match record {
        Record::Key(entry) => {
            if let Some(selected) = filter.select(entry)? {
                let written = formatter.key(selected, out, exported)?;
                exported.keys += u64::from(written);
            }
        }
        Record::Metadata(metadata @ (Metadata::Function(_) | Metadata::ModuleAux { .. }))
            if F::TAKES_METADATA =>
        {
            if filter.narrows() {
                exported.omitted_records += 1;
            } else {
                formatter.metadata(&metadata, out, exported)?;
            }
        }
        Record::Metadata(_) => {}
    }
    out.drain_if_full()
}

/// Remembers a failed write, so that the input is not blamed for it.
struct FailureNoting<'w> {
    out: &'w mut dyn Write,
    failed: bool,
}

impl Write for FailureNoting<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.out.write(bytes).inspect_err(|_| self.failed = true)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}
