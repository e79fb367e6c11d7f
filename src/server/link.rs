//! A client's socket, which is never waited for.

use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;

use mio::event::Event;
use mio::net::TcpStream;

/// The system tells only when a socket becomes ready, so this remembers whether it still is.
pub(super) struct Link {
    stream: TcpStream,
    pub(super) is_readable: bool,
    pub(super) is_writable: bool,
    /// Whether the end of the input has arrived, behind whatever is still unread.
    has_end: bool,
}

impl Link {
    pub(super) fn new(stream: TcpStream) -> Self {
        // It fails only for a client that has gone, which the first read will tell.
        stream.set_nodelay(true).ok();
        Self { stream, is_readable: false, is_writable: true, has_end: false }
    }

    pub(super) fn notice(&mut self, event: &Event) {
        self.has_end |= event.is_read_closed() || event.is_error();
        self.is_readable |= event.is_readable() || self.has_end;
        self.is_writable |= event.is_writable() || event.is_write_closed() || event.is_error();
    }

    /// Returns how much came: 0 at the end of the input, and `None` if there is nothing for now.
    pub(super) fn read(&mut self, room: &mut [u8]) -> io::Result<Option<usize>> {
        let count = without_waiting(&mut self.is_readable, self.stream.read(room))?;
        // Linux tells of all input that comes later, which spares the read that would find none.
        if cfg!(target_os = "linux") && !self.has_end && count.is_some_and(|count| count < room.len()) {
            self.is_readable = false;
        }
        Ok(count)
    }

    /// Returns how much went.
    pub(super) fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(without_waiting(&mut self.is_writable, self.stream.write(bytes))?.unwrap_or(0))
    }

    pub(super) fn end_output(&self) -> io::Result<()> {
        self.stream.shutdown(Shutdown::Write)
    }
}

fn without_waiting(is_ready: &mut bool, outcome: io::Result<usize>) -> io::Result<Option<usize>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::WouldBlock => {
            *is_ready = false;
            Ok(None)
        }
        Err(error) if error.kind() == ErrorKind::Interrupted => Ok(None),
        other => other.map(Some),
    }
}
