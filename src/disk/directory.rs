//! The few operations on a directory that a log needs, so that tests can crash them at every step.

use std::fmt::Debug;
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::atomic_file::sync_directory;
use super::{access, sidecar};

/// Nothing here survives a power cut until it is synced: not a file's bytes, nor its name.
pub(crate) trait Directory: Debug + Send + Sync {
    /// Where it is, for messages.
    fn path(&self) -> &Path;
    fn list(&self) -> io::Result<Vec<String>>;
    fn read(&self, name: &str) -> io::Result<Content>;
    /// Makes an empty file, in place of any of that name. Who may use it follows the file `like`, if there is one.
    fn create(&self, name: &str, like: &str) -> io::Result<Arc<dyn GrowingFile>>;
    fn append_to(&self, name: &str) -> io::Result<Arc<dyn GrowingFile>>;
    fn overwrite(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    /// The same for a file whose room is not needed at once, with no delay to the syncs of others.
    fn remove_gently(&self, name: &str) -> io::Result<()> {
        self.remove(name)
    }
    /// Makes the names in it last.
    #[track_caller]
    fn sync(&self) -> io::Result<()>;
    /// Makes its own name last.
    #[track_caller]
    fn sync_parents(&self) -> io::Result<()>;
}

/// A file that is written at its end.
pub(crate) trait GrowingFile: Debug + Send + Sync {
    fn append(&self, bytes: &[u8]) -> io::Result<()>;
    fn truncate(&self, len: u64) -> io::Result<()>;
    #[track_caller]
    fn sync(&self) -> io::Result<()>;
    /// Has the disk catch up, so that a later sync is short. Nothing may rest on it.
    fn write_back(&self) -> io::Result<()>;
    /// Its length, or `None` if its name no longer leads to it.
    fn len_in_place(&self) -> io::Result<Option<u64>>;
    /// Whether it is known to be gone. A quicker look, which may overlook that it has been moved.
    fn is_removed(&self) -> bool {
        matches!(self.len_in_place(), Ok(None))
    }
}

/// A file as long as it was when it was opened, to read at any offset.
#[derive(Clone, Debug)]
pub(crate) enum Content {
    File {
        file: Arc<File>,
        len: u64,
    },
    #[cfg_attr(not(any(test, feature = "tools")), expect(dead_code, reason = "only a job's source has them"))]
    Bytes(Arc<[u8]>),
}

impl Content {
    pub(crate) fn of_file(file: File) -> io::Result<Self> {
        Ok(Self::File { len: file.metadata()?.len(), file: Arc::new(file) })
    }

    pub(crate) fn len(&self) -> u64 {
        match self {
            Self::File { len, .. } => *len,
            Self::Bytes(bytes) => bytes.len() as u64,
        }
    }

    /// Appends `count` bytes from `offset` on to `out`, or as many as there are.
    pub(crate) fn read_into(&self, offset: u64, count: usize, out: &mut Vec<u8>) -> io::Result<()> {
        let count = self.len().saturating_sub(offset).min(count as u64) as usize;
        out.try_reserve(count).map_err(|_| io::ErrorKind::OutOfMemory)?;
        match self {
            Self::File { file, .. } => {
                let mut file = &**file;
                file.seek(SeekFrom::Start(offset))?;
                if file.take(count as u64).read_to_end(out)? < count {
                    return Err(io::Error::new(
                        io::ErrorKind::UnexpectedEof,
                        "the file was cut short while it was being read",
                    ));
                }
            }
            Self::Bytes(_) if count == 0 => {}
            Self::Bytes(bytes) => out.extend_from_slice(&bytes[offset as usize..][..count]),
        }
        Ok(())
    }

    /// Reads it from its start, at an offset of its own.
    #[cfg(feature = "tools")]
    pub(crate) fn reader(&self) -> impl Read + Send + use<> {
        struct Sequential(Content, u64);

        impl Read for Sequential {
            fn read(&mut self, mut buffer: &mut [u8]) -> io::Result<usize> {
                let read = buffer.write(&self.0.read_at(self.1, buffer.len())?)?;
                self.1 += read as u64;
                Ok(read)
            }
        }

        Sequential(self.clone(), 0)
    }

    /// Up to `count` bytes from `offset` on.
    pub(crate) fn read_at(&self, offset: u64, count: usize) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.read_into(offset, count, &mut bytes).map(|()| bytes)
    }
}

/// A directory of the file system.
#[derive(Debug)]
pub(crate) struct SystemDirectory {
    given: PathBuf,
    /// It stays right if the process changes its working directory.
    absolute: PathBuf,
}

impl SystemDirectory {
    pub(crate) fn new(path: &Path) -> io::Result<Self> {
        let named = if path.as_os_str().is_empty() { Path::new(".") } else { path };
        Ok(Self { given: path.to_owned(), absolute: std::path::absolute(named)? })
    }
}

impl Directory for SystemDirectory {
    fn path(&self) -> &Path {
        &self.given
    }

    fn list(&self) -> io::Result<Vec<String>> {
        fs::read_dir(&self.absolute)?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
            .collect()
    }

    fn read(&self, name: &str) -> io::Result<Content> {
        let path = self.absolute.join(name);
        // Opening a pipe would wait for a writer.
        if !path.metadata()?.is_file() {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "it is not a regular file"));
        }
        Content::of_file(File::open(path)?)
    }

    fn create(&self, name: &str, like: &str) -> io::Result<Arc<dyn GrowingFile>> {
        let path = self.absolute.join(name);
        match fs::remove_file(&path) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => {}
        }
        let model = File::open(self.absolute.join(like)).ok();
        let file = access::new_file(model.is_some()).append(true).open(&path)?;
        if let Some(model) = model {
            access::copy(&model, &file)?;
        }
        SystemFile::shared(file, path)
    }

    fn append_to(&self, name: &str) -> io::Result<Arc<dyn GrowingFile>> {
        let path = self.absolute.join(name);
        SystemFile::shared(File::options().append(true).open(&path)?, path)
    }

    fn overwrite(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut file = File::options().write(true).open(self.absolute.join(name))?;
        file.seek(SeekFrom::Start(offset))?;
        file.write_all(bytes)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.absolute.join(from), self.absolute.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.absolute.join(name))
    }

    fn remove_gently(&self, name: &str) -> io::Result<()> {
        super::removal::remove_gently(&self.absolute.join(name))
    }

    fn sync(&self) -> io::Result<()> {
        sync_directory(&self.absolute)
    }

    fn sync_parents(&self) -> io::Result<()> {
        for parent in self.absolute.ancestors().skip(1) {
            match sync_directory(parent) {
                // We cannot have made anything in a directory that is closed to us.
                Err(error)
                    if matches!(
                        error.kind(),
                        io::ErrorKind::PermissionDenied | io::ErrorKind::ReadOnlyFilesystem
                    ) =>
                {
                    break;
                }
                other => other?,
            }
        }
        Ok(())
    }
}

#[derive(Debug)]
struct SystemFile {
    file: File,
    path: PathBuf,
    /// What it is known by.
    opened: fs::Metadata,
}

impl SystemFile {
    fn shared(file: File, path: PathBuf) -> io::Result<Arc<dyn GrowingFile>> {
        Ok(Arc::new(Self { opened: file.metadata()?, file, path }))
    }
}

impl GrowingFile for SystemFile {
    fn append(&self, bytes: &[u8]) -> io::Result<()> {
        (&self.file).write_all(bytes)
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.file.set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn write_back(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn len_in_place(&self) -> io::Result<Option<u64>> {
        Ok(sidecar::metadata_if_at(&self.opened, &self.path)?.map(|named| named.len()))
    }

    /// Writers wait for this after every sync, and following the name would cost them 2%.
    #[cfg(unix)]
    fn is_removed(&self) -> bool {
        let has_a_name = rustix::fs::fstat(&self.file).is_ok_and(|file| file.st_nlink > 0);
        !has_a_name && matches!(self.len_in_place(), Ok(None))
    }
}
