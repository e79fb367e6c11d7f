//! A server through which Redis clients read and change a store, in RESP2 or RESP3.
//!
//! ```
//! use std::io::{Read, Write};
//! use std::sync::atomic::{AtomicBool, Ordering};
//!
//! use snapdict::PersistentStore;
//! use snapdict::server::{Server, ServerOptions};
//!
//! # let directory = tempfile::tempdir()?;
//! # std::env::set_current_dir(&directory)?;
//! let store = PersistentStore::open("state")?;
//! let server = Server::bind_persistent("127.0.0.1:0", store.clone(), ServerOptions::new())?;
//! let mut client = std::net::TcpStream::connect(server.address())?;
//! let stop = AtomicBool::new(false);
//!
//! std::thread::scope(|scope| {
//!     let running = scope.spawn(|| server.run(&stop));
//!     let answered = client.write_all(b"SET greeting hello\r\n").and_then(|()| client.read_exact(&mut [0; 5]));
//!     stop.store(true, Ordering::Relaxed);
//!     answered.map(|()| running.join().expect("no panic"))
//! })??;
//! assert!(store.read(|store| store.db(0).contains("greeting")));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! One thread serves every client, so commands run one at a time.

mod acceptor;
mod conversation;
mod event_loop;
mod host;
mod limits;
mod options;
mod outgoing;
mod replies;
mod reporter;
mod request;
mod round;
mod shared;
mod socket;

use std::net::{SocketAddr, TcpListener, ToSocketAddrs};
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fmt, io};

pub use options::{Event, ServerOptions};
pub use outgoing::connect;

use self::event_loop::EventLoop;
use self::limits::MemoryTrimmer;
use self::reporter::Reporter;
use self::shared::Shared;
use crate::command::{Dispatcher, Engine};
use crate::{Error, PersistentOptions, PersistentStore, Snapshot, StoreEvent, rdb};

/// A listening socket, and the store behind it. The [module's page](self) has an example.
pub struct Server {
    listener: TcpListener,
    shared: Shared,
    /// Whether the store was an engine's, and so ends with the server.
    owns_store: bool,
}

impl Server {
    /// Listens at `address` for commands to a store that the program can go on using. Clients wait
    /// until [`run`](Self::run) is called. A reply is sent once its write is as safe as the store's mode says.
    ///
    /// # Errors
    /// Besides those of binding, [`io::ErrorKind::InvalidInput`] for an address that is not
    /// loopback, unless there is a [password](ServerOptions::password).
    pub fn bind_persistent(
        address: impl ToSocketAddrs,
        store: PersistentStore,
        options: ServerOptions,
    ) -> io::Result<Self> {
        Self::listen(address, store.dispatcher(), store, options)
    }

    /// Like [`bind_persistent`](Self::bind_persistent), for a store that the server takes over and
    /// saves to the [`file`](ServerOptions#structfield.file) of its options.
    pub fn bind(address: impl ToSocketAddrs, engine: Engine, options: ServerOptions) -> io::Result<Self> {
        let (store, dispatcher) = engine.into_parts();
        let log = options.clone();
        let saving = PersistentOptions::new()
            .save(options.save)
            .save_interval(options.save_interval)
            .on_event(move |event| match event {
                StoreEvent::Saved(saved) => log.report(&Event::Saved(saved)),
                StoreEvent::SaveFailed(error) => log.report(&Event::SaveFailed(error)),
                _ => {}
            });
        let file = options.file.as_deref().filter(|_| !dispatcher.read_only && !options.read_only);
        let store = saving.adopt(store, file).map_err(io::Error::other)?;
        let mut server = Self::listen(address, dispatcher, store, options)?;
        server.owns_store = true;
        Ok(server)
    }

    fn listen(
        address: impl ToSocketAddrs,
        mut dispatcher: Dispatcher,
        store: PersistentStore,
        mut options: ServerOptions,
    ) -> io::Result<Self> {
        dispatcher.read_only |= options.read_only;
        dispatcher.password = options.password.take().or(dispatcher.password);
        let addresses: Vec<_> = address.to_socket_addrs()?.collect();
        check_exposure(&addresses, dispatcher.password.is_some())?;
        let listener = TcpListener::bind(&addresses[..])?;
        limits::lengthen_backlog(&listener);
        let room = limits::room_for_clients(options.max_clients);
        if std::mem::replace(&mut options.max_clients, room) > room {
            options.report(&Event::FewerClients(room));
        }
        let shared = Shared::new(store, dispatcher, options, listener.local_addr()?);
        Ok(Self { listener, shared, owns_store: false })
    }

    /// Where it listens, which tells the port if 0 was asked for.
    pub fn address(&self) -> SocketAddr {
        self.shared.address
    }

    /// The store as it is now.
    pub fn snapshot(&self) -> Snapshot {
        self.shared.store.snapshot()
    }

    /// Serves until `stop` is set or a client sends `SHUTDOWN`. Then it saves what is unsaved, or
    /// syncs the log, and closes every connection.
    ///
    /// If that save fails, the changes exist nowhere else. So the first time it clears `stop`,
    /// reports [`Event::StopPutOff`] and goes on serving.
    ///
    /// # Errors
    /// That of the last save, if it fails again when `stop` is set a second time, or of the last sync.
    pub fn run(&self, stop: &AtomicBool) -> Result<(), rdb::Error> {
        let (reporter, _reporter_thread) = Reporter::start(&self.shared.options)?;
        let mut event_loop = EventLoop::new(&self.shared, &self.listener, reporter)?;
        let outcome = self.serve_and_save(&mut event_loop, stop);
        stop.store(true, Ordering::SeqCst);
        event_loop.close();
        outcome.map_err(|error| match error {
            Error::Rdb(error) => error,
            other => io::Error::other(other).into(),
        })
    }

    fn serve_and_save(&self, event_loop: &mut EventLoop<'_>, stop: &AtomicBool) -> Result<(), Error> {
        let Shared { store, options, .. } = &self.shared;
        let mut trimmer = MemoryTrimmer::new();
        // The saves that succeeded before a stop was put off. A later one earns another chance.
        let mut put_off_at = None;
        loop {
            let mut served = Ok(());
            while served.is_ok() && !event_loop.is_shut_down() && !stop.swap(false, Ordering::SeqCst) {
                served = event_loop.serve_round();
                trimmer.tick(|| store.activity());
            }
            let saves = store.saves();
            let is_saved = event_loop.is_shut_down() && saves.is_some();
            let saved = if is_saved { Ok(()) } else { store.sync_served() };
            let may_put_off = saves.is_some() && saves != put_off_at;
            if saved.is_ok() || !may_put_off {
                saved?;
                return Ok(served.map_err(rdb::Error::from)?);
            }
            put_off_at = saves;
            options.report(&Event::StopPutOff);
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // Saving is up to `run`, which can tell of a failure.
        if self.owns_store {
            self.shared.store.close_without_saving().ok();
        }
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Server")
            .field("address", &self.address())
            .field("store", &self.shared.store)
            .finish()
    }
}

fn check_exposure(addresses: &[SocketAddr], has_password: bool) -> io::Result<()> {
    if has_password || addresses.iter().all(|address| address.ip().to_canonical().is_loopback()) {
        return Ok(());
    }
    Err(io::Error::new(io::ErrorKind::InvalidInput, "an address other than loopback needs a password"))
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
