//! Keeping an input in a temporary file, for jobs that cannot do with one pass over a stream.

use std::fs::File;
use std::io::{self, Read, Write};

use super::Source;
use crate::rdb::Error;

/// The decompressed bytes of a source, in a file that has no name and goes when it is closed.
pub(crate) struct Spool {
    pub(crate) file: File,
    /// The damage to the compressed data at which the copy ended.
    pub(crate) damage: Option<Error>,
}

impl Spool {
    pub(crate) fn of(source: &Source) -> Result<Self, Error> {
        let unkept = |error: io::Error| {
            let directory = std::env::temp_dir();
            let message = format!("keeping a copy of {source} (TMPDIR says where): {error}");
            Error::from(io::Error::new(error.kind(), message)).in_file(directory)
        };
        let mut bytes = source.open_bytes()?.0;
        let mut file = tempfile::tempfile().map_err(unkept)?;
        let mut buffer = vec![0; 32 << 10];
        let mut offset = 0;
        loop {
            match bytes.read(&mut buffer) {
                Ok(0) => return Ok(Self { file, damage: None }),
                Ok(read) => {
                    file.write_all(&buffer[..read]).map_err(unkept)?;
                    offset += read as u64;
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => {
                    let error = source.blame(Error::from(error).at(offset));
                    return if error.is_about_data() {
                        Ok(Self { file, damage: Some(error) })
                    } else {
                        Err(error)
                    };
                }
            }
        }
    }
}
