//! An RDB file as a source.

use std::io::{self, Read};
use std::path::Path;

use tempfile::NamedTempFile;

use super::KeyVisitor;
use crate::dataset::{Filter, Source};
use crate::disk::Unfinished;
use crate::encoding::crc64::Crc64;
use crate::migrate::Error;
use crate::migrate::checkpoint::Position;
use crate::rdb::{self, Metadata, Record, Warnings};

pub(in crate::migrate) struct FileSource {
    pub source: Source,
    /// A copy of input that can be read only once.
    copy: Option<Unfinished>,
    /// The records other than keys that the last pass met.
    pub metadata: Vec<Metadata>,
    pub warnings: Warnings,
}

impl FileSource {
    /// The file at `path`, or standard input.
    pub fn open(path: Option<&Path>) -> Result<Self, Error> {
        let (mut source, mut copy) = (path.map_or_else(Source::stdin, Source::file), None);
        if source.size().is_none() {
            let (mut bytes, _) = source.open_bytes()?;
            let directory = std::env::temp_dir();
            let create = || {
                let (file, path) = NamedTempFile::new_in(&directory)?.keep()?;
                Ok(((file, Source::file(&path)), path))
            };
            let ((mut file, copied), guard) =
                Unfinished::create(create).map_err(Error::in_file(&directory))?;
            io::copy(&mut bytes, &mut file).map_err(|error| source.blame(error.into()))?;
            (source, copy) = (copied, Some(guard));
        }
        Ok(Self { source, copy, metadata: Vec::new(), warnings: Warnings::default() })
    }

    /// Text that changes if the content does, and not if the file is only moved or touched.
    pub fn identity(&self) -> Result<String, Error> {
        let (mut bytes, _) = self.source.open_bytes()?;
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
        filter: &Filter,
        visitor: &mut impl KeyVisitor,
    ) -> Result<(), Error> {
        let first = if let Position::File { offset } = from { *offset } else { 0 };
        let mut reader = self.source.open()?;
        self.metadata.clear();
        loop {
            match reader.next_record().map_err(|error| self.blame(error))? {
                Some(Record::Key(entry)) if entry.offset >= first => {
                    visitor.reached(&Position::File { offset: entry.offset })?;
                    let Some(selected) = filter.select(entry).map_err(|error| self.blame(error))? else {
                        continue;
                    };
                    visitor.key(&selected.key, &selected.value.raw().map_err(|error| self.blame(error))?)?;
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
        if self.copy.is_some() { error.into() } else { self.source.blame(error).into() }
    }
}
