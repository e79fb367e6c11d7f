//! Going through a file record by record.

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;

use siphasher::sip128::SipHasher13;

use super::forks::{Forks, dragonfly, keydb};
use super::header;
use super::input::{Backing, Input};
use super::records::{Found, Records};
use super::tail::Tail;
use super::translating::Translation;
use super::value::{Phase, Value};
use crate::disk::Mapping;
use crate::encoding::Fault;
use crate::encoding::crc64::Crc64;
use crate::progress::Meter;
use crate::rdb::{Error, ErrorKind, Format, Key, Metadata, Target, WarningKind, Warnings};
use crate::time::Timestamp;

/// Reads an RDB file from start to end, lending one key at a time.
///
/// It holds one string or one packed node in memory at a time, however large the file or a key in
/// it. The checksum comes last, so nothing read is vouched for until the reader returns `None`.
///
/// ```
/// use snapdict::rdb::{Error, Item, Reader};
///
/// let mut store = snapdict::Store::new();
/// store.db_mut(0).insert("greeting", "hello");
/// let mut file = Vec::new();
/// store.write_to(&mut file, Default::default())?;
///
/// let mut reader = Reader::from_bytes(&file)?;
/// while let Some(entry) = reader.next_key()? {
///     assert_eq!(entry.key.name, b"greeting");
///     entry.value.walk(|item| {
///         assert_eq!(item, Item::String(b"hello"));
///         Ok::<(), Error>(())
///     })?;
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Reader<'a> {
    pub(super) input: Input<'a>,
    pub(super) records: Records,
    pub(super) phase: Phase,
    pub(super) warnings: RefCell<Warnings>,
    extent: Extent,
    origin: Target,
    /// For a file that holds the state of a log, that log's own format.
    log_format: Option<Format>,
    refuses_commands: bool,
    /// Made for the first value of a fork.
    pub(super) translation: Option<Box<Translation<'a>>>,
}

#[derive(Clone, Copy)]
enum Extent {
    /// From header to checksum. The digest is of its first [`Reader::DIGESTED_BYTES`].
    File { digest: [u8; 16], saved_at: Option<Timestamp>, checksum: Option<u64> },
    /// A run of records, which may end between any two.
    Fragment,
}

/// A key, or a record that belongs to the file as a whole.
#[derive(Debug)]
pub enum Record<'r, 'a> {
    /// A key with its value.
    Key(Entry<'r, 'a>),
    /// Anything else.
    Metadata(Metadata),
}

/// A key whose value has not been read yet. Dropping it skips the value.
#[derive(Debug)]
#[non_exhaustive]
pub struct Entry<'r, 'a> {
    /// The key.
    pub key: Key<'r>,
    /// Its value.
    pub value: Value<'r, 'a>,
    /// Where its record starts, with its deadline and hints.
    pub offset: u64,
}

impl Reader<'static> {
    /// Opens a file through a memory map, or by reading where it cannot be mapped.
    ///
    /// Replacing the file by a rename, as servers and this crate do, is harmless. If another
    /// process truncates it in place meanwhile, the system ends this one with `SIGBUS`. Where that
    /// may happen, pass the file to [`from_read`](Reader::from_read).
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        Self::open_file(path)
            .map_err(Error::from)
            .and_then(Self::from_file)
            .map_err(|error| error.in_file(path))
    }

    /// Like [`open`](Self::open), for a file that is open and at its start.
    pub fn from_file(file: File) -> Result<Self, Error> {
        Self::of_file(file, false)
    }

    /// With `allow_newer`, a version that is newer than this crate is read as far as its types are known.
    pub(crate) fn of_file(file: File, allow_newer: bool) -> Result<Self, Error> {
        let mappable = file.metadata().is_ok_and(|metadata| metadata.is_file() && metadata.len() > 0);
        match mappable.then(|| Mapping::new(&file)) {
            Some(Ok(map)) => Self::start(Backing::Mapped(map), allow_newer),
            _ => Self::of_stream(file, allow_newer),
        }
    }

    /// Opens the file at `path`, with advice if its name or kind shows that it is no RDB file.
    pub(crate) fn open_file(path: &Path) -> io::Result<File> {
        if path.is_dir() {
            let advice =
                "it is a directory, and no log's manifest is in it; name a file in it, or its appendonlydir";
            return Err(io::Error::new(io::ErrorKind::IsADirectory, advice));
        }
        let file = File::open(path)?;
        // The summary of an older snapshot has no field that tells it from a file with no keys.
        if path.extension().is_some_and(|extension| extension == "dfs") {
            return Err(io::Error::new(io::ErrorKind::InvalidData, dragonfly::OWN_SNAPSHOT));
        }
        Ok(file)
    }
}

impl<'a> Reader<'a> {
    /// Part of the stored format: the hash seed of a server's file is derived from this many bytes.
    const DIGESTED_BYTES: usize = 64 << 10;

    /// Reads a file that is in memory.
    pub fn from_bytes(bytes: &'a [u8]) -> Result<Self, Error> {
        Self::start(Backing::Slice(bytes, None), false)
    }

    /// Reads a file from any source, to its end. The source needs no buffering.
    pub fn from_read(source: impl Read + Send + 'a) -> Result<Self, Error> {
        Self::of_stream(source, false)
    }

    /// See [`of_file`](Reader::of_file).
    pub(crate) fn of_stream(source: impl Read + Send + 'a, allow_newer: bool) -> Result<Self, Error> {
        Self::start(Backing::stream(source), allow_newer)
    }

    fn start(backing: Backing<'a>, allow_newer: bool) -> Result<Self, Error> {
        let mut input = Input::new(backing, 0, Some(Crc64::new()));
        let opening = input.peek()?;
        let newer = header::newer_version_of(opening).filter(|_| allow_newer);
        let format = match newer.map_or_else(|| header::format_of(opening), |(_, known)| Ok(known)) {
            Ok(format) => format,
            Err(kind) => {
                let short = opening.len() < Format::HEADER_LEN;
                let failed_read = Some(input.locate(Fault::Truncated))
                    .filter(|error| short && matches!(error.kind(), ErrorKind::Io(_)));
                return Err(failed_read.unwrap_or_else(|| kind.into()));
            }
        };
        let opening = &opening[..opening.len().min(Self::DIGESTED_BYTES)];
        let fields = header::opening_fields(&opening[Format::HEADER_LEN..]);
        let origin = header::origin_of(format, &fields);
        let saved_at = header::save_time_of(&fields);
        let forks = Forks::of(format, &fields, saved_at);
        if forks.are_possible && fields.iter().any(|(name, _)| dragonfly::marks_own_snapshot(name.as_bytes()))
        {
            return Err(ErrorKind::NotRdb(dragonfly::OWN_SNAPSHOT).into());
        }
        let mut warnings = Warnings::default();
        if let Some((version, _)) = newer {
            warnings.push(WarningKind::NewerVersion(version), 0, None);
        }
        let extent =
            Extent::File { digest: SipHasher13::new().hash(opening).as_bytes(), saved_at, checksum: None };
        input.step(|cursor| cursor.take(Format::HEADER_LEN).map(drop))?;
        Ok(Self {
            input,
            records: Records::for_file(format, forks),
            phase: Phase::Between,
            warnings: RefCell::new(warnings),
            extent,
            origin,
            log_format: None,
            refuses_commands: false,
            translation: None,
        })
    }

    /// A reader for `bytes`, a run of this file's records that starts at `offset`, in database `db`.
    ///
    /// It ends where the bytes do or at an end mark, and checks no checksum. This is how to carry
    /// on past damage.
    pub fn fragment<'f>(&self, bytes: &'f [u8], offset: u64, db: u32) -> Reader<'f> {
        let templates = Arc::clone(&self.records.templates);
        Reader::of_records(
            bytes,
            offset,
            self.origin,
            Records::new(self.records.format, self.records.forks, db, templates),
        )
    }

    pub(super) fn of_records(bytes: &'a [u8], offset: u64, origin: Target, records: Records) -> Self {
        let input = Input::new(Backing::Slice(bytes, None), offset, None);
        Self {
            input,
            records,
            phase: Phase::Between,
            warnings: RefCell::default(),
            extent: Extent::Fragment,
            origin,
            log_format: None,
            refuses_commands: false,
            translation: None,
        }
    }

    /// The format that the header names.
    pub fn format(&self) -> Format {
        self.log_format.unwrap_or(self.records.format)
    }

    /// The target that keeps this file's format (at least RDB 9), naming its server if the file does.
    pub fn origin(&self) -> Target {
        self.origin
    }

    /// When the file was saved, to the second, if it says so.
    pub fn saved_at(&self) -> Option<Timestamp> {
        match self.extent {
            Extent::File { saved_at, .. } => saved_at,
            Extent::Fragment => None,
        }
    }

    /// Whether the header suggests a fork, whose data may need a newer format than the file has.
    #[cfg(feature = "tools")]
    pub(crate) fn may_outgrow_format(&self) -> bool {
        self.records.forks.are_likely
    }

    /// How many bytes have been read.
    pub fn offset(&self) -> u64 {
        self.input.offset()
    }

    /// The database that is selected.
    pub fn db(&self) -> u32 {
        self.records.db
    }

    /// The verified checksum, once the end is reached. `None` for a file written without one.
    pub fn checksum(&self) -> Option<u64> {
        match self.extent {
            Extent::File { checksum, .. } => checksum,
            Extent::Fragment => None,
        }
    }

    /// Takes the warnings so far. Values that were skipped give none.
    pub fn take_warnings(&mut self) -> Warnings {
        self.warnings.take()
    }

    /// Has `report` called with the offset, every hundred kilobytes or so.
    pub fn on_progress(&mut self, report: impl FnMut(u64) + Send + 'a) {
        self.input.progress = Some(Box::new(report));
    }

    /// Reports the offset to `meter` as often, and fails with [`ErrorKind::Cancelled`] when it says so.
    pub(crate) fn report_to(&mut self, meter: Meter) {
        self.input.meter = Some(meter);
    }

    /// Has it pass for the log whose state its file holds.
    #[cfg(feature = "tools")]
    pub(crate) fn stand_for(&mut self, origin: Target, time: Option<Timestamp>) {
        self.origin = origin;
        self.log_format = Some(origin.format());
        if let Extent::File { saved_at, .. } = &mut self.extent {
            *saved_at = time;
        }
    }

    #[cfg(feature = "tools")]
    pub(crate) fn warnings_mut(&mut self) -> &mut Warnings {
        self.warnings.get_mut()
    }

    /// Makes commands after the snapshot an error, for a caller that would have replayed them had it known.
    #[cfg(feature = "tools")]
    pub(crate) fn refuse_commands(&mut self) {
        self.refuses_commands = true;
    }

    /// A digest of the file's opening, the same however the file is read.
    pub(crate) fn opening_digest(&self) -> Option<[u8; 16]> {
        match self.extent {
            Extent::File { digest, .. } => Some(digest),
            Extent::Fragment => None,
        }
    }

    /// The next record, or `None` once the end is reached and the checksum is right.
    #[inline(always)]
    pub fn next_record(&mut self) -> Result<Option<Record<'_, 'a>>, Error> {
        Ok(match self.advance()? {
            Found::Key(_) | Found::ForkKey(_) => Some(Record::Key(self.entry())),
            Found::Metadata(metadata) => Some(Record::Metadata(*metadata)),
            Found::End | Found::Template => None,
        })
    }

    /// The next key, passing over other records.
    #[inline(always)]
    pub fn next_key(&mut self) -> Result<Option<Entry<'_, 'a>>, Error> {
        loop {
            match self.advance()? {
                Found::Key(_) | Found::ForkKey(_) => return Ok(Some(self.entry())),
                Found::Metadata(_) => {}
                Found::End | Found::Template => return Ok(None),
            }
        }
    }

    #[inline(always)]
    fn entry(&mut self) -> Entry<'_, 'a> {
        let input = match (self.phase, &mut self.translation) {
            (Phase::AtTranslation(_), Some(translation)) => &mut translation.input,
            _ => &mut self.input,
        };
        let value = Value::new(input, &mut self.phase, &self.records, &self.warnings);
        Entry { key: self.records.key(), value, offset: self.records.key_offset() }
    }

    /// Gets past the value of the last key, if the caller did not.
    #[inline]
    pub(super) fn leave_value(&mut self) -> Result<(), Error> {
        if let Phase::AtValue(_) | Phase::AtTranslation(_) = self.phase {
            self.entry().value.skip()?;
        }
        Ok(())
    }

    /// Finds the next key, metadata or end. Templates are dealt with here.
    #[inline(always)]
    fn advance(&mut self) -> Result<Found, Error> {
        if matches!(self.phase, Phase::Between)
            && let Some(encoding) = self.records.next_ordinary_key(&mut self.input)?
        {
            self.phase = Phase::AtValue(encoding);
            if self.records.forks.doubts(encoding) {
                self.look_for_fork(encoding)?;
            }
            return Ok(Found::Key(encoding));
        }
        self.advance_in_full()
    }

    #[inline(never)]
    fn advance_in_full(&mut self) -> Result<Found, Error> {
        self.leave_value()?;
        match self.phase {
            Phase::Ended => return Ok(Found::End),
            Phase::Failed => return Err(ErrorKind::Stopped.into()),
            Phase::Between | Phase::AtValue(_) | Phase::AtTranslation(_) => self.phase = Phase::Failed,
        }
        loop {
            if matches!(self.extent, Extent::Fragment)
                && self.input.peek()?.is_empty()
                && !self.records.is_inside_key()
            {
                self.phase = Phase::Ended;
                return Ok(Found::End);
            }
            let offset = self.input.offset();
            let found = self.records.advance(&mut self.input)?;
            self.phase = match &found {
                Found::Key(encoding) if self.records.forks.doubts(*encoding) => {
                    self.look_for_fork(*encoding)?;
                    self.phase
                }
                Found::Key(encoding) => Phase::AtValue(*encoding),
                Found::ForkKey(byte) => {
                    self.translate(|translator, input| translator.own_type(input, *byte).map(Some))?;
                    self.phase
                }
                Found::Metadata(metadata) if matches!(&**metadata, Metadata::Aux { name, .. } if name == keydb::MEMBER_FIELD.as_bytes()) =>
                {
                    self.warnings.get_mut().push(WarningKind::StrayMemberDeadline, offset, None);
                    Phase::Between
                }
                Found::Metadata(metadata) if matches!(**metadata, Metadata::SlotImport { .. }) => {
                    self.warnings.get_mut().push(WarningKind::SlotImport, offset, None);
                    Phase::Between
                }
                Found::Metadata(_) => Phase::Between,
                Found::Template => {
                    self.records
                        .define_template(&mut self.input)
                        .map_err(|fault| self.input.locate(fault))?;
                    continue;
                }
                Found::End => {
                    self.finish()?;
                    Phase::Ended
                }
            };
            return Ok(found);
        }
    }

    /// Reads the end mark and what follows it.
    #[cold]
    fn finish(&mut self) -> Result<(), Error> {
        let input = &mut self.input;
        input.step(|cursor| cursor.byte())?;
        let Extent::File { checksum, .. } = &mut self.extent else { return Ok(()) };
        if self.records.format.since(5) {
            let offset = input.offset();
            let computed = input.checksum();
            let stored = input
                .step(|cursor| cursor.array())
                .map(u64::from_le_bytes)
                .map_err(|fault| input.locate(fault))?;
            // Zero is what `rdbchecksum no` writes.
            if stored != 0 && stored != computed {
                return Err(Error::from(ErrorKind::Checksum { stored, computed }).at(offset));
            }
            *checksum = (stored != 0).then_some(stored);
        }
        let end = input.offset();
        if self.refuses_commands && input.peek().is_ok_and(header::looks_like_commands) {
            let reason = "commands follow a snapshot that is not marked as a log's; to have them replayed, put it all in a file whose name ends in .aof";
            return Err(Error::from(ErrorKind::Corrupt(reason)).at(end));
        }
        let mut tail = Tail::default();
        input.drain(|bytes| tail.add(bytes)).map_err(|fault| input.locate(fault))?;
        if !tail.is_padding(self.records.forks, input.offset()) {
            self.warnings.get_mut().push(WarningKind::TrailingBytes(tail.len), end, None);
        }
        Ok(())
    }
}

impl std::fmt::Debug for Reader<'_> {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("Reader")
            .field("format", &self.format())
            .field("offset", &self.offset())
            .finish_non_exhaustive()
    }
}
