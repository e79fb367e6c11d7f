//! A live source as the snapshot that it would give a replica.
//!
//! All shards are asked at once, unless they share a dump file, and each `transfer` goes to a temporary file as fast as it comes, so that
//! no destination keeps a server's fork alive. A cluster's files then `merge` into one. From there on
//! the source is a file like any other.

mod merge;
mod references;
mod slots;
mod transfer;

pub(super) use references::broken_references;

use std::fs::File;
use std::io;
use std::time::Duration;

use super::net::{Layout, Remote, Shard, Standing, Status};
use super::read::refuse_stale_replicas;
use super::{Error, ErrorKind, Options, Remedy, Server};
use crate::dataset::Source;
use crate::rdb::{self, Losses};

/// All that a server or cluster held.
pub(super) struct Snapshot {
    pub source: Source,
    /// What merging has left out, as was allowed.
    pub losses: Losses,
    pub notices: Vec<String>,
}

impl Snapshot {
    pub fn take(server: &Server, remote: &mut Remote, options: &Options) -> Result<Self, Error> {
        if let Some(db) = server.db {
            remote.check_database(db)?;
        }
        if options.from_replicas {
            remote.allow_replicas()?;
        }
        let mut before = Layout::read(remote, &[], options.from_replicas)?;
        refuse_stale_replicas(remote, &before, Duration::ZERO)?;
        slots::refuse_unsettled(remote, &before)?;
        let mut notices = Vec::new();
        if !remote.is_cluster() && before.shards.iter().any(|shard| shard.status.is_replica()) {
            notices.extend(catch_up(remote)?);
            before = Layout::read(remote, &[], false)?;
        }
        let mut storage = Vec::new();
        for shard in &before.shards {
            storage.push(remote.storage(shard.node)?);
            let address = remote.router.topology.address(shard.node);
            if !options.allow_source_eviction {
                refuse_eviction(&address, shard)?;
            }
            notices.extend(unmade_checks(&address, &shard.status));
            if options.from_replicas && !shard.status.is_replica() {
                notices.push(format!("{address} has no replica that is in step, so it was read itself"));
            }
        }
        let mut files = Vec::new();
        let all = transfer::receive_all(server, remote, &before, &storage, options)?;
        for (received, storage) in all.into_iter().zip(&storage) {
            if received.was_saved {
                let sequel = match storage {
                    Some(storage) if storage.deletes_dump => {
                        "; it now deletes that file, since its rdb-del-sync-files is on, and would restart \
                         empty unless it is saved again"
                    }
                    Some(_) => "",
                    None => {
                        "; if its rdb-del-sync-files is on and it has no save points, it now deletes that file"
                    }
                };
                notices.push(format!(
                    "{} rewrote its own dump file to make the snapshot, since its repl-diskless-sync is off{sequel}",
                    received.source
                ));
            }
            files.push(received.source);
        }
        if !remote.is_cluster() {
            return Ok(Self { source: files.remove(0), losses: Losses::default(), notices });
        }
        let after = Layout::read(remote, &[], options.from_replicas)?;
        slots::refuse_changes(remote, &before, &after)?;
        let shards = before.shards.iter().zip(files).collect();
        let (source, losses) = merge::merge(remote.name(), shards, options, &mut notices)?;
        Ok(Self { source, losses, notices })
    }
}

/// Waits for a lone replica to have what its primary has. Returns a notice if that cannot be known.
fn catch_up(remote: &mut Remote) -> Result<Option<String>, Error> {
    let standing = remote.await_own_primary()?;
    if standing == Standing::CutOff {
        let message = format!(
            "{}: the source is a replica of a server whose link to its primary is down, so it may lack any \
             keys; wait until that is in step, or promote it",
            remote.name()
        );
        return Err(Error::new(ErrorKind::Unstable, message));
    }
    Ok(standing.doubt().map(|doubt| format!("{}: {doubt}", remote.name())))
}

fn unmade_checks(address: &str, status: &Status) -> Option<String> {
    let checks = [
        (&["maxmemory", "used_memory", "repl_backlog_size"][..], "has room for a replication backlog"),
        (&["role"], "is a replica that lags"),
        (&["run_id"], "restarted"),
        (&["master_replid"], "gave a snapshot that it had begun earlier"),
    ];
    let unmade = checks.iter().filter(|(fields, _)| fields.iter().any(|field| status.get(field).is_none()));
    let unmade = Vec::from_iter(unmade.map(|(_, check)| *check));
    (!unmade.is_empty()).then(|| {
        format!(
            "{address}: its INFO is blocked or partial, so it was not checked whether it {}",
            unmade.join(", or ")
        )
    })
}

/// A server's first replica makes it keep a backlog of writes, which counts against its `maxmemory`.
fn refuse_eviction(address: &str, shard: &Shard) -> Result<(), Error> {
    let status = &shard.status;
    let has_backlog = status.get("repl_backlog_active") != Some("0");
    let Some((free, backlog)) = status.headroom().zip(status.number("repl_backlog_size")) else {
        return Ok(());
    };
    if has_backlog || free >= backlog {
        return Ok(());
    }
    let harm = if status.has_evictable_keys() { "evict keys" } else { "refuse writes" };
    let message = format!(
        "{address}: a snapshot would make the source {harm}: it starts a replication backlog of \
         {backlog} bytes, and only {free} are free below maxmemory"
    );
    Err(Error::new(ErrorKind::Eviction, message).suggest(Remedy::AllowSourceEviction))
}

/// Keeps what `write` writes in a temporary file without a name, as the data of the server called `name`.
pub(super) fn spool<T>(
    name: &str,
    write: impl FnOnce(&mut File) -> Result<T, Error>,
) -> Result<(Source, T), Error> {
    let (source, outcome) = Source::of_server(name, |file| {
        let outcome = write(file);
        // Trouble with a connection is of another kind, so this is the file's, and gets its explanation.
        match outcome.as_ref().err().and_then(Error::rdb).map(rdb::Error::kind) {
            Some(rdb::ErrorKind::Io(cause)) => Err(io::Error::new(cause.kind(), cause.to_string()).into()),
            _ => Ok(outcome),
        }
    })?;
    Ok((source, outcome?))
}
