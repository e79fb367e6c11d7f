//! Sending keys, and making sense of the replies.
//!
//! A key that the destination already has may be our own: a command sent again after a dropped
//! connection, or the work of an interrupted run. It counts as ours if it equals what we are
//! sending, or if the ledger shows that we wrote that very value before the source changed it.
//! Anything else is a conflict, so no one else's data is overwritten.

use std::thread;

use super::pieces::{Builder, Built, Pieces, temporary_name};
use super::plan::{DEADLINE, Delivery, NAME, PAYLOAD, Planner};
use crate::Timestamp;
use crate::dataset::{OnConflict, SelectedRaw};
use crate::migrate::checkpoint::{Checkpoint, Counts, Ledger, Position, Temporary};
use crate::migrate::job::Job;
use crate::migrate::net::{Command, Dump, Remote, Reply, ReplyExt, Request};
use crate::migrate::pace::Pace;
use crate::migrate::read::{KeyVisitor, Origin};
use crate::migrate::verify::{Copied, verify};
use crate::migrate::view::{KeyDigest, TargetView};
use crate::migrate::{Endpoint, Error, ErrorKind, Phase, Reason, Remedy, Summary};
use crate::rdb::{Key, OwnedValue, Payload};
use crate::text::{Quoted, parse_integer};

/// How many replies are gathered before they are looked at.
const SETTLE_REPLIES: usize = 256;
/// How many doubtful keys are looked up at once, and how many bytes they may hold.
const DOUBTFUL_KEYS: usize = 1000;
const DOUBTFUL_BYTES: usize = 4 << 20;

pub(super) struct Loader<'l> {
    job: &'l Job<'l>,
    pub remote: Remote,
    pub planner: Planner,
    pub checkpoint: Option<Checkpoint>,
    pub summary: Summary,
    ledger: Ledger,
    pace: Pace<'l>,
    is_resumed: bool,
    /// Whether a later run could need the ledger to know our writes, as the source may change.
    records_writes: bool,
    /// `RESTORE`s that found their key taken, perhaps by ourselves. A ticket is the source's database.
    doubtful: Vec<Request>,
    doubtful_bytes: usize,
}

/// Whose the key at the destination is.
enum Owner {
    Nobody,
    /// It is what we would write.
    Us,
    /// We wrote it, and the source has changed since.
    UsEarlier,
    Other,
}

impl<'l> Loader<'l> {
    pub fn start(
        job: &'l Job<'l>,
        mut remote: Remote,
        planner: Planner,
        mut checkpoint: Option<Checkpoint>,
        summary: Summary,
        total_keys: Option<u64>,
    ) -> Result<Self, Error> {
        let ledger = Ledger::open(checkpoint.as_ref(), job.options.verify)?;
        if let Some(checkpoint) = &mut checkpoint {
            if let Some(Temporary { db, name }) = checkpoint.state.temporary.take() {
                remote
                    .router
                    .call(Request::keyed(db, Command::new("UNLINK").arg(name)))?
                    .accepted(remote.name())?;
            }
            checkpoint.save()?;
        }
        Ok(Self {
            job,
            remote,
            planner,
            ledger,
            pace: Pace::start(
                job.options,
                Phase::Copying,
                summary.copied + summary.skipped.total(),
                total_keys,
            )?,
            is_resumed: checkpoint.as_ref().is_some_and(|checkpoint| checkpoint.is_resumed),
            records_writes: checkpoint.is_some() && matches!(job.source, Endpoint::Server(_)),
            checkpoint,
            summary,
            doubtful: Vec::new(),
            doubtful_bytes: 0,
        })
    }

    pub fn load(&mut self, origin: &mut Origin, from: &Position) -> Result<(), Error> {
        let outcome = origin.read(from, &self.job.filter, self).and_then(|()| self.settle_all());
        if outcome.as_ref().is_err_and(|error| !error.is_about_reach()) {
            // What is in flight will run anyway, and the counts should say so.
            self.remote.router.drain().ok();
            self.settle().ok();
        }
        outcome
    }

    pub fn verify(&mut self, origin: &mut Origin) -> Result<(), Error> {
        if self.is_stopped_by_loss() {
            return Ok(());
        }
        let excused = |db, name: &[u8]| self.ledger.is_excused(db, name);
        verify(
            self.job,
            origin,
            Copied::Server(&mut self.remote),
            self.planner.view(),
            &excused,
            &mut self.summary,
        )
    }

    /// From the first refused loss on nothing is written, but reading goes on so as to name them all.
    #[inline]
    fn is_stopped_by_loss(&self) -> bool {
        self.planner.has_lost_data() && !self.job.options.allow_loss
    }

    /// A view that leaves out whatever a server may remove by itself before a later run looks.
    fn lasting(&self) -> TargetView {
        self.planner.view().as_of(Timestamp::from_millis(i64::MAX))
    }

    fn settle_all(&mut self) -> Result<(), Error> {
        loop {
            self.remote.router.drain()?;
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
        for (request, reply) in self.remote.router.take_finished() {
            if reply.error_code().is_none() {
                self.summary.copied += 1;
                self.planner.recycle(request.command);
            } else {
                outcome = outcome.and(self.refused(request, &reply));
            }
        }
        outcome
    }

    #[cold]
    fn refused(&mut self, request: Request, reply: &Reply) -> Result<(), Error> {
        let name = request.command.word(NAME);
        if reply.error_code() == Some("BUSYKEY") {
            if !self.is_resumed && !request.resent {
                return self.conflict(request.ticket as u32, name);
            }
            self.doubtful_bytes += request.command.body().len();
            self.doubtful.push(request);
            return Ok(());
        }
        let module = reply.error_has("Bad data format").then(|| module_type(request.command.word(PAYLOAD)));
        let reason = module.flatten().map(Reason::MissingModule);
        self.fail(name, reply, reason)
    }

    fn fail(&mut self, name: &[u8], reply: &Reply, reason: Option<Reason>) -> Result<(), Error> {
        let text = reply.error_text().unwrap_or_default();
        let server = self.remote.name();
        let hopeless = |cause: &str| Error::new(ErrorKind::Refused, format!("{server}: {text}; {cause}"));
        let fatal = if text.contains("payload version") {
            Some(
                hopeless(&format!("it does not take payloads for {}", self.planner.target()))
                    .suggest(Remedy::AnotherTarget),
            )
        } else if text.contains("invalid bulk length") {
            Some(hopeless("its proto-max-bulk-len is lower than was thought").suggest(Remedy::MaxBulkLen))
        } else if text.contains("unknown command") {
            Some(hopeless("the command is disabled there"))
        } else {
            reply.fatal(server)
        };
        self.summary.failed.record(reason.unwrap_or(Reason::Refused(text)), name);
        fatal.map_or(Ok(()), Err)
    }

    fn conflict(&mut self, source_db: u32, name: &[u8]) -> Result<(), Error> {
        if self.job.options.on_conflict == OnConflict::Skip {
            return self.skip(Reason::Exists, source_db, name);
        }
        self.summary.failed.record(Reason::Exists, name);
        let server = self.remote.name();
        let db = self.job.place(source_db)?;
        let message = format!("{server}: key {} already exists in database {db}", Quoted(name));
        Err(Error::conflict(message))
    }

    fn skip(&mut self, reason: Reason, source_db: u32, name: &[u8]) -> Result<(), Error> {
        if reason != Reason::Expired {
            self.ledger.excuse(source_db, name)?;
        }
        self.summary.skipped.record(reason, name);
        Ok(())
    }

    fn resolve_doubts(&mut self) -> Result<(), Error> {
        let mut doubtful = std::mem::take(&mut self.doubtful);
        self.doubtful_bytes = 0;
        let mut owners = Vec::new();
        let lasting = self.lasting();
        for run in doubtful.chunk_by(|a, b| a.db == b.db) {
            let names: Vec<_> = run.iter().map(|request| request.command.word(NAME)).collect();
            let view = self.planner.view().as_of(self.remote.now());
            let ledger = &self.ledger;
            self.remote.fetch(run[0].db, &names, |index, found| {
                let Request { command, ticket, .. } = &run[index];
                let deadline = parse_integer(command.word(DEADLINE)).filter(|millis| *millis != 0);
                let ours =
                    view.digest_of_payload(command.word(PAYLOAD), deadline.map(Timestamp::from_millis))?;
                let key = Key::new(*ticket as u32, names[index]);
                owners.push(owner(found, &key, ours, [view, lasting], ledger)?);
                Ok(())
            })?;
        }
        for (mut request, owner) in doubtful.drain(..).zip(owners) {
            match owner {
                Owner::Us => self.summary.copied += 1,
                Owner::Other => self.conflict(request.ticket as u32, request.command.word(NAME))?,
                Owner::Nobody => self.remote.router.submit(request)?,
                Owner::UsEarlier => {
                    request.command.push("REPLACE");
                    self.remote.router.submit(request)?;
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
        let mut replace = self.job.options.on_conflict == OnConflict::Replace;
        let view = self.planner.view().as_of(self.remote.now());
        if !replace && self.remote.exist(db, &[key.name])? == [true] {
            let mut whose = Owner::Other;
            if self.is_resumed {
                let ours = view.digest(key, value)?;
                let views = [view, self.lasting()];
                self.remote.fetch(db, &[key.name], |_, found| {
                    owner(found, key, ours, views, &self.ledger).map(|owner| whose = owner)
                })?;
            }
            match whose {
                Owner::Other => return self.conflict(key.db, key.name),
                Owner::Us => {
                    self.summary.copied += 1;
                    self.summary.split += 1;
                    return Ok(());
                }
                Owner::UsEarlier => replace = true,
                Owner::Nobody => {}
            }
        }
        let name = temporary_name(key.name);
        if let Some(checkpoint) = &mut self.checkpoint {
            checkpoint.state.temporary = Some(Temporary { db, name: name.clone() });
            checkpoint.save()?;
        }
        let mut builder = Builder::new(&mut self.remote, &mut self.pace, pieces, db, &name);
        let built = builder.deliver(key, &view.on(value), replace)?;
        if let Some(checkpoint) = &mut self.checkpoint {
            checkpoint.state.temporary = None;
        }
        match built {
            Built::Done => {
                self.summary.copied += 1;
                self.summary.split += 1;
            }
            Built::Expired => self.summary.skipped.record(Reason::Expired, key.name),
            Built::NameTaken => self.conflict(key.db, key.name)?,
            Built::Refused(reply) => self.fail(key.name, &reply, None)?,
            Built::Incomplete => {
                let reason = "its pieces do not add up, as when members repeat or the server evicts keys";
                self.summary.failed.record(Reason::Refused(reason.to_owned()), key.name);
            }
        }
        Ok(())
    }
}

/// `key` is the source's, and `ours` its digest through the first view. The second is the lasting one.
fn owner(
    found: Option<Dump>,
    key: &Key<'_>,
    ours: KeyDigest,
    [present, lasting]: [TargetView; 2],
    ledger: &Ledger,
) -> Result<Owner, Error> {
    let Some(Dump { payload, expires_at }) = found else { return Ok(Owner::Nobody) };
    Ok(if present.digest_of_payload(&payload, expires_at)? == ours {
        Owner::Us
    } else if ledger.may_have_written(key.db, key.name, &lasting.digest_of_payload(&payload, expires_at)?) {
        Owner::UsEarlier
    } else {
        Owner::Other
    })
}

fn module_type(payload: &[u8]) -> Option<String> {
    match OwnedValue::collect(&Payload::parse(payload).ok()?.value).ok()? {
        OwnedValue::Module { id, .. } => Some(id.to_string()),
        _ => None,
    }
}

impl KeyVisitor for Loader<'_> {
    #[inline]
    fn key(&mut self, key: &Key<'_>, value: &SelectedRaw<'_>) -> Result<(), Error> {
        let db = self.job.place(key.db)?;
        let plan = self.planner.plan(key, value, || self.remote.now())?;
        self.pace.count(value.stored().size())?;
        if self.is_stopped_by_loss() {
            return Ok(());
        }
        if self.records_writes {
            self.ledger.will_write(key.db, key.name, &self.lasting().digest(key, value)?)?;
        }
        let bytes = match plan {
            Delivery::Skip(reason) => return self.skip(reason, key.db, key.name),
            Delivery::Split(pieces) => self.split(db, key, value, &pieces).map(|()| 0)?,
            Delivery::Restore(command) => {
                self.remote.router.submit(Request::keyed(db, command).with_ticket(key.db.into()))?;
                value.stored().size()
            }
        };
        if let Some(pause) = self.pace.pause_for(1, bytes)? {
            // Replies are read now, so that a slow run does not go on for long past an error.
            let until = std::time::Instant::now() + pause;
            self.settle_all()?;
            thread::sleep(until.saturating_duration_since(std::time::Instant::now()));
        }
        if self.remote.router.finished_count() >= SETTLE_REPLIES
            || bytes as usize >= DOUBTFUL_BYTES / SETTLE_REPLIES
        {
            self.settle()?;
        }
        if self.doubtful.len() >= DOUBTFUL_KEYS || self.doubtful_bytes >= DOUBTFUL_BYTES {
            self.resolve_doubts()?;
        }
        Ok(())
    }

    #[inline]
    fn reached(&mut self, position: &Position) -> Result<(), Error> {
        if !self.checkpoint.as_ref().is_some_and(Checkpoint::is_due) || self.summary.failed.total() > 0 {
            return Ok(());
        }
        self.settle_all()?;
        // The position never passes a key that is not there, so a later run tries it again.
        let is_whole = self.summary.failed.total() == 0 && !self.is_stopped_by_loss();
        let Some(checkpoint) = self.checkpoint.as_mut().filter(|_| is_whole) else { return Ok(()) };
        self.ledger.sync()?;
        checkpoint.state.position = position.clone();
        checkpoint.state.counts = Counts::of(&self.summary);
        checkpoint.save()
    }

    fn fetched(&mut self, _: u32, name: &[u8], dump: Option<&Dump>) -> Result<(), Error> {
        if dump.is_none() {
            self.summary.skipped.record(Reason::Vanished, name);
        }
        Ok(())
    }
}
