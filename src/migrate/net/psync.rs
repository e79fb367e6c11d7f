//! Asking one node for its snapshot, as a replica that wants nothing else does.
//!
//! ```text
//! +FULLRESYNC <history> <offset>      when the server forks
//! $<size> CRLF, the file              if it saved to its disk first, or else
//! $EOF:<mark> CRLF, the file, <mark>
//! ```
//!
//! Bare line feeds come before either line, for as long as the server is at work. Some servers stay on
//! the line afterwards, so only the size or the mark tells the end.

use std::io::Write;
use std::thread;
use std::time::{Duration, Instant};

use memchr::memmem::Finder;

use super::link::{Connector, Link};
use super::{Command, Remote, Reply, ReplyExt, Status, unexpected};
use crate::migrate::address::Address;
use crate::migrate::{Error, ErrorKind, Remedy, Server};
use crate::rdb::{self, Metadata, Reader, Record};

/// Valkey sends a replica that does not tell its version an older format, or nothing if that would lose data.
const VALKEY_VERSION: &str = "9.0.0";
const MARK_BYTES: usize = 40;
const RETRY_INTERVAL: Duration = Duration::from_millis(100);

/// Is told how many more bytes have come, at least each time that the server shows life. An error ends the transfer.
pub(in crate::migrate) type Pulse<'p> = &'p dyn Fn(u64) -> Result<(), Error>;

/// How the end of a snapshot is told.
#[derive(Debug, PartialEq, Eq)]
pub(in crate::migrate) enum Framing {
    /// The server has written its own dump file, and sends that.
    Size(u64),
    Mark(Vec<u8>),
}

impl Framing {
    fn parse(line: &[u8]) -> Option<Self> {
        let line = line.strip_prefix(b"$")?.strip_suffix(b"\r\n")?;
        match line.strip_prefix(b"EOF:") {
            Some(mark) => (mark.len() == MARK_BYTES).then(|| Self::Mark(mark.to_vec())),
            None => str::from_utf8(line).ok()?.parse().ok().map(Self::Size),
        }
    }
}

/// The point in a server's history that a snapshot shows.
pub(in crate::migrate) struct Moment {
    history: String,
    offset: u64,
}

impl Moment {
    fn parse(reply: &Reply) -> Option<Self> {
        let (history, offset) = reply.text()?.strip_prefix("FULLRESYNC ")?.split_once(' ')?;
        Some(Self { history: history.to_owned(), offset: offset.split(' ').next()?.parse().ok()? })
    }

    /// Whether a file was saved at this moment. Since format 8, one that is saved for a replica says so.
    pub fn is_that_of(&self, mut reader: Reader<'_>) -> Result<bool, rdb::Error> {
        let (mut history, mut offset) = (None, None);
        while let Some(Record::Metadata(record)) = reader.next_record()? {
            match record {
                Metadata::Aux { name, value } if name == b"repl-id" => history = Some(value),
                Metadata::Aux { name, value } if name == b"repl-offset" => offset = Some(value),
                _ => {}
            }
        }
        Ok(match history.zip(offset) {
            Some((history, offset)) => {
                history == self.history.as_bytes() && offset == self.offset.to_string().as_bytes()
            }
            None => reader.format().version() < 8,
        })
    }

    /// Whether the server had come further when it gave `status`.
    pub fn is_before(&self, status: &Status) -> bool {
        status.history() == Some(&self.history) && self.offset < status.offset()
    }
}

/// A connection that serves for one snapshot.
pub(in crate::migrate) struct SyncLink {
    link: Link,
    name: String,
    timeout: Duration,
}

/// Opens such connections to one node.
pub(in crate::migrate) struct SyncConnector {
    connector: Connector,
    address: Address,
}

impl SyncConnector {
    pub fn new(server: &Server, remote: &Remote, node: usize) -> Result<Self, Error> {
        let address = remote.router.topology.addresses[node].clone();
        Ok(Self { connector: Connector::new(server)?, address })
    }

    /// What the node says now, or `None` if it is out of reach.
    pub fn status(&mut self) -> Option<Status> {
        let mut link = self.connector.open(&self.address).ok()?;
        // A proxy may hang up on this too, and is there all the same.
        Some(link.call(&Command::new("INFO")).map(|reply| Status::new(&reply)).unwrap_or_default())
    }

    /// Connects and says what we want. The server does not fork yet.
    pub fn open(&mut self) -> Result<SyncLink, Error> {
        let link = self.connector.open(&self.address)?;
        let mut sync =
            SyncLink { link, name: self.address.to_string(), timeout: self.connector.server.timeout };
        for (option, value) in [("capa", "eof"), ("rdb-only", "1"), ("version", VALKEY_VERSION)] {
            let reply = sync.ask(&Command::new("REPLCONF").arg(option).arg(value), &|_| Ok(()))?;
            // Going on after any other refusal would make a diskless server write to its disk.
            if reply != Reply::OK && !reply.error_has("Unrecognized REPLCONF option") {
                return Err(sync.refusal("REPLCONF", &reply));
            }
        }
        Ok(sync)
    }
}

impl SyncLink {
    /// Has the server fork, and waits until it has.
    pub fn request(&mut self, pulse: Pulse<'_>) -> Result<Moment, Error> {
        let reply = self.ask(&Command::new("PSYNC ? -1"), pulse)?;
        Moment::parse(&reply).ok_or_else(|| self.refusal("PSYNC", &reply))
    }

    /// Asks again for as long as waiting may help.
    fn ask(&mut self, command: &Command, pulse: Pulse<'_>) -> Result<Reply, Error> {
        let started = Instant::now();
        loop {
            let reply = self.exchange(command, pulse).map_err(|error| match error.kind() {
                // A proxy hangs up on what it does not know.
                ErrorKind::Connection => error.and(", when asked for a snapshot").suggest(Remedy::NoSnapshot),
                _ => error,
            })?;
            let may_pass = reply.is_temporary() || reply.error_code() == Some("NOMASTERLINK");
            if !may_pass || started.elapsed() >= self.timeout {
                return Ok(reply);
            }
            pulse(0)?;
            thread::sleep(RETRY_INTERVAL);
        }
    }

    fn exchange(&mut self, command: &Command, pulse: Pulse<'_>) -> Result<Reply, Error> {
        self.link.send(command)?;
        self.link.flush()?;
        self.skip_keep_alives(pulse)?;
        self.link.receive()
    }

    fn refusal(&self, command: &str, reply: &Reply) -> Error {
        let Some(text) = reply.error_text() else {
            return unexpected(&self.name, command).suggest(Remedy::NoSnapshot);
        };
        let (kind, cause) = match reply.error_code() {
            Some("NOMASTERLINK" | "MASTERDOWN") => {
                let cause = "the source is a replica whose link to its primary is down; \
                             wait until it is in step, or read the primary";
                return Error::new(ErrorKind::Unstable, format!("{}: {cause} ({text})", self.name));
            }
            Some("NOPERM") => (ErrorKind::Permission, "for a snapshot, the user needs +psync and +replconf"),
            _ if text.contains("BGSAVE failed") => {
                (ErrorKind::Refused, "the server could not fork for a snapshot, and its log says why")
            }
            _ if reply.is_temporary() => (ErrorKind::Refused, "the server stays too busy for a snapshot"),
            _ => (ErrorKind::Refused, "the server gives no snapshots, as most managed services do not"),
        };
        let message = format!("{}: {cause}; {command} was refused: {text}", self.name);
        Error::new(kind, message).suggest(Remedy::NoSnapshot)
    }

    fn skip_keep_alives(&mut self, pulse: Pulse<'_>) -> Result<(), Error> {
        loop {
            let bytes = self.link.peek()?;
            let feeds = bytes.iter().take_while(|byte| **byte == b'\n').count();
            if feeds == 0 {
                return Ok(());
            }
            self.link.consume(feeds);
            pulse(0)?;
        }
    }

    /// Waits until the server starts to send.
    pub fn framing(&mut self, pulse: Pulse<'_>) -> Result<Framing, Error> {
        const LONGEST_LINE: usize = 1024;
        self.skip_keep_alives(pulse).map_err(|error| cut_short(error, 0))?;
        let mut line = Vec::new();
        while !line.ends_with(b"\n") && line.len() < LONGEST_LINE {
            line.push(self.link.peek().map_err(|error| cut_short(error, 0))?[0]);
            self.link.consume(1);
        }
        if let Some(text) = line.strip_prefix(b"-") {
            let text = String::from_utf8_lossy(text).trim_end().to_owned();
            return Err(self.refusal("PSYNC", &Reply::Error(text.into())));
        }
        Framing::parse(&line).ok_or_else(|| unexpected(&self.name, "PSYNC").suggest(Remedy::NoSnapshot))
    }

    /// Copies the snapshot to `out`, and hangs up.
    pub fn receive(mut self, framing: &Framing, out: &mut dyn Write, pulse: Pulse<'_>) -> Result<(), Error> {
        let mut body = Body::new(framing);
        while !body.is_whole() {
            let bytes = self.link.peek().map_err(|error| cut_short(error, body.written))?;
            let before = body.written;
            let taken = bytes.len();
            body.take(bytes, out).map_err(rdb::Error::from)?;
            self.link.consume(taken);
            pulse(body.written - before)?;
        }
        Ok(())
    }
}

fn cut_short(error: Error, received: u64) -> Error {
    if error.is_about_reach() {
        error.and(format_args!(", after {received} bytes of its snapshot"))
    } else {
        error
    }
}

/// The file within what follows the framing line, wherever reads end.
struct Body<'f> {
    end: End<'f>,
    written: u64,
}

enum End<'f> {
    Size(u64),
    /// `held` are the last bytes, which may be the start of the mark.
    Mark {
        finder: Box<Finder<'f>>,
        held: Vec<u8>,
    },
}

impl<'f> Body<'f> {
    fn new(framing: &'f Framing) -> Self {
        let end = match framing {
            Framing::Size(size) => End::Size(*size),
            Framing::Mark(mark) => End::Mark { finder: Box::new(Finder::new(mark)), held: Vec::new() },
        };
        Self { end, written: 0 }
    }

    fn is_whole(&self) -> bool {
        matches!(self.end, End::Size(size) if size == self.written)
    }

    fn take(&mut self, bytes: &[u8], out: &mut dyn Write) -> std::io::Result<()> {
        match &mut self.end {
            End::Size(size) => {
                let wanted = (*size - self.written).min(bytes.len() as u64);
                out.write_all(&bytes[..wanted as usize])?;
                self.written += wanted;
            }
            End::Mark { finder, held } => {
                held.extend_from_slice(bytes);
                // The mark is random, and made after the data, so it cannot be a part of that.
                let found = finder.find(held);
                let sure = found.unwrap_or(held.len().saturating_sub(MARK_BYTES - 1));
                out.write_all(&held[..sure])?;
                held.drain(..sure);
                self.written += sure as u64;
                if found.is_some() {
                    self.end = End::Size(self.written);
                }
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MARK: &[u8] = b"0123456789abcdef0123456789abcdef01234567";

    #[test]
    fn the_file_is_the_same_wherever_reads_end() {
        let file = [b"REDIS", &MARK[..39], b"\n\xff", &MARK[..20]].concat();
        let marked = (Framing::Mark(MARK.to_vec()), [&file, MARK, b"\n\n"].concat());
        let sized = (Framing::Size(file.len() as u64), [&file[..], b"*1\r\n$4\r\nping\r\n"].concat());
        for (framing, sent) in [marked, sized] {
            for step in 1..=sent.len() {
                let mut body = Body::new(&framing);
                let mut out = Vec::new();
                let mut pieces = sent.chunks(step);
                while !body.is_whole() {
                    body.take(pieces.next().unwrap(), &mut out).unwrap();
                }
                assert_eq!(out, file, "{framing:?} in steps of {step}");
            }
        }
    }

    #[test]
    fn only_a_size_or_a_whole_mark_is_a_framing() {
        assert_eq!(Framing::parse(b"$12\r\n"), Some(Framing::Size(12)));
        assert_eq!(Framing::parse(&[b"$EOF:", MARK, b"\r\n"].concat()), Some(Framing::Mark(MARK.to_vec())));
        for line in ["$-1\r\n", "$EOF:abc\r\n", "$12\n", "12\r\n", "$\r\n", "$99999999999999999999\r\n"] {
            assert_eq!(Framing::parse(line.as_bytes()), None, "{line:?}");
        }
    }
}
