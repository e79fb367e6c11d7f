//! Finding the files of a log, and opening them all at one moment.

use std::borrow::Cow;
use std::io::{self, Cursor, Seek};
use std::path::PathBuf;
use std::sync::Arc;

use super::Manifest;
use crate::disk::{Content, Directory};
use crate::rdb::{Error, ErrorKind, Reader};
use crate::store::LoadOptions;

/// The open files of a log, in the order in which they are replayed.
#[derive(Clone, Debug)]
pub(crate) struct Log {
    pub(crate) files: Vec<LogFile>,
    /// Where its manifest is, if it is read through one.
    pub(crate) manifest: Option<PathBuf>,
    /// Whether the manifest has replication offsets, which only Redis 8 puts there.
    pub(super) has_offsets: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct LogFile {
    /// Empty for a pipe, or for bytes in memory.
    pub(crate) path: PathBuf,
    pub(crate) content: Content,
}

const FIRST_SEAL_BYTES: u64 = b"*2\r\n$4\r\nPING\r\n$32\r\nsnapdict1 0 0 0 0123456789abcdef\r\n".len() as u64;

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
        let path = directory.path().join(manifest_name);
        let read_manifest = || {
            let read = || {
                let text = directory.read(manifest_name)?.read_at(0, Manifest::MAX_BYTES + 1)?;
                let has_offsets = memchr::memmem::find(&text, b" startoffset ").is_some();
                Ok((Manifest::parse(&text)?, has_offsets, Manifest::is_ours(&text)))
            };
            read().map_err(|error: Error| error.in_file(&path))
        };
        let (mut manifest, mut has_offsets, mut is_ours) = read_manifest()?;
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
            let files: Result<Vec<_>, _> = manifest.parts().map(|listed| open(&listed.name)).collect();
            // A file goes only after a new manifest has come, and one that is open stays readable.
            let latest = if files.is_ok() {
                None
            } else {
                Some(read_manifest()?).filter(|(latest, ..)| *latest != manifest)
            };
            if let Some(latest) = latest {
                (manifest, has_offsets, is_ours) = latest;
                continue;
            }
            let files = files?;
            // An empty snapshot would read as a base of no commands.
            if let Some(base) =
                files.first().filter(|first| first.content.len() == 0 && first.name().ends_with(".rdb"))
            {
                return Err(Error::from(ErrorKind::Corrupt("the log's snapshot has been emptied"))
                    .in_file(&base.path));
            }
            // We sync a seal into an increment before we list it, so no crash leaves less than that.
            if let Some(last) = files.last().filter(|last| is_ours && last.content.len() < FIRST_SEAL_BYTES) {
                let reason = "the file has been emptied or cut, which no crash does";
                return Err(Error::from(ErrorKind::Corrupt(reason))
                    .at(last.content.len())
                    .in_file(&last.path));
            }
            return Ok((Self { files, manifest: Some(path), has_offsets }, manifest));
        }
    }

    /// The log that is one file.
    pub(crate) fn of_file(file: LogFile) -> Self {
        Self { files: vec![file], manifest: None, has_offsets: false }
    }

    /// The paths of its manifest and its files.
    pub(crate) fn paths(&self) -> impl Iterator<Item = &PathBuf> {
        self.manifest.iter().chain(self.files.iter().map(|file| &file.path))
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.files.iter().map(|file| file.content.len()).sum()
    }
}

impl LogFile {
    /// What a position calls it.
    pub(crate) fn name(&self) -> Cow<'_, str> {
        self.path.file_name().map_or("input".into(), |name| name.to_string_lossy())
    }

    /// Starts reading the snapshot at its head.
    pub(super) fn snapshot(&self, options: &LoadOptions) -> Result<Reader<'static>, Error> {
        match &self.content {
            Content::File { file, .. } => {
                let mut file = file.try_clone()?;
                file.rewind()?;
                options.reader_of(file)
            }
            Content::Bytes(bytes) => Reader::of_stream(Cursor::new(Arc::clone(bytes)), options.allow_newer),
        }
    }

    /// Goes through a snapshot without decoding it. Returns where the bytes after it start, unless they are padding.
    pub(super) fn skip_snapshot(mut snapshot: Reader<'_>) -> Result<Option<u64>, Error> {
        while snapshot.next_key()?.is_some() {}
        Ok(snapshot.take_warnings().take_trailing_bytes())
    }

    /// Whether it starts with a snapshot, which is known by its first bytes and never by its name.
    pub(crate) fn has_snapshot(&self) -> Result<bool, Error> {
        let opening = self.content.read_at(0, 6).map_err(|error| Error::from(error).in_file(&self.path))?;
        Ok(opening.starts_with(b"REDIS") || opening == b"VALKEY")
    }
}
