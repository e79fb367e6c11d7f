//! Receiving the snapshots of all shards at once, each on a thread and into a temporary file.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use super::spool;
use crate::dataset::Source;
use crate::migrate::net::{Framing, Layout, Remote, Status, SyncConnector, SyncLink};
use crate::migrate::{Error, ErrorKind, Server};
use crate::progress::{Cancelled, Monitor, Stage, Unit};
use crate::rdb;

const REPORT_INTERVAL: Duration = Duration::from_millis(100);
/// How often to ask a server that keeps offering a snapshot that it began for someone else.
const MOST_REQUESTS: usize = 3;

pub(super) struct Received {
    pub source: Source,
    /// Whether the server wrote it to its own dump file.
    pub was_saved: bool,
}

/// What the threads share.
#[derive(Default)]
struct Totals {
    received: AtomicU64,
    /// The sum of the sizes that servers have told, and how many have.
    announced: AtomicU64,
    announcers: AtomicU64,
    is_stopped: AtomicBool,
}

struct Transfer<'t> {
    name: String,
    connector: SyncConnector,
    link: SyncLink,
    /// What the node said just before.
    status: &'t Status,
}

/// The snapshots, in the order of the layout's shards.
pub(super) fn receive_all(
    server: &Server,
    remote: &mut Remote,
    layout: &Layout,
    monitor: &Monitor,
) -> Result<Vec<Received>, Error> {
    // No node forks until all have let us in.
    let mut transfers = Vec::new();
    for shard in &layout.shards {
        let address = remote.router.topology.address(shard.node);
        let name = if remote.is_cluster() { address } else { remote.name().to_owned() };
        let mut connector = SyncConnector::new(server, remote, shard.node)?;
        transfers.push(Transfer { name, link: connector.open()?, connector, status: &shard.status });
    }
    remote.check_same_processes()?;

    let totals = &Totals::default();
    let report = || {
        let is_known = totals.announcers.load(Relaxed) == layout.shards.len() as u64;
        let total = is_known.then(|| totals.announced.load(Relaxed));
        let meter = monitor.meter(Stage::Receiving, Unit::Bytes, total);
        meter.report(totals.received.load(Relaxed)).map_err(rdb::Error::from)
    };
    report()?;
    thread::scope(|scope| {
        let (sender, outcomes) = mpsc::channel();
        let run_all = || {
            for (number, transfer) in transfers.into_iter().enumerate() {
                let sender = sender.clone();
                let run = move || sender.send((number, transfer.run(totals))).ok();
                thread::Builder::new().spawn_scoped(scope, run).map_err(rdb::Error::from)?;
            }
            drop(sender);
            let mut all = Vec::new();
            loop {
                match outcomes.recv_timeout(REPORT_INTERVAL) {
                    Ok((number, outcome)) => all.push((number, outcome?)),
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => break,
                }
                report()?;
            }
            all.sort_by_key(|(number, _)| *number);
            Ok(all.into_iter().map(|(_, received)| received).collect())
        };
        let outcome = run_all();
        // After an error, the others hang up at their server's next sign of life.
        totals.is_stopped.store(true, Relaxed);
        outcome
    })
}

impl Transfer<'_> {
    fn run(mut self, totals: &Totals) -> Result<Received, Error> {
        let pulse = &|bytes| {
            totals.received.fetch_add(bytes, Relaxed);
            if totals.is_stopped.load(Relaxed) { Err(rdb::Error::from(Cancelled).into()) } else { Ok(()) }
        };
        // The file comes first, so that no server forks for a snapshot that has nowhere to go.
        let (source, was_saved) = spool(&self.name, |file| {
            for _ in 0..MOST_REQUESTS {
                let moment = self.link.request(pulse)?;
                let framing = self.link.framing(pulse)?;
                // A server that is saving for another replica shares that file, which lacks the latest writes.
                if moment.is_before(self.status) {
                    self.link = self.connector.open()?;
                    continue;
                }
                if let Framing::Size(size) = framing {
                    totals.announced.fetch_add(size, Relaxed);
                    totals.announcers.fetch_add(1, Relaxed);
                }
                self.link.receive(&framing, file, pulse)?;
                return Ok(matches!(framing, Framing::Size(_)));
            }
            let message = format!("{}: it offers only snapshots that lack writes it has had", self.name);
            Err(Error::new(ErrorKind::Unstable, message))
        })?;
        Ok(Received { source, was_saved })
    }
}
