//! Hidden files that sit beside a data file and belong to whichever process has them locked.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

/// The path, and then what each symbolic link on the way to its file points to.
fn hops(path: &Path) -> impl Iterator<Item = PathBuf> {
    let follow = |link: &PathBuf| fs::read_link(link).ok().map(|target| directory_of(link).join(target));
    std::iter::successors(Some(path.to_owned()), follow).take(40)
}

/// Follows symbolic links, also to a file that does not exist yet.
pub(super) fn follow_links(path: &Path) -> io::Result<PathBuf> {
    hops(path)
        .last()
        .filter(|end| !end.is_symlink())
        .ok_or_else(|| io::Error::other("too many levels of symbolic links"))
}

/// Whether the path stands for a file that is already open, as `/dev/stdout` does.
pub(super) fn names_descriptor(path: &Path) -> bool {
    let mut directories = hops(path).filter_map(|hop| directory_of(&hop).canonicalize().ok());
    directories.any(|directory| {
        directory == Path::new("/dev/fd") || directory.starts_with("/proc") && directory.ends_with("fd")
    })
}

pub(super) fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// `dir/.name.suffix` for `dir/name`.
pub(super) fn path_beside(path: &Path, suffix: &str) -> io::Result<PathBuf> {
    const LONGEST_STEM: usize = 200;
    let name = path
        .file_name()
        .ok_or_else(|| io::Error::new(io::ErrorKind::InvalidInput, "the path names no file"))?;
    let mut hidden = OsString::from(".");
    if name.len() <= LONGEST_STEM {
        hidden.push(name);
    } else {
        hidden.push(format!(
            "{:016x}",
            crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Redis, name.as_encoded_bytes())
        ));
    }
    hidden.push(".");
    hidden.push(suffix);
    Ok(path.with_file_name(hidden))
}

/// Whether `path` still names `file`. Its last owner may have removed it while we waited for the lock.
pub(crate) fn is_at(file: &File, path: &Path) -> io::Result<bool> {
    Ok(metadata_if_at(&file.metadata()?, path)?.is_some())
}

/// The present metadata of the file that had `open`, if `path` still names it.
pub(super) fn metadata_if_at(open: &fs::Metadata, path: &Path) -> io::Result<Option<fs::Metadata>> {
    let named = match fs::metadata(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        other => other?,
    };
    #[cfg(unix)]
    let identity = |metadata: &fs::Metadata| {
        (std::os::unix::fs::MetadataExt::dev(metadata), std::os::unix::fs::MetadataExt::ino(metadata))
    };
    #[cfg(not(unix))]
    let identity = |metadata: &fs::Metadata| metadata.created().ok();
    Ok((identity(open) == identity(&named)).then_some(named))
}
