//! Files that appear in a directory together or not at all.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use crate::AtomicFile;
use crate::disk::Unfinished;
use crate::rdb::Error;

/// One of the files, which names itself in its errors.
pub(super) struct NamedFile {
    path: PathBuf,
    file: AtomicFile,
}

impl NamedFile {
    pub(super) fn create(path: PathBuf) -> Result<Self, Error> {
        let file = AtomicFile::create(&path).map_err(|error| Error::from(error).in_file(&path))?;
        Ok(Self { path, file })
    }
}

impl Write for NamedFile {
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
    /// The latest first, which is the order to remove them in.
    added: Vec<Unfinished>,
}

impl Directory {
    pub(super) fn create(path: &Path) -> Result<Self, Error> {
        let missing = path.ancestors().take_while(|path| !path.as_os_str().is_empty() && !path.exists());
        let mut directory = Self { added: Vec::new() };
        for level in missing.collect::<Vec<_>>().into_iter().rev() {
            directory.add(level, || fs::create_dir_all(level))?;
        }
        fs::create_dir_all(path).map_err(|error| Error::from(error).in_file(path))?;
        Ok(directory)
    }

    /// Has `make` run, and answers for `path` unless something was there before.
    fn add(&mut self, path: &Path, make: impl FnOnce() -> io::Result<()>) -> Result<(), Error> {
        if path.symlink_metadata().is_err() {
            let added = Unfinished::create(|| make().map(|()| ((), path.to_owned())));
            self.added.insert(0, added.map_err(|error| Error::from(error).in_file(path))?.1);
        }
        Ok(())
    }

    pub(super) fn commit(mut self, mut files: Vec<NamedFile>) -> Result<(), Error> {
        // A full disk shows when syncing, so all of that comes before the first rename.
        for NamedFile { path, file } in &mut files {
            file.sync().map_err(|error| Error::from(error).in_file(path))?;
        }
        for NamedFile { path, file } in files {
            self.add(&path, || Ok(()))?;
            file.commit().map_err(|error| Error::from(error).in_file(path))?;
        }
        Ok(Unfinished::keep_all(&self.added)?)
    }
}
