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
    held: File,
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

    /// Leaves word of who holds the lock, for a holder that others should not wait for.
    pub fn announce(&self, holder: &str) -> io::Result<()> {
        use io::Write;
        (&self.held).write_all(holder.as_bytes())
    }

    /// What the holder of the lock for `path` has [announced](Self::announce), if anything.
    pub fn holder(path: impl AsRef<Path>) -> Option<String> {
        let file = File::open(Self::path_for(path.as_ref()).ok()?).ok()?;
        io::read_to_string(io::Read::take(file, 256)).ok().filter(|holder| !holder.is_empty())
    }

    fn path_for(data_file: &Path) -> io::Result<PathBuf> {
        sidecar::path_beside(&sidecar::follow_links(data_file)?, "snapdict-lock")
    }

    fn take(data_file: &Path, lock: fn(&File) -> io::Result<()>) -> io::Result<Self> {
        let path = Self::path_for(data_file)?;
        loop {
            let created = File::create_new(&path);
            let inherited = created.is_err();
            let file = match created {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => match open_to_lock(&path) {
                    Err(error) if error.kind() == io::ErrorKind::NotFound && !path.is_symlink() => continue,
                    other => other?,
                },
                other => other?,
            };
            lock(&file)?;
            // A file that another made is not ours to write, and may bear the word of a holder that died.
            if sidecar::is_at(&file, &path)? && !(inherited && fs::remove_file(&path).is_ok()) {
                return Ok(Self { held: file, path });
            }
        }
    }
}

/// NFS locks only a file that is open for writing. Elsewhere reading is enough, and works on one that another user made.
pub(super) fn open_to_lock(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).open(path).or_else(|_| File::open(path))
}

impl Drop for FileLock {
    fn drop(&mut self) {
        // A lock file that stays behind is harmless: the next holder reuses it.
        fs::remove_file(&self.path).ok();
    }
}
