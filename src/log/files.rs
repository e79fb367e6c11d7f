//! Finding the files of a log, and opening them all at one moment.

use std::io;
use std::path::PathBuf;

use super::Manifest;
use crate::disk::{Content, Directory};
use crate::rdb::{Error, ErrorKind};

/// The open files of a log, in the order in which they are replayed.
#[derive(Debug)]
pub(crate) struct Log {
    pub(crate) files: Vec<LogFile>,
}

#[derive(Clone, Debug)]
pub(crate) struct LogFile {
    pub(crate) path: PathBuf,
    pub(crate) content: Content,
}

/// The name of the manifest among those of a directory's files, if it has one.
pub(crate) fn manifest_among(names: &[String]) -> Result<Option<&str>, Error> {
    let mut manifests = names.iter().filter(|name| name.ends_with(".manifest") && !name.starts_with("temp-"));
    match (manifests.next(), manifests.next()) {
        (first, None) => Ok(first.map(String::as_str)),
        _ => Err(ErrorKind::NotRdb("the directory holds several logs; name the manifest of one").into()),
    }
}

impl Log {
    /// Opens the files that a manifest lists. A server may be writing to them, or replacing them.
    pub(crate) fn listed_in(
        directory: &dyn Directory,
        manifest_name: &str,
    ) -> Result<(Self, Manifest), Error> {
        let read_manifest = || {
            let read =
                || Manifest::parse(&directory.read(manifest_name)?.read_at(0, Manifest::MAX_BYTES + 1)?);
            read().map_err(|error| error.in_file(directory.path().join(manifest_name)))
        };
        let mut manifest = read_manifest()?;
        loop {
            let open = |name: &str| {
                let path = directory.path().join(name);
                match directory.read(name) {
                    Ok(content) => Ok(LogFile { path, content }),
                    Err(error) if error.kind() == io::ErrorKind::NotFound => Err(Error::from(
                        ErrorKind::Corrupt("the log's manifest lists this file, and it is missing"),
                    )
                    .in_file(path)),
                    Err(error) => Err(Error::from(error).in_file(path)),
                }
            };
            let files: Result<_, _> = manifest.parts().map(|listed| open(&listed.name)).collect();
            // A file goes only after a new manifest has come, and one that is open stays readable.
            let latest = if files.is_ok() {
                None
            } else {
                Some(read_manifest()?).filter(|latest| *latest != manifest)
            };
            match latest {
                Some(latest) => manifest = latest,
                None => return Ok((Self { files: files? }, manifest)),
            }
        }
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.files.iter().map(|file| file.content.len()).sum()
    }
}

impl LogFile {
    /// Whether it starts with a snapshot, which is known by its first bytes and never by its name.
    pub(crate) fn has_snapshot(&self) -> Result<bool, Error> {
        let opening = self.content.read_at(0, 6).map_err(|error| Error::from(error).in_file(&self.path))?;
        Ok(opening.starts_with(b"REDIS") || opening == b"VALKEY")
    }
}
