//! What all of a server's threads share.

use std::collections::HashMap;
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use super::options::ServerOptions;
use crate::PersistentStore;
use crate::command::Dispatcher;

/// A panic on one client's thread must not take the others with it.
pub(super) fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(super) struct Shared {
    pub(super) store: PersistentStore,
    pub(super) dispatcher: Dispatcher,
    pub(super) options: ServerOptions,
    pub(super) address: SocketAddr,
    /// Set while the store is held, once no more commands may run.
    pub(super) closed: AtomicBool,
    /// Set by `SHUTDOWN`, which has saved what it was to save.
    pub(super) is_shut_down: AtomicBool,
    /// By the number of their connection.
    pub(super) clients: Mutex<HashMap<u64, Arc<TcpStream>>>,
    pub(super) connections: AtomicU64,
    pub(super) commands: AtomicU64,
    pub(super) started: Instant,
}

impl Shared {
    pub(super) fn new(
        store: PersistentStore,
        dispatcher: Dispatcher,
        options: ServerOptions,
        address: SocketAddr,
    ) -> Self {
        Self {
            store,
            dispatcher,
            options,
            address,
            closed: AtomicBool::new(false),
            is_shut_down: AtomicBool::new(false),
            clients: Mutex::default(),
            connections: AtomicU64::new(0),
            commands: AtomicU64::new(0),
            started: Instant::now(),
        }
    }

    pub(super) fn disconnect_all(&self) {
        for stream in locked(&self.clients).values() {
            stream.shutdown(Shutdown::Both).ok();
        }
    }
}
