//! Sending commands and reading their replies, over any stream.

use std::io::{self, BufReader, Read, Write};

use super::encode::push_command_header;
use super::read::read_reply;
use super::{Command, Reply};

/// Commands are gathered until there are this many bytes to write.
const WRITE_BYTES: usize = 32 << 10;
const READ_BYTES: usize = 64 << 10;

/// A connection on which many commands may await their replies. After an error it is of no more use.
pub(crate) struct Client<S> {
    stream: BufReader<Uninterrupted<S>>,
    longest_reply: u64,
    unsent: Vec<u8>,
    unsent_commands: usize,
    unanswered: usize,
}

impl<S: Read + Write> Client<S> {
    pub fn new(stream: S, longest_reply: u64) -> Self {
        let stream = BufReader::with_capacity(READ_BYTES, Uninterrupted(stream));
        Self { stream, longest_reply, unsent: Vec::new(), unsent_commands: 0, unanswered: 0 }
    }

    #[inline]
    pub fn send(&mut self, command: &Command) -> io::Result<()> {
        push_command_header(&mut self.unsent, command.count());
        self.unanswered += 1;
        if command.body().len() >= WRITE_BYTES {
            return self.write_unsent_and(command.body());
        }
        self.unsent.extend_from_slice(command.body());
        self.unsent_commands += 1;
        if self.unsent.len() >= WRITE_BYTES { self.flush() } else { Ok(()) }
    }

    /// Writes out what has been gathered.
    pub fn flush(&mut self) -> io::Result<()> {
        if self.unsent.is_empty() { Ok(()) } else { self.write_unsent_and(&[]) }
    }

    fn write_unsent_and(&mut self, more: &[u8]) -> io::Result<()> {
        let Uninterrupted(stream) = self.stream.get_mut();
        stream.write_all(&self.unsent)?;
        stream.write_all(more)?;
        self.unsent.clear();
        self.unsent_commands = 0;
        stream.flush()
    }

    /// The reply to the oldest command that has had none, or else a message that the server pushes.
    #[inline]
    pub fn receive(&mut self) -> io::Result<Reply> {
        if self.unanswered == self.unsent_commands {
            self.flush()?;
        }
        self.unanswered = self.unanswered.saturating_sub(1);
        read_reply(&mut self.stream, self.longest_reply)
    }

    /// What the server sends, for where that is no reply.
    #[cfg(feature = "migrate")]
    pub fn incoming(&mut self) -> &mut impl io::BufRead {
        &mut self.stream
    }
}

/// A socket with a timeout fails a read when a signal comes, even one that is handled.
struct Uninterrupted<S>(S);

impl<S: Read> Read for Uninterrupted<S> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.0.read(buffer) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                outcome => return outcome,
            }
        }
    }
}
