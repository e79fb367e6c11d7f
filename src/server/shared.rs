//! What all of a server's clients share.

use std::net::SocketAddr;
use std::sync::atomic::AtomicU64;
use std::time::Instant;

use super::options::ServerOptions;
use crate::PersistentStore;
use crate::command::Dispatcher;

pub(super) struct Shared {
    pub(super) store: PersistentStore,
    pub(super) dispatcher: Dispatcher,
    pub(super) options: ServerOptions,
    pub(super) address: SocketAddr,
    /// How many are connected now.
    pub(super) clients: AtomicU64,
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
            clients: AtomicU64::new(0),
            connections: AtomicU64::new(0),
            commands: AtomicU64::new(0),
            started: Instant::now(),
        }
    }
}
