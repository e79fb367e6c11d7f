//! Telling the log about connections, on a thread of its own. A log that blocks must not stop the clients.

use std::net::SocketAddr;
use std::sync::mpsc::{Receiver, SyncSender, channel, sync_channel};
use std::time::Duration;
use std::{io, thread};

use super::options::{Event, ServerOptions};

enum Incident {
    ClientDropped(SocketAddr, String),
    AcceptFailed(io::Error),
}

#[derive(Clone)]
pub(super) struct Reporter(SyncSender<Incident>);

/// Dropping it, after the last reporter, gives the log a moment to catch up.
pub(super) struct ReporterThread {
    ended: Receiver<()>,
}

impl Reporter {
    const MOST_WAITING: usize = 1000;

    pub(super) fn start(options: &ServerOptions) -> io::Result<(Self, ReporterThread)> {
        let (reporter, incidents) = sync_channel(Self::MOST_WAITING);
        let (end, ended) = channel();
        let options = options.clone();
        thread::Builder::new().name("snapdict-log".to_owned()).spawn(move || {
            for incident in incidents {
                options.report(&match &incident {
                    Incident::ClientDropped(peer, reason) => Event::ClientDropped(*peer, reason),
                    Incident::AcceptFailed(error) => Event::AcceptFailed(error),
                });
            }
            end.send(()).ok();
        })?;
        Ok((Self(reporter), ReporterThread { ended }))
    }

    pub(super) fn client_dropped(&self, peer: SocketAddr, reason: &str) {
        self.0.try_send(Incident::ClientDropped(peer, reason.to_owned())).ok();
    }

    pub(super) fn accept_failed(&self, error: io::Error) {
        self.0.try_send(Incident::AcceptFailed(error)).ok();
    }
}

impl Drop for ReporterThread {
    fn drop(&mut self) {
        self.ended.recv_timeout(Duration::from_secs(1)).ok();
    }
}
