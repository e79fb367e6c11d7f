//! Keeping two processes from changing one file at the same time.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use super::sidecar;

/// An advisory lock on a data file, to hold from loading it until saving it.
///
/// A save replaces the file, so the lock is on a hidden file beside it, which goes when the lock
/// is dropped. The data file need not exist. Readers need no lock.
#[derive(Debug)]
pub struct FileLock {
    _held: File,
    path: PathBuf,
}

impl FileLock {
    /// Takes the lock for the data file at `path`, waiting while another holds it.
    pub fn acquire(path: impl AsRef<Path>) -> io::Result<Self> {
        Self::take(path.as_ref(), File::lock)
    }

    /// Takes the lock, or returns `None` if another holds it.
    pub fn try_acquire(path: impl AsRef<Path>) -> io::Result<Option<Self>> {
        match Self::take(path.as_ref(), |file| file.try_lock().map_err(TryLockError::into)) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
            other => other.map(Some),
        }
    }

    fn take(data_file: &Path, lock: fn(&File) -> io::Result<()>) -> io::Result<Self> {
        let path = sidecar::path_beside(&sidecar::follow_links(data_file)?, "snapdict-lock")?;
        loop {
            let file = match File::create_new(&path) {
                // Reading is enough to lock a file, and works on one that another user made.
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => match File::open(&path) {
                    Err(error) if error.kind() == io::ErrorKind::NotFound && !path.is_symlink() => continue,
                    other => other?,
                },
                other => other?,
            };
            lock(&file)?;
            if sidecar::is_at(&file, &path)? {
                return Ok(Self { _held: file, path });
            }
        }
    }
}

impl Drop for FileLock {
    fn drop(&mut self) {
        // A lock file that stays behind is harmless: the next holder reuses it.
        fs::remove_file(&self.path).ok();
    }
}
