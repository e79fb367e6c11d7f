//! Removing a large file without holding up the syncs of others.
//!
//! A file system frees a removed file's blocks in one transaction of its journal, and every sync
//! waits for that: some 15 ms for 350 MB on ext4. Freed a little at a time, they delay none.

use std::fs::{self, File};
use std::path::Path;
use std::time::Duration;
use std::{io, thread};

const STEP_BYTES: u64 = 4 << 20;
const PAUSE: Duration = Duration::from_millis(5);
/// Whoever found the name just before it went has opened the file by then.
const GRACE: Duration = Duration::from_millis(100);

/// The name goes at once. The room may come back a moment later, and does when the process ends.
pub(super) fn remove_gently(path: &Path) -> io::Result<()> {
    let is_large = path.symlink_metadata().is_ok_and(|file| file.is_file() && file.len() > 4 * STEP_BYTES);
    let file = is_large.then(|| File::options().write(true).open(path).ok()).flatten();
    fs::remove_file(path)?;
    if let Some(file) = file {
        // Should either fail, closing the file frees it all at once.
        let shrink_later = move || {
            thread::sleep(GRACE);
            shrink_if_unused(&file).ok();
        };
        thread::Builder::new().stack_size(64 << 10).spawn(shrink_later).ok();
    }
    Ok(())
}

fn shrink_if_unused(file: &File) -> io::Result<()> {
    if !is_unused(file) {
        return Ok(());
    }
    for step in (0..file.metadata()?.len().div_ceil(STEP_BYTES)).rev() {
        file.set_len(step * STEP_BYTES)?;
        thread::sleep(PAUSE);
    }
    Ok(())
}

/// Whether it has no name left, and nobody else has it open or mapped, as a backup in progress would.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[allow(unsafe_code, reason = "no safe wrapper takes a lease")]
fn is_unused(file: &File) -> bool {
    use std::os::fd::AsRawFd;
    use std::os::unix::fs::MetadataExt;

    const F_SETSIG: i32 = 10;
    // SAFETY: the descriptor is open for as long as `file` is borrowed, and these commands take a plain integer.
    let set = |command, value: i32| unsafe { libc::fcntl(file.as_raw_fd(), command, value) } == 0;
    // Only the sole user of a file gets a write lease. An `open` that met it would send us a signal,
    // so that is first made one which is ignored by default.
    file.metadata().is_ok_and(|file| file.nlink() == 0)
        && leases_see_all_readers(file)
        && set(F_SETSIG, libc::SIGURG)
        && set(libc::F_SETLEASE, libc::F_WRLCK)
        && set(libc::F_SETLEASE, libc::F_UNLCK)
}

/// On overlayfs, for one, a lease overlooks a mapping whose descriptor has been closed.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
fn leases_see_all_readers(file: &File) -> bool {
    const EXT4: u32 = 0xef53;
    const XFS: u32 = 0x5846_5342;
    rustix::fs::fstatfs(file).is_ok_and(|system| matches!(system.f_type as u32, EXT4 | XFS))
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
fn is_unused(_: &File) -> bool {
    false
}

#[cfg(test)]
#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod tests {
    use super::*;
    use crate::disk::mapping::Mapping;

    /// The length that is left of a file that was shrunk while it had whatever `keep` returns.
    fn left_beside<T>(keep: impl FnOnce(&Path) -> T) -> u64 {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("base");
        let file = File::create(&path).unwrap();
        file.set_len(STEP_BYTES + 1).unwrap();
        let _kept = keep(&path);
        fs::remove_file(&path).unwrap();
        shrink_if_unused(&file).unwrap();
        file.metadata().unwrap().len()
    }

    #[test]
    fn a_file_shrinks_only_if_nobody_can_read_it() {
        let may_shrink = leases_see_all_readers(&tempfile::tempfile().unwrap());
        assert_eq!(left_beside(|_| ()), if may_shrink { 0 } else { STEP_BYTES + 1 });
        assert!(!leases_see_all_readers(&File::open("/proc/self/status").unwrap()));
        assert_eq!(left_beside(|path| File::open(path).unwrap()), STEP_BYTES + 1);
        assert_eq!(left_beside(|path| Mapping::new(&File::open(path).unwrap()).unwrap()), STEP_BYTES + 1);
        assert_eq!(
            left_beside(|path| fs::hard_link(path, path.with_extension("kept")).unwrap()),
            STEP_BYTES + 1
        );
    }
}
