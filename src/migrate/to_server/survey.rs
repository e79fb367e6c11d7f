//! Looking for what would stop a load, before anything is written.
//!
//! A file is always read through. A live source is read in full only for a dry run. Otherwise just
//! its names are listed, and only if a conflict is possible and would fail the run.

use std::collections::{BTreeMap, BTreeSet};

use super::plan::{Delivery, Planner};
use crate::dataset::{OnConflict, SelectedRaw};
use crate::migrate::checkpoint::Position;
use crate::migrate::job::Job;
use crate::migrate::net::Remote;
use crate::migrate::pace::Pace;
use crate::migrate::read::{KeyVisitor, Origin};
use crate::migrate::{Error, ErrorKind, Phase, Reason, Remedy, Summary, Tally};
use crate::rdb::Key;

const BATCH_KEYS: usize = 10_000;

#[derive(Default)]
pub(super) struct Findings {
    pub total_keys: Option<u64>,
    /// The keys that would be sent, and how many of them in pieces.
    sent: u64,
    split: u64,
    skipped: Tally,
    existing: Tally,
}

impl Findings {
    pub fn refuse_conflicts(&self, on_conflict: OnConflict, server: &str) -> Result<(), Error> {
        let Some(existing) = self.existing.iter().next().filter(|_| on_conflict == OnConflict::Fail) else {
            return Ok(());
        };
        let message = format!("{server}: keys conflict, so nothing was written: {existing}");
        Err(Error::conflict(message))
    }

    pub fn predict(self, on_conflict: OnConflict, summary: &mut Summary) {
        summary.copied = self.sent;
        summary.split = self.split;
        summary.skipped = self.skipped;
        if let Some(existing) = self.existing.iter().next().filter(|_| on_conflict == OnConflict::Skip) {
            summary.copied -= existing.keys;
            summary.skipped.add(Reason::Exists, existing.keys).examples.clone_from(&existing.examples);
        }
    }
}

pub(super) struct Survey<'s> {
    job: &'s Job<'s>,
    remote: &'s mut Remote,
    planner: &'s mut Planner,
    pace: Pace<'s>,
    is_live: bool,
    /// The destination's databases in which to look for conflicts.
    occupied: BTreeMap<u32, Option<u64>>,
    checked: BTreeSet<u32>,
    /// The destination's database for `names`, which are yet to be looked up.
    db: Option<u32>,
    names: Vec<Vec<u8>>,
    findings: Findings,
}

impl<'s> Survey<'s> {
    /// After an earlier run, conflicts are left to the load, which can tell that run's keys from others.
    pub fn run(
        job: &'s Job<'s>,
        origin: &mut Origin,
        remote: &'s mut Remote,
        planner: &'s mut Planner,
        is_resumed: bool,
    ) -> Result<Findings, Error> {
        let options = job.options;
        let minds_conflicts = options.dry_run || options.on_conflict == OnConflict::Fail && !is_resumed;
        let size = if let Origin::Live(scanner) = origin { scanner.size } else { None };
        let mut survey = Self {
            job,
            occupied: if minds_conflicts { remote.databases()? } else { BTreeMap::new() },
            remote,
            planner,
            pace: Pace::start(options, Phase::Checking, 0, size)?,
            is_live: matches!(origin, Origin::Live(_)),
            checked: BTreeSet::new(),
            db: None,
            names: Vec::new(),
            findings: Findings::default(),
        };
        let mut must_read = options.dry_run || !survey.is_live;
        if let Origin::Live(scanner) = origin {
            // Keys that a filter on more than the database leaves out may be all that a database has.
            for db in scanner.databases.iter().copied() {
                match survey.enter(db) {
                    Ok(db) => must_read |= survey.occupied.contains_key(&db),
                    Err(error) if error.kind() == ErrorKind::Database => must_read = true,
                    Err(error) => return Err(error),
                }
            }
        }
        if must_read {
            origin.read(&Position::Start, &job.filter, &mut survey)?;
            survey.look_up()?;
        }
        Ok(Findings {
            total_keys: if survey.is_live { size } else { Some(survey.pace.keys()) },
            ..survey.findings
        })
    }

    /// The destination's database for the source's `db`, once it is known to exist.
    #[inline]
    fn enter(&mut self, db: u32) -> Result<u32, Error> {
        let placed = self.job.place(db)?;
        if self.db != Some(placed) {
            self.look_up()?;
            if !self.checked.contains(&placed) {
                self.remote.check_database(placed).map_err(|error| self.advise(error, db))?;
                self.checked.insert(placed);
            }
            self.db = Some(placed);
        }
        Ok(placed)
    }

    fn advise(&self, error: Error, db: u32) -> Error {
        if error.kind() != ErrorKind::Database {
            return error;
        }
        let what = if self.remote.router.is_cluster() { "this cluster" } else { "this server" };
        error
            .and(format_args!("\n{what} has no place for the keys of database {db}"))
            .suggest(Remedy::MapDatabase(db))
    }

    fn look_up(&mut self) -> Result<(), Error> {
        let exist = self.remote.exist(self.db.unwrap_or_default(), &self.names)?;
        let existing = self.names.drain(..).zip(exist).filter(|(_, exists)| *exists);
        for (name, _) in existing {
            self.findings.existing.record(Reason::Exists, &name);
        }
        Ok(())
    }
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
        let has_expired =
            |remote: &Remote| key.expires_at.is_some_and(|deadline| deadline.has_passed(remote.now()));
        let db = self.enter(key.db)?;
        if dry_run || !self.is_live && self.planner.may_lose(key, value) {
            match self.planner.plan(key, value, || self.remote.now())? {
                Delivery::Skip(reason) => {
                    self.findings.skipped.record(reason, key.name);
                    return Ok(());
                }
                Delivery::Split(_) => self.findings.split += 1,
                Delivery::Restore(_) => {}
            }
        }
        self.findings.sent += 1;
        if self.occupied.contains_key(&db) && !has_expired(self.remote) {
            self.names.push(key.name.to_vec());
        }
        if self.names.len() >= BATCH_KEYS { self.look_up() } else { Ok(()) }
    }

    fn narrow(&mut self, db: u32, names: &mut Vec<Vec<u8>>) -> Result<(), Error> {
        if self.job.options.dry_run || names.is_empty() {
            return Ok(());
        }
        for _ in 0..names.len() {
            self.pace.count(0)?;
        }
        // Where the database is lacking, any key that passes the rest of the filter gets the error.
        let Ok(db) = self.enter(db) else { return Ok(()) };
        let mut exist = self.remote.exist(db, names)?.into_iter();
        names.retain(|_| exist.next() == Some(true));
        Ok(())
    }
}
