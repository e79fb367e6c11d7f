//! A live server or cluster as a source.
//!
//! `SCAN` returns every key that stays on one process for a whole pass, some of them twice. Repeats
//! are dropped by fingerprint. A key can be missed only if its slot moved or its server restarted
//! during the pass, so such a pass is followed by another, which fetches only the keys not yet seen.
//! We are done once each slot has been through one pass undisturbed. A slot that stays half moved
//! needs two: a key that slipped from one node to the other in the first is found there in the second.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use super::KeyVisitor;
use crate::dataset::Filter;
use crate::key_slot;
use crate::migrate::checkpoint::Position;
use crate::migrate::job::Job;
use crate::migrate::net::{Command, Dump, Layout, Remote, ReplyExt, Request, unexpected};
use crate::migrate::view::place_fingerprint;
use crate::migrate::{Error, ErrorKind, Remedy, Server};
use crate::rdb::{Key, Metadata, Payload};

const PAGE_KEYS: u64 = 1000;
const MOST_PASSES: usize = 10;

pub(in crate::migrate) struct Scanner {
    pub remote: Remote,
    /// The databases to read, in order.
    pub databases: Vec<u32>,
    /// How many keys they had, if known.
    pub size: Option<u64>,
    layout: Layout,
    page_keys: u64,
    seen: HashSet<u128>,
}

impl Scanner {
    pub fn connect(server: &Server, job: &Job<'_>) -> Result<Self, Error> {
        let mut remote = Remote::connect(server)?;
        if let Some(db) = server.db {
            remote.check_database(db)?;
        }
        let mut sizes = remote.databases()?;
        sizes.retain(|db, _| job.filter.databases.is_empty() || job.filter.databases.contains(db));
        // A page is read at once, so under a rate limit it is a fraction of a second's worth.
        let page_keys =
            job.options.keys_per_second.map_or(PAGE_KEYS, |rate| (rate.get() / 10).clamp(1, PAGE_KEYS));
        Ok(Self {
            layout: Layout::read(&mut remote)?,
            remote,
            size: sizes.values().copied().sum(),
            databases: sizes.into_keys().collect(),
            page_keys,
            seen: HashSet::new(),
        })
    }

    /// The function libraries of all primaries. If the user may not list them, that is a loss.
    pub fn functions(&mut self, allow_loss: bool, notices: &mut Vec<String>) -> Result<Vec<Metadata>, Error> {
        let mut libraries = BTreeMap::new();
        for node in self.remote.router.primaries() {
            match self.remote.functions(node) {
                Ok(found) => libraries.extend(found),
                Err(error) if error.kind() == ErrorKind::Permission => {
                    let problem = format!("function libraries cannot be read: {error}");
                    if !allow_loss {
                        return Err(Error::new(error.kind(), problem).suggest(Remedy::AllowLoss));
                    }
                    notices.push(problem);
                }
                Err(error) => return Err(error),
            }
        }
        Ok(libraries.into_values().map(Metadata::Function).collect())
    }

    /// Whether a scan can go on from `position`, which an earlier run reached.
    pub fn can_resume(&self, position: &Position) -> bool {
        matches!(position, Position::Scan { layout, .. } if Some(layout) == self.layout.signature().as_ref())
    }

    /// Hands over a key that an earlier run fetched, so that the next read passes over it.
    pub fn replay(
        &mut self,
        key: Key<'_>,
        payload: &[u8],
        filter: &Filter,
        visitor: &mut impl KeyVisitor,
    ) -> Result<(), Error> {
        self.seen.insert(place_fingerprint(key.db, key.name));
        hand_over(key, payload, filter, visitor)
    }

    pub fn read(
        &mut self,
        from: &Position,
        filter: &Filter,
        visitor: &mut impl KeyVisitor,
    ) -> Result<(), Error> {
        let mut suspects: Option<BTreeSet<u16>> = None;
        for pass in 0..MOST_PASSES {
            let connections = self.remote.router.connections_made();
            let wanted = |name: &[u8]| suspects.as_ref().is_none_or(|slots| slots.contains(&key_slot(name)));
            self.pass((pass == 0).then_some(from), wanted, filter, visitor)?;
            let may_have_restarted = self.remote.router.connections_made() != connections
                && self.layout.shards.iter().any(|shard| shard.run_id.is_none());
            let before = std::mem::replace(&mut self.layout, Layout::read(&mut self.remote)?);
            if may_have_restarted {
                continue;
            }
            if pass > 0 {
                let mut unsettled = before.unsettled_until(&self.layout);
                unsettled.retain(|slot| suspects.as_ref().is_none_or(|slots| slots.contains(slot)));
                suspects = Some(unsettled);
            }
            let was_still = before == self.layout && (pass > 0 || before.moving.is_empty());
            if was_still || suspects.as_ref().is_some_and(BTreeSet::is_empty) {
                self.seen = HashSet::new();
                return Ok(());
            }
        }
        let cause = "keys may have been missed: slots kept moving, or the server kept going away";
        Err(Error::new(ErrorKind::Connection, format!("{}: {cause}", self.remote.name())))
    }

    /// Scans each node once. Only the first pass starts `from` somewhere, and reports positions.
    fn pass(
        &mut self,
        from: Option<&Position>,
        wanted: impl Fn(&[u8]) -> bool,
        filter: &Filter,
        visitor: &mut impl KeyVisitor,
    ) -> Result<(), Error> {
        let signature = from.and(self.layout.signature());
        let places =
            (0..self.layout.shards.len()).flat_map(|shard| self.databases.iter().map(move |db| (shard, *db)));
        let mut places: Vec<_> = places.collect();
        let mut cursor = 0;
        if let Some(Position::Scan { shard, db, cursor: reached, .. }) = from
            && let Some(done) = places.iter().position(|place| *place == (*shard, *db))
        {
            places.drain(..done);
            cursor = *reached;
        }
        for (shard, db) in places {
            loop {
                if let Some(layout) = signature.clone() {
                    visitor.reached(&Position::Scan { layout, shard, db, cursor })?;
                }
                let mut names;
                (cursor, names) = self.page(self.layout.shards[shard].node, db, cursor, filter)?;
                names.retain(|name| {
                    filter.takes_name(db, name)
                        && wanted(name)
                        && self.seen.insert(place_fingerprint(db, name))
                });
                visitor.narrow(db, &mut names)?;
                self.remote.fetch(db, &names, |index, dump| {
                    visitor.fetched(db, &names[index], dump.as_ref())?;
                    let Some(Dump { payload, expires_at }) = dump else { return Ok(()) };
                    hand_over(Key::new(db, &names[index]).expiring(expires_at), &payload, filter, visitor)
                })?;
                if cursor == 0 {
                    break;
                }
            }
        }
        Ok(())
    }

    fn page(
        &mut self,
        node: usize,
        db: u32,
        cursor: u64,
        filter: &Filter,
    ) -> Result<(u64, Vec<Vec<u8>>), Error> {
        let mut scan = Command::new("SCAN").number(cursor).arg("COUNT").number(self.page_keys);
        if let [pattern] = &filter.patterns[..] {
            scan = scan.arg("MATCH").arg(pattern.as_bytes());
        }
        let reply =
            self.remote.router.call(Request::to_node(node, db, scan))?.accepted(self.remote.name())?;
        let page = || {
            let [next, names] = reply.items() else { return None };
            let names = names.items().iter().map(|name| name.bytes().map(<[u8]>::to_vec));
            next.text()?.parse().ok().zip(names.collect())
        };
        page().ok_or_else(|| unexpected(self.remote.name(), "SCAN"))
    }
}

fn hand_over(
    key: Key<'_>,
    payload: &[u8],
    filter: &Filter,
    visitor: &mut impl KeyVisitor,
) -> Result<(), Error> {
    let payload = Payload::parse(payload).map_err(|error| error.in_key(key.name))?;
    let selected = filter.select_raw(Key { module_data: payload.module_data, ..key }, payload.value);
    selected.map_or(Ok(()), |(key, value)| visitor.key(&key, &value))
}
