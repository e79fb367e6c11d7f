//! Writing and removing keys at the destination, and only ever our own.

use std::collections::{HashMap, HashSet};
use std::thread;

use super::copies::{Copies, KeyCopy, name_mark};
use crate::dataset::{OnConflict, SelectedRaw};
use crate::migrate::checkpoint::{History, Temporary};
use crate::migrate::job::{Job, Place};
use crate::migrate::net::{Command, Fetched, Reply, ReplyExt, Request, unexpected};
use crate::migrate::pace::Pace;
use crate::migrate::to_server::destination::Destination;
use crate::migrate::to_server::pieces::{Builder, Built, Pieces, temporary_name};
use crate::migrate::to_server::plan::Delivery;
use crate::migrate::to_server::restore::{self, NAME};
use crate::migrate::{Error, Reason};
use crate::rdb::{Key, Losses};
use crate::text::Quoted;

/// How much is gathered before it is sent.
const OUTBOX_BYTES: usize = 4 << 20;

/// Why a place lacks what the source has for it.
pub(super) enum Trouble {
    Skipped(Reason),
    Failed(Reason),
    /// It has one of several keys that go there, as the rule for conflicts allows.
    Shared,
}

/// Whose key a place has.
#[derive(Clone, PartialEq, Eq)]
enum Holder {
    Nobody,
    Us,
    Other,
    Unreadable(String),
}

pub(super) struct Writer<'w> {
    pub job: &'w Job<'w>,
    pub to: &'w mut Destination,
    pub pace: Pace<'w>,
    pub copies: Copies,
    pub history: History,
    pub troubles: HashMap<Place, Trouble>,
    pub losses: Losses,
    /// The name marks of the keys that are counted in the losses, so that each is counted once.
    lossy: HashSet<u64>,
    /// `RESTORE`s for one database, each with what it makes.
    outbox: Vec<(Request, KeyCopy)>,
    outbox_bytes: usize,
}

impl<'w> Writer<'w> {
    pub fn new(job: &'w Job<'w>, to: &'w mut Destination, pace: Pace<'w>) -> Result<Self, Error> {
        Ok(Self {
            job,
            history: History::open(to.checkpoint.as_mut())?,
            to,
            pace,
            copies: Copies::default(),
            troubles: HashMap::new(),
            losses: Losses::default(),
            lossy: HashSet::new(),
            outbox: Vec::new(),
            outbox_bytes: 0,
        })
    }

    /// Has the key written by the next [`flush`](Self::flush). Returns `false` if nothing of it can be.
    pub fn put(
        &mut self,
        db: u32,
        key: &Key<'_>,
        value: &SelectedRaw<'_>,
        copy: KeyCopy,
    ) -> Result<bool, Error> {
        let delivery = self.to.planner.plan(key, value)?;
        self.count_losses(db, key.name)?;
        match delivery {
            Delivery::Skip(Reason::Expired) => return Ok(false),
            Delivery::Skip(reason) => {
                self.troubles.insert((db, key.name.to_vec()), Trouble::Skipped(reason));
                return Ok(false);
            }
            Delivery::Split(pieces) => {
                self.make_room(key, value, pieces.piece_bytes)?;
                self.split(db, key, value, &pieces, copy)?;
            }
            Delivery::Restore(command) => {
                self.make_room(key, value, command.body().len())?;
                self.outbox_bytes += command.body().len();
                self.outbox.push((Request::keyed(db, command), copy));
            }
        }
        if self.outbox_bytes >= OUTBOX_BYTES {
            self.flush()?;
        }
        Ok(true)
    }

    /// Takes over what the planner has lost of this key, and fails unless that is allowed.
    pub fn count_losses(&mut self, db: u32, name: &[u8]) -> Result<(), Error> {
        let lost = self.to.planner.take_losses().refuse_unless(self.job.options.allow_loss)?;
        if lost.is_empty() {
            return Ok(());
        }
        let is_first = self.lossy.insert(name_mark(db, name));
        for loss in lost.data().chain(lost.bookkeeping()) {
            if is_first || self.losses.get(loss.kind).is_none() {
                self.losses.record(loss.kind, name);
            }
        }
        Ok(())
    }

    /// Fails rather than have the destination evict keys for this one.
    fn make_room(
        &mut self,
        key: &Key<'_>,
        value: &SelectedRaw<'_>,
        payload_bytes: usize,
    ) -> Result<(), Error> {
        if self.to.watch.needs_room()
            && let Some(need) = self.to.uncovered_need(key, value, payload_bytes as u64)?
        {
            self.flush()?;
            self.to.require_room(need)?;
        }
        Ok(())
    }

    pub fn flush(&mut self) -> Result<(), Error> {
        let outbox = std::mem::take(&mut self.outbox);
        self.outbox_bytes = 0;
        let Some(db) = outbox.first().map(|(request, _)| request.db) else { return Ok(()) };
        let names: Vec<_> = outbox.iter().map(|(request, _)| request.command.word(NAME)).collect();
        let holders = self.holders_for_writing(db, &names)?;
        let mut requests = Vec::new();
        let mut copies = Vec::new();
        for ((mut request, copy), holder) in outbox.into_iter().zip(holders) {
            if !self.claim(db, request.command.word(NAME), &holder, &copy)? {
                continue;
            }
            if holder == Holder::Us && !self.replaces() {
                request.command.push("REPLACE");
            }
            requests.push(request);
            copies.push(copy);
        }
        self.history.commit()?;
        for ((request, reply), copy) in self.to.remote.router.exchange(requests)?.into_iter().zip(copies) {
            let name = request.command.word(NAME);
            let is_taken = reply.error_code() == Some("BUSYKEY");
            // A moment ago the name was free, so it is the first sending that took it.
            if reply == Reply::OK || is_taken && request.resent {
                self.count_written(db, name, copy);
            } else if is_taken {
                self.conflict(db, name)?;
            } else {
                self.fail(db, name, &reply, restore::reason(&request.command, &reply))?;
            }
            self.to.planner.recycle(request.command);
        }
        Ok(())
    }

    /// How many places lack a key that they should have.
    pub fn failures(&self) -> u64 {
        self.troubles.values().filter(|trouble| matches!(trouble, Trouble::Failed(_))).count() as u64
    }

    /// Drops what has not been sent.
    pub fn discard(&mut self) {
        self.outbox.clear();
        self.outbox_bytes = 0;
    }

    fn replaces(&self) -> bool {
        self.job.options.on_conflict == OnConflict::Replace
    }

    /// A key of ours stays ours while it lives, and any other name is looked up. A mark is stored only
    /// after that, so an equal key of another's never passes for ours in a later run.
    fn holders_for_writing(&mut self, db: u32, names: &[&[u8]]) -> Result<Vec<Holder>, Error> {
        let mut holders = vec![Holder::Us; names.len()];
        if self.replaces() {
            return Ok(holders);
        }
        let now = self.to.remote.now();
        let mut is_unsure =
            |index: &usize| self.copies.get(db, names[*index]).is_none_or(|copy| copy.may_have_expired(now));
        let unsure: Vec<_> = (0..names.len()).filter(&mut is_unsure).collect();
        let unsure_names: Vec<_> = unsure.iter().map(|index| names[*index]).collect();
        let mut outlived = Vec::new();
        for (index, exists) in unsure.into_iter().zip(self.to.remote.exist(db, &unsure_names)?) {
            holders[index] = if exists { Holder::Other } else { Holder::Nobody };
            outlived.extend(Some(index).filter(|_| exists && self.copies.get(db, names[index]).is_some()));
        }
        let outlived_names: Vec<_> = outlived.iter().map(|index| names[*index]).collect();
        for (index, holder) in outlived.into_iter().zip(self.holders_by_value(db, &outlived_names)?) {
            holders[index] = holder;
        }
        Ok(holders)
    }

    /// Reads the destination's keys, to see whether they are still as we wrote them.
    fn holders_by_value(&mut self, db: u32, names: &[&[u8]]) -> Result<Vec<Holder>, Error> {
        let view = self.to.planner.view();
        let mut holders = Vec::new();
        self.to.remote.fetch(db, names, |index, fetched| {
            let written = self.copies.get(db, names[index]).map(|copy| copy.mark);
            holders.push(match fetched {
                Fetched::Absent => Holder::Nobody,
                Fetched::Unreadable(why) => Holder::Unreadable(why),
                Fetched::Found(dump) => match KeyCopy::of_dump(view, db, names[index], &dump) {
                    Some(found) if Some(found.mark) == written => Holder::Us,
                    _ => Holder::Other,
                },
            });
            Ok(())
        })?;
        Ok(holders)
    }

    /// Returns whether we may write there, and if so adds the marks for it.
    fn claim(&mut self, db: u32, name: &[u8], holder: &Holder, copy: &KeyCopy) -> Result<bool, Error> {
        if matches!(holder, Holder::Other | Holder::Unreadable(_)) {
            self.conflict(db, name)?;
            return Ok(false);
        }
        let earlier = self.copies.get(db, name).map(|earlier| earlier.mark);
        if earlier.is_none() {
            self.history.add(name_mark(db, name));
        }
        if earlier != Some(copy.mark) {
            self.history.add(copy.mark);
        }
        Ok(true)
    }

    fn count_written(&mut self, db: u32, name: &[u8], copy: KeyCopy) {
        self.to.summary.updated += u64::from(self.copies.insert(db, name, copy));
    }

    fn forget(&mut self, db: u32, name: &[u8]) {
        if self.copies.remove(db, name) {
            self.history.retract(name_mark(db, name));
        }
        if !self.lossy.is_empty() {
            self.lossy.remove(&name_mark(db, name));
        }
    }

    fn fail(&mut self, db: u32, name: &[u8], reply: &Reply, reason: Reason) -> Result<(), Error> {
        self.troubles.insert((db, name.to_vec()), Trouble::Failed(reason));
        restore::refuse_if_hopeless(reply, self.to.remote.name(), self.to.planner.target())
    }

    /// For a place that has another client's key.
    fn conflict(&mut self, db: u32, name: &[u8]) -> Result<(), Error> {
        if self.job.options.on_conflict != OnConflict::Fail {
            self.forget(db, name);
            self.troubles.insert((db, name.to_vec()), Trouble::Skipped(Reason::Exists));
            return Ok(());
        }
        // It may be an older key of ours, on a replica that has taken over.
        self.to.watch.look(&mut self.to.remote)?;
        self.forget(db, name);
        self.troubles.insert((db, name.to_vec()), Trouble::Failed(Reason::Exists));
        let server = self.to.remote.name();
        let name = Quoted(name);
        Err(Error::conflict(format!("{server}: key {name} in database {db} was written by another client")))
    }

    #[cold]
    fn split(
        &mut self,
        db: u32,
        key: &Key<'_>,
        value: &SelectedRaw<'_>,
        pieces: &Pieces,
        mut copy: KeyCopy,
    ) -> Result<(), Error> {
        let holder = self.holders_for_writing(db, &[key.name])?.pop().unwrap_or(Holder::Other);
        if !self.claim(db, key.name, &holder, &copy)? {
            return Ok(());
        }
        self.history.commit()?;
        let name = temporary_name(key.name);
        self.to.note_temporary(Some(Temporary { db, name: name.clone() }))?;
        let view = self.to.planner.view().as_of(self.to.remote.now());
        let mut builder = Builder::new(&mut self.to.remote, &mut self.pace, pieces, db, &name);
        let built = builder.deliver(key, &view.on(value), holder == Holder::Us)?;
        self.to.note_temporary(None)?;
        match built {
            Built::Done => {
                copy.is_split = true;
                self.count_written(db, key.name, copy);
            }
            Built::Expired => self.remove(db, &[key.name])?,
            Built::NameTaken => self.conflict(db, key.name)?,
            Built::Refused(reply) => self.fail(db, key.name, &reply, restore::refusal(&reply))?,
            Built::Incomplete => {
                self.troubles.insert((db, key.name.to_vec()), Trouble::Failed(Built::incomplete()));
            }
        }
        Ok(())
    }

    /// Removes those of these keys that we wrote, and that are still as we wrote them.
    pub fn remove(&mut self, db: u32, names: &[&[u8]]) -> Result<(), Error> {
        let names: Vec<_> =
            names.iter().copied().filter(|name| self.copies.get(db, name).is_some()).collect();
        let mut unlinks = Vec::new();
        for (name, holder) in names.iter().zip(self.holders_by_value(db, &names)?) {
            match holder {
                Holder::Us => unlinks.push(Request::keyed(db, Command::new("UNLINK").arg(name))),
                Holder::Nobody => self.forget(db, name),
                Holder::Other => self.conflict(db, name)?,
                Holder::Unreadable(why) => {
                    self.troubles.insert((db, name.to_vec()), Trouble::Failed(Reason::Unreadable(why)));
                }
            }
        }
        for (request, reply) in self.to.remote.router.exchange(unlinks)? {
            let name = request.command.word(NAME);
            match reply {
                Reply::Integer(0 | 1) => {
                    self.forget(db, name);
                    self.to.summary.removed += 1;
                }
                Reply::Error(_) => self.fail(db, name, &reply, restore::refusal(&reply))?,
                _ => return Err(unexpected(self.to.remote.name(), "UNLINK")),
            }
        }
        self.history.commit()
    }

    /// Waits as the rate limits ask, after so much has been read.
    pub fn keep_to_limits(&mut self, keys: usize, bytes: usize) -> Result<(), Error> {
        if let Some(pause) = self.pace.pause_for(keys as u64, bytes as u64)? {
            thread::sleep(pause);
        }
        Ok(())
    }
}
