//! Keeping a destination in step with a live source.
//!
//! Feeds name the keys that change, and their present state is copied. A name leaves the backlog
//! before its key is read, so the last write to a key is always followed by a reading. What no feed
//! can tell puts keys in doubt, and a pass compares those. The first copy is such a pass.

mod adopt;
mod compare;
mod copies;
mod finish;
mod holds;
mod libraries;
mod pass;
mod writer;

use std::collections::BTreeSet;
use std::thread;
use std::time::{Duration, Instant};

use self::copies::name_mark;
use self::holds::Holds;
use self::pass::Pass;
use self::writer::{Trouble, Writer};
use super::destination::Destination;
use super::watch::Watch;
use crate::key_slot;
use crate::migrate::checkpoint::{Checkpoint, Followed};
use crate::migrate::follow::{Follow, Listeners};
use crate::migrate::job::{Job, conclude};
use crate::migrate::net::{FeedKind, Remote};
use crate::migrate::pace::Pace;
use crate::migrate::read::{Doubt, Scanner};
use crate::migrate::{Error, ErrorKind, Phase, Reason, Summary};
use crate::rdb::Losses;

const LOOK_INTERVAL: Duration = Duration::from_secs(1);
const REPORT_INTERVAL: Duration = Duration::from_millis(100);
/// Changes gather for this long, unless a batch is full.
const REST: Duration = Duration::from_millis(10);

struct Mirror<'m> {
    follow: &'m Follow,
    scanner: &'m mut Scanner,
    listeners: Listeners,
    writer: Writer<'m>,
    holds: Holds,
    batch_keys: usize,
    is_finishing: bool,
    /// What the next pass has to compare, the present one, and the number of the last that began.
    doubt: Doubt,
    pass: Option<Pass>,
    pass_number: u32,
    source_looked_at: Instant,
    reported_at: Option<Instant>,
    /// Whether our keys have to be found at the destination before any more are written.
    must_adopt: bool,
    /// The node of each slot of the destination at the last look.
    slot_owners: Vec<Option<usize>>,
    /// The marks of the source's libraries, of those that we have loaded, and of all that the destination has had.
    source_libraries: BTreeSet<u64>,
    loaded_libraries: BTreeSet<u64>,
    seen_libraries: BTreeSet<u64>,
    library_losses: Losses,
}

pub(super) fn run(
    job: &Job<'_>,
    follow: &Follow,
    scanner: &mut Scanner,
    mut to: Destination,
) -> Result<Summary, Error> {
    let pace = Pace::start(job.options, Phase::Following, 0, scanner.size)?;
    let mut mirror = Mirror {
        follow,
        listeners: Listeners::new(follow, &job.filter),
        holds: Holds::default(),
        batch_keys: scanner.page_keys as usize,
        is_finishing: false,
        doubt: Doubt::total(),
        pass: None,
        pass_number: 0,
        source_looked_at: Instant::now(),
        reported_at: None,
        must_adopt: to.has_our_keys,
        slot_owners: to.remote.router.topology.owners().to_vec(),
        source_libraries: BTreeSet::new(),
        loaded_libraries: BTreeSet::new(),
        seen_libraries: BTreeSet::new(),
        library_losses: Losses::default(),
        writer: Writer::new(job, &mut to, pace)?,
        scanner,
    };
    let outcome = mirror.run();
    let counted = mirror.count();
    let Destination { summary, checkpoint, .. } = to;
    if let Err(error) = outcome.and(counted) {
        return Err(error.after(summary));
    }
    let summary = conclude(summary)?;
    checkpoint.map(Checkpoint::remove).transpose()?;
    Ok(summary)
}

/// Fails on a source that cannot be followed to the end.
pub(super) fn check_source(job: &Job<'_>, scanner: &mut Scanner) -> Result<(), Error> {
    scanner.look_again(job, Instant::now(), true)?;
    for node in Vec::from_iter(scanner.layout.shards.iter().map(|shard| shard.node)) {
        match scanner.remote.open_feed(node)?.kind {
            FeedKind::Tracking => {}
            FeedKind::Events => {
                scanner.note("the source refuses client tracking, so its keyspace events are used")
            }
            FeedKind::UnconfirmedEvents => scanner.note(
                "the source refuses client tracking and does not say whether its keyspace events are on, \
                 so finishing compares all keys",
            ),
        }
    }
    if scanner.layout.shards.iter().any(|shard| shard.status.wipes().is_none()) {
        scanner.note("the source does not count its flushes and swaps, so finishing compares all keys");
    }
    Ok(())
}

/// Takes up the job's checkpoint, which must be for the same two servers.
pub(super) fn open_checkpoint(
    job: &Job<'_>,
    scanner: &Scanner,
    remote: &Remote,
    watch: &Watch,
) -> Result<Option<Checkpoint>, Error> {
    let Some(mut checkpoint) = Checkpoint::open(job, || Ok("server".to_owned()), false)? else {
        return Ok(None);
    };
    let followed =
        Followed { source: scanner.remote.name().to_owned(), destination: remote.name().to_owned() };
    if let Some(earlier) = checkpoint.state.followed.as_ref().filter(|_| checkpoint.is_resumed) {
        scanner.check_same_source(&checkpoint, earlier.source == followed.source)?;
        let state = &checkpoint.state;
        let is_same = earlier.destination == followed.destination
            || !state.destination.is_disjoint(&watch.identity(remote))
            || watch.descends_from(&state.destination_marks);
        if !is_same {
            let problem = "this checkpoint was written for another destination; remove it to start over";
            return Err(checkpoint.refusal(problem));
        }
    }
    checkpoint.state.followed = Some(followed);
    Ok(Some(checkpoint))
}

impl Mirror<'_> {
    fn run(&mut self) -> Result<(), Error> {
        if self.must_adopt {
            self.writer.to.summary.note("resumed from the checkpoint, so all keys were compared");
        }
        self.writer.to.watch.note_standbys(&mut self.writer.to.remote);
        self.look_at_source(false)?;
        self.save_checkpoint()?;
        let mut has_libraries = false;
        let mut finishes = 0;
        let mut unfinished_since = None;
        loop {
            let mut step = || {
                if self.must_adopt {
                    self.writer.adopt()?;
                    self.must_adopt = false;
                    has_libraries = false;
                }
                if !has_libraries {
                    self.compare_libraries()?;
                    has_libraries = true;
                }
                if !self.follow.is_finishing() {
                    return self.step().map(|()| false);
                }
                let since = *unfinished_since.get_or_insert_with(Instant::now);
                finishes += 1;
                self.give_up_finishing_if_hopeless(finishes, since)?;
                self.finish()
            };
            match step() {
                Ok(true) => return Ok(()),
                Ok(false) => {}
                Err(error) => self.recover(error)?,
            }
        }
    }

    fn give_up_finishing_if_hopeless(&self, attempt: u32, since: Instant) -> Result<(), Error> {
        const FREE_ATTEMPTS: u32 = 4;
        if attempt <= FREE_ATTEMPTS {
            return Ok(());
        }
        if since.elapsed() < self.scanner.remote.router.timeout() {
            thread::sleep(10 * REST);
            return Ok(());
        }
        let cause = "the destination could not be made exact: slots kept moving, or a server kept changing or going away";
        Err(Error::new(ErrorKind::Unstable, cause))
    }

    /// One batch of changes, and one page of a pass.
    fn step(&mut self) -> Result<(), Error> {
        let is_due = self.follow.standing().look_due_at.is_none_or(|due| due <= Instant::now());
        if is_due || self.follow.backlog().has_gap() {
            self.look_at_source(false)?;
            self.look_at_destination()?;
            self.save_checkpoint()?;
            self.follow.standing().look_due_at = Some(Instant::now() + LOOK_INTERVAL);
        }
        let changes = self.follow.backlog().take(self.batch_keys);
        let is_full = changes.len() == self.batch_keys;
        let mut places = self.places_of(changes);
        places.extend(self.holds.take_due(Some(Instant::now())));
        self.compare(places)?;
        self.follow.backlog().settle();
        if self.go_on_with_pass()? {
            return Ok(());
        }
        // The verdict must not come before the failures that it rests on.
        let has_compared = self.follow.standing().has_compared;
        self.reported_at.take_if(|_| !has_compared);
        self.report()?;
        self.follow.standing().has_compared = true;
        if !is_full {
            thread::sleep(REST);
        }
        Ok(())
    }

    /// Puts in doubt whatever may have changed unreported, once every node is listened to.
    fn look_at_source(&mut self, thorough: bool) -> Result<(), Error> {
        let scanner = &mut *self.scanner;
        // The state is spoken of first, so that nobody sees the gap closed and takes all for well.
        if self.follow.backlog().has_gap() {
            self.follow.standing().has_compared = false;
        }
        let gap = self.follow.backlog().take_gap();
        let looked_at = Instant::now();
        let mut doubt = scanner.look_again(self.writer.job, self.source_looked_at, thorough)?;
        self.source_looked_at = looked_at;
        if let Some(cause) = gap {
            scanner.note(format!("{cause}, so all keys were compared"));
        }
        doubt.is_total |= self.listeners.align(&mut scanner.remote, &scanner.layout)? || gap.is_some();
        if !doubt.is_empty() {
            self.follow.standing().has_compared = false;
        }
        self.doubt.add(doubt);
        Ok(())
    }

    fn look_at_destination(&mut self) -> Result<(), Error> {
        let to = &mut *self.writer.to;
        to.watch.look(&mut to.remote)?;
        to.watch.note_standbys(&mut to.remote);
        let owners = to.remote.router.topology.owners();
        if owners != self.slot_owners {
            let earlier = std::mem::replace(&mut self.slot_owners, owners.to_vec());
            self.mend_moved_deadlines(&earlier)?;
        }
        let copies = &self.writer.copies;
        if self.writer.history.is_long(2 * copies.len()) {
            let in_use = copies.iter().flat_map(|(db, name, copy)| [name_mark(db, name), copy.mark]);
            self.writer.history.trim(in_use.chain(self.loaded_libraries.iter().copied()))?;
        }
        Ok(())
    }

    /// `MIGRATE` carries the time that a key has left, so its deadline slips as its slot moves.
    fn mend_moved_deadlines(&mut self, earlier: &[Option<usize>]) -> Result<(), Error> {
        let has_moved = |name: &[u8]| {
            let slot = usize::from(key_slot(name));
            earlier.get(slot) != self.slot_owners.get(slot)
        };
        let moved =
            self.writer.copies.iter().filter(|(_, name, copy)| copy.expires_at.is_some() && has_moved(name));
        let places: Vec<_> = moved.map(|(db, name, _)| (db, name.to_vec())).collect();
        for (db, name) in &places {
            if let Some(copy) = self.writer.copies.get(*db, name) {
                copy.outdate();
            }
        }
        self.compare(places).map(drop)
    }

    /// Goes on after an error that means that the destination may have lost or regained keys.
    fn recover(&mut self, error: Error) -> Result<(), Error> {
        let to = &mut *self.writer.to;
        if error.is_node_gone() {
            // The step that it cut short may have had keys in hand.
            self.doubt.is_total = true;
        } else {
            if !error.is_destination_changed() && error.kind() != ErrorKind::ReadOnly {
                return Err(error);
            }
            let has_turned = to.remote.turn_to_successor()?;
            if !error.is_destination_changed() && !has_turned {
                return Err(error);
            }
            self.follow.standing().has_compared = false;
            to.watch.start_again(&mut to.remote)?;
            to.watch.note_standbys(&mut to.remote);
            to.summary.note(if has_turned {
                format!(
                    "the destination was demoted, so all keys were compared with {}",
                    to.remote.router.topology.address(0)
                )
            } else {
                format!("{error}; all keys were compared")
            });
            self.slot_owners = to.remote.router.topology.owners().to_vec();
            self.must_adopt = true;
            self.doubt.is_total = true;
        }
        self.pass = None;
        self.writer.discard();
        self.follow.backlog().settle();
        self.look_at_source(false)?;
        self.save_checkpoint()
    }

    fn save_checkpoint(&mut self) -> Result<(), Error> {
        let to = &mut *self.writer.to;
        let Some(checkpoint) = &mut to.checkpoint else { return Ok(()) };
        checkpoint.state.source_marks = self.scanner.marks();
        checkpoint.state.destination = to.watch.identity(&to.remote);
        checkpoint.state.destination_marks = to.watch.marks();
        checkpoint.save()
    }

    /// Tells the handle and the hooks how things stand, if it is time.
    fn report(&mut self) -> Result<(), Error> {
        if self.reported_at.is_some_and(|at| at.elapsed() < REPORT_INTERVAL) {
            return Ok(());
        }
        self.reported_at = Some(Instant::now());
        let keys = self.writer.copies.len();
        let mut notices = self.writer.to.summary.notices.clone();
        notices.extend(self.scanner.notices());
        let failed = self.writer.troubles.values().filter(|trouble| matches!(trouble, Trouble::Failed(_)));
        let failed = failed.count() as u64;
        self.follow.backlog().allow_for(keys);
        {
            let mut standing = self.follow.standing();
            standing.keys = keys as u64;
            standing.deferred = self.holds.deferred() as u64;
            standing.failed = failed;
            standing.notices = notices;
        }
        self.writer.pace.report_at(keys as u64)
    }

    /// Completes the summary.
    fn count(self) -> Result<(), Error> {
        let Writer { job, to, copies, troubles, losses, .. } = self.writer;
        let summary = &mut to.summary;
        summary.copied = copies.len() as u64;
        summary.split = copies.iter().filter(|(_, _, copy)| copy.is_split).count() as u64;
        summary.losses = self.library_losses;
        summary.losses.append(losses);
        summary.notices.extend(self.scanner.notices());
        let mut troubles = Vec::from_iter(troubles);
        troubles.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        for ((db, name), trouble) in troubles {
            match trouble {
                Trouble::Skipped(reason) => summary.skipped.record(reason, &name),
                Trouble::Shared => summary.skipped.record(Reason::Exists, &name),
                Trouble::Failed(reason) => job.fail(summary, reason, db, &name)?,
            }
        }
        Ok(())
    }
}
