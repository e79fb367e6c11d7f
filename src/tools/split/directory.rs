//! Files that appear in a directory together or not at all.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use crate::AtomicFile;
use crate::rdb::Error;

/// One of the files, which names itself in its errors.
pub(super) struct Member {
    path: PathBuf,
    file: AtomicFile,
}

impl Member {
    pub(super) fn create(path: PathBuf) -> Result<Self, Error> {
        let file = AtomicFile::create(&path).map_err(|error| Error::from(error).in_file(&path))?;
        Ok(Self { path, file })
    }
}

impl Write for Member {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file
            .write(bytes)
            .map_err(|error| io::Error::new(error.kind(), Error::from(error).in_file(&self.path)))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

/// Dropping it before [`commit`](Self::commit) removes whatever it has added.
pub(super) struct Directory {
    /// Innermost first.
    created: Vec<PathBuf>,
    new_files: Vec<PathBuf>,
}

impl Directory {
    pub(super) fn create(path: &Path) -> Result<Self, Error> {
        let missing = path.ancestors().take_while(|path| !path.as_os_str().is_empty() && !path.exists());
        let directory = Self { created: missing.map(Path::to_owned).collect(), new_files: Vec::new() };
        fs::create_dir_all(path).map_err(|error| Error::from(error).in_file(path))?;
        Ok(directory)
    }

    pub(super) fn commit(mut self, mut files: Vec<Member>) -> Result<(), Error> {
        // A full disk shows when syncing, so all of that comes before the first rename.
        for Member { path, file } in &mut files {
            file.sync().map_err(|error| Error::from(error).in_file(path))?;
        }
        for Member { path, file } in files {
            if path.symlink_metadata().is_err() {
                self.new_files.push(path.clone());
            }
            file.commit().map_err(|error| Error::from(error).in_file(path))?;
        }
        self.created.clear();
        self.new_files.clear();
        Ok(())
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        // The error that brought us here is the one to report.
        self.new_files.iter().for_each(|path| _ = fs::remove_file(path));
        self.created.iter().for_each(|path| _ = fs::remove_dir(path));
    }
}
