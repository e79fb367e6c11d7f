//! Cutting a file into batches of keys for other threads.

use std::sync::Arc;

use super::decode::Templates;
use super::forks::{self, Forks};
use super::records::{Found, Records};
use super::value::Phase;
use super::{Reader, Record, skip};
use crate::parallel::{Threads, with_pipeline};
use crate::rdb::{Encoding, Error, Format, Target};

/// A batch ends with the first key that takes it past this size.
const BATCH_BYTES: u64 = 256 << 10;
/// A key that would take a batch past this size is streamed on its own.
const LARGEST_BATCH_BYTES: u64 = 1 << 20;

/// What [`Reader::map_batches`] hands to its consumer.
#[derive(Debug)]
pub enum Piece<'r, 'a, T> {
    /// The result of one batch.
    Batch(T),
    /// A record that was in no batch: a very large key, or a record next to one or to the end.
    Record(Record<'r, 'a>),
}

struct Batch {
    bytes: Vec<u8>,
    offset: u64,
    db: u32,
    templates: Arc<Templates>,
    forks: Forks,
}

impl Batch {
    fn reader(&self, format: Format, origin: Target) -> Reader<'_> {
        let records = Records::new(format, self.forks, self.db, Arc::clone(&self.templates));
        Reader::of_records(&self.bytes, self.offset, origin, records)
    }
}

/// A copy of a batch that its worker had to give up on.
#[cfg(feature = "tools")]
pub(crate) struct KeptBatch {
    batch: Batch,
    format: Format,
    origin: Target,
}

#[cfg(feature = "tools")]
impl KeptBatch {
    pub(crate) fn reader(&self) -> Reader<'_> {
        self.batch.reader(self.format, self.origin)
    }
}

impl<'a> Reader<'a> {
    /// Reads the rest of the file on several threads.
    ///
    /// The calling thread cuts the file into batches of a few hundred kilobytes, which is far
    /// cheaper than decoding them. `work` runs on any thread, with a reader for one batch.
    /// `consume` runs on the calling thread and gets the results in the order of the file, along
    /// with the keys that are too large for a batch. The cuts, the first error and the warnings do
    /// not depend on `threads` or on how the file is read.
    ///
    /// ```
    /// use snapdict::rdb::{Error, Piece, Reader, Record};
    ///
    /// let mut store = snapdict::Store::new();
    /// store.db_mut(0).insert("greeting", "hello");
    /// let mut file = Vec::new();
    /// store.write_to(&mut file, Default::default())?;
    ///
    /// let mut bytes = 0;
    /// Reader::from_bytes(&file)?.map_batches(
    ///     snapdict::Threads::default(),
    ///     |batch| {
    ///         let mut bytes = 0;
    ///         while let Some(entry) = batch.next_key()? {
    ///             bytes += entry.value.skip()?;
    ///         }
    ///         Ok::<u64, Error>(bytes)
    ///     },
    ///     |piece| {
    ///         bytes += match piece {
    ///             Piece::Batch(bytes) => bytes,
    ///             Piece::Record(Record::Key(entry)) => entry.value.skip()?,
    ///             Piece::Record(Record::Metadata(_)) => 0,
    ///         };
    ///         Ok(())
    ///     },
    /// )?;
    /// assert_eq!(bytes, 6);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn map_batches<T: Send, E: From<Error> + Send>(
        &mut self,
        threads: Threads,
        work: impl Fn(&mut Reader<'_>) -> Result<T, E> + Sync,
        mut consume: impl FnMut(Piece<'_, 'a, T>) -> Result<(), E>,
    ) -> Result<(), E> {
        let format = self.records.format;
        let origin = self.origin();
        let run = |batch: Batch| {
            let mut reader = batch.reader(format, origin);
            let result = work(&mut reader);
            let warnings = reader.take_warnings();
            drop(reader);
            (result, warnings, batch.bytes)
        };
        with_pipeline(threads, run, |pipeline| {
            let mut spare = Vec::new();
            loop {
                self.leave_value()?;
                let batch = self.cut_batch(&mut spare);
                let must_catch_up = batch.is_none();
                let due = batch.and_then(|batch| pipeline.submit(batch));
                let rest = std::iter::from_fn(|| must_catch_up.then(|| pipeline.next_result()).flatten());
                for (result, warnings, bytes) in due.into_iter().chain(rest) {
                    self.warnings.get_mut().append(warnings);
                    consume(Piece::Batch(result?))?;
                    spare = bytes;
                }
                let mut key_passed = !must_catch_up;
                while !key_passed {
                    let Some(record) = self.next_record()? else { return Ok(()) };
                    key_passed = matches!(record, Record::Key(_));
                    consume(Piece::Record(record))?;
                }
            }
        })
    }

    /// For the reader of a batch that began in database `db`: a way to read the batch again
    /// later, on any thread.
    #[cfg(feature = "tools")]
    pub(crate) fn keep_batch(&self, db: u32) -> KeptBatch {
        let (bytes, offset) = self.input.whole();
        let batch = Batch {
            bytes: bytes.to_vec(),
            offset,
            db,
            templates: Arc::clone(&self.records.templates),
            forks: self.records.forks,
        };
        KeptBatch { batch, format: self.records.format, origin: self.origin() }
    }

    /// The next batch, or `None` if what comes next must be read on this thread: a large key, a
    /// template, the end, or damage, which that read then reports.
    fn cut_batch(&mut self, buffer: &mut Vec<u8>) -> Option<Batch> {
        if self.phase != Phase::Between || self.records.is_inside_key() {
            return None;
        }
        let offset = self.input.offset();
        let db = self.records.db;
        let mut end = offset;
        let mut end_db = db;
        let mut implied = 0;
        let mut has_doubts = false;
        self.input.fetch_ahead(BATCH_BYTES as usize);
        self.input.hold_batch(LARGEST_BATCH_BYTES);
        while end - offset + implied < BATCH_BYTES {
            let skipped = match self.records.advance(&mut self.input) {
                Ok(Found::Key(encoding)) => {
                    // A few bytes can stand for all the names of a template, which a job then writes out.
                    if matches!(encoding, Encoding::HashTemplateRef | Encoding::HashTemplateListpackRef) {
                        implied += self.records.largest_template;
                    }
                    let skipped = skip::value(&mut self.input, encoding, &self.records.templates);
                    if skipped.is_ok() && self.records.forks.doubts(encoding) {
                        forks::skip_additions(&mut self.input, encoding).map(|any| has_doubts |= any)
                    } else {
                        skipped
                    }
                }
                Ok(Found::ForkKey(byte)) => forks::skip_value(&mut self.input, byte),
                Ok(Found::Metadata(_)) => continue,
                _ => break,
            };
            if skipped.is_err() || self.input.offset() - offset > LARGEST_BATCH_BYTES {
                break;
            }
            end_db = self.records.db;
            end = self.input.offset();
            let room = BATCH_BYTES.saturating_sub(end - offset + implied);
            if self.records.skip_ordinary_keys(&mut self.input, room as usize).is_err() {
                break;
            }
            end = self.input.offset();
        }
        self.records.rewind(end_db);
        self.input.take_batch(end).clone_into(buffer);
        (end > offset).then(|| Batch {
            bytes: std::mem::take(buffer),
            offset,
            db,
            templates: Arc::clone(&self.records.templates),
            // Looking past each value again would slow every file of RDB 9.
            forks: if has_doubts { self.records.forks } else { self.records.forks.without_doubts() },
        })
    }
}
