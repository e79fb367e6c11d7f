//! Reading one file of a log, a whole commit at a time.
//!
//! A commit is a command, or those between `MULTI` and `EXEC`. One that is
//! [announced](super::announcement) is checked before any of it is handed out.

use std::ops::Range;

use smallvec::SmallVec;

use super::announcement::{Announcement, Text};
use super::files::LogFile;
use super::tail::{Fault, SERVERS_SELECT, Tail};
use crate::rdb::{Error, ErrorKind};
use crate::resp::{CommandParser, Limits, Malformed, Parsed, Problem};
use crate::text::parse_integer;
use crate::time::Timestamp;

const READ_SIZE: usize = 256 << 10;
/// As in servers, with its line break.
const LONGEST_ANNOTATION: usize = 1023;
/// As many as a server takes.
const MOST_ARGUMENTS: usize = i32::MAX as usize;

pub(crate) struct Commits<'f> {
    file: &'f LogFile,
    /// Only the last file of a log can be torn.
    is_last: bool,
    /// The file from `buffer_offset` on, in which the current commit begins at `start`.
    buffer: Vec<u8>,
    buffer_offset: u64,
    start: usize,
    /// How long the current commit is, so far.
    len: usize,
    parser: CommandParser,
    commands: Vec<Found>,
    /// Counted from the start of the commit.
    words: Vec<Range<usize>>,
    time: Option<Timestamp>,
    ending: Ending,
    /// How far the file has moved since its last announcement was written, as when it is joined to another.
    shift: u64,
}

struct Found {
    /// Counted from the start of the commit.
    at: usize,
    db: u32,
    words: Range<usize>,
}

/// How a file stands after the last whole commit.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Ending {
    /// Where that commit ends. Anything after it is a torn tail.
    pub(crate) offset: u64,
    /// The database that is selected.
    pub(crate) db: u32,
    /// If the commit is announced, how far it says that the file was synced.
    pub(crate) synced: Option<u64>,
    /// Whether the commit is a seal.
    pub(crate) is_sealed: bool,
}

/// Commands that took effect together.
pub(crate) struct Commit<'a> {
    pub(crate) offset: u64,
    /// The last timestamp before it in its file.
    #[expect(dead_code, reason = "until logs are listed")]
    pub(crate) time: Option<Timestamp>,
    /// Whether it is announced, and so not a server's.
    pub(crate) is_ours: bool,
    bytes: &'a [u8],
    commands: &'a [Found],
    words: &'a [Range<usize>],
}

/// A command that is not about the log itself, as `SELECT` and `MULTI` are.
pub(crate) struct Logged<'a> {
    pub(crate) offset: u64,
    pub(crate) db: u32,
    pub(crate) words: SmallVec<[&'a [u8]; 8]>,
}

impl<'a> Commit<'a> {
    #[inline]
    pub(crate) fn commands(&self) -> impl Iterator<Item = Logged<'a>> {
        self.commands.iter().map(|found| Logged {
            offset: self.offset + found.at as u64,
            db: found.db,
            words: self.words[found.words.clone()].iter().map(|word| &self.bytes[word.clone()]).collect(),
        })
    }
}

/// Why a commit cannot be read.
enum Stop {
    Fault(Fault),
    /// Nothing that a crash leaves.
    Error(Error),
}

impl From<std::io::Error> for Stop {
    fn from(error: std::io::Error) -> Self {
        Self::Error(error.into())
    }
}

impl<'f> Commits<'f> {
    /// Reads the commands from `offset` on.
    pub(crate) fn new(file: &'f LogFile, offset: u64, is_last: bool) -> Self {
        Self {
            file,
            is_last,
            buffer: Vec::new(),
            buffer_offset: offset,
            start: 0,
            len: 0,
            parser: CommandParser::default(),
            commands: Vec::new(),
            words: Vec::new(),
            time: None,
            ending: Ending { offset, ..Ending::default() },
            shift: 0,
        }
    }

    pub(crate) fn ending(&self) -> Ending {
        self.ending
    }

    /// The next commit that has commands. `None` at the end of the file, or at a torn tail.
    ///
    /// # Errors
    /// Damage, with its file and offset.
    #[inline]
    pub(crate) fn next(&mut self) -> Result<Option<Commit<'_>>, Error> {
        while self.ending.offset < self.file.content.len() {
            self.start += std::mem::take(&mut self.len);
            self.commands.clear();
            self.words.clear();
            let offset = self.ending.offset;
            match self.read_commit() {
                Ok(_) if self.commands.is_empty() => {}
                Ok(time) => {
                    let bytes = &self.buffer[self.start..];
                    return Ok(Some(Commit {
                        offset,
                        time,
                        is_ours: self.ending.synced.is_some(),
                        bytes,
                        commands: &self.commands,
                        words: &self.words,
                    }));
                }
                Err(stop) => {
                    return self
                        .judge(stop)
                        .map(|()| None)
                        .map_err(|error| error.at(offset).in_file(&self.file.path));
                }
            }
        }
        Ok(None)
    }

    #[cold]
    fn judge(&self, stop: Stop) -> Result<(), Error> {
        let fault = match stop {
            Stop::Fault(fault) => fault,
            Stop::Error(error) => return Err(error),
        };
        let follows_ours = self.ending.synced.is_some();
        let tail =
            Tail { content: &self.file.content, start: self.ending.offset, follows_ours, shift: self.shift };
        if self.is_last && tail.is_torn(&fault)? { Ok(()) } else { Err(fault.into()) }
    }

    /// Where the next byte of the commit is in the file.
    fn offset(&self) -> u64 {
        self.ending.offset + self.len as u64
    }

    fn rest(&self) -> &[u8] {
        &self.buffer[self.start + self.len..]
    }

    /// Reads at least `wanted` more bytes, as far as there are any. Returns whether there were some.
    #[cold]
    fn fill(&mut self, wanted: usize) -> Result<bool, Stop> {
        self.buffer.drain(..self.start);
        self.buffer_offset += std::mem::take(&mut self.start) as u64;
        let before = self.buffer.len();
        self.buffer.shrink_to(2 * (before + READ_SIZE));
        self.file.content.read_into(
            self.buffer_offset + before as u64,
            wanted.max(READ_SIZE),
            &mut self.buffer,
        )?;
        Ok(self.buffer.len() > before)
    }

    /// Returns the commit's time.
    #[inline]
    fn read_commit(&mut self) -> Result<Option<Timestamp>, Stop> {
        let mut announced = None;
        let mut announced_end = 0;
        let mut in_transaction = false;
        let mut db = self.ending.db;
        let mut time = self.time;
        loop {
            let at = self.len;
            if self.rest().is_empty() && !self.fill(0)? {
                return Err(Stop::Fault(Fault::CutShort(self.offset())));
            }
            if self.rest()[0] == b'#' {
                self.read_annotation()?;
                time = if self.commands.is_empty() { self.time } else { time };
            } else {
                self.read_command()?;
                let word =
                    |index: usize| &self.buffer[self.start + at..][self.parser.ranges()[index].clone()];
                let is = |name: &str| word(0).eq_ignore_ascii_case(name.as_bytes());
                match self.parser.ranges().len() {
                    1 if is("multi") => in_transaction = true,
                    1 if is("exec") => in_transaction = false,
                    // A server that is loading does not end a transaction for DISCARD.
                    1 if is("ping") || is("discard") => {}
                    2 if is("select") => {
                        let number = parse_integer(word(1)).and_then(|number| u32::try_from(number).ok());
                        db = number.ok_or_else(|| self.malformed(at, "SELECT names no database"))?;
                    }
                    2 if is("ping") && at == 0 => {
                        let text = Announcement::parse(word(1));
                        announced = self.check(text)?;
                        announced_end = self.len + announced.map_or(0, |announced| announced.len as usize);
                    }
                    _ => {
                        let first = self.words.len();
                        self.words
                            .extend(self.parser.ranges().iter().map(|word| at + word.start..at + word.end));
                        self.commands.push(Found { at, db, words: first..self.words.len() });
                    }
                }
            }
            if !in_transaction && self.len >= announced_end {
                break;
            }
        }
        if let Some(announced) = announced {
            self.shift = self.ending.offset.wrapping_sub(announced.place.offset);
        }
        self.ending = Ending {
            offset: self.offset(),
            db,
            synced: announced.map(|announced| {
                self.ending.offset.saturating_sub(announced.place.offset - announced.place.synced)
            }),
            is_sealed: announced.is_some_and(|announced| announced.len == 0),
        };
        Ok(time)
    }

    fn malformed(&self, at: usize, reason: &'static str) -> Stop {
        Stop::Fault(Fault::Malformed { offset: self.ending.offset + at as u64, reason })
    }

    fn read_annotation(&mut self) -> Result<(), Stop> {
        let end = loop {
            let line = &self.rest()[..self.rest().len().min(LONGEST_ANNOTATION)];
            match memchr::memchr(b'\n', line) {
                Some(end) => break end,
                None if line.len() == LONGEST_ANNOTATION => {
                    return Err(self.malformed(self.len, "an annotation has no end"));
                }
                None if self.fill(0)? => {}
                None => return Err(Stop::Fault(Fault::CutShort(self.offset()))),
            }
        };
        if let Some(digits) = self.rest()[..end].strip_prefix(b"#TS:") {
            let seconds = parse_integer(digits.trim_ascii_end())
                .ok_or_else(|| self.malformed(self.len, "a timestamp is no number"))?;
            self.time = Some(Timestamp::from_millis(seconds.saturating_mul(1000)));
        }
        self.len += end + 1;
        Ok(())
    }

    #[inline]
    fn read_command(&mut self) -> Result<(), Stop> {
        // A size that reaches past the end of the file is found without reading up to there.
        let left = usize::try_from(self.file.content.len() - self.offset()).unwrap_or(usize::MAX);
        loop {
            match self.parser.parse(
                &self.buffer[self.start + self.len..],
                Limits { arguments: MOST_ARGUMENTS, bytes: left },
            ) {
                Ok(Parsed::Whole(len)) => {
                    self.len += len;
                    return Ok(());
                }
                Ok(Parsed::Partial) if self.fill(0)? => {}
                Ok(Parsed::Partial) | Err(Malformed { problem: Problem::TooLarge(_), .. }) => {
                    return Err(Stop::Fault(Fault::CutShort(self.offset())));
                }
                Err(Malformed { offset, problem }) => {
                    let reason = match problem {
                        Problem::NotArray(_) => "no command starts here",
                        Problem::Terminator => "an argument does not end where its size says",
                        _ => "a command's count or size is not a number",
                    };
                    return Err(self.malformed(self.len + offset, reason));
                }
            }
        }
    }

    /// Checks the commit that follows the `PING` with this text. `None` if there is none to check.
    #[inline]
    fn check(&mut self, text: Text) -> Result<Option<Announcement>, Stop> {
        let announced = match text {
            Text::Announcement(announced) if self.buffer[self.start..].starts_with(b"*2\r\n$4\r\nPING") => {
                announced
            }
            Text::Announcement(_) | Text::Damaged => {
                return Err(self.malformed(0, "a commit's checksum is damaged"));
            }
            Text::OfLaterVersion => {
                return Err(Stop::Error(
                    ErrorKind::Corrupt("the commit is damaged, or from a later release of snapdict").into(),
                ));
            }
            Text::Other => return Ok(None),
        };
        let end = self.offset().saturating_add(announced.len);
        if end <= self.file.content.len() {
            let len = announced.len as usize;
            if self.rest().len() < len {
                self.fill(len - self.rest().len())?;
            }
            if announced.is_of(&self.rest()[..len]) {
                return Ok(Some(announced));
            }
        }
        if announced.len > 0 && self.was_cut_by_a_server()? {
            return Ok(None);
        }
        Err(Stop::Fault(Fault::Checksum { offset: self.ending.offset, end }))
    }

    /// A server that starts on a torn commit cuts it and keeps its announcement. Then it writes `SELECT`.
    #[cold]
    fn was_cut_by_a_server(&self) -> std::io::Result<bool> {
        let next = self.file.content.read_at(self.offset(), 256)?;
        let mut rest = &next[..];
        while let (true, Some(end)) = (rest.starts_with(b"#TS:"), memchr::memchr(b'\n', rest)) {
            rest = &rest[end + 1..];
        }
        Ok(rest.starts_with(SERVERS_SELECT))
    }
}
