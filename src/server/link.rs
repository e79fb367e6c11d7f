//! A client's socket, and the replies that it has not yet taken.
//!
//! Many clients send a whole pipeline before they read. If we blocked in writing to one of those,
//! neither side would move again. So while replies are backed up, reading and writing take turns.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::{Duration, Instant};

pub(super) struct Link<'a> {
    stream: &'a TcpStream,
    /// Replies are appended here. Those before `sent` have gone.
    pub(super) output: Vec<u8>,
    sent: usize,
    /// Whether the last write left something behind.
    backed_up: bool,
    patience: Duration,
}

fn is_wait(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted)
}

impl<'a> Link<'a> {
    /// How long a write may block.
    const TURN: Duration = Duration::from_millis(10);

    pub(super) fn new(stream: &'a TcpStream, patience: Duration) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        stream.set_write_timeout(Some(Self::TURN))?;
        Ok(Self { stream, output: Vec::new(), sent: 0, backed_up: false, patience })
    }

    pub(super) fn backlog(&self) -> usize {
        self.output.len() - self.sent
    }

    /// Writes what the socket takes in one turn. `moved` is when the client last did its part.
    fn write_some(&mut self, moved: &mut Instant) -> io::Result<()> {
        match self.stream.write(&self.output[self.sent..]) {
            Ok(count) => {
                self.sent += count;
                *moved = Instant::now();
            }
            Err(error) if !is_wait(&error) => return Err(error),
            Err(_) if moved.elapsed() < self.patience => {}
            Err(_) => return Err(io::Error::new(ErrorKind::TimedOut, "it does not read its replies")),
        }
        self.backed_up = self.backlog() > 0;
        if self.sent >= self.backlog() {
            self.output.drain(..std::mem::take(&mut self.sent));
            self.output.shrink_to((2 * self.output.len()).max(256 << 10));
        }
        Ok(())
    }

    /// Writes until no more than `allowed` bytes are left.
    pub(super) fn drain_to(&mut self, allowed: usize) -> io::Result<()> {
        let mut moved = None;
        while self.backlog() > allowed {
            self.write_some(moved.get_or_insert_with(Instant::now))?;
        }
        Ok(())
    }

    /// Sends replies until input comes, and returns how much of that there is: 0 at its end.
    pub(super) fn receive(&mut self, room: &mut [u8]) -> io::Result<usize> {
        let mut moved = Instant::now();
        while self.backlog() > 0 {
            if self.backed_up {
                self.stream.set_nonblocking(true)?;
                let read = self.write_some(&mut moved).map(|()| self.stream.read(room));
                self.stream.set_nonblocking(false)?;
                match read? {
                    Err(error) if is_wait(&error) => {}
                    other => return other,
                }
            }
            self.write_some(&mut moved)?;
        }
        loop {
            match self.stream.read(room) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                other => return other,
            }
        }
    }

    /// Sends what is left and ends. Closing over unread input would reset the connection, and the
    /// client might never see the last reply.
    pub(super) fn close(mut self) -> io::Result<()> {
        const LINGER: Duration = Duration::from_secs(1);
        self.drain_to(0)?;
        self.stream.shutdown(Shutdown::Write)?;
        self.stream.set_read_timeout(Some(LINGER))?;
        let started = Instant::now();
        while started.elapsed() < LINGER && self.stream.read(&mut [0; 16 << 10]).is_ok_and(|count| count > 0)
        {
        }
        Ok(())
    }
}
