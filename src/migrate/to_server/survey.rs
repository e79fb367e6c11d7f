//! Looking for what would stop a load, before anything is written.
//!
//! A file is always read through. A live source is read in full only for a dry run. Otherwise just
//! its names are listed, and only if a conflict is possible and would fail the run. A dry run also
//! [probes](super::probe) the destination, and adds up the memory that the keys would take.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};

use super::destination::Destination;
use super::plan::Delivery;
use super::probe;
use super::watch::out_of_memory;
use crate::dataset::{OnConflict, SelectedRaw};
use crate::migrate::checkpoint::Position;
use crate::migrate::job::Job;
use crate::migrate::net::{Command, Remote};
use crate::migrate::pace::Pace;
use crate::migrate::read::{KeySource, KeyVisitor, Origin};
use crate::migrate::{Error, ErrorKind, Phase, Reason, Remedy, Summary, Tally};
use crate::rdb::{Item, Key, Kind, LossKind, ModuleId, ValueSource};

const BATCH_KEYS: usize = 10_000;
/// A key's share of its database's tables, on average.
const TABLE_BYTES_FOR_A_KEY: u64 = 12;

#[derive(Default)]
pub(super) struct Findings {
    pub total_keys: Option<u64>,
    /// The keys that would be sent, and how many of them in pieces.
    sent: u64,
    split: u64,
    existing: Tally,
    /// About how much memory the new keys would take on each node.
    memory: BTreeMap<usize, u64>,
}

impl Findings {
    pub fn refuse_conflicts(&self, on_conflict: OnConflict, server: &str) -> Result<(), Error> {
        let Some(existing) = self.existing.iter().next().filter(|_| on_conflict == OnConflict::Fail) else {
            return Ok(());
        };
        Err(Error::conflict(format!("{server}: keys conflict, so nothing was written: {existing}")))
    }

    pub fn refuse_lack_of_memory(&self, remote: &mut Remote) -> Result<(), Error> {
        for (node, needed) in &self.memory {
            if let Some(free) = remote.status(*node)?.headroom().filter(|free| free < needed) {
                let [needed, free] = [*needed, free].map(|bytes| bytes as f64 / f64::from(1 << 20));
                let cause = format!("the keys would take about {needed:.1} MiB, and {free:.1} MiB are free");
                return Err(out_of_memory(remote, *node, &cause));
            }
        }
        Ok(())
    }

    pub fn predict(self, on_conflict: OnConflict, summary: &mut Summary) {
        summary.copied = self.sent;
        summary.split = self.split;
        if let Some(existing) = self.existing.iter().next().filter(|_| on_conflict == OnConflict::Skip) {
            summary.copied -= existing.keys;
            summary.skipped.add(Reason::Exists, existing.keys).examples.clone_from(&existing.examples);
        }
    }
}

pub(super) struct Survey<'s> {
    job: &'s Job<'s>,
    to: &'s mut Destination,
    pace: Pace<'s>,
    is_live: bool,
    minds_conflicts: bool,
    /// Each database of the destination that is known to exist, and whether to look names up in it.
    entered: BTreeMap<u32, bool>,
    /// The one that `names` are for, and the same of it.
    current: Option<(u32, bool)>,
    /// The names that are yet to be looked up, each with the memory that its key would take.
    names: Vec<(Vec<u8>, u64)>,
    /// For each module type that has been tried, why the destination refuses it.
    modules: BTreeMap<u64, Option<Reason>>,
    findings: Findings,
}

impl<'s> Survey<'s> {
    /// After an earlier run, conflicts are left to the load, which can tell that run's keys from others.
    pub fn run(job: &'s Job<'s>, origin: &mut Origin, to: &'s mut Destination) -> Result<Findings, Error> {
        let options = job.options;
        let size = if let Origin::Live(scanner) = origin { scanner.size } else { None };
        let mut survey = Self {
            job,
            minds_conflicts: options.on_conflict == OnConflict::Fail && !to.has_our_keys,
            to,
            pace: Pace::start(options, Phase::Checking, 0, size)?,
            is_live: matches!(origin, Origin::Live(_)),
            entered: BTreeMap::new(),
            current: None,
            names: Vec::new(),
            modules: BTreeMap::new(),
            findings: Findings::default(),
        };
        let mut must_read = options.dry_run || !survey.is_live;
        if let Origin::Live(scanner) = origin {
            // Keys that a filter on more than the database leaves out may be all that a database has.
            for db in scanner.databases.iter().copied() {
                match survey.enter(db) {
                    Ok((_, looks_up)) => must_read |= looks_up,
                    Err(error) if error.kind() == ErrorKind::Database => must_read = true,
                    Err(error) => return Err(error),
                }
            }
        }
        if must_read {
            origin.read(&Position::Start, job, &mut survey)?;
            survey.look_up()?;
        }
        Ok(Findings {
            total_keys: if survey.is_live { size } else { Some(survey.pace.keys()) },
            ..survey.findings
        })
    }

    /// The destination's database for the source's `db`, once it is known to exist, and whether
    /// names are to be looked up in it.
    #[inline]
    fn enter(&mut self, db: u32) -> Result<(u32, bool), Error> {
        let placed = self.job.place(db)?;
        if let Some(current) = self.current.filter(|(current, _)| *current == placed) {
            return Ok(current);
        }
        self.look_up()?;
        let looks_up = match self.entered.entry(placed) {
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(unknown) => {
                let remote = &mut self.to.remote;
                remote.check_database(placed).map_err(|error| advise(remote, error, db))?;
                // In a dry run, a look-up also shows whether the user may touch the key.
                *unknown.insert(
                    self.job.options.dry_run || self.minds_conflicts && !remote.is_surely_empty(placed)?,
                )
            }
        };
        Ok(*self.current.insert((placed, looks_up)))
    }

    fn look_up(&mut self) -> Result<(), Error> {
        let Some((db, _)) = self.current else { return Ok(()) };
        let remote = &mut self.to.remote;
        let names: Vec<_> = self.names.iter().map(|(name, _)| name).collect();
        let exist = remote.exist(db, &names)?;
        let mut probed = BTreeSet::new();
        for ((name, memory), exists) in self.names.drain(..).zip(exist) {
            let node = remote.router.topology.node_for(&name);
            if self.job.options.dry_run && probed.insert(node) {
                probe::check_restore(remote, db, &name, self.to.planner.target())?;
            }
            if !exists {
                *self.findings.memory.entry(node).or_default() += memory;
                continue;
            }
            self.findings.existing.record(Reason::Exists, &name);
            if self.job.options.on_conflict == OnConflict::Fail {
                self.job.list_failure(&Reason::Exists, db, &name)?;
            }
        }
        Ok(())
    }

    /// Why the destination would refuse a module value. Each type is tried once.
    fn module_refusal(
        &mut self,
        db: u32,
        value: &dyn ValueSource,
        restore: &Command,
    ) -> Result<Option<Reason>, Error> {
        let mut found = ModuleId::from_bits(0);
        value.for_each_item(&mut |item| {
            if let Item::Module { id, .. } = item {
                found = id;
            }
            Ok(())
        })?;
        Ok(match self.modules.entry(found.to_bits()) {
            Entry::Occupied(known) => known.get().clone(),
            Entry::Vacant(unknown) => {
                unknown.insert(probe::check_module(&mut self.to.remote, db, restore)?).clone()
            }
        })
    }

    /// Counts what would become of a key, and returns whether it would be sent.
    fn rehearse(&mut self, db: u32, key: &Key<'_>, value: &SelectedRaw<'_>) -> Result<bool, Error> {
        match self.to.planner.plan(key, value)? {
            Delivery::Skip(reason) => {
                self.to.summary.skipped.record(reason, key.name);
                return Ok(false);
            }
            Delivery::Split(_) => self.findings.split += 1,
            Delivery::Restore(restore) if value.kind() == Kind::Module => {
                if let Some(reason) = self.module_refusal(db, value, &restore)? {
                    self.job.fail(&mut self.to.summary, reason, db, key.name)?;
                    return Ok(false);
                }
            }
            Delivery::Restore(restore) => self.to.planner.recycle(restore),
        }
        Ok(true)
    }
}

fn advise(remote: &Remote, error: Error, db: u32) -> Error {
    if error.kind() != ErrorKind::Database {
        return error;
    }
    let what = if remote.is_cluster() { "this cluster" } else { "this server" };
    error
        .and(format_args!("\n{what} has no place for the keys of database {db}"))
        .suggest(Remedy::MapDatabase(db))
}

impl KeyVisitor for Survey<'_> {
    #[inline]
    fn key(&mut self, key: &Key<'_>, value: &SelectedRaw<'_>) -> Result<(), Error> {
        let size = value.stored().size();
        let dry_run = self.job.options.dry_run;
        match (self.is_live, dry_run) {
            (true, true) => self.pace.count_and_wait(size)?,
            (true, false) => {}
            (false, _) => self.pace.count(size)?,
        }
        let (db, looks_up) = self.enter(key.db)?;
        let is_sent = if dry_run {
            self.rehearse(db, key, value)?
        } else if !self.is_live && self.to.planner.may_lose(key, value) {
            !matches!(self.to.planner.plan(key, value)?, Delivery::Skip(_))
        } else {
            true
        };
        self.findings.sent += u64::from(is_sent);
        if is_sent
            && looks_up
            && !key.expires_at.is_some_and(|deadline| deadline.has_passed(self.to.remote.now()))
        {
            let tables = TABLE_BYTES_FOR_A_KEY << u8::from(key.expires_at.is_some());
            let memory = if dry_run { self.to.planner.memory(key, value)? + tables } else { 0 };
            self.names.push((key.name.to_vec(), memory));
        }
        if self.names.len() >= BATCH_KEYS { self.look_up() } else { Ok(()) }
    }

    /// In a real run the load meets the key again.
    fn unreadable(&mut self, db: u32, name: &[u8], why: String) -> Result<(), Error> {
        if !self.job.options.dry_run {
            return Ok(());
        }
        self.job.fail(&mut self.to.summary, Reason::Unreadable(why), self.job.place(db)?, name)
    }

    fn lost(&mut self, kind: LossKind, name: &[u8]) {
        if self.job.options.dry_run {
            self.to.planner.lose(kind, name);
        }
    }

    fn narrow(&mut self, db: u32, names: &mut Vec<Vec<u8>>) -> Result<(), Error> {
        if self.job.options.dry_run || names.is_empty() {
            return Ok(());
        }
        for _ in 0..names.len() {
            self.pace.count(0)?;
        }
        let (db, looks_up) = match self.enter(db) {
            // Any key that passes the rest of the filter gets the error.
            Err(error) if error.kind() == ErrorKind::Database => return Ok(()),
            entered => entered?,
        };
        let renamed: Vec<_> = names.iter().filter(|_| looks_up).map(|name| self.job.rename(name)).collect();
        let mut exist = self.to.remote.exist(db, &renamed)?.into_iter();
        names.retain(|_| exist.next() == Some(true));
        Ok(())
    }
}
