//! What all of a server's threads share.

use std::collections::HashMap;
use std::io;
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::ServerOptions;
use super::saver::Saver;
use crate::command::{Connection, Engine, Host};
use crate::{Store, Timestamp};

/// A panic on one client's thread must not take the others, or the unsaved data, with it.
pub(super) fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[derive(Debug)]
pub(super) struct Shared {
    pub(super) engine: Mutex<Engine>,
    pub(super) saver: Arc<Saver>,
    pub(super) options: ServerOptions,
    pub(super) address: SocketAddr,
    pub(super) has_password: bool,
    /// Set, with the engine held, once the last save is done.
    pub(super) closed: AtomicBool,
    /// By the number of their connection.
    pub(super) clients: Mutex<HashMap<u64, Arc<TcpStream>>>,
    pub(super) connections: AtomicU64,
    pub(super) commands: AtomicU64,
    pub(super) expired_keys: AtomicU64,
    started: Instant,
}

impl Shared {
    pub(super) fn new(engine: Engine, mut options: ServerOptions, address: SocketAddr) -> Self {
        options.file.take_if(|_| engine.is_read_only());
        Self {
            saver: Arc::new(Saver::new(options.clone(), engine.store())),
            has_password: engine.has_password(),
            engine: Mutex::new(engine),
            options,
            address,
            closed: AtomicBool::new(false),
            clients: Mutex::default(),
            connections: AtomicU64::new(0),
            commands: AtomicU64::new(0),
            expired_keys: AtomicU64::new(0),
            started: Instant::now(),
        }
    }

    pub(super) fn disconnect_all(&self) {
        locked(&self.clients).values().for_each(|stream| _ = stream.shutdown(Shutdown::Both));
    }
}

impl Host for &Shared {
    fn save(&mut self, store: &Store) -> io::Result<()> {
        self.saver.save(store).map_err(io::Error::other)
    }

    fn save_in_background(&mut self, store: &Store) -> io::Result<()> {
        self.saver.save_in_background(store)
    }

    fn last_save(&self) -> Option<Timestamp> {
        Some(self.saver.last_save())
    }

    fn info(&self, section: &str, store: &Store) -> Vec<(&'static str, String)> {
        let count = |counter: &AtomicU64| counter.load(Ordering::Relaxed).to_string();
        match section {
            "server" => vec![
                ("tcp_port", self.address.port().to_string()),
                ("uptime_in_seconds", self.started.elapsed().as_secs().to_string()),
            ],
            "clients" => vec![
                ("connected_clients", locked(&self.clients).len().to_string()),
                ("maxclients", self.options.max_clients.to_string()),
            ],
            "persistence" => self.saver.info(store),
            "stats" => vec![
                ("total_connections_received", count(&self.connections)),
                ("total_commands_processed", count(&self.commands)),
                ("expired_keys", count(&self.expired_keys)),
            ],
            _ => Vec::new(),
        }
    }

    fn connect(&mut self, host: &str, port: u16, timeout: Duration) -> io::Result<Box<dyn Connection>> {
        // Every other client waits meanwhile, so the one that asks does not get to choose how long.
        super::connect(host, port, timeout.min(self.options.patience))
    }
}
