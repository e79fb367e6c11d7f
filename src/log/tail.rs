//! Telling a torn tail from damage.
//!
//! A crash can spoil only what was not yet synced. Cutting that loses nothing that was promised,
//! whereas cutting at damage would lose all that follows it.

use std::io;

use super::announcement;
use crate::disk::Content;
use crate::rdb::{Error, ErrorKind};
use crate::resp::{CommandParser, Limits, Parsed};

/// How a server starts when it goes on with a log. We spell it in lower case.
pub(super) const SERVERS_SELECT: &[u8] = b"*2\r\n$6\r\nSELECT\r\n";
const CHUNK: usize = 256 << 10;

/// What is wrong with a commit.
#[derive(Clone, Copy, Debug)]
pub(super) enum Fault {
    /// The file ends inside the command at this offset, or where a transaction needs one.
    CutShort(u64),
    Malformed {
        offset: u64,
        reason: &'static str,
    },
    /// The commit that is announced at `offset` and ends at `end` is not what was written.
    Checksum {
        offset: u64,
        end: u64,
    },
    /// The transaction that is announced at this offset has no end, and a server's writes are inside it.
    Entangled(u64),
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::CutShort(offset) => Self::from(ErrorKind::Truncated).at(offset),
            Fault::Malformed { offset, reason } => Self::from(ErrorKind::Corrupt(reason)).at(offset),
            Fault::Checksum { offset, .. } => {
                Self::from(ErrorKind::Corrupt("the commit does not match its checksum")).at(offset)
            }
            Fault::Entangled(offset) => {
                let reason =
                    "a crash left this transaction unfinished, and a server has written on inside it";
                Self::from(ErrorKind::Corrupt(reason)).at(offset)
            }
        }
    }
}

/// A file from its first faulty commit on.
pub(super) struct Tail<'a> {
    pub(super) content: &'a Content,
    pub(super) start: u64,
    /// Whether the commit before it is announced.
    pub(super) follows_ours: bool,
    /// How much later announcements are in the file than they say.
    pub(super) shift: u64,
}

impl Tail<'_> {
    pub(super) fn is_torn(&self, fault: &Fault) -> io::Result<bool> {
        if self.was_synced()? || self.has_a_server_in_its_timestamp()? {
            return Ok(false);
        }
        Ok(match *fault {
            Fault::Entangled(_) => false,
            // Nothing vouches for our own unsynced bytes, so they may be anything. But a server may have gone on after them.
            Fault::Checksum { end, .. } => !self.ends_with_a_server(end)?,
            _ if self.follows_ours => !self.ends_with_a_server(self.start)?,
            // A size that is too large looks like a cut, and swallows the commands after it.
            Fault::CutShort(offset) => !self.ends_with_commands(offset)?,
            Fault::Malformed { offset, .. } => {
                !self.any_chunk(offset, 0, |_, chunk| chunk.iter().any(|byte| *byte != 0))?
            }
        })
    }

    /// Whether a later announcement says that the start of the tail had reached the disk.
    fn was_synced(&self) -> io::Result<bool> {
        self.any_chunk(self.start, announcement::LONGEST, |offset, chunk| {
            announcement::found_in(chunk, offset, self.shift).any(|place| place.synced > self.start)
        })
    }

    /// A server does not cut a torn annotation off, but appends to its line.
    fn has_a_server_in_its_timestamp(&self) -> io::Result<bool> {
        let head = self.content.read_at(self.start, announcement::LONGEST + 96)?;
        // The first star is the announcement's own.
        let Some(command) = memchr::memchr_iter(b'*', &head).nth(1) else { return Ok(false) };
        let (before, commands) = head.split_at(command);
        let commands = commands.strip_prefix(announcement::MULTI).unwrap_or(commands);
        Ok(self.follows_ours && before.contains(&b'#') && commands.starts_with(SERVERS_SELECT))
    }

    /// Whether a server has written to the tail, and we have not after `offset`.
    fn ends_with_a_server(&self, offset: u64) -> io::Result<bool> {
        let has = |from, part: &[u8]| {
            self.any_chunk(from, part.len(), |_, chunk| memchr::memmem::find(chunk, part).is_some())
        };
        // The fault may be in that very command.
        let opening = self.content.read_at(self.start, SERVERS_SELECT.len())?;
        let wrong_bytes =
            opening.iter().zip(SERVERS_SELECT).filter(|(found, wanted)| found != wanted).count();
        Ok(self.ends_with_commands(offset)?
            && (wrong_bytes <= 1 || has(self.start, SERVERS_SELECT)?)
            && !has(offset, announcement::OPENING)?)
    }

    /// Whether the file ends with two whole commands, which lie after `offset`.
    fn ends_with_commands(&self, offset: u64) -> io::Result<bool> {
        let last =
            self.content.read_at(offset.max(self.content.len().saturating_sub(CHUNK as u64)), CHUNK)?;
        let limits = Limits { arguments: CHUNK, bytes: CHUNK };
        let after_command = |at: usize| match CommandParser::default().parse(&last[at..], limits) {
            Ok(Parsed::Whole(len)) => Some(at + len),
            _ => None,
        };
        let mut starts =
            memchr::memrchr_iter(b'*', &last).filter(|at| *at == 0 || last[at - 1] == b'\n').take(256);
        Ok(starts.any(|at| after_command(at).and_then(after_command) == Some(last.len())))
    }

    /// Whether `test` holds for some chunk from `offset` on. Each has `overlap` bytes of the next.
    fn any_chunk(&self, offset: u64, overlap: usize, test: impl Fn(u64, &[u8]) -> bool) -> io::Result<bool> {
        for offset in (offset..self.content.len()).step_by(CHUNK) {
            if test(offset, &self.content.read_at(offset, CHUNK + overlap)?) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
