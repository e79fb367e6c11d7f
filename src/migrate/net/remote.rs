//! What a server or cluster says about itself.

use std::collections::BTreeSet;

use super::clock::{Clock, millis_in};
use super::fetch::Deadlines;
use super::headroom::ReadGuard;
use super::router::Router;
use super::{Command, Reply, ReplyExt, Request, Status, unexpected};
use crate::Timestamp;
use crate::migrate::{Error, ErrorKind, Server};
use crate::rdb::Target;

/// A server, or all the primaries of a cluster.
pub(in crate::migrate) struct Remote {
    pub router: Router,
    pub clock: Clock,
    /// What each primary said when we connected.
    statuses: Vec<(usize, Status)>,
    /// The reply to `HELLO`, which no ACL can forbid. It is asked only where `INFO` says too little.
    hello: Reply,
    pub(super) deadlines: Deadlines,
    pub(super) guard: ReadGuard,
}

impl Remote {
    pub fn connect(server: &Server) -> Result<Self, Error> {
        let mut remote = Self {
            router: Router::connect(server)?,
            clock: Clock::default(),
            statuses: Vec::new(),
            hello: Reply::Null,
            deadlines: Deadlines::default(),
            guard: ReadGuard::default(),
        };
        remote.find_cluster()?;
        let mut clocks = Vec::new();
        for node in remote.primaries() {
            // Unlike `INFO`, this waits for a server that is still loading its keys.
            remote.ask(node, "DBSIZE")?;
            let asked_at = Timestamp::now();
            let status = remote.status(node)?;
            let by_info =
                status.number("server_time_usec").map(|micros| Clock::read((micros / 1000) as i64, asked_at));
            let asked_at = Timestamp::now();
            let by_time = millis_in(&remote.ask(node, "TIME")?).map(|millis| Clock::read(millis, asked_at));
            clocks.extend(by_time.or(by_info));
            remote.deadlines.has_time &= by_time.is_some();
            remote.deadlines.has_expire_time &= !remote.ask(node, "PEXPIRETIME")?.is_command_refused();
            remote.guard.start(node, status.clone());
            remote.statuses.push((node, status));
        }
        remote.clock = clocks.into_iter().reduce(Clock::with).unwrap_or_default();
        Ok(remote)
    }

    fn find_cluster(&mut self) -> Result<(), Error> {
        let slots = self.ask(0, "CLUSTER SLOTS")?;
        if let Some(ranges) = slots.items() {
            self.router.topology.set_owners(ranges);
            if self.router.topology.has_every_slot() {
                return Ok(());
            }
            return Err(self.refusal("the cluster is down: some slots have no node"));
        }
        let status = self.status(0)?;
        if status.get("cluster_enabled").is_none() || status.get("role").is_none() {
            self.hello = self.ask(0, "HELLO 2")?;
        }
        let mode = status.get("redis_mode").or(status.get("server_mode")).or(self.said_in_hello("mode"));
        if mode == Some("sentinel") {
            return Err(self.refusal("this is a Sentinel; name the server that it watches"));
        }
        let is_node = match (status.get("cluster_enabled"), mode) {
            (Some(enabled), _) => enabled == "1",
            (None, Some(mode)) => mode == "cluster",
            (None, None) => !slots.error_has("cluster support disabled") && self.redirects()?,
        };
        if !is_node {
            return Ok(());
        }
        // Taking one node for the whole would leave keys behind in silence.
        let error =
            slots.accepted(self.name()).err().unwrap_or_else(|| unexpected(self.name(), "CLUSTER SLOTS"));
        Err(error.and("; this is one node of a cluster, and CLUSTER SLOTS is needed to find the others"))
    }

    /// Whether the server treats keys as a cluster's node does. The two are in different slots.
    fn redirects(&mut self) -> Result<bool, Error> {
        Ok(matches!(self.ask(0, "EXISTS a b")?.error_code(), Some("CROSSSLOT" | "MOVED")))
    }

    fn said_in_hello(&self, name: &str) -> Option<&str> {
        self.hello.property(name)?.text()
    }

    pub(super) fn refusal(&self, cause: &str) -> Error {
        Error::new(ErrorKind::Refused, format!("{}: {cause}", self.name()))
    }

    pub fn name(&self) -> &str {
        self.router.name()
    }

    pub fn primaries(&self) -> Vec<usize> {
        self.router.topology.primaries()
    }

    pub fn is_cluster(&self) -> bool {
        self.router.topology.is_cluster()
    }

    /// Asks one node about itself, in blank-separated words.
    pub fn ask(&mut self, node: usize, words: &str) -> Result<Reply, Error> {
        self.router.ask(node, Command::new(words))
    }

    /// What the node says now.
    pub fn status(&mut self, node: usize) -> Result<Status, Error> {
        Ok(Status::new(&self.ask(node, "INFO")?))
    }

    /// The same with its [wipes](Status::wipes), which make the reply far longer.
    pub fn full_status(&mut self, node: usize) -> Result<Status, Error> {
        let full = Status::new(&self.ask(node, "INFO all")?);
        if full.run_id().is_some() { Ok(full) } else { self.status(node) }
    }

    /// What each primary said when we connected.
    pub fn first_statuses(&self) -> impl Iterator<Item = &Status> {
        self.statuses.iter().map(|(_, status)| status)
    }

    /// Takes what the primaries say now for their [first](Self::first_statuses) words.
    pub fn refresh_statuses(&mut self) -> Result<(), Error> {
        let statuses = self.primaries().into_iter().map(|node| Ok((node, self.status(node)?)));
        self.statuses = statuses.collect::<Result<_, Error>>()?;
        Ok(())
    }

    /// Whether it does not tell of its restarts or its evictions.
    pub fn is_secretive(&self) -> bool {
        self.first_statuses().any(|status| status.run_id().is_none() || status.evictions().is_none())
    }

    /// Whether it is a replica that does not say how it stands with its primary.
    pub fn is_secretive_replica(&self) -> bool {
        self.said_in_hello("role") == Some("replica")
            && self.first_statuses().all(|status| !status.is_replica())
    }

    /// The run ID that each primary had when we connected, or else its address.
    pub fn identity(&self) -> BTreeSet<String> {
        let of = |(node, status): &(usize, Status)| {
            status.run_id().map_or_else(|| self.router.topology.address(*node), str::to_owned)
        };
        self.statuses.iter().map(of).collect()
    }

    /// Fails if a primary is not the process that it was when we connected.
    pub fn check_same_processes(&mut self) -> Result<(), Error> {
        for (node, first) in self.statuses.clone() {
            if self.status(node)?.run_id() != first.run_id() {
                let message = format!("{}: it restarted or failed over as the run began", self.name());
                return Err(Error::new(ErrorKind::Unstable, message));
            }
        }
        Ok(())
    }

    /// Whether a write to `other` would show up here: it is the same server, or this one's primary.
    pub fn is_fed_by(&self, other: &Self) -> bool {
        let follows = |replica: &Status| {
            let history = replica.history().filter(|_| replica.is_replica());
            history.is_some() && other.first_statuses().any(|primary| primary.history() == history)
        };
        let addresses = |remote: &Self| -> BTreeSet<_> {
            let nodes = remote.primaries().into_iter().chain([0]);
            nodes.map(|node| remote.router.topology.address(node)).collect()
        };
        !addresses(self).is_disjoint(&addresses(other))
            || !self.identity().is_disjoint(&other.identity())
            || self.first_statuses().any(follows)
    }

    /// Whether two addresses lead to one process, for servers that hide their run IDs.
    ///
    /// A process numbers its connections in order, and no ACL can forbid the `HELLO` that tells the
    /// number. Connections made to each address in turn get rising numbers if there is one counter.
    /// Two counters would have to stay level, and both skip numbers, for all of the turns.
    pub fn are_one_process(a: &Server, b: &Server) -> Result<bool, Error> {
        const TURNS: usize = 8;
        let mut last = None;
        for server in [a, b].repeat(TURNS) {
            let hello = Router::connect(server)?.ask(0, Command::new("HELLO 2"))?;
            let number = hello.property("id").and_then(ReplyExt::integer);
            if number <= last {
                return Ok(false);
            }
            last = number;
        }
        Ok(true)
    }

    /// The release of each primary, or `None` if any does not say.
    pub fn targets(&self) -> Option<Vec<Target>> {
        self.first_statuses().map(Status::target).collect()
    }

    /// The time by the server's clock.
    #[inline]
    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    /// Fails with [`ErrorKind::Database`] unless every primary has database `db`.
    pub fn check_database(&mut self, db: u32) -> Result<(), Error> {
        let pings = self.primaries().into_iter().map(|node| Request::to_node(node, db, Command::new("PING")));
        self.router.exchange(pings).map(drop)
    }

    /// The longest argument that every primary accepts, as far as they say.
    pub fn max_bulk_len(&mut self) -> Result<u64, Error> {
        /// What the query buffer has to hold besides the payload.
        const FRAME_BYTES: u64 = 128 << 10;
        let mut limits = Vec::new();
        for node in self.primaries() {
            for (setting, frame) in [("proto-max-bulk-len", 0), ("client-query-buffer-limit", FRAME_BYTES)] {
                let reply = self.ask(node, &format!("CONFIG GET {setting}"))?;
                let limit = reply.property(setting).and_then(|value| u64::try_from(value.integer()?).ok());
                limits.extend(limit.filter(|limit| *limit > frame).map(|limit| limit - frame));
            }
        }
        Ok(limits.into_iter().min().unwrap_or(512 << 20))
    }
}
