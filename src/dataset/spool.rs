//! Keeping an input in a temporary file, for jobs that cannot do with one pass over a stream.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::rdb::{Error, ErrorKind};

/// Bytes in a file that has no name, and goes when the last clone is dropped.
#[derive(Clone)]
pub(super) struct Spool {
    /// Readers share the file's position, so each seeks and reads under the lock.
    file: Arc<Mutex<File>>,
    pub(super) size: u64,
}

impl Spool {
    /// Copies `bytes` as far as they can be read, and also returns the error at which that ended.
    pub(super) fn of(mut bytes: impl Read, name: &str) -> Result<(Self, Option<Error>), Error> {
        let unkept = |error| in_temporary_file(error, &format!("a copy of {name}"));
        let mut file = tempfile::tempfile().map_err(unkept)?;
        let mut buffer = vec![0; 32 << 10];
        let mut size = 0;
        let failure = loop {
            match bytes.read(&mut buffer) {
                Ok(0) => break None,
                Ok(read) => {
                    file.write_all(&buffer[..read]).map_err(unkept)?;
                    size += read as u64;
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => break Some(Error::from(error).at(size)),
            }
        };
        Ok((Self { file: Arc::new(Mutex::new(file)), size }, failure))
    }

    /// Keeps what `write` writes, and also returns its result.
    pub(super) fn written<T>(
        name: &str,
        write: impl FnOnce(&mut File) -> Result<T, Error>,
    ) -> Result<(Self, T), Error> {
        let unkept = |error| in_temporary_file(error, &format!("the keys of {name}"));
        let mut file = tempfile::tempfile().map_err(unkept)?;
        let result = write(&mut file).map_err(|error| match error.kind() {
            ErrorKind::Io(cause) => unkept(io::Error::new(cause.kind(), cause.to_string())),
            _ => error,
        })?;
        let size = file.stream_position().map_err(unkept)?;
        Ok((Self { file: Arc::new(Mutex::new(file)), size }, result))
    }

    fn lock(&self) -> MutexGuard<'_, File> {
        self.file.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The file, at its start, to be mapped.
    pub(super) fn file(&self) -> io::Result<File> {
        let mut file = self.lock();
        file.rewind()?;
        file.try_clone()
    }

    pub(super) fn reader(&self) -> impl Read + Send + use<> {
        SpoolReader { spool: self.clone(), position: 0 }
    }
}

struct SpoolReader {
    spool: Spool,
    position: u64,
}

impl Read for SpoolReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut file = self.spool.lock();
        file.seek(SeekFrom::Start(self.position))?;
        let read = file.read(buffer)?;
        self.position += read as u64;
        Ok(read)
    }
}

/// The error for a failure to keep `what` in a temporary file.
pub(crate) fn in_temporary_file(error: io::Error, what: &str) -> Error {
    let message = format!("keeping {what} (TMPDIR says where): {error}");
    Error::from(io::Error::new(error.kind(), message)).in_file(std::env::temp_dir())
}
