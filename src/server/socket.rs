//! A client's socket, which is never waited for.

use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;

use mio::event::Event;
use mio::net::TcpStream;
use mio::{Interest, Registry, Token};

/// The system tells only when a socket becomes ready, so this remembers whether it still is.
pub(super) struct Socket {
    stream: TcpStream,
    pub(super) is_readable: bool,
    pub(super) is_writable: bool,
    /// Whether a read may stop short of what has come, as it does before the end of the input and at urgent data.
    may_stop_short: bool,
}

impl Socket {
    pub(super) fn register(mut stream: TcpStream, registry: &Registry, token: Token) -> io::Result<Self> {
        let interest = Interest::READABLE | Interest::WRITABLE;
        #[cfg(target_os = "linux")]
        let interest = interest | Interest::PRIORITY;
        registry.register(&mut stream, token, interest)?;
        // It fails only for a client that has gone, which the first read will tell.
        stream.set_nodelay(true).ok();
        Ok(Self { stream, is_readable: false, is_writable: true, may_stop_short: !cfg!(target_os = "linux") })
    }

    pub(super) fn notice(&mut self, event: &Event) {
        let is_unusual = event.is_read_closed() || event.is_error() || event.is_priority();
        self.may_stop_short |= is_unusual;
        self.is_readable |= event.is_readable() || is_unusual;
        self.is_writable |= event.is_writable() || event.is_write_closed() || event.is_error();
    }

    /// Returns how much came: 0 at the end of the input, and `None` if there is nothing for now.
    pub(super) fn read(&mut self, room: &mut [u8]) -> io::Result<Option<usize>> {
        let count = without_waiting(&mut self.is_readable, self.stream.read(room))?;
        // Linux tells of all input that comes later, which spares the read that would find none.
        if !self.may_stop_short && count.is_some_and(|count| count < room.len()) {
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
