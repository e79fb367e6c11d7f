//! The file that lists every key that failed or differs.

use std::fs::File;
use std::io::{Seek, Write};
use std::path::{Path, PathBuf};

use super::{Error, Reason};
use crate::dataset::JsonBytes;

/// Each line is written at once, so a run that is killed leaves whole ones.
pub(super) struct FailureLog {
    file: File,
    path: PathBuf,
}

impl FailureLog {
    pub fn create(path: &Path) -> Result<Self, Error> {
        Ok(Self { file: File::create(path).map_err(Error::in_file(path))?, path: path.to_owned() })
    }

    pub fn add(&self, outcome: &str, reason: &Reason, db: u32, name: &[u8]) -> Result<(), Error> {
        let line = format!(
            "{{\"db\":{db},\"key\":{},\"outcome\":\"{outcome}\",\"reason\":\"{}\",\"message\":{}}}\n",
            JsonBytes(name),
            reason.label(),
            JsonBytes(reason.to_string().as_bytes())
        );
        (&self.file).write_all(line.as_bytes()).map_err(Error::in_file(&self.path))
    }

    /// Forgets the keys so far, which are about to be tried again. A pipe keeps them.
    pub fn clear(&self) -> Result<(), Error> {
        if !self.path.is_file() {
            return Ok(());
        }
        self.file.set_len(0).and_then(|()| (&self.file).rewind()).map_err(Error::in_file(&self.path))
    }
}
