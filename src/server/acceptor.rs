//! Taking connections.

use std::io::{self, ErrorKind, Write};
use std::time::{Duration, Instant};

use mio::net::TcpListener;
use mio::{Interest, Registry, Token};

use super::conversation::Conversation;
use super::reporter::Reporter;
use super::round::Clients;
use super::shared::Shared;
use super::socket::Socket;

pub(super) struct Acceptor {
    listener: TcpListener,
    reporter: Reporter,
    /// When to take connections, if some may be waiting.
    next: Option<Instant>,
}

impl Acceptor {
    /// A client's token is its key among the clients.
    pub(super) const TOKEN: Token = Token(usize::MAX);
    /// A burst of connections must not hold up the clients that there are.
    const AT_ONCE: usize = 256;
    const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(200);

    pub(super) fn open(
        listener: &std::net::TcpListener,
        registry: &Registry,
        reporter: Reporter,
    ) -> io::Result<Self> {
        let listener = listener.try_clone()?;
        listener.set_nonblocking(true)?;
        let mut listener = TcpListener::from_std(listener);
        registry.register(&mut listener, Self::TOKEN, Interest::READABLE)?;
        Ok(Self { listener, reporter, next: None })
    }

    pub(super) fn notice(&mut self) {
        self.next.get_or_insert_with(Instant::now);
    }

    pub(super) fn has_work(&self) -> bool {
        self.next.is_some_and(|next| next <= Instant::now())
    }

    pub(super) fn admit<'a>(&mut self, clients: &mut Clients<'a>, registry: &Registry, shared: &'a Shared) {
        for _ in 0..Self::AT_ONCE {
            if !self.has_work() {
                return;
            }
            match self.admit_one(clients, registry, shared) {
                Ok(()) => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.next = None,
                // That one has left already.
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    self.reporter.accept_failed(error);
                    self.next = Some(Instant::now() + Self::PAUSE_AFTER_FAILURE);
                }
            }
        }
    }

    fn admit_one<'a>(
        &self,
        clients: &mut Clients<'a>,
        registry: &Registry,
        shared: &'a Shared,
    ) -> io::Result<()> {
        let (mut stream, peer) = self.listener.accept()?;
        if clients.len() >= shared.options.max_clients {
            stream.write_all(b"-ERR max number of clients reached\r\n").ok();
            self.reporter.client_dropped(peer, "there are too many clients");
            return Ok(());
        }
        let place = clients.vacant_entry();
        let socket = Socket::register(stream, registry, Token(place.key()))?;
        place.insert(Conversation::new(shared, self.reporter.clone(), socket, peer));
        Ok(())
    }
}
