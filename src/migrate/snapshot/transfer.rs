//! Receiving the snapshots of all shards at once, each on a thread and into a temporary file.
//!
//! A server that saves for a replica sends whatever file then has its dump's name. Shards that are known
//! to share that name take turns, and each such file has to say that it is the one promised.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use super::spool;
use crate::dataset::Source;
use crate::migrate::net::{Framing, Layout, Moment, Remote, Status, Storage, SyncConnector, SyncLink};
use crate::migrate::{Error, ErrorKind, Options, Remedy, Server};
use crate::progress::{Cancelled, Stage, Unit};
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
    allow_newer: bool,
}

/// The snapshots, in the order of the layout's shards, which `storage` has too.
pub(super) fn receive_all(
    server: &Server,
    remote: &mut Remote,
    layout: &Layout,
    storage: &[Option<Storage>],
    options: &Options,
) -> Result<Vec<Received>, Error> {
    // No node forks until all have let us in.
    let mut queues = BTreeMap::<_, Vec<_>>::new();
    for (number, shard) in layout.shards.iter().enumerate() {
        let address = remote.router.topology.address(shard.node);
        let name = if remote.is_cluster() { address } else { remote.name().to_owned() };
        let mut connector = SyncConnector::new(server, remote, shard.node)?;
        let link = connector.open()?;
        let clashes = |other: &Option<Storage>| {
            other.as_ref().zip(storage[number].as_ref()).is_some_and(|(a, b)| a.clashes_with(b))
        };
        let transfer =
            Transfer { name, link, connector, status: &shard.status, allow_newer: options.allow_newer };
        queues
            .entry(storage.iter().position(clashes).unwrap_or(number))
            .or_default()
            .push((number, transfer));
    }
    remote.check_same_processes()?;

    let totals = &Totals::default();
    let report = || {
        let is_known = totals.announcers.load(Relaxed) == layout.shards.len() as u64;
        let total = is_known.then(|| totals.announced.load(Relaxed));
        let meter = options.monitor.meter(Stage::Receiving, Unit::Bytes, total);
        meter.report(totals.received.load(Relaxed)).map_err(rdb::Error::from)
    };
    report()?;
    thread::scope(|scope| {
        let (sender, outcomes) = mpsc::channel();
        let run_all = || {
            for queue in queues.into_values() {
                let sender = sender.clone();
                let run = move || {
                    for (turn, (number, transfer)) in queue.into_iter().enumerate() {
                        let outcome = transfer.run(turn > 0, totals);
                        let has_failed = outcome.is_err();
                        if sender.send((number, outcome)).is_err() || has_failed {
                            break;
                        }
                    }
                };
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
    fn run(self, has_waited: bool, totals: &Totals) -> Result<Received, Error> {
        let Self { name, mut connector, mut link, status, allow_newer } = self;
        let pulse = &|bytes| {
            totals.received.fetch_add(bytes, Relaxed);
            if totals.is_stopped.load(Relaxed) { Err(rdb::Error::from(Cancelled).into()) } else { Ok(()) }
        };
        if has_waited {
            pulse(0)?;
            // The server may have closed the idle one.
            link = connector.open()?;
        }
        // The file comes first, so that no server forks for a snapshot that has nowhere to go.
        let outcome = spool(&name, |file| {
            for _ in 0..MOST_REQUESTS {
                let moment = link.request(pulse)?;
                let framing = link.framing(pulse)?;
                // A server that is saving for another replica shares that file, which lacks the latest writes.
                if moment.is_before(status) {
                    link = connector.open()?;
                    continue;
                }
                if let Framing::Size(size) = framing {
                    totals.announced.fetch_add(size, Relaxed);
                    totals.announcers.fetch_add(1, Relaxed);
                }
                link.receive(&framing, file, pulse)?;
                return Ok((moment, matches!(framing, Framing::Size(_))));
            }
            let message = format!("{name}: it offers only snapshots that lack writes it has had");
            Err(Error::new(ErrorKind::Unstable, message))
        });
        let (source, (moment, was_saved)) =
            outcome.map_err(|error| explain(error, status, &mut connector))?;
        let source = source.allow_newer(allow_newer);
        if was_saved {
            refuse_foreign(&source, &moment)?;
        }
        Ok(Received { source, was_saved })
    }
}

fn refuse_foreign(snapshot: &Source, promised: &Moment) -> Result<(), Error> {
    if promised.is_that_of(snapshot.open()?).map_err(|error| snapshot.blame(error))? {
        return Ok(());
    }
    let message = format!(
        "{snapshot}: it sent another file than the snapshot that it promised, as when servers share a dir and \
         a dbfilename; give each its own, or turn repl-diskless-sync on"
    );
    Err(Error::new(ErrorKind::Unstable, message))
}

/// Whatever befalls a server, it just hangs up. What it says afterwards tells the cause.
fn explain(error: Error, before: &Status, connector: &mut SyncConnector) -> Error {
    match error.kind() {
        ErrorKind::Connection => {}
        ErrorKind::Timeout => {
            return error.and("; a server that sends as it saves is silent while that is slow, so a longer timeout may help");
        }
        _ => return error,
    }
    let part = |status: &Status| (status.is_replica(), status.primary(), status.is_stale_replica());
    let is_told = |now: &Status| now.run_id().is_some() && before.run_id().is_some();
    let cause = match connector.status() {
        None => "it may have died or be restarting, since it is out of reach now",
        Some(now) if is_told(&now) && now.run_id() != before.run_id() => "it has restarted; try again",
        Some(now) if is_told(&now) && part(&now) != part(before) => {
            "it has failed over, or lost its primary; try again"
        }
        // It hung up on being asked, and is still there.
        Some(_) if error.remedy() == Some(Remedy::NoSnapshot) => return error,
        Some(_) => "its save may have run out of memory or disk, and its log says why",
    };
    error.without(Remedy::NoSnapshot).and(format_args!("; {cause}"))
}
