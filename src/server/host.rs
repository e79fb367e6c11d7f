//! What a server tells its commands, besides what the store does.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use super::outgoing;
use super::shared::Shared;
use crate::Store;
use crate::command::{Connection, Host};

pub(super) struct ServerHost<'a> {
    pub(super) shared: &'a Shared,
    /// Set by `SHUTDOWN` before it saves, and so even if it then fails.
    pub(super) wants_shutdown: bool,
}

impl Host for ServerHost<'_> {
    fn shut_down(&mut self, _: &Store, _save: bool) -> io::Result<()> {
        self.wants_shutdown = true;
        Ok(())
    }

    fn info(&self, section: &str, _: &Store) -> Vec<(&'static str, String)> {
        let shared = self.shared;
        let count = |counter: &AtomicU64| counter.load(Ordering::Relaxed).to_string();
        match section {
            "server" => vec![
                ("tcp_port", shared.address.port().to_string()),
                ("uptime_in_seconds", shared.started.elapsed().as_secs().to_string()),
            ],
            "clients" => vec![
                ("connected_clients", count(&shared.clients)),
                ("maxclients", shared.options.max_clients.to_string()),
                ("blocked_clients", "0".to_owned()),
            ],
            "stats" => vec![
                ("total_connections_received", count(&shared.connections)),
                ("total_commands_processed", count(&shared.commands)),
            ],
            _ => Vec::new(),
        }
    }

    fn settings(&self) -> Vec<(&'static str, String)> {
        vec![("maxclients", self.shared.options.max_clients.to_string())]
    }

    fn connect(&mut self, host: &str, port: u16, timeout: Duration) -> io::Result<Box<dyn Connection>> {
        // Every other client waits meanwhile, so the one that asks does not get to choose how long.
        outgoing::connect(host, port, timeout.min(self.shared.options.patience))
    }
}
