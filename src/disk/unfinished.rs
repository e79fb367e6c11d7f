//! The files and directories that must not outlast a job that fails or is interrupted.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::{fs, io};

struct Register {
    paths: BTreeMap<u64, PathBuf>,
    issued: u64,
    is_closed: bool,
}

static REGISTER: Mutex<Register> =
    Mutex::new(Register { paths: BTreeMap::new(), issued: 0, is_closed: false });

fn register() -> MutexGuard<'static, Register> {
    REGISTER.lock().unwrap_or_else(PoisonError::into_inner)
}

fn abandoned() -> io::Error {
    io::Error::other("the process is ending, and has abandoned its unfinished files")
}

/// A file or empty directory that is removed when this is dropped, or by [`remove_all`].
#[derive(Debug)]
pub(crate) struct Unfinished(u64);

impl Unfinished {
    /// Takes charge of the path that `make` creates. [`remove_all`] cannot come between the two.
    pub(crate) fn create<T>(make: impl FnOnce() -> io::Result<(T, PathBuf)>) -> io::Result<(T, Self)> {
        let mut register = register();
        if register.is_closed {
            return Err(abandoned());
        }
        let (made, path) = make()?;
        register.issued += 1;
        let number = register.issued;
        register.paths.insert(number, path);
        Ok((made, Self(number)))
    }

    /// Gives up the path if `last_step` succeeds on it.
    pub(crate) fn finish(&self, last_step: impl FnOnce(&Path) -> io::Result<()>) -> io::Result<()> {
        let mut register = register();
        last_step(register.paths.get(&self.0).ok_or_else(abandoned)?)?;
        register.paths.remove(&self.0);
        Ok(())
    }

    /// Gives up all of these paths or none.
    #[cfg(feature = "tools")]
    pub(crate) fn keep_all(all: &[Self]) -> io::Result<()> {
        let mut register = register();
        for each in all {
            register.paths.remove(&each.0).ok_or_else(abandoned)?;
        }
        Ok(())
    }
}

impl Drop for Unfinished {
    fn drop(&mut self) {
        let mut register = register();
        if let Some(path) = register.paths.remove(&self.0) {
            remove(&path);
        }
    }
}

/// Removes every path, the latest first so that directories are empty by their turn, and allows no more.
pub(super) fn remove_all() {
    let mut register = register();
    register.is_closed = true;
    for path in std::mem::take(&mut register.paths).values().rev() {
        remove(path);
    }
}

/// Whatever ended the job is the error to report, so a failure here is passed over.
fn remove(path: &Path) {
    fs::remove_file(path).or_else(|_| fs::remove_dir(path)).ok();
}
