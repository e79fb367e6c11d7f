//! A live server or cluster as a source.
//!
//! `SCAN` returns every key that stays on one process for a whole pass, some of them twice. Repeats
//! are dropped by fingerprint. A key can be missed only if its slot moved or its server restarted
//! during the pass, so such a pass is followed by another, which fetches only the keys not yet seen.
//! We are done once each slot has been through one pass undisturbed. A slot that stays half moved
//! needs two: a key that slipped from one node to the other in the first is found there in the second.

use std::collections::{BTreeSet, HashSet};
use std::time::Duration;

use super::continuity::{self, Kinship};
use super::{KeySource, KeyVisitor, extras};
use crate::dataset::Filter;
use crate::key_slot;
use crate::migrate::checkpoint::{Checkpoint, Position, Relative};
use crate::migrate::job::Job;
use crate::migrate::net::{Fetched, Layout, Remote, ReplyExt, Request, Status, stuck_scan};
use crate::migrate::view::place_fingerprint;
use crate::migrate::{Error, ErrorKind, Remedy, Server};
use crate::rdb::{Key, LossKind, Payload};

const PAGE_KEYS: u64 = 1000;
const MOST_PASSES: usize = 10;

pub(in crate::migrate) struct Scanner {
    pub remote: Remote,
    /// The databases to read, in order.
    pub databases: Vec<u32>,
    /// How many keys they had, if known.
    pub size: Option<u64>,
    /// The job's filter, with the time by the server's clock.
    filter: Filter,
    /// How things stood when the last pass ended, and how many links had been lost by then.
    pub layout: Layout,
    pub(super) links_lost: u64,
    pub page_keys: u64,
    /// The replicas and primaries that a lone source has had while it was followed.
    pub relatives: Vec<Relative>,
    seen: HashSet<u128>,
    notices: Vec<String>,
}

/// How a pass ended.
enum Pass {
    /// With this many names listed by each shard, if it went through all that they have.
    Done(Option<Vec<u64>>),
    /// A node was given up for another.
    CutShort,
}

impl Scanner {
    pub fn connect(server: &Server, job: &Job<'_>) -> Result<Self, Error> {
        let options = job.options;
        let mut remote = Remote::connect(server)?;
        if options.allow_source_eviction {
            remote.allow_eviction();
        }
        for node in remote.primaries() {
            // This fails if there is no room to read at all.
            remote.most_names(node)?;
        }
        if let Some(db) = server.db {
            remote.check_database(db)?;
        }
        let databases = remote.databases(&job.filter.databases)?;
        if options.from_replicas {
            remote.allow_replicas()?;
        }
        let layout = Layout::read(&mut remote, &databases, options.from_replicas)?;
        continuity::refuse_stale_replicas(&mut remote, &layout, Duration::ZERO)?;
        remote.check_same_processes()?;
        let filter = job.filter.clone().now(remote.clock.in_place_of(job.filter.now));
        let mut scanner = Self {
            size: layout.keys(),
            links_lost: remote.router.links_lost(),
            remote,
            databases,
            filter,
            layout,
            // A page is read at once, so under a rate limit it is a fraction of a second's worth.
            page_keys: options
                .keys_per_second
                .map_or(PAGE_KEYS, |rate| (rate.get() / 10).clamp(1, PAGE_KEYS)),
            relatives: Vec::new(),
            seen: HashSet::new(),
            notices: Vec::new(),
        };
        scanner.note_what_is_hidden(job)?;
        Ok(scanner)
    }

    fn note_what_is_hidden(&mut self, job: &Job<'_>) -> Result<(), Error> {
        if self.remote.is_secretive_replica() {
            let problem = "the source is a replica, and without INFO nothing shows that it is in step";
            if !job.options.allow_loss {
                return Err(continuity::unstable(&self.remote, 0, problem).suggest(Remedy::AllowLoss));
            }
            self.note(problem);
        }
        if self.remote.is_secretive() {
            self.note(
                "the source's INFO is blocked or partial, so its memory and evictions were not watched",
            );
        }
        if self.remote.first_statuses().any(Status::is_keydb) {
            self.note("the source is KeyDB, whose DUMP leaves out the deadlines that EXPIREMEMBER sets");
        }
        self.note_primaries_read(job);
        Ok(())
    }

    fn note_primaries_read(&mut self, job: &Job<'_>) {
        let primaries =
            self.layout.shards.iter().filter(|shard| job.options.from_replicas && !shard.status.is_replica());
        for address in Vec::from_iter(primaries.map(|shard| self.remote.router.topology.address(shard.node)))
        {
            self.note(format!("{address} has no replica that is in step, so it was read itself"));
        }
    }

    pub fn note(&mut self, notice: impl Into<String>) {
        let notice = notice.into();
        if !self.notices.contains(&notice) {
            self.notices.push(notice);
        }
    }

    pub fn notices(&self) -> Vec<String> {
        let mut notices = self.notices.clone();
        if let slack @ 1.. = self.remote.deadline_slack() {
            notices.push(format!(
                "the source tells only how long a key has left, so deadlines may be {slack} ms off"
            ));
        }
        if let evicted @ 1.. = self.remote.evictions_passed_over() {
            notices.push(format!(
                "the source evicted {evicted} keys while it was read, and the copy may lack them"
            ));
        }
        notices
    }

    /// Makes `checkpoint` this source's, keeping of an earlier run only what still holds.
    pub fn take_up(&self, checkpoint: &mut Checkpoint, notices: &mut Vec<String>) -> Result<(), Error> {
        if checkpoint.is_resumed {
            let kinship =
                continuity::kinship(&self.remote, &self.layout, &checkpoint.state.marks_of_source());
            match kinship {
                Kinship::Same | Kinship::Refilled => {}
                // What was written from one source gives no right to overwrite it from another.
                Kinship::Unknown => checkpoint.drop_log(),
                Kinship::Wiped(event) => {
                    let problem =
                        format!("the source {event}; remove the checkpoint to copy what it has now");
                    return Err(checkpoint.refusal(&problem));
                }
                Kinship::Smaller { had, has } => {
                    return Err(checkpoint.refusal(&format!(
                        "the source has restarted or is another server, and has {has} keys where it had {had}; \
                         remove the checkpoint to copy what it has now"
                    )));
                }
            }
            match &checkpoint.state.position {
                _ if kinship == Kinship::Refilled => {
                    checkpoint.start_over("the source's keys may have been replaced", notices);
                }
                Position::Scan { layout, .. } if Some(layout) == self.layout.signature().as_ref() => {}
                Position::Start => checkpoint.start_over("the checkpoint holds no cursor", notices),
                _ => {
                    let why =
                        "the source has restarted or been resharded, which voids the checkpoint's cursor";
                    checkpoint.start_over(why, notices);
                }
            }
        }
        let marks = self.layout.shards.iter().map(|shard| continuity::mark_of(&self.remote, shard));
        checkpoint.state.source_marks = marks.collect();
        Ok(())
    }

    /// Hands over a key that an earlier run fetched, so that the next read passes over it.
    pub fn replay(
        &mut self,
        key: Key<'_>,
        payload: &[u8],
        job: &Job<'_>,
        visitor: &mut impl KeyVisitor,
    ) -> Result<(), Error> {
        self.seen.insert(place_fingerprint(key.db, key.name));
        let payload = Payload::parse(payload).map_err(|error| error.in_key(key.name))?;
        hand_over(key, payload, &self.filter, job, visitor).map(drop)
    }

    fn pass_until_settled(
        &mut self,
        from: &Position,
        job: &Job<'_>,
        visitor: &mut impl KeyVisitor,
    ) -> Result<(), Error> {
        let mut suspects: Option<BTreeSet<u16>> = None;
        for number in 0..MOST_PASSES {
            let wanted = |name: &[u8]| suspects.as_ref().is_none_or(|slots| slots.contains(&key_slot(name)));
            let pass = self.pass((number == 0).then_some(from), wanted, job, visitor)?;
            let (before, may_have_restarted) = self.take_stock(job)?;
            let (Pass::Done(listed), false) = (pass, may_have_restarted) else { continue };
            if number > 0 {
                let mut unsettled = before.unsettled_until(&self.layout);
                unsettled.retain(|slot| suspects.as_ref().is_none_or(|slots| slots.contains(slot)));
                suspects = Some(unsettled);
            }
            if before.is_same_as(&self.layout) && (number > 0 || before.moving.is_empty()) {
                let shards = before.shards.iter().zip(&self.layout.shards);
                for ((earlier, later), listed) in shards.zip(listed.unwrap_or_default()) {
                    continuity::check_listing(&self.remote, earlier, later, listed)?;
                }
                return Ok(());
            }
            if suspects.as_ref().is_some_and(BTreeSet::is_empty) {
                return Ok(());
            }
        }
        let cause = "keys may have been missed: slots kept moving, or the server kept going away";
        Err(Error::new(ErrorKind::Connection, format!("{}: {cause}", self.remote.name())))
    }

    /// The layout now, once any replica in it is in step. Fails if reading has harmed the source.
    pub(super) fn read_layout(&mut self, job: &Job<'_>) -> Result<Layout, Error> {
        let patience = self.remote.router.timeout();
        let mut after = Layout::read(&mut self.remote, &self.databases, job.options.from_replicas)?;
        if continuity::refuse_stale_replicas(&mut self.remote, &after, patience)? {
            after = Layout::read(&mut self.remote, &self.databases, job.options.from_replicas)?;
            continuity::refuse_stale_replicas(&mut self.remote, &after, Duration::ZERO)?;
        }
        self.remote.check_unharmed()?;
        Ok(after)
    }

    /// Reads the layout anew, and fails if the source has lost data since the last.
    ///
    /// Returns the last, and whether a server that hides its run ID may have restarted since.
    fn take_stock(&mut self, job: &Job<'_>) -> Result<(Layout, bool), Error> {
        let after = self.read_layout(job)?;
        let links_lost = self.remote.router.links_lost();
        let has_reconnected = links_lost != self.links_lost;
        if continuity::check(&self.remote, &self.layout, &after, has_reconnected)? {
            self.note("the source restarted or failed over while it was read, so it was scanned again");
        }
        self.links_lost = links_lost;
        let before = std::mem::replace(&mut self.layout, after);
        self.note_primaries_read(job);
        let hides_restarts = before.shards.iter().any(|shard| shard.status.run_id().is_none());
        Ok((before, has_reconnected && hides_restarts))
    }

    /// Scans each node once. Only the first pass starts `from` somewhere, and reports positions.
    fn pass(
        &mut self,
        from: Option<&Position>,
        wanted: impl Fn(&[u8]) -> bool,
        job: &Job<'_>,
        visitor: &mut impl KeyVisitor,
    ) -> Result<Pass, Error> {
        let signature = from.and(self.layout.signature());
        let shards = 0..self.layout.shards.len();
        let mut places: Vec<_> =
            shards.flat_map(|shard| self.databases.iter().map(move |db| (shard, *db))).collect();
        let pattern = job.scan_pattern();
        let mut is_whole = pattern.is_none();
        let mut listed = vec![0; self.layout.shards.len()];
        let mut cursor = 0;
        if let Some(Position::Scan { shard, db, cursor: reached, .. }) = from
            && let Some(done) = places.iter().position(|place| *place == (*shard, *db))
        {
            places.drain(..done);
            cursor = *reached;
            is_whole = false;
        }
        for (shard, db) in places {
            let node = self.layout.shards[shard].node;
            loop {
                if let Some(layout) = signature.clone() {
                    visitor.reached(&Position::Scan { layout, shard, db, cursor })?;
                }
                let count = self.page_keys.min(self.remote.most_names(node)?);
                let (next, mut names) = match self.remote.scan(node, db, cursor, count, pattern) {
                    Err(error) if error.is_node_gone() => return Ok(Pass::CutShort),
                    page => page?,
                };
                listed[shard] += names.len() as u64;
                names.retain(|name| {
                    self.filter.takes_name(db, name)
                        && wanted(name)
                        && self.seen.insert(place_fingerprint(db, name))
                });
                if next != 0 && next == cursor && names.is_empty() {
                    return Err(stuck_scan(self.remote.name()));
                }
                visitor.narrow(db, &mut names)?;
                self.fetch_page(db, &names, job, visitor)?;
                cursor = next;
                if cursor == 0 {
                    break;
                }
            }
        }
        Ok(Pass::Done(is_whole.then_some(listed)))
    }

    /// Reads these keys, and hands over those that the filter takes.
    pub fn fetch_page(
        &mut self,
        db: u32,
        names: &[impl AsRef<[u8]>],
        job: &Job<'_>,
        visitor: &mut impl KeyVisitor,
    ) -> Result<(), Error> {
        let mut series = Vec::new();
        let mut unreadable = Vec::new();
        self.remote.fetch(db, names, |index, fetched| {
            let name = names[index].as_ref();
            match fetched {
                Fetched::Found(dump) => {
                    let payload = match Payload::parse(&dump.payload) {
                        Ok(payload) => payload,
                        Err(error) => {
                            unreadable.push((name, format!("its payload is unreadable: {}", error.kind())));
                            return Ok(());
                        }
                    };
                    visitor.fetched(db, name, &dump)?;
                    if hand_over(
                        Key::new(db, name).expiring(dump.expires_at),
                        payload,
                        &self.filter,
                        job,
                        visitor,
                    )? {
                        series.push(name);
                    }
                }
                Fetched::Absent => {
                    // It may have moved to a node that a later pass finds it on.
                    self.seen.remove(&place_fingerprint(db, name));
                    visitor.vanished(&job.rename(name));
                }
                Fetched::Unreadable(why) => unreadable.push((name, why)),
            }
            Ok(())
        })?;
        for (name, why) in unreadable {
            if self.may_want(db, name)? {
                visitor.unreadable(db, &job.rename(name), why)?;
            }
        }
        for name in extras::with_rules(&mut self.remote, db, series)? {
            visitor.lost(LossKind::CompactionRules, &job.rename(name));
        }
        Ok(())
    }

    /// Whether the filter may take a key whose value cannot be read.
    fn may_want(&mut self, db: u32, name: &[u8]) -> Result<bool, Error> {
        if self.filter.kinds.is_empty() {
            return Ok(true);
        }
        let reply = self.remote.router.call(Request::about(db, "TYPE", name))?;
        let kind = reply.text().and_then(|kind| kind.parse().ok());
        Ok(kind.is_none_or(|kind| self.filter.kinds.contains(&kind)))
    }
}

impl KeySource for Scanner {
    fn read(&mut self, from: &Position, job: &Job<'_>, visitor: &mut impl KeyVisitor) -> Result<(), Error> {
        let outcome = self.pass_until_settled(from, job, visitor);
        self.seen = HashSet::new();
        outcome
    }

    fn deadline_tolerance(&self, wary: bool) -> i64 {
        /// The next reading may be slower than any so far.
        const MARGIN: i64 = 2000;
        let slack = self.remote.deadline_slack();
        let is_exact = slack == 0 && (self.remote.tells_deadlines() || !wary);
        if is_exact { 0 } else { slack.saturating_mul(2).saturating_add(MARGIN) }
    }
}

/// Returns whether the visitor got a time series.
fn hand_over(
    key: Key<'_>,
    payload: Payload<'_>,
    filter: &Filter,
    job: &Job<'_>,
    visitor: &mut impl KeyVisitor,
) -> Result<bool, Error> {
    let selected = filter.select_raw(Key { module_data: payload.module_data, ..key }, payload.value);
    let Some((key, value)) = selected else { return Ok(false) };
    visitor.key(&Key { name: &job.rename(key.name), ..key }, &value)?;
    Ok(extras::is_time_series(&value))
}
