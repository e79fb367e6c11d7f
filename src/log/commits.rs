//! Reading one file of a log, a whole commit at a time.
//!
//! A commit is a command, or those between `MULTI` and `EXEC`. One that is
//! [announced](super::announcement) is checked before any of it is handed out. A very long one is
//! handed out in pieces, once it is known to be whole, so memory is bounded by the longest command.

use super::announcement::{Announcement, Text};
use super::commit::{CommandList, Commit};
use super::files::LogFile;
use super::tail::{Fault, Tail};
use super::takeover::{self, Takeover};
use crate::encoding::crc64::{self, Crc64};
use crate::rdb::{Error, ErrorKind};
use crate::resp::{CommandParser, Limits, Malformed, Parsed, Problem};
use crate::text::parse_integer;
use crate::time::Timestamp;

const READ_SIZE: usize = 256 << 10;
/// A piece of a commit ends with the command that takes it past this size.
const PIECE_BYTES: usize = 1 << 20;
/// As in servers, with its line break.
const LONGEST_ANNOTATION: usize = 1023;
/// As many as a server takes.
const MOST_ARGUMENTS: usize = i32::MAX as usize;

pub(crate) struct Commits<'f> {
    file: &'f LogFile,
    /// Only the last file of a log can be torn.
    is_last: bool,
    /// The file from `buffer_offset` on, in which the current piece begins at `start`.
    buffer: Vec<u8>,
    buffer_offset: u64,
    start: usize,
    /// How long the current piece is, so far.
    len: usize,
    parser: CommandParser,
    list: CommandList,
    /// The commit of which more pieces are to come.
    unfinished: Option<Opened>,
    time: Option<Timestamp>,
    ending: Ending,
    /// How far the file has moved since its last announcement was written, as when it is joined to another.
    shift: u64,
    /// After a fault: what looks like a server's command before this offset is part of a value.
    pub(super) no_server_before: u64,
}

/// What is known of the commit that is being read.
#[derive(Clone, Copy, Default)]
struct Opened {
    announced: Option<Announcement>,
    /// Where it ends, or zero while that is not known.
    end: u64,
    in_transaction: bool,
    is_transaction: bool,
    has_commands: bool,
    db: u32,
    time: Option<Timestamp>,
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

fn malformed(offset: u64, reason: &'static str) -> Stop {
    Stop::Fault(Fault::Malformed { offset, reason })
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
            list: CommandList::default(),
            unfinished: None,
            time: None,
            ending: Ending { offset, ..Ending::default() },
            shift: 0,
            no_server_before: 0,
        }
    }

    pub(crate) fn ending(&self) -> Ending {
        self.ending
    }

    /// The last timestamp so far.
    pub(super) fn time(&self) -> Option<Timestamp> {
        self.time
    }

    /// Goes on at `offset` in database `db`, after damage.
    #[cfg(feature = "tools")]
    pub(super) fn resume_at(&mut self, offset: u64, db: u32) {
        let ending = Ending { offset, db, ..self.ending };
        *self =
            Self { ending, time: self.time, shift: self.shift, ..Self::new(self.file, offset, self.is_last) };
    }

    /// How far the file has moved since its last announcement was written.
    #[cfg(feature = "tools")]
    pub(super) fn shift(&self) -> u64 {
        self.shift
    }

    /// The next commit that has commands, or piece of one. `None` at the end of the file, or at a torn tail.
    ///
    /// # Errors
    /// Damage, with its file and offset.
    #[inline]
    pub(crate) fn next(&mut self) -> Result<Option<Commit<'_>>, Error> {
        while self.ending.offset < self.file.content.len() {
            let offset = self.ending.offset;
            match self.advance() {
                Ok(_) if self.list.commands.is_empty() => {}
                Ok(commit) => {
                    return Ok(Some(Commit {
                        range: offset..commit.end,
                        time: commit.time,
                        is_ours: commit.announced.is_some(),
                        #[cfg(feature = "tools")]
                        is_transaction: commit.is_transaction,
                        bytes: &self.buffer[self.start..][..self.len],
                        list: &self.list,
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
        // What has been handed out in part cannot be cut.
        if self.is_last && self.unfinished.is_none() && tail.is_torn(&fault)? {
            Ok(())
        } else {
            Err(fault.into())
        }
    }

    /// Where the next byte is in the file. After a fault, that is where the faulty command starts.
    #[inline]
    pub(super) fn offset(&self) -> u64 {
        self.buffer_offset + (self.start + self.len) as u64
    }

    fn rest(&self) -> &[u8] {
        &self.buffer[self.start + self.len..]
    }

    /// Reads at least `wanted` more bytes, as far as there are any. Returns whether there were some.
    #[cold]
    fn fill(&mut self, wanted: usize) -> std::io::Result<bool> {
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

    /// Reads the next piece, and returns the commit that it is of.
    #[inline]
    fn advance(&mut self) -> Result<Opened, Stop> {
        let mut commit =
            self.unfinished.unwrap_or(Opened { db: self.ending.db, time: self.time, ..Opened::default() });
        if !self.read_piece(&mut commit)? {
            if commit.end == 0 {
                commit.end = self.find_end(commit)?;
            }
            self.unfinished = Some(commit);
            return Ok(commit);
        }
        let start = self.ending.offset;
        let announced = commit.announced;
        if let Some(announced) = announced {
            self.shift = start.wrapping_sub(announced.place.offset);
        }
        commit.end = self.offset();
        self.unfinished = None;
        self.ending = Ending {
            offset: commit.end,
            db: commit.db,
            synced: announced
                .map(|announced| start.saturating_sub(announced.place.offset - announced.place.synced)),
            is_sealed: announced.is_some_and(|announced| announced.len == 0),
        };
        Ok(commit)
    }

    /// Reads ahead through a long transaction, keeping none of it.
    #[cold]
    fn find_end(&mut self, mut commit: Opened) -> Result<u64, Stop> {
        let mut scout = Self { ending: self.ending, ..Self::new(self.file, self.offset(), self.is_last) };
        loop {
            match scout.read_piece(&mut commit) {
                Ok(true) => return Ok(scout.offset()),
                Ok(false) => {}
                Err(stop) => {
                    *self = Self { time: self.time, shift: self.shift, ..scout };
                    return Err(stop);
                }
            }
        }
    }

    /// Returns whether the piece is the commit's last.
    #[inline]
    fn read_piece(&mut self, commit: &mut Opened) -> Result<bool, Stop> {
        self.start += std::mem::take(&mut self.len);
        self.list.clear();
        loop {
            if self.rest().is_empty() && !self.fill(0)? {
                return Err(Stop::Fault(Fault::CutShort(self.offset())));
            }
            if self.rest()[0] == b'#' {
                self.read_annotation()?;
                if !commit.has_commands {
                    commit.time = self.time;
                }
            } else {
                self.take_command(commit)?;
            }
            if !commit.in_transaction && self.offset() >= commit.end {
                return Ok(true);
            }
            if self.len >= PIECE_BYTES {
                return Ok(false);
            }
        }
    }

    #[inline]
    fn take_command(&mut self, commit: &mut Opened) -> Result<(), Stop> {
        let at = self.len;
        let offset = self.offset();
        self.read_command()?;
        let word = |index: usize| &self.buffer[self.start + at..][self.parser.ranges()[index].clone()];
        let is = |name: &str| word(0).eq_ignore_ascii_case(name.as_bytes());
        match self.parser.ranges().len() {
            1 if is("multi") => {
                commit.in_transaction = true;
                commit.is_transaction = true;
            }
            1 if is("exec") => commit.in_transaction = false,
            // A server that is loading does not end a transaction for DISCARD.
            1 if is("ping") || is("discard") => {}
            2 if is("select") => {
                let number = parse_integer(word(1)).and_then(|number| u32::try_from(number).ok());
                commit.db = number.ok_or_else(|| malformed(offset, "SELECT names no database"))?;
            }
            2 if is("ping") && offset == self.ending.offset => {
                let text = Announcement::parse(word(1));
                commit.announced = self.check(text)?;
                commit.end = commit.announced.map_or(0, |announced| self.offset() + announced.len);
            }
            _ => {
                commit.has_commands = true;
                self.list.push(offset, commit.db, at, self.parser.ranges());
            }
        }
        Ok(())
    }

    fn read_annotation(&mut self) -> Result<(), Stop> {
        let end = loop {
            let line = &self.rest()[..self.rest().len().min(LONGEST_ANNOTATION)];
            match memchr::memchr(b'\n', line) {
                Some(end) => break end,
                None if line.len() == LONGEST_ANNOTATION => {
                    return Err(malformed(self.offset(), "an annotation has no end"));
                }
                None if self.fill(0)? => {}
                None => return Err(Stop::Fault(Fault::CutShort(self.offset()))),
            }
        };
        if let Some(digits) = self.rest()[..end].strip_prefix(b"#TS:") {
            let seconds = parse_integer(digits.trim_ascii_end())
                .ok_or_else(|| malformed(self.offset(), "a timestamp is no number"))?;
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
                    return Err(malformed(self.offset() + offset as u64, reason));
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
                return Err(malformed(self.ending.offset, "a commit's checksum is damaged"));
            }
            Text::OfLaterVersion => {
                return Err(Stop::Error(
                    ErrorKind::Corrupt("the commit is damaged, or from a later release of snapdict").into(),
                ));
            }
            Text::Other => return Ok(None),
        };
        let end = self.offset().saturating_add(announced.len);
        if end <= self.file.content.len() && announced.checksum == self.checksum_up_to(end)? {
            return Ok(Some(announced));
        }
        self.excuse_mismatch(end).map(|()| None)
    }

    /// Fails unless a server has cut away the whole of the commit that should end at `end`.
    #[cold]
    fn excuse_mismatch(&mut self, end: u64) -> Result<(), Stop> {
        let offset = self.ending.offset;
        let is_seal = end == self.offset();
        let takeover = if is_seal {
            Takeover::Unknown
        } else {
            takeover::find(Self::new(self.file, self.offset(), self.is_last), end)?
        };
        let mismatch = Fault::Checksum { offset, end };
        let (fault, no_server_before) = match takeover {
            Takeover::Clean => return Ok(()),
            Takeover::Entangled(select) => (Fault::Entangled(offset), select),
            Takeover::None => (mismatch, end),
            Takeover::Unknown => (mismatch, offset),
        };
        self.no_server_before = no_server_before;
        Err(Stop::Fault(fault))
    }

    #[inline]
    fn checksum_up_to(&mut self, end: u64) -> Result<u64, Stop> {
        if end - self.offset() > PIECE_BYTES as u64 {
            let mut sum = Crc64::new();
            for offset in (self.offset()..end).step_by(READ_SIZE) {
                sum.update(
                    &self.file.content.read_at(offset, (end - offset).min(READ_SIZE as u64) as usize)?,
                );
            }
            return Ok(sum.value());
        }
        let len = (end - self.offset()) as usize;
        if self.rest().len() < len {
            self.fill(len - self.rest().len())?;
        }
        Ok(crc64::checksum(&self.rest()[..len]))
    }

    /// The next command or annotation as it is written, with no regard to commits.
    pub(super) fn next_record(&mut self) -> std::io::Result<Result<&[u8], Fault>> {
        self.start += std::mem::take(&mut self.len);
        if self.rest().is_empty() && !self.fill(0)? {
            return Ok(Err(Fault::CutShort(self.offset())));
        }
        match if self.rest()[0] == b'#' { self.read_annotation() } else { self.read_command() } {
            Ok(()) => Ok(Ok(&self.buffer[self.start..][..self.len])),
            Err(Stop::Fault(fault)) => Ok(Err(fault)),
            Err(Stop::Error(error)) => Err(std::io::Error::other(error)),
        }
    }
}
