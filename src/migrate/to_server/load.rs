//! Sending keys, and making sense of the replies.

use std::thread;
use std::time::Instant;

use super::destination::Destination;
use super::ownership::{Claim, Owner, lasting, owners};
use super::pieces::{Builder, Built, Pieces, temporary_name};
use super::plan::Delivery;
use super::restore::{self, NAME, PAYLOAD};
use crate::dataset::{OnConflict, SelectedRaw};
use crate::migrate::checkpoint::{Checkpoint, Counts, Ledger, Position, Provenance, Temporary};
use crate::migrate::job::Job;
use crate::migrate::net::{Dump, Reply, ReplyExt, Request};
use crate::migrate::pace::Pace;
use crate::migrate::read::{KeySource, KeyVisitor, Origin};
use crate::migrate::{Endpoint, Error, Phase, Reason};
use crate::rdb::{Key, LossKind};
use crate::text::Quoted;

/// How many replies are gathered before they are looked at.
const SETTLE_REPLIES: usize = 256;
/// How many doubtful keys are looked up at once, and how many bytes they may hold.
const DOUBTFUL_KEYS: usize = 1000;
const DOUBTFUL_BYTES: usize = 4 << 20;

/// One pass of writing.
pub(super) struct Loader<'l> {
    job: &'l Job<'l>,
    to: &'l mut Destination,
    pub ledger: Ledger,
    pace: Pace<'l>,
    /// Whether a later run could need the ledger to know our writes, as the source may change.
    records_writes: bool,
    /// By how many milliseconds the source's deadlines may differ from one reading to the next.
    source_slack: i64,
    /// The [renaming](Provenance::renaming) of the key that a live source gave last.
    renaming: u32,
    /// `RESTORE`s that found their key taken, perhaps by ourselves. A ticket is a [`Provenance`].
    doubtful: Vec<Request>,
    doubtful_bytes: usize,
}

impl<'l> Loader<'l> {
    pub fn start(job: &'l Job<'l>, to: &'l mut Destination, total_keys: Option<u64>) -> Result<Self, Error> {
        let ledger = Ledger::open(to.checkpoint.as_mut(), job.options.verify)?;
        to.remove_temporary()?;
        let done = to.summary.copied + to.summary.skipped.total();
        Ok(Self {
            job,
            ledger,
            pace: Pace::start(job.options, Phase::Copying, done, total_keys)?,
            records_writes: to.checkpoint.is_some() && matches!(job.source, Endpoint::Server(_)),
            source_slack: 0,
            renaming: 0,
            to,
            doubtful: Vec::new(),
            doubtful_bytes: 0,
        })
    }

    /// Writes the keys after `from`, and makes sure that the destination has kept them.
    pub fn load(&mut self, origin: &mut Origin, from: &Position) -> Result<(), Error> {
        self.source_slack = origin.deadline_tolerance(true);
        let outcome = origin.read(from, self.job, self).and_then(|()| self.settle_all());
        if outcome.as_ref().is_err_and(|error| !error.is_about_reach()) {
            // What is in flight will run anyway, and the counts should say so.
            self.to.remote.router.drain().ok();
            self.settle().ok();
        }
        outcome?;
        self.to.watch.confirm(&mut self.to.remote, &mut self.pace)
    }

    #[inline]
    fn provenance(&self, key: &Key<'_>) -> Provenance {
        Provenance { db: key.db, renaming: self.renaming }
    }

    fn settle_all(&mut self) -> Result<(), Error> {
        loop {
            self.to.remote.router.drain()?;
            self.settle()?;
            if self.doubtful.is_empty() {
                return Ok(());
            }
            self.resolve_doubts()?;
        }
    }

    /// Counts every reply that has come, and then gives the first error among them.
    fn settle(&mut self) -> Result<(), Error> {
        let mut outcome = Ok(());
        for (request, reply) in self.to.remote.router.take_finished() {
            if reply == Reply::OK {
                self.count_copied(request);
            } else {
                outcome = outcome.and(self.refused(request, &reply));
            }
        }
        outcome
    }

    #[inline]
    fn count_copied(&mut self, request: Request) {
        self.to.summary.copied += 1;
        if self.to.watch.needs_witnesses() && restore::is_permanent(&request.command) {
            self.to.watch.witness(request.db, request.command.word(NAME));
        }
        self.to.planner.recycle(request.command);
    }

    fn look_at_destination(&mut self) -> Result<(), Error> {
        self.settle_all()?;
        self.to.watch.look(&mut self.to.remote)
    }

    /// Fails rather than have the destination evict keys for this one.
    fn make_room(&mut self, key: &Key<'_>, value: &SelectedRaw<'_>, payload_bytes: u64) -> Result<(), Error> {
        if let Some(need) = self.to.uncovered_need(key, value, payload_bytes)? {
            self.settle_all()?;
            self.to.require_room(need)?;
        }
        Ok(())
    }

    #[cold]
    fn refused(&mut self, request: Request, reply: &Reply) -> Result<(), Error> {
        let name = request.command.word(NAME);
        if reply.error_code() != Some("BUSYKEY") {
            return self.fail(request.db, name, reply, restore::reason(&request.command, reply));
        }
        if !self.to.has_our_keys && !request.resent {
            return self.conflict(Provenance::from_ticket(request.ticket).db, name);
        }
        self.doubtful_bytes += request.command.body().len();
        self.doubtful.push(request);
        Ok(())
    }

    fn fail(&mut self, db: u32, name: &[u8], reply: &Reply, reason: Reason) -> Result<(), Error> {
        self.job.fail(&mut self.to.summary, reason, db, name)?;
        restore::refuse_if_hopeless(reply, self.to.remote.name(), self.to.planner.target())
    }

    fn conflict(&mut self, source_db: u32, name: &[u8]) -> Result<(), Error> {
        if self.job.options.on_conflict == OnConflict::Skip {
            return self.skip(Reason::Exists, source_db, name);
        }
        let db = self.job.place(source_db)?;
        self.job.fail(&mut self.to.summary, Reason::Exists, db, name)?;
        let server = self.to.remote.name();
        Err(Error::conflict(format!("{server}: key {} already exists in database {db}", Quoted(name))))
    }

    fn skip(&mut self, reason: Reason, source_db: u32, name: &[u8]) -> Result<(), Error> {
        if reason != Reason::Expired {
            self.ledger.excuse(source_db, name)?;
        }
        self.to.summary.skipped.record(reason, name);
        Ok(())
    }

    fn resolve_doubts(&mut self) -> Result<(), Error> {
        let doubtful = std::mem::take(&mut self.doubtful);
        self.doubtful_bytes = 0;
        let mut found = Vec::new();
        for run in doubtful.chunk_by(|a, b| a.db == b.db) {
            let view = self.to.planner.view().as_of(self.to.remote.now());
            let mut claims = Vec::new();
            for Request { command, ticket, .. } in run {
                let digest = view.digest_of_payload(command.word(PAYLOAD), restore::deadline(command))?;
                claims.push(Claim {
                    from: Provenance::from_ticket(*ticket),
                    name: command.word(NAME),
                    digest,
                });
            }
            found.extend(owners(
                &mut self.to.remote,
                run[0].db,
                &claims,
                view,
                &self.ledger,
                self.source_slack,
            )?);
        }
        for (mut request, owner) in doubtful.into_iter().zip(found) {
            match owner {
                Owner::Us => self.count_copied(request),
                Owner::Other => {
                    self.conflict(Provenance::from_ticket(request.ticket).db, request.command.word(NAME))?
                }
                Owner::Nobody => self.to.remote.router.submit(request)?,
                Owner::UsEarlier => {
                    request.command.push("REPLACE");
                    self.to.remote.router.submit(request)?;
                }
            }
        }
        Ok(())
    }

    #[cold]
    fn split(
        &mut self,
        db: u32,
        key: &Key<'_>,
        value: &SelectedRaw<'_>,
        pieces: &Pieces,
    ) -> Result<(), Error> {
        self.settle_all()?;
        let view = self.to.planner.view().as_of(self.to.remote.now());
        let replaces = self.job.options.on_conflict == OnConflict::Replace;
        let owner = if replaces || self.to.remote.exist(db, &[key.name])? == [false] {
            Owner::Nobody
        } else if self.to.has_our_keys {
            let claim =
                Claim { from: self.provenance(key), name: key.name, digest: view.digest(key, value)? };
            let mut found = owners(&mut self.to.remote, db, &[claim], view, &self.ledger, self.source_slack)?;
            found.pop().unwrap_or(Owner::Other)
        } else {
            Owner::Other
        };
        let built = match owner {
            Owner::Other => Built::NameTaken,
            Owner::Us => Built::Done,
            Owner::Nobody | Owner::UsEarlier => {
                let name = temporary_name(key.name);
                self.to.note_temporary(Some(Temporary { db, name: name.clone() }))?;
                let mut builder = Builder::new(&mut self.to.remote, &mut self.pace, pieces, db, &name);
                let built =
                    builder.deliver(key, &view.on(value), replaces || matches!(owner, Owner::UsEarlier))?;
                self.to.note_temporary(None)?;
                built
            }
        };
        match built {
            Built::Done => {
                self.to.summary.copied += 1;
                self.to.summary.split += 1;
            }
            Built::Expired => self.to.summary.skipped.record(Reason::Expired, key.name),
            Built::NameTaken => self.conflict(key.db, key.name)?,
            Built::Refused(reply) => self.fail(db, key.name, &reply, restore::refusal(&reply))?,
            Built::Incomplete => self.job.fail(&mut self.to.summary, Built::incomplete(), db, key.name)?,
        }
        Ok(())
    }

    /// Reads replies and looks at the destination, if it is time, after a key of `bytes` has gone.
    #[inline]
    fn keep_up(&mut self, bytes: u64) -> Result<(), Error> {
        let mut has_settled = false;
        if let Some(pause) = self.pace.pause_for(1, bytes)? {
            // Replies are read now, so that a slow run does not go on for long past an error.
            let until = Instant::now() + pause;
            self.settle_all()?;
            thread::sleep(until.saturating_duration_since(Instant::now()));
            has_settled = true;
        }
        if self.to.remote.router.finished_count() >= SETTLE_REPLIES
            || bytes as usize >= DOUBTFUL_BYTES / SETTLE_REPLIES
        {
            self.settle()?;
            has_settled = true;
        }
        if self.doubtful.len() >= DOUBTFUL_KEYS || self.doubtful_bytes >= DOUBTFUL_BYTES {
            self.resolve_doubts()?;
        }
        // The clock is too slow to read for each key.
        if has_settled && self.to.watch.is_due() { self.look_at_destination() } else { Ok(()) }
    }
}

impl KeyVisitor for Loader<'_> {
    #[inline]
    fn key(&mut self, key: &Key<'_>, value: &SelectedRaw<'_>) -> Result<(), Error> {
        let db = self.job.place(key.db)?;
        let size = value.stored().size();
        let delivery = self.to.planner.plan(key, value)?;
        self.pace.count(size)?;
        if self.to.is_stopped_by_loss(self.job) {
            return Ok(());
        }
        if self.records_writes {
            self.ledger.will_write(
                self.provenance(key),
                key.name,
                &lasting(self.to.planner.view()).digest(key, value)?,
            )?;
        }
        if self.to.has_our_keys {
            self.ledger.expect(key.db, key.name);
        }
        if self.to.watch.needs_room() {
            match &delivery {
                Delivery::Skip(_) => {}
                Delivery::Restore(command) => self.make_room(key, value, command.body().len() as u64)?,
                Delivery::Split(pieces) => self.make_room(key, value, pieces.piece_bytes as u64)?,
            }
        }
        match delivery {
            Delivery::Skip(reason) => self.skip(reason, key.db, key.name),
            // Pieces keep to the limit on bytes by themselves.
            Delivery::Split(pieces) => self.split(db, key, value, &pieces).and_then(|()| self.keep_up(0)),
            Delivery::Restore(command) => {
                let ticket = self.provenance(key).to_ticket();
                self.to.remote.router.submit(Request::keyed(db, command).with_ticket(ticket))?;
                self.keep_up(size)
            }
        }
    }

    fn unreadable(&mut self, db: u32, name: &[u8], why: String) -> Result<(), Error> {
        self.pace.count(0)?;
        self.job.fail(&mut self.to.summary, Reason::Unreadable(why), self.job.place(db)?, name)
    }

    fn fetched(&mut self, _db: u32, name: &[u8], _dump: &Dump) -> Result<(), Error> {
        self.renaming = self.job.renaming_of(name);
        Ok(())
    }

    fn vanished(&mut self, name: &[u8]) {
        self.to.summary.skipped.record(Reason::Vanished, name);
    }

    fn lost(&mut self, kind: LossKind, name: &[u8]) {
        self.to.planner.lose(kind, name);
    }

    #[inline]
    fn reached(&mut self, position: &Position) -> Result<(), Error> {
        if !self.to.checkpoint.as_ref().is_some_and(Checkpoint::is_due) || self.to.summary.failed.total() > 0
        {
            return Ok(());
        }
        self.look_at_destination()?;
        // The position never passes a key that is not there, so a later run tries it again.
        let is_whole = self.to.summary.failed.total() == 0 && !self.to.is_stopped_by_loss(self.job);
        let Some(checkpoint) = self.to.checkpoint.as_mut().filter(|_| is_whole) else { return Ok(()) };
        self.ledger.sync()?;
        checkpoint.state.position = position.clone();
        checkpoint.state.has_lost_data |= self.to.planner.has_lost_data();
        checkpoint.state.counts = Counts::of(&self.to.summary);
        checkpoint.save()
    }
}
