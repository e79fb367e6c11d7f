//! What a server or cluster says about itself.

use std::collections::{BTreeMap, BTreeSet};

use super::reply::clock_millis;
use super::router::Router;
use super::{Command, Reply, ReplyExt, Request};
use crate::Timestamp;
use crate::migrate::{Error, ErrorKind, Server};
use crate::rdb::Target;
use crate::resp::Info;

/// A server, or all the primaries of a cluster.
pub(in crate::migrate) struct Remote {
    pub router: Router,
    /// What each primary said when we connected.
    infos: Vec<Info>,
    /// How far the server's clock is ahead of ours, in milliseconds.
    clock_lead: i64,
    pub(super) has_expire_time: bool,
    /// How many values to ask for at once.
    pub(super) fetch_count: usize,
}

/// Each database in use, with its number of keys.
fn keyspace(info: &Info) -> impl Iterator<Item = (u32, u64)> {
    info.fields().filter_map(|(name, counts)| {
        let keys = counts.strip_prefix("keys=")?.split(',').next()?;
        Some((name.strip_prefix("db")?.parse().ok()?, keys.parse().ok()?))
    })
}

impl Remote {
    pub fn connect(server: &Server) -> Result<Self, Error> {
        let router = Router::connect(server)?;
        let mut remote =
            Self { router, infos: Vec::new(), clock_lead: 0, has_expire_time: true, fetch_count: 8 };
        remote.find_cluster()?;
        for node in remote.router.primaries() {
            // Unlike `INFO`, this waits for a server that is still loading its keys.
            remote.ask(node, "DBSIZE")?;
            let reply = remote.ask(node, "PEXPIRETIME")?;
            remote.has_expire_time &= !reply.error_has("unknown command");
            let info = remote.info(node)?;
            remote.infos.push(info);
            if let Some(millis) = clock_millis(&remote.ask(node, "TIME")?) {
                remote.clock_lead = millis.saturating_sub(Timestamp::now().as_millis());
            }
        }
        Ok(remote)
    }

    fn find_cluster(&mut self) -> Result<(), Error> {
        let slots = self.ask(0, "CLUSTER SLOTS")?;
        if let Reply::Array(_) = slots {
            self.router.set_owners(&slots);
            if self.router.has_every_slot() {
                return Ok(());
            }
            let message = format!("{}: the cluster is down: some slots have no node", self.name());
            return Err(Error::new(ErrorKind::Refused, message));
        }
        // Taking one node for the whole would leave keys behind in silence.
        let is_node = self.info(0)?.get("cluster_enabled") == Some("1")
            || self.ask(0, "EXISTS a b")?.error_code() == Some("CROSSSLOT")
                && slots.error_code() == Some("NOPERM");
        if is_node { slots.accepted(self.name()).map(drop) } else { Ok(()) }
    }

    pub fn name(&self) -> &str {
        self.router.name()
    }

    /// Sends a command of blank-separated words to one node.
    pub fn ask(&mut self, node: usize, words: &str) -> Result<Reply, Error> {
        self.router.call(Request::to_node(node, 0, Command::new(words)))
    }

    fn info(&mut self, node: usize) -> Result<Info, Error> {
        Ok(Info::from_reply(&self.ask(node, "INFO")?))
    }

    /// What tells the node's present process from any other, unless `INFO` is blocked.
    pub fn run_id(&mut self, node: usize) -> Result<Option<String>, Error> {
        Ok(self.info(node)?.get("run_id").map(str::to_owned))
    }

    /// The run ID of each primary, or else its address.
    pub fn identity(&self) -> BTreeSet<String> {
        let of = |(node, info): (usize, &Info)| {
            info.get("run_id").map_or_else(|| self.router.address(node), str::to_owned)
        };
        self.router.primaries().into_iter().zip(&self.infos).map(of).collect()
    }

    /// Whether a write to `other` would show up here: it is the same server, or this one's primary.
    pub fn is_fed_by(&self, other: &Self) -> bool {
        let follows = |replica: &Info, primary: &Info| {
            let history = replica.get("master_replid").filter(|_| replica.get("role") == Some("slave"));
            history.is_some() && history == primary.get("master_replid")
        };
        self.router.address(0) == other.router.address(0)
            || !self.identity().is_disjoint(&other.identity())
            || self.infos.iter().any(|ours| other.infos.iter().any(|theirs| follows(ours, theirs)))
    }

    /// The release of each primary, or `None` if any does not say.
    pub fn targets(&self) -> Option<Vec<Target>> {
        self.infos.iter().map(Info::target).collect()
    }

    /// The time by the server's clock, which is the one that expires its keys.
    #[inline]
    pub fn now(&self) -> Timestamp {
        Timestamp::from_millis(Timestamp::now().as_millis().saturating_add(self.clock_lead))
    }

    /// Fails with [`ErrorKind::Database`] unless every primary has database `db`.
    pub fn check_database(&mut self, db: u32) -> Result<(), Error> {
        let nodes = self.router.primaries();
        self.router
            .exchange(nodes.into_iter().map(|node| Request::to_node(node, db, Command::new("PING"))))
            .map(drop)
    }

    /// The databases that had keys when we connected, with how many. Where the server does not
    /// say, it is every database, with no count.
    pub fn databases(&mut self) -> Result<BTreeMap<u32, Option<u64>>, Error> {
        /// A proxy may accept any number.
        const MOST_DATABASES: u32 = 4096;
        let mut sizes = BTreeMap::new();
        if self.infos.iter().all(|info| info.has_section("Keyspace")) {
            for (db, keys) in self.infos.iter().flat_map(keyspace) {
                let size = sizes.entry(db).or_insert(Some(0));
                *size = size.map(|size| keys.saturating_add(size));
            }
            return Ok(sizes);
        }
        for db in 0..MOST_DATABASES {
            let size = self.router.primaries().into_iter().try_fold(Some(0), |sum: Option<u64>, node| {
                let reply = self.router.call(Request::to_node(node, db, Command::new("DBSIZE")))?;
                Ok::<_, Error>(sum.zip(reply.integer()).map(|(sum, keys)| sum.saturating_add_signed(keys)))
            });
            match size {
                Ok(Some(0)) => {}
                Ok(size) => _ = sizes.insert(db, size),
                Err(error) if matches!(error.kind(), ErrorKind::Database | ErrorKind::Permission) => break,
                Err(error) => return Err(error),
            }
        }
        Ok(sizes)
    }

    /// The longest argument that every primary accepts, as far as they say.
    pub fn max_bulk_len(&mut self) -> Result<u64, Error> {
        /// What the query buffer has to hold besides the payload.
        const HEADROOM: u64 = 128 << 10;
        let mut least = None;
        for node in self.router.primaries() {
            for (setting, headroom) in [("proto-max-bulk-len", 0), ("client-query-buffer-limit", HEADROOM)] {
                let reply = self.ask(node, &format!("CONFIG GET {setting}"))?;
                let limit = reply.items().get(1).and_then(|value| u64::try_from(value.integer()?).ok());
                least = least.into_iter().chain(limit.map(|limit| limit.saturating_sub(headroom))).min();
            }
        }
        Ok(least.unwrap_or(512 << 20))
    }

    /// The source code of each function library on a node, by name.
    pub fn functions(&mut self, node: usize) -> Result<BTreeMap<Vec<u8>, Vec<u8>>, Error> {
        let reply = self.ask(node, "FUNCTION LIST WITHCODE")?;
        let has_none = |info: &Info| info.get("number_of_libraries") == Some("0");
        if reply.error_has("unknown command")
            || reply.error_code().is_some() && self.infos.iter().all(has_none)
        {
            return Ok(BTreeMap::new());
        }
        let property = |library: &Reply, name: &str| {
            let pair = library.items().chunks_exact(2).find(|pair| pair[0].text() == Some(name))?;
            pair[1].bytes().map(<[u8]>::to_vec)
        };
        let libraries = reply.accepted(self.name())?;
        let named = |library| property(library, "library_name").zip(property(library, "library_code"));
        Ok(libraries.items().iter().filter_map(named).collect())
    }
}
