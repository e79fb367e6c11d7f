//! An RDB file, a log or a server's snapshot as a source.

use std::io::{self, Read};
use std::path::Path;

use super::KeyVisitor;
use crate::dataset::{Filter, Source};
use crate::encoding::crc64::Crc64;
use crate::migrate::checkpoint::Position;
use crate::migrate::job::Job;
use crate::migrate::net::Clock;
use crate::migrate::snapshot::Snapshot;
use crate::migrate::{Error, Options};
use crate::rdb::{self, Key, Losses, Metadata, Record, Warnings};

pub(in crate::migrate) struct FileSource {
    pub source: Source,
    /// The records other than keys that the last pass met.
    pub metadata: Vec<Metadata>,
    pub warnings: Warnings,
    /// What was left out in making one file of a cluster's snapshots.
    pub merge_losses: Losses,
    pub clock: Clock,
    pub notices: Vec<String>,
}

impl FileSource {
    /// The file at `path`, or standard input.
    pub fn open(path: Option<&Path>, options: &Options) -> Result<Self, Error> {
        let source = path.map_or_else(Source::stdin, Source::file).allow_newer(options.allow_newer);
        let source = options.until.clone().into_iter().fold(source, Source::until);
        let source = source.replayed_to_write(&options.monitor, options.allow_loss)?.rereadable()?;
        Ok(Self::new(source))
    }

    pub fn of_snapshot(snapshot: Snapshot, clock: Clock) -> Self {
        Self { merge_losses: snapshot.losses, clock, notices: snapshot.notices, ..Self::new(snapshot.source) }
    }

    fn new(source: Source) -> Self {
        Self {
            source,
            metadata: Vec::new(),
            warnings: Warnings::default(),
            merge_losses: Losses::default(),
            clock: Clock::default(),
            notices: Vec::new(),
        }
    }

    /// What it lacks before any key is written.
    pub fn losses(&self) -> Losses {
        let mut losses = self.source.replay_losses();
        losses.append(self.merge_losses.clone());
        losses
    }

    /// The job's filter, with the time by the clock that its keys expire by.
    pub fn filter(&self, job: &Job<'_>) -> Filter {
        job.filter.clone().now(self.clock.in_place_of(job.filter.now))
    }

    /// Text that changes if the content does, and not if the file is only moved or touched.
    pub fn identity(&self) -> Result<String, Error> {
        let mut bytes = match self.source.log() {
            Some(log) => Box::new(log.bytes()),
            None => self.source.open_bytes()?.0,
        };
        let mut buffer = vec![0; 256 << 10];
        let mut sum = Crc64::new();
        let mut size = 0;
        loop {
            match bytes.read(&mut buffer) {
                Ok(0) => return Ok(format!("file of {size} bytes, checksum {:016x}", sum.value())),
                // Data that ends in its own CRC always sums to zero, so the bytes are shifted first.
                Ok(read) => {
                    for byte in &mut buffer[..read] {
                        *byte = byte.wrapping_add(1);
                    }
                    sum.update(&buffer[..read]);
                    size += read as u64;
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(self.blame(error.into())),
            }
        }
    }

    pub fn read(
        &mut self,
        from: &Position,
        job: &Job<'_>,
        visitor: &mut impl KeyVisitor,
    ) -> Result<(), Error> {
        let first = if let Position::File { offset } = from { *offset } else { 0 };
        let (mut reader, filter) = self.source.open_with(&self.filter(job))?;
        self.metadata.clear();
        loop {
            match reader.next_record().map_err(|error| self.blame(error))? {
                Some(Record::Key(entry)) if entry.offset >= first => {
                    visitor.reached(&Position::File { offset: entry.offset })?;
                    let Some(selected) = filter.select(entry).map_err(|error| self.blame(error))? else {
                        continue;
                    };
                    let name = job.rename(selected.key.name);
                    let value = selected.value.raw().map_err(|error| self.blame(error))?;
                    visitor.key(&Key { name: &name, ..selected.key }, &value)?;
                }
                Some(Record::Metadata(metadata)) if metadata.outlives_rewrite() => {
                    self.metadata.push(metadata)
                }
                Some(_) => {}
                None => break,
            }
        }
        self.warnings = reader.take_warnings();
        Ok(())
    }

    fn blame(&self, error: rdb::Error) -> Error {
        self.source.blame(error).into()
    }
}
