//! A server through which Redis clients read and change a store, in RESP2 or RESP3.
//!
//! ```
//! use std::io::{Read, Write};
//! use std::sync::atomic::{AtomicBool, Ordering};
//!
//! use snapdict::Store;
//! use snapdict::command::Engine;
//! use snapdict::server::{Server, ServerOptions};
//!
//! # let directory = tempfile::tempdir()?;
//! # let path = directory.path().join("state.rdb");
//! let mut options = ServerOptions::default();
//! options.file = Some(path.clone());
//! let server = Server::bind("127.0.0.1:0", Engine::new(Store::new()), options)?;
//! let (mut client, stop) = (std::net::TcpStream::connect(server.address())?, AtomicBool::new(false));
//!
//! std::thread::scope(|scope| {
//!     let running = scope.spawn(|| server.run(&stop));
//!     let answered = client.write_all(b"SET greeting hello\r\n").and_then(|()| client.read_exact(&mut [0; 5]));
//!     stop.store(true, Ordering::Relaxed);
//!     answered.map(|()| running.join().expect("no panic"))
//! })??;
//! assert!(Store::open(&path)?.db(0).contains("greeting"));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Each client has a thread, and commands run one at a time.

mod client;
mod link;
mod options;
mod outgoing;
mod request;
mod saver;
mod shared;

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, TcpStream, ToSocketAddrs};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

pub use options::{Event, ServerOptions};
pub use outgoing::connect;

use self::shared::{Shared, locked};
use crate::command::Engine;
use crate::{Snapshot, rdb};

/// How often it looks for a request to stop, expired keys and a save that is due.
const TICK: Duration = Duration::from_millis(50);

/// A listening socket, and the store behind it. The [module's page](self) has an example.
#[derive(Debug)]
pub struct Server {
    listener: Arc<TcpListener>,
    shared: Arc<Shared>,
}

impl Server {
    /// Listens at `address`. Clients wait until [`run`](Self::run) is called.
    ///
    /// # Errors
    /// Besides those of binding, [`io::ErrorKind::InvalidInput`] for an address that is not
    /// loopback, unless the engine has a [password](Engine::password).
    pub fn bind(address: impl ToSocketAddrs, engine: Engine, options: ServerOptions) -> io::Result<Self> {
        let addresses: Vec<_> = address.to_socket_addrs()?.collect();
        check_exposure(&addresses, engine.has_password())?;
        let listener = TcpListener::bind(&addresses[..])?;
        let shared = Arc::new(Shared::new(engine, options, listener.local_addr()?));
        Ok(Self { listener: Arc::new(listener), shared })
    }

    /// Where it listens, which tells the port if 0 was asked for.
    pub fn address(&self) -> SocketAddr {
        self.shared.address
    }

    /// The store as it is now.
    pub fn snapshot(&self) -> Snapshot {
        locked(&self.shared.engine).store().snapshot()
    }

    /// Serves until `stop` is set, then saves what is unsaved and closes every connection.
    ///
    /// If that save fails, the changes exist nowhere else. So the first time it clears `stop`,
    /// reports [`Event::StopPutOff`] and goes on serving.
    ///
    /// # Errors
    /// That of the last save, if it fails again when `stop` is set a second time.
    pub fn run(&self, stop: &AtomicBool) -> Result<(), rdb::Error> {
        let (listener, shared) = (Arc::clone(&self.listener), Arc::clone(&self.shared));
        shared.closed.store(false, Ordering::SeqCst);
        let acceptor = thread::Builder::new().spawn(move || client::accept_all(&listener, &shared))?;
        // The saves that succeeded before a stop was put off. A later one earns another chance.
        let mut put_off_at = None;
        let outcome = loop {
            while !stop.swap(false, Ordering::SeqCst) {
                thread::sleep(TICK);
                self.sweep();
                self.shared.saver.save_if_due(locked(&self.shared.engine).store());
            }
            // Holding the engine from the save until it is closed, so that no write comes between.
            let engine = locked(&self.shared.engine);
            let (saved, successes) =
                (self.shared.saver.save_if_changed(engine.store()), self.shared.saver.successes());
            if saved.is_ok() || put_off_at.replace(successes) == Some(successes) {
                self.shared.closed.store(true, Ordering::SeqCst);
                break saved;
            }
            self.shared.options.report(&Event::StopPutOff);
        };
        stop.store(true, Ordering::SeqCst);
        self.shared.disconnect_all();
        // Only a connection wakes a thread that waits in `accept`.
        if TcpStream::connect_timeout(&reachable(self.address()), Duration::from_secs(1)).is_ok() {
            acceptor.join().ok();
        }
        outcome
    }

    /// Frees expired keys in short steps, for as long as many turn up and a quarter of a tick allows.
    fn sweep(&self) {
        const STEP: usize = 1000;
        let started = Instant::now();
        loop {
            let swept = locked(&self.shared.engine).store_mut().sweep(STEP);
            self.shared.expired_keys.fetch_add(swept.keys as u64, Ordering::Relaxed);
            if swept.keys + swept.fields < STEP / 10 || started.elapsed() > TICK / 4 {
                return;
            }
        }
    }
}

fn check_exposure(addresses: &[SocketAddr], has_password: bool) -> io::Result<()> {
    if has_password || addresses.iter().all(|address| address.ip().to_canonical().is_loopback()) {
        return Ok(());
    }
    Err(io::Error::new(io::ErrorKind::InvalidInput, "an address other than loopback needs a password"))
}

fn reachable(mut address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            Ipv4Addr::LOCALHOST.into()
        } else {
            Ipv6Addr::LOCALHOST.into()
        });
    }
    address
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_goes_without_a_password() {
        for (text, local) in [
            ("127.0.0.1:1", true),
            ("[::1]:1", true),
            ("0.0.0.0:1", false),
            ("[::]:1", false),
            ("192.0.2.1:1", false),
        ] {
            let addresses = ["127.0.0.1:1", text].map(|text| text.parse().unwrap());
            assert_eq!(check_exposure(&addresses, false).is_ok(), local, "{text}");
            assert!(check_exposure(&addresses, true).is_ok());
        }
    }
}
