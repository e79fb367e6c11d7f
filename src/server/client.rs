//! Taking connections, and each client's thread.

use std::io::{self, ErrorKind, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread;
use std::time::{Duration, Instant};

use super::Event;
use super::link::Link;
use super::request::{Allowance, Requests, Violation};
use super::shared::{Shared, locked};
use crate::command::{Reply, Session};

/// Gives each connection a thread, until the server is closed.
pub(super) fn accept_all(listener: &TcpListener, shared: &Arc<Shared>) {
    loop {
        let accepted = listener.accept();
        if shared.closed.load(Ordering::SeqCst) {
            return;
        }
        if let Err(error) = accepted.and_then(|(stream, peer)| admit(stream, peer, shared)) {
            shared.options.report(&Event::AcceptFailed(&error));
            thread::sleep(Duration::from_millis(200));
        }
    }
}

fn admit(mut stream: TcpStream, peer: SocketAddr, shared: &Arc<Shared>) -> io::Result<()> {
    if locked(&shared.clients).len() >= shared.options.max_clients {
        stream.write_all(b"-ERR max number of clients reached\r\n").ok();
        shared.options.report(&Event::ClientDropped(peer, "there are too many clients"));
        return Ok(());
    }
    let (number, stream) = (shared.connections.fetch_add(1, Ordering::Relaxed), Arc::new(stream));
    locked(&shared.clients).insert(number, Arc::clone(&stream));
    let client = Client { shared: Arc::clone(shared), stream, peer, number };
    thread::Builder::new().spawn(move || client.serve()).map(drop)
}

/// Holds a place among the server's clients until it is dropped.
struct Client {
    shared: Arc<Shared>,
    stream: Arc<TcpStream>,
    peer: SocketAddr,
    number: u64,
}

impl Client {
    fn serve(&self) {
        let served = Link::new(&self.stream, self.shared.options.patience).and_then(|mut link| {
            self.converse(&mut link)?;
            link.close()
        });
        // Any other error means that the client went away.
        match served {
            Err(error) if error.kind() == ErrorKind::TimedOut => self.report(&error.to_string()),
            _ => {}
        }
    }

    fn report(&self, reason: &str) {
        self.shared.options.report(&Event::ClientDropped(self.peer, reason));
    }

    fn converse(&self, link: &mut Link<'_>) -> io::Result<()> {
        let (options, mut host) = (&self.shared.options, &*self.shared);
        let (mut session, mut requests) = (Session::new(), Requests::default());
        let mut stranger_since = None;
        while !session.has_quit() {
            let (allowance, max_output) = if self.shared.has_password && !session.is_authenticated() {
                self.hurry(*stranger_since.get_or_insert_with(Instant::now))?;
                (Allowance::BEFORE_AUTH, Allowance::BEFORE_AUTH.bytes)
            } else {
                stranger_since.take().map(|_| self.stream.set_read_timeout(None)).transpose()?;
                (
                    Allowance { words: Allowance::MAX_WORDS, bytes: options.max_request_bytes },
                    options.max_output_bytes,
                )
            };
            link.drain_to(max_output)?;
            match requests.next(allowance) {
                Ok(Some(words)) => {
                    let mut engine = locked(&self.shared.engine);
                    if self.shared.closed.load(Ordering::SeqCst) {
                        break;
                    }
                    self.shared.commands.fetch_add(1, Ordering::Relaxed);
                    let reply = engine.execute_with(&mut host, &mut session, &words);
                    drop(engine);
                    reply.encode(session.protocol(), &mut link.output);
                }
                Ok(None) => match requests.fill(|room| link.receive(room)) {
                    Ok(0) => break,
                    Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
                    _ => {}
                },
                Err(violation) => {
                    self.report(&violation.to_string());
                    if violation != Violation::Http {
                        Reply::Error(format!("ERR {violation}").into())
                            .encode(session.protocol(), &mut link.output);
                    }
                    break;
                }
            }
        }
        Ok(())
    }

    /// Limits the next read to what is left of the time for giving the password.
    fn hurry(&self, since: Instant) -> io::Result<()> {
        match self.shared.options.patience.saturating_sub(since.elapsed()) {
            Duration::ZERO => {
                Err(io::Error::new(ErrorKind::TimedOut, "it did not give the password in time"))
            }
            left => self.stream.set_read_timeout(Some(left)),
        }
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        locked(&self.shared.clients).remove(&self.number);
    }
}
