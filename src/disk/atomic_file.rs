//! Replacing a file so that a crash leaves either the old content or the new.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::thread::{self, JoinHandle};

use super::step::step;
use super::unfinished::{self, Unfinished};
use super::{access, lock, sidecar, system};

/// A file that takes the place of its destination only on [`commit`](Self::commit).
///
/// Bytes go to a hidden temporary file in the same directory, unbuffered. Dropping it removes
/// that file, and one left by a killed process is removed by the next write to the same
/// destination. The destination keeps its permissions, and its access list and owner where the system allows. A
/// symbolic link is followed. A device or pipe, such as `/dev/stdout`, is written directly.
#[derive(Debug)]
pub struct AtomicFile {
    /// Dropped first, so that the temporary file is still locked when it is removed.
    rename: Option<Rename>,
    file: File,
    unsynced: usize,
    early_sync: Option<JoinHandle<io::Result<()>>>,
    /// Whether a write has failed, which leaves a gap that must not be committed.
    failed: bool,
}

#[derive(Debug)]
struct Rename {
    from: Unfinished,
    to: PathBuf,
}

impl AtomicFile {
    /// After this many bytes a thread starts syncing, so that the disk works while we do.
    const EARLY_SYNC_BYTES: usize = 16 << 20;

    /// Starts a replacement for the file at `path`, which need not exist.
    ///
    /// # Errors
    /// A file that cannot be opened for writing, such as a read-only one, is not replaced.
    pub fn create(path: impl AsRef<Path>) -> io::Result<Self> {
        let existing = match fs::metadata(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            other => Some(other?),
        };
        let is_open = sidecar::names_descriptor(path.as_ref());
        if is_open || existing.as_ref().is_some_and(|metadata| !metadata.is_file()) {
            // Whoever opened it may have redirected with `>>`, and has truncated it if not.
            let file = File::options().write(true).append(is_open).open(path)?;
            return Ok(Self { file, rename: None, unsynced: 0, early_sync: None, failed: false });
        }
        // A rename asks only the directory for permission.
        let existing = existing.map(|_| File::options().write(true).open(&path)).transpose()?;
        if existing.is_some() && system::is_mount_point(path.as_ref()) {
            return Err(io::Error::new(
                io::ErrorKind::ResourceBusy,
                "the file is mounted by itself, so it can never be replaced; mount its directory instead",
            ));
        }
        let to = sidecar::follow_links(path.as_ref())?;
        let (file, from) = Unfinished::create(|| claim_temporary(&to, existing.is_some()))?;
        let created =
            Self { file, rename: Some(Rename { from, to }), unsynced: 0, early_sync: None, failed: false };
        if let Some(existing) = existing {
            access::copy(&existing, &created.file)?;
        }
        Ok(created)
    }

    /// Syncs the file, renames it over the destination, and syncs the directory.
    ///
    /// # Errors
    /// The destination is untouched unless the error says that only the last step failed.
    pub fn commit(mut self) -> io::Result<()> {
        if self.failed {
            return Err(io::Error::other("an earlier write to the new file failed"));
        }
        self.finish_early_sync()?;
        let Some(Rename { from, to }) = &self.rename else {
            return Ok(());
        };
        step("syncing the new file", || self.file.sync_all())?;
        step("renaming the new file into place", || from.finish(|from| fs::rename(from, to)))?;
        let directory = sidecar::directory_of(to).to_owned();
        self.rename = None;
        sync_directory(&directory)
            .map_err(|error| io::Error::new(error.kind(), format!("the new file is in place, but {error}")))
    }

    /// The one name of the file that it replaces, or `None` for a device or a pipe.
    pub(crate) fn destination(&self) -> io::Result<Option<PathBuf>> {
        let Some(Rename { to, .. }) = &self.rename else { return Ok(None) };
        Ok(Some(sidecar::directory_of(to).canonicalize()?.join(to.file_name().unwrap_or_default())))
    }

    /// Removes the unfinished output of this whole process, which is about to end on a signal.
    ///
    /// That is the temporary file of every `AtomicFile`, and what a split has added so far. From
    /// then on no `AtomicFile` can replace a file. It takes a lock, so call it from an ordinary
    /// thread and not inside a signal handler.
    pub fn abandon_all() {
        unfinished::remove_all();
    }

    /// Does the part of [`commit`](Self::commit) that is likely to fail, ahead of it.
    #[cfg(feature = "tools")]
    pub(crate) fn sync(&mut self) -> io::Result<()> {
        self.finish_early_sync()?;
        if self.rename.is_some() { step("syncing the new file", || self.file.sync_all()) } else { Ok(()) }
    }

    /// The system reports a failed write-back once, so the early sync's result must not be lost.
    fn finish_early_sync(&mut self) -> io::Result<()> {
        match self.early_sync.take() {
            Some(thread) => step("syncing the new file", || {
                thread.join().map_err(|_| io::Error::other("the thread panicked"))?
            }),
            None => Ok(()),
        }
    }

    fn sync_early(&mut self) -> io::Result<()> {
        if self.rename.is_some()
            && self.unsynced >= Self::EARLY_SYNC_BYTES
            && self.early_sync.as_ref().is_none_or(JoinHandle::is_finished)
        {
            self.finish_early_sync()?;
            self.unsynced = 0;
            // Without a thread, the sync in `commit` does all the work.
            self.early_sync = self
                .file
                .try_clone()
                .and_then(|file| thread::Builder::new().stack_size(64 << 10).spawn(move || file.sync_data()))
                .ok();
        }
        Ok(())
    }
}

impl Write for AtomicFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written =
            self.sync_early().and_then(|()| step("writing the new file", || self.file.write(bytes)));
        let written =
            written.inspect_err(|error| self.failed |= error.kind() != io::ErrorKind::Interrupted)?;
        self.unsynced += written;
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

/// Creates and locks the first free temporary name. One that nobody has locked is a dead
/// writer's, and is removed.
fn claim_temporary(destination: &Path, private: bool) -> io::Result<(File, PathBuf)> {
    let options = access::new_file(private);
    let path_of = |number| sidecar::path_beside(destination, &format!("snapdict-tmp{number}"));
    // Several writers may have died together, and left names past the first free one.
    for number in 1..8 {
        remove_if_abandoned(&path_of(number)?);
    }
    for number in 0..1000 {
        let path = path_of(number)?;
        remove_if_abandoned(&path);
        match options.open(&path) {
            Ok(file)
                if matches!(file.try_lock(), Err(TryLockError::WouldBlock))
                    || !sidecar::is_at(&file, &path)? => {}
            Ok(file) => return Ok((file, path)),
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
            Err(error) => return Err(error),
        }
    }
    Err(io::Error::other("every temporary name beside the file is taken"))
}

fn remove_if_abandoned(path: &Path) {
    if path.is_file()
        && let Ok(file) = lock::open_to_lock(path)
        && file.try_lock().is_ok()
        && sidecar::is_at(&file, path).unwrap_or(false)
    {
        fs::remove_file(path).ok();
    }
}

pub(super) fn sync_directory(directory: &Path) -> io::Result<()> {
    match step(
        "syncing its directory",
        || if cfg!(unix) { File::open(directory)?.sync_all() } else { Ok(()) },
    ) {
        // Some file systems cannot sync a directory, and have no need to.
        Err(error) if matches!(error.kind(), io::ErrorKind::InvalidInput | io::ErrorKind::Unsupported) => {
            Ok(())
        }
        other => other,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::faults;

    #[test]
    fn a_file_system_without_permissions_or_directory_syncs_takes_a_save() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("dump.rdb");
        fs::write(&path, "old").unwrap();
        for (step, kind) in
            [("permissions", io::ErrorKind::PermissionDenied), ("directory", io::ErrorKind::InvalidInput)]
        {
            faults::refuse(step, kind);
            let mut file = AtomicFile::create(&path).unwrap();
            file.write_all(step.as_bytes()).unwrap();
            file.commit().unwrap();
            assert_eq!(fs::read_to_string(&path).unwrap(), step);
        }
    }

    #[test]
    #[cfg(target_os = "linux")]
    fn a_replaced_file_keeps_its_access_list_and_gains_none() {
        use rustix::fs::{XattrFlags, getxattr, setxattr};

        // Version 2, then the owner, user 1234, the group, the mask and others, each with a tag, rights and an ID.
        let mut list = 2u32.to_le_bytes().to_vec();
        for (tag, rights, id) in [(1u16, 6u16, !0u32), (2, 6, 1234), (4, 0, !0), (16, 6, !0), (32, 0, !0)] {
            list.extend([&tag.to_le_bytes()[..], &rights.to_le_bytes(), &id.to_le_bytes()].concat());
        }
        let directory = tempfile::tempdir().unwrap();
        let [listed, plain] = ["listed.rdb", "plain.rdb"].map(|name| directory.path().join(name));
        fs::write(&listed, "old").unwrap();
        fs::write(&plain, "old").unwrap();
        setxattr(&listed, "system.posix_acl_access", &list, XattrFlags::empty()).unwrap();
        setxattr(directory.path(), "system.posix_acl_default", &list, XattrFlags::empty()).unwrap();
        for (path, expected) in [(listed, Some(&list[..])), (plain, None)] {
            AtomicFile::create(&path).unwrap().commit().unwrap();
            let mut found = [0; 100];
            let len = getxattr(&path, "system.posix_acl_access", &mut found[..]).ok();
            assert_eq!(len.map(|len| &found[..len]), expected);
        }
    }

    #[test]
    fn a_file_with_a_failed_write_is_never_committed() {
        let directory = tempfile::tempdir().unwrap();
        let mut file = AtomicFile::create(directory.path().join("dump.rdb")).unwrap();
        faults::fail_after(Some(0));
        assert!(file.write_all(b"lost").is_err() && file.write_all(b"written").is_ok());
        assert!(file.commit().is_err());
        assert_eq!(directory.path().read_dir().unwrap().count(), 0);
    }
}
