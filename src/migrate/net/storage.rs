//! Where servers keep their files, as far as they say.

use std::net::{IpAddr, UdpSocket};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::link::Connector;
use super::{Command, Remote, Reply, ReplyExt, Status};
use crate::migrate::address::Address;
use crate::migrate::{Error, Server};

/// How long to wait for a server that the run does not need.
const PEER_TIMEOUT: Duration = Duration::from_secs(2);
/// Far more than one machine has.
const MOST_PEERS: usize = 1024;

/// The files of one server.
pub(in crate::migrate) struct Storage {
    pub address: String,
    /// Its number, if it is a primary or the node that we were given.
    pub node: Option<usize>,
    host: Option<String>,
    directory: PathBuf,
    pub dump: PathBuf,
    /// Its append-only file, and the directory that has replaced that. Empty if it keeps none.
    pub logs: Vec<PathBuf>,
    /// Whether it writes its dump to make a snapshot.
    pub saves_for_snapshots: bool,
    /// Whether it then removes the dump.
    pub deletes_dump: bool,
}

impl Storage {
    fn read(
        address: &Address,
        node: Option<usize>,
        mut ask: impl FnMut(&str) -> Result<Reply, Error>,
    ) -> Result<Option<Self>, Error> {
        let mut setting = |name: &str| {
            let reply = ask(&format!("CONFIG GET {name}"))?;
            Ok::<_, Error>(reply.property(name).and_then(ReplyExt::text).map(str::to_owned))
        };
        let Some(directory) = setting("dir")?.map(PathBuf::from) else { return Ok(None) };
        let Some(name) = setting("dbfilename")? else { return Ok(None) };
        let mut logs = Vec::new();
        if setting("appendonly")?.as_deref() == Some("yes") {
            let names = [setting("appendfilename")?, setting("appenddirname")?];
            logs.extend(names.into_iter().flatten().map(|name| directory.join(name)));
        }
        Ok(Some(Self {
            address: address.to_string(),
            node,
            host: address.host().filter(|host| !is_loopback(host)).map(str::to_owned),
            dump: directory.join(name),
            saves_for_snapshots: setting("repl-diskless-sync")?.as_deref() != Some("yes"),
            deletes_dump: setting("rdb-del-sync-files")?.as_deref() == Some("yes")
                && logs.is_empty()
                && setting("save")?.is_none_or(|points| points.is_empty()),
            directory,
            logs,
        }))
    }

    /// Whether both would write one file to make a snapshot.
    pub fn clashes_with(&self, other: &Self) -> bool {
        self.saves_for_snapshots
            && other.saves_for_snapshots
            && (&self.host, &self.dump) == (&other.host, &other.dump)
    }
}

impl Remote {
    /// `None` if the node does not answer `CONFIG GET`.
    pub fn storage(&mut self, node: usize) -> Result<Option<Storage>, Error> {
        let address = self.router.topology.addresses[node].clone();
        Storage::read(&address, Some(node), |words| self.ask(node, words))
    }

    /// The files on this machine of the source, and of the servers that it replicates with.
    ///
    /// On another machine the same path is another file, and a good place for a copy.
    pub fn local_storage(&mut self, server: &Server) -> Result<Vec<Storage>, Error> {
        let mut nodes = self.primaries();
        if !nodes.contains(&0) {
            nodes.push(0);
        }
        let mut found = Vec::new();
        let mut met = Vec::new();
        let mut peers = Vec::new();
        for node in nodes {
            let address = self.router.topology.addresses[node].clone();
            let status = self.status(node)?;
            let is_here = address.host().is_none_or(is_this_machine);
            let runs_in = |directory: &Path| {
                let link = status.number("process_id").map(|id| PathBuf::from(format!("/proc/{id}/cwd")));
                link.is_some_and(|link| link.read_link().is_ok_and(|own| own == directory))
            };
            found.extend(self.storage(node)?.filter(|storage| is_here || runs_in(&storage.directory)));
            // What another machine calls loopback is not ours.
            peers.extend(peers_of(&status).filter(|peer| is_here || !peer.host().is_some_and(is_loopback)));
            let replicas = self.router.topology.replicas(node).into_iter();
            peers.extend(replicas.map(|replica| self.router.topology.addresses[replica].clone()));
            met.push(address);
        }
        let mut impatient = server.clone();
        impatient.timeout(server.timeout.min(PEER_TIMEOUT));
        while let Some(address) = peers.pop().filter(|_| met.len() < MOST_PEERS) {
            if met.contains(&address) || !address.host().is_some_and(is_this_machine) {
                continue;
            }
            // One that is down or does not let us in tells as little as one that hides its settings.
            if let Ok((status, storage)) = ask_peer(&impatient, &address) {
                peers.extend(peers_of(&status));
                found.extend(storage);
            }
            met.push(address);
        }
        Ok(found)
    }
}

fn peers_of(status: &Status) -> impl Iterator<Item = Address> {
    status.replicas().map(|replica| replica.address).chain(status.primary())
}

fn ask_peer(server: &Server, address: &Address) -> Result<(Status, Option<Storage>), Error> {
    let mut link = Connector::new(server)?.open(address)?;
    let mut ask = |words: &str| link.call(&Command::new(words));
    Ok((Status::new(&ask("INFO")?), Storage::read(address, None, ask)?))
}

fn is_loopback(host: &str) -> bool {
    host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
}

/// Only an address of our own can be bound. Nothing is sent.
fn is_this_machine(host: &str) -> bool {
    is_loopback(host) || UdpSocket::bind((host, 0)).is_ok()
}
