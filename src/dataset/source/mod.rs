//! Where a job's input comes from, and undoing its compression.

mod compression;
mod logs;
mod pipe;
mod server;

use std::fmt;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use self::compression::Compression;
pub(crate) use self::logs::Examined;
use self::logs::Nature;
use self::pipe::Pipe;
use self::server::ServerFacts;
#[cfg(feature = "migrate")]
pub(crate) use self::server::ServerFields;
use super::Filter;
use super::spool::Spool;
use crate::progress::{Meter, Monitor, Stage, Unit};
use crate::rdb::{Error, Reader};
use crate::store::ReplayRules;
use crate::text::Escaped;

type ProgressHook = Arc<dyn Fn(u64) + Send + Sync>;
type Bytes = Box<dyn Read + Send>;

/// An input: a file, standard input or bytes in memory, plain or compressed.
///
/// It holds an RDB file or a log. A log is one append-only file, or a directory or manifest that
/// lists several. Each job replays it in memory first.
#[derive(Clone)]
pub struct Source {
    place: Place,
    memory_map: bool,
    allow_newer: bool,
    progress: Option<ProgressHook>,
    meter: Option<Meter>,
    /// The decompressed bytes, where they have been copied.
    spool: Option<Spool>,
    /// The stream, once its start has been looked at.
    pipe: Option<Pipe>,
    nature: Nature,
    rules: ReplayRules,
}

#[derive(Clone)]
enum Place {
    File(PathBuf),
    Stdin,
    Memory(Arc<[u8]>),
    /// Its data is in the spool.
    Server(Arc<ServerFacts>),
}

impl Source {
    /// The file at `path`.
    pub fn file(path: impl Into<PathBuf>) -> Self {
        Self::at(Place::File(path.into()))
    }

    /// Standard input, which can be read once.
    pub fn stdin() -> Self {
        Self::at(Place::Stdin)
    }

    /// Bytes in memory.
    pub fn bytes(bytes: impl Into<Arc<[u8]>>) -> Self {
        Self::at(Place::Memory(bytes.into()))
    }

    fn at(place: Place) -> Self {
        Self {
            place,
            memory_map: true,
            allow_newer: false,
            progress: None,
            meter: None,
            spool: None,
            pipe: None,
            nature: Nature::Unknown,
            rules: ReplayRules::default(),
        }
    }

    /// Whether a plain file is read through a memory map, as it is by default: see [`Reader::open`].
    #[must_use]
    pub fn memory_map(self, memory_map: bool) -> Self {
        Self { memory_map, ..self }
    }

    /// Whether a file of a newer version than this crate knows is read, as far as its types are known.
    /// It then counts as the newest known version of its family, and gets a warning.
    #[must_use]
    pub fn allow_newer(self, allow_newer: bool) -> Self {
        Self { allow_newer, ..self }
    }

    /// Has `report` called now and then with how much of the [`size`](Self::size) has been read.
    #[must_use]
    pub fn on_progress(self, report: impl Fn(u64) + Send + Sync + 'static) -> Self {
        Self { progress: Some(Arc::new(report)), ..self }
    }

    /// The same source, whose reading is the whole of a `stage` of a job.
    pub(crate) fn monitored(&self, monitor: &Monitor, stage: Stage) -> Self {
        Self::all_monitored(std::slice::from_ref(self), monitor, stage).remove(0)
    }

    /// The same sources, whose reading one after another is a `stage` of a job.
    pub(crate) fn all_monitored(sources: &[Self], monitor: &Monitor, stage: Stage) -> Vec<Self> {
        let mut meter = monitor.meter(stage, Unit::Bytes, sources.iter().map(Self::size).sum());
        let mut monitored = Vec::new();
        for source in sources {
            monitored.push(Self { meter: Some(meter.clone()), ..source.clone() });
            meter = meter.after(source.size().unwrap_or(0));
        }
        monitored
    }

    /// The same source with no hooks, for a glance at it.
    pub(crate) fn unwatched(&self) -> Self {
        Self { progress: None, meter: None, ..self.clone() }
    }

    /// The same source, or for a pipe a copy of it, so that it can be read more than once.
    pub(crate) fn rereadable(&self) -> Result<Self, Error> {
        if self.size().is_some() {
            return Ok(self.clone());
        }
        let (copy, damage) = self.spooled()?;
        damage.map_or(Ok(copy), Err)
    }

    /// A decompressed copy in a temporary file, and the damage to the compressed data at which it ends.
    pub(crate) fn spooled(&self) -> Result<(Self, Option<Error>), Error> {
        self.with_content(self.open_bytes()?.0)
    }

    /// The same source with `content` in a temporary file in place of its own, and the damage at which that ends.
    pub(crate) fn with_content(&self, content: impl Read) -> Result<(Self, Option<Error>), Error> {
        let (spool, failure) = Spool::of(content, &self.to_string())?;
        match failure.map(|error| self.blame(error)) {
            Some(error) if !error.is_about_data() => Err(error),
            damage => Ok((Self { spool: Some(spool), ..self.unwatched() }, damage)),
        }
    }

    /// The path, if it is a file.
    pub fn path(&self) -> Option<&Path> {
        match &self.place {
            Place::File(path) => Some(path),
            Place::Stdin | Place::Memory(_) | Place::Server(_) => None,
        }
    }

    /// Whether it reads the regular file at `path`, by whatever name, as redirected standard input or as a
    /// part of its log.
    pub fn is_at(&self, path: impl AsRef<Path>) -> bool {
        let Some(path) = path.as_ref().canonicalize().ok().filter(|path| path.is_file()) else {
            return false;
        };
        match &self.place {
            Place::File(own) => own.canonicalize().is_ok_and(|own| own == path) || self.lists(&path),
            Place::Stdin => stdin_is_at(&path).unwrap_or(false),
            Place::Memory(_) | Place::Server(_) => false,
        }
    }

    /// Its size before decompression. `None` for a pipe, which also cannot be read twice.
    pub fn size(&self) -> Option<u64> {
        if let Some(spool) = &self.spool {
            return Some(spool.size);
        }
        if let Some(log) = self.listed_log() {
            return Some(log.bytes());
        }
        match &self.place {
            Place::File(path) => {
                path.metadata().ok().filter(|metadata| metadata.is_file()).map(|metadata| metadata.len())
            }
            Place::Stdin | Place::Server(_) => None,
            Place::Memory(bytes) => Some(bytes.len() as u64),
        }
    }

    /// Adds this source's path to an error that came from reading it.
    pub fn blame(&self, error: Error) -> Error {
        match &self.place {
            Place::File(path) => error.in_file(path),
            Place::Server(server) if error.is_about_data() => error.in_file(&server.name),
            _ => error,
        }
    }

    /// Starts reading it as an RDB file. A log is replayed first, on each call.
    pub fn open(&self) -> Result<Reader<'static>, Error> {
        if matches!(self.nature, Nature::Unknown) {
            return self.replayed(&Monitor::default())?.open();
        }
        let reader = match self.mappable_file()? {
            Some(file) => Reader::of_file(file, self.allow_newer).map(|mut reader| {
                if let Some(progress) = self.progress.clone() {
                    reader.on_progress(move |offset| progress(offset));
                }
                if let Some(meter) = &self.meter {
                    reader.report_to(meter.clone());
                }
                reader
            }),
            None => Reader::of_stream(self.open_bytes()?.0, self.allow_newer),
        };
        let mut reader = reader.map_err(|error| self.blame(error))?;
        self.introduce(&mut reader);
        Ok(reader)
    }

    /// The same, with the filter made ready for this file.
    pub(crate) fn open_with(&self, filter: &Filter) -> Result<(Reader<'static>, Filter), Error> {
        let reader = self.open()?;
        let filter = filter.prepared(reader.saved_at()).map_err(|error| self.blame(error))?;
        Ok((reader, filter))
    }

    /// Starts reading its bytes, with any compression undone and named.
    ///
    /// Damage to the compressed data is reported as [`io::ErrorKind::InvalidData`].
    pub fn open_bytes(&self) -> Result<(Box<dyn Read + Send>, Option<Compression>), Error> {
        self.decompress().map_err(|error| self.blame(error.into()))
    }

    /// The bytes, if they are in memory and not compressed.
    pub(crate) fn plain_bytes(&self) -> Option<Arc<[u8]>> {
        let Place::Memory(bytes) = &self.place else { return None };
        (self.spool.is_none() && compression::is_plain(bytes)).then(|| Arc::clone(bytes))
    }

    /// Calls the hook of [`on_progress`](Self::on_progress), for a job that reads the bytes itself.
    pub(crate) fn tell_own_hook(&self, read: u64) {
        if let Some(progress) = &self.progress {
            progress(read);
        }
    }

    /// The file, if it is a plain one that may be mapped.
    pub(crate) fn mappable_file(&self) -> Result<Option<File>, Error> {
        if let Some(spool) = &self.spool {
            return spool.file().map(Some).map_err(|error| self.blame(error.into()));
        }
        let Some(path) = self.path().filter(|_| self.memory_map && self.size().is_some()) else {
            return Ok(None);
        };
        let open = || {
            let mut file = Reader::open_file(path)?;
            let opening = compression::read_opening(&mut file)?;
            file.rewind()?;
            Ok(compression::is_plain(&opening).then_some(file))
        };
        open().map_err(|error: io::Error| self.blame(error.into()))
    }

    fn decompress(&self) -> io::Result<(Bytes, Option<Compression>)> {
        if let Some(spool) = &self.spool {
            return Ok((
                Box::new(Reporting { inner: Box::new(spool.reader()), read: 0, source: self.clone() }),
                None,
            ));
        }
        compression::undo(Reporting { inner: self.stored_bytes()?, read: 0, source: self.clone() })
    }

    fn stored_bytes(&self) -> io::Result<Bytes> {
        if let Some(pipe) = &self.pipe {
            return Ok(pipe.rewound());
        }
        Ok(match &self.place {
            Place::File(path) => Box::new(Reader::open_file(path)?),
            Place::Stdin => Box::new(io::stdin()),
            Place::Memory(bytes) => Box::new(io::Cursor::new(Arc::clone(bytes))),
            Place::Server(_) => Box::new(self.spool.as_ref().ok_or(io::ErrorKind::NotFound)?.reader()),
        })
    }
}

#[cfg(unix)]
fn stdin_is_at(path: &Path) -> io::Result<bool> {
    use std::os::fd::AsFd;
    crate::disk::is_at(&File::from(io::stdin().as_fd().try_clone_to_owned()?), path)
}

#[cfg(not(unix))]
fn stdin_is_at(_: &Path) -> io::Result<bool> {
    Ok(false)
}

/// Its name in messages.
impl fmt::Display for Source {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.place {
            Place::File(path) => Escaped(path.as_os_str().as_encoded_bytes()).fmt(out),
            Place::Stdin => out.write_str("standard input"),
            Place::Memory(_) => out.write_str("bytes in memory"),
            Place::Server(server) => out.write_str(&server.name),
        }
    }
}

impl fmt::Debug for Source {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "Source({self})")
    }
}

/// Tells a source's hooks how much has been read.
struct Reporting {
    inner: Bytes,
    read: u64,
    source: Source,
}

impl Read for Reporting {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.inner.read(buffer)?;
        self.read += read as u64;
        self.source.tell_own_hook(self.read);
        if let Some(meter) = &self.source.meter {
            meter.report(self.read)?;
        }
        Ok(read)
    }
}
