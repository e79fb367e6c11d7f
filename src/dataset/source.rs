//! Where a job's input comes from, and undoing its compression.

use std::fmt;
use std::fs::File;
use std::io::{self, BufReader, Read, Seek};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::spool::Spool;
use crate::progress::{Cancelled, Meter, Monitor, Stage, Unit};
use crate::rdb::{Error, Reader};
use crate::text::Escaped;

type ProgressHook = Arc<dyn Fn(u64) + Send + Sync>;
type Bytes = Box<dyn Read + Send>;

/// An input: a file, standard input or bytes in memory, plain or compressed.
#[derive(Clone)]
pub struct Source {
    place: Place,
    memory_map: bool,
    progress: Option<ProgressHook>,
    meter: Option<Meter>,
    /// The decompressed bytes, where they have been copied.
    spool: Option<Spool>,
}

#[derive(Clone)]
enum Place {
    File(PathBuf),
    Stdin,
    Memory(Arc<[u8]>),
}

/// A compression that is recognised by content and undone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Compression {
    /// gzip, with any number of members.
    Gzip,
    /// Zstandard.
    Zstd,
    /// The LZ4 frame format.
    Lz4,
}

impl Compression {
    /// The compression of data that starts with these bytes.
    pub fn detect(opening: &[u8]) -> Option<Self> {
        match opening {
            [0x1f, 0x8b, ..] => Some(Self::Gzip),
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            [0x04, 0x22, 0x4d, 0x18, ..] => Some(Self::Lz4),
            _ => None,
        }
    }
}

impl fmt::Display for Compression {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(match self {
            Self::Gzip => "gzip",
            Self::Zstd => "zstd",
            Self::Lz4 => "LZ4",
        })
    }
}

/// Valkey puts this before an LZ4 frame that holds a whole RDB file.
const VALKEY_LZ4_PREFIX: &[u8; 7] = b"VCS\x01\x01\x00\x01";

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
        Self { place, memory_map: true, progress: None, meter: None, spool: None }
    }

    /// Whether a plain file is read through a memory map, as it is by default: see [`Reader::open`].
    #[must_use]
    pub fn memory_map(self, memory_map: bool) -> Self {
        Self { memory_map, ..self }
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
        let (spool, failure) = Spool::of(self.open_bytes()?.0, &self.to_string())?;
        match failure.map(|error| self.blame(error)) {
            Some(error) if !error.is_about_data() => Err(error),
            damage => Ok((Self { spool: Some(spool), ..Self::at(self.place.clone()) }, damage)),
        }
    }

    /// The path, if it is a file.
    pub fn path(&self) -> Option<&Path> {
        match &self.place {
            Place::File(path) => Some(path),
            Place::Stdin | Place::Memory(_) => None,
        }
    }

    /// Whether it reads the regular file at `path`, by whatever name or as redirected standard input.
    pub fn is_at(&self, path: impl AsRef<Path>) -> bool {
        let Some(path) = path.as_ref().canonicalize().ok().filter(|path| path.is_file()) else {
            return false;
        };
        match &self.place {
            Place::File(own) => own.canonicalize().is_ok_and(|own| own == path),
            Place::Stdin => stdin_is_at(&path).unwrap_or(false),
            Place::Memory(_) => false,
        }
    }

    /// Its size before decompression. `None` for a pipe, which also cannot be read twice.
    pub fn size(&self) -> Option<u64> {
        if let Some(spool) = &self.spool {
            return Some(spool.size);
        }
        match &self.place {
            Place::File(path) => {
                path.metadata().ok().filter(|metadata| metadata.is_file()).map(|metadata| metadata.len())
            }
            Place::Stdin => None,
            Place::Memory(bytes) => Some(bytes.len() as u64),
        }
    }

    /// Adds this source's path to an error that came from reading it.
    pub fn blame(&self, error: Error) -> Error {
        match self.path() {
            Some(path) => error.in_file(path),
            None => error,
        }
    }

    /// Starts reading it as an RDB file.
    pub fn open(&self) -> Result<Reader<'static>, Error> {
        let reader = match self.mappable_file()? {
            Some(file) => Reader::from_file(file).map(|mut reader| {
                if let Some(progress) = self.progress.clone() {
                    reader.on_progress(move |offset| progress(offset));
                }
                if let Some(meter) = &self.meter {
                    reader.report_to(meter.clone());
                }
                reader
            }),
            None => Reader::from_read(self.open_bytes()?.0),
        };
        reader.map_err(|error| self.blame(error))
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
        (Compression::detect(bytes).is_none() && !bytes.starts_with(VALKEY_LZ4_PREFIX))
            .then(|| Arc::clone(bytes))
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
            let mut file = File::open(path)?;
            let opening = read_opening(&mut file)?;
            file.rewind()?;
            Ok((Compression::detect(&opening).is_none() && opening != VALKEY_LZ4_PREFIX).then_some(file))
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
        let inner: Bytes = match &self.place {
            Place::File(path) => Box::new(Reader::open_file(path)?),
            Place::Stdin => Box::new(io::stdin()),
            Place::Memory(bytes) => Box::new(io::Cursor::new(Arc::clone(bytes))),
        };
        let mut stored = Reporting { inner, read: 0, source: self.clone() };
        let mut opening = read_opening(&mut stored)?;
        if opening == VALKEY_LZ4_PREFIX {
            opening = read_opening(&mut stored)?;
        }
        let compression = Compression::detect(&opening);
        let stored = io::Cursor::new(opening).chain(stored);
        let Some(compression) = compression else { return Ok((Box::new(stored), None)) };
        let stored = BufReader::with_capacity(128 << 10, stored);
        let decoder: Bytes = match compression {
            Compression::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(stored)),
            Compression::Zstd => Box::new(zstd::Decoder::with_buffer(stored)?),
            Compression::Lz4 => Box::new(Lz4Frames(lz4_flex::frame::FrameDecoder::new(stored))),
        };
        Ok((Box::new(Decompressed { decoder, compression }), Some(compression)))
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

fn read_opening(source: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut opening = Vec::new();
    source.take(VALKEY_LZ4_PREFIX.len() as u64).read_to_end(&mut opening)?;
    Ok(opening)
}

/// Its name in messages.
impl fmt::Display for Source {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.place {
            Place::File(path) => Escaped(path.as_os_str().as_encoded_bytes()).fmt(out),
            Place::Stdin => out.write_str("standard input"),
            Place::Memory(_) => out.write_str("bytes in memory"),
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

/// The decoder stops at the end of each frame, and a file may hold several.
struct Lz4Frames<R: io::BufRead>(lz4_flex::frame::FrameDecoder<R>);

impl<R: io::BufRead> Read for Lz4Frames<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let read = self.0.read(buffer)?;
            if read > 0 || buffer.is_empty() || self.0.get_mut().fill_buf()?.is_empty() {
                return Ok(read);
            }
        }
    }
}

struct Decompressed {
    decoder: Bytes,
    compression: Compression,
}

impl Read for Decompressed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.decoder.read(buffer).map_err(|error| match error.raw_os_error() {
            Some(_) => error,
            None if Cancelled::caused(&error) => error,
            None => io::Error::new(
                io::ErrorKind::InvalidData,
                format!("the {} data is damaged or cut short: {error}", self.compression),
            ),
        })
    }
}
