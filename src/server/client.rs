//! Taking connections, and each client's thread.

use std::io::{self, ErrorKind, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread;
use std::time::Duration;

use super::conversation::Conversation;
use super::options::Event;
use super::shared::{Shared, locked};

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
    let number = shared.connections.fetch_add(1, Ordering::Relaxed);
    let stream = Arc::new(stream);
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
        let served = Conversation::new(&self.shared, &self.stream)
            .and_then(|conversation| conversation.hold(|reason| self.report(reason)));
        // Any other error means that the client went away.
        match served {
            Err(error) if error.kind() == ErrorKind::TimedOut => self.report(&error.to_string()),
            _ => {}
        }
    }

    fn report(&self, reason: &str) {
        self.shared.options.report(&Event::ClientDropped(self.peer, reason));
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        locked(&self.shared.clients).remove(&self.number);
    }
}
