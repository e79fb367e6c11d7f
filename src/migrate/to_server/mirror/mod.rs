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
mod looks;
mod pass;
mod start;
mod writer;

use std::ops::ControlFlow;
use std::thread;
use std::time::{Duration, Instant};

use self::adopt::Adoption;
use self::holds::Holds;
use self::libraries::LibraryState;
use self::pass::Pass;
pub(super) use self::start::{check_source, open_checkpoint};
use self::writer::{Trouble, Writer};
use super::destination::Destination;
use crate::migrate::checkpoint::Checkpoint;
use crate::migrate::follow::{Follow, Listeners};
use crate::migrate::job::{Job, conclude};
use crate::migrate::pace::Pace;
use crate::migrate::read::{Doubt, Scanner};
use crate::migrate::{Error, Phase, Reason, Summary};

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
    /// When the first attempt to finish began, and how many there have been.
    finishing: Option<(Instant, u32)>,
    /// What the next pass has to compare, the present one, and the number of the last that began.
    doubt: Doubt,
    pass: Option<Pass>,
    pass_number: u32,
    reported_at: Option<Instant>,
    source_looked_at: Instant,
    /// How many keys have been found deleted since then.
    removals_unchecked: usize,
    /// Set if our keys have to be found at the destination before any more are written.
    adoption: Option<Adoption>,
    /// Whether the finish has found the destination short of keys.
    was_short: bool,
    /// The node of each slot of the destination at the last look.
    slot_owners: Vec<Option<usize>>,
    libraries: LibraryState,
}

pub(super) fn run(
    job: &Job<'_>,
    follow: &Follow,
    scanner: &mut Scanner,
    mut to: Destination,
) -> Result<Summary, Error> {
    let pace = Pace::start(job.options, Phase::Following, 0, scanner.size)?;
    let earlier =
        to.checkpoint.as_ref().filter(|checkpoint| checkpoint.is_resumed).map(|checkpoint| &checkpoint.state);
    let adoption =
        earlier.map(|state| Adoption::after(&to.watch, &state.destination, &state.destination_marks));
    let mut mirror = Mirror {
        follow,
        listeners: Listeners::new(follow, &job.filter),
        holds: Holds::default(),
        finishing: None,
        doubt: Doubt::total(),
        pass: None,
        pass_number: 0,
        source_looked_at: Instant::now(),
        reported_at: None,
        removals_unchecked: 0,
        adoption,
        was_short: false,
        slot_owners: to.remote.router.topology.owners().to_vec(),
        libraries: LibraryState::default(),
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

impl Mirror<'_> {
    fn run(&mut self) -> Result<(), Error> {
        if self.adoption.is_some() {
            self.writer.to.summary.note("resumed from the checkpoint, so all keys were compared");
        }
        self.writer.to.watch.note_standbys(&mut self.writer.to.remote);
        self.look_at_source(false)?;
        self.save_checkpoint()?;
        loop {
            match self.go_on() {
                Ok(ControlFlow::Break(())) => return Ok(()),
                Ok(ControlFlow::Continue(())) => {}
                Err(error) => self.recover(error)?,
            }
        }
    }

    /// Does the next piece of work, and breaks once the destination is exact.
    fn go_on(&mut self) -> Result<ControlFlow<()>, Error> {
        if let Some(adoption) = self.adoption {
            self.writer.adopt(adoption)?;
            self.adoption = None;
            self.libraries.of_source = None;
        }
        if self.libraries.of_source.is_none() {
            self.compare_libraries()?;
        }
        if !self.follow.is_finishing() {
            self.step()?;
        } else if self.finish()? {
            return Ok(ControlFlow::Break(()));
        }
        Ok(ControlFlow::Continue(()))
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
        let changes = self.follow.backlog().take(self.batch_keys());
        let is_full = changes.len() == self.batch_keys();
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

    /// Changes are read in batches as large as a scan's pages, which follow the rate limit.
    fn batch_keys(&self) -> usize {
        self.scanner.page_keys as usize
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
        let failed = self.writer.failures();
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
        // Freeing millions of names takes long, and the writers are waiting.
        thread::Builder::new().spawn(move || drop(copies)).ok();
        summary.losses = self.libraries.losses;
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
