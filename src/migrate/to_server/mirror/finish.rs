//! Making the destination exact once the writers have stopped, and making sure that they have.

use std::thread;
use std::time::{Duration, Instant};

use super::Mirror;
use super::copies::Silence;
use super::writer::Trouble;
use crate::migrate::job::Place;
use crate::migrate::net::{FeedKind, Status};
use crate::migrate::verify::{Copied, verify};
use crate::migrate::{Error, ErrorKind};
use crate::text::Quoted;

/// The source must stay unwritten for at least this long.
const QUIET: Duration = Duration::from_millis(500);

/// What the counters of the source's nodes say of the time between two looks.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Activity {
    None,
    Unknown,
    Writes,
    Wipes,
}

impl Activity {
    fn between(earlier: &Status, later: &Status) -> Self {
        let grown = |name| later.number(name).unwrap_or(0).checked_sub(earlier.number(name).unwrap_or(0));
        let Some((then, now)) = earlier.write_mark().zip(later.write_mark()) else { return Self::Unknown };
        if earlier.run_id() != later.run_id() {
            return Self::Unknown;
        }
        if earlier.wipes().zip(later.wipes()).is_some_and(|(a, b)| b.flushes > a.flushes || b.swaps > a.swaps)
        {
            return Self::Wipes;
        }
        if then == now {
            return Self::None;
        }
        // A replica counts its primary's expiries as changes, a save starts the count again, and
        // `PFCOUNT` adds to it.
        let is_plain = !later.is_replica()
            && then.1 == now.1
            && earlier.calls("pfcount") == later.calls("pfcount")
            && [grown("expired_subkeys"), grown("expired_fields")] == [Some(0); 2];
        let changes = now.0.saturating_sub(then.0);
        if is_plain && grown("expired_keys").is_some_and(|expired| changes > expired) {
            Self::Writes
        } else {
            Self::Unknown
        }
    }
}

impl Mirror<'_> {
    /// Returns `false` if something happened that calls for starting again.
    pub(super) fn finish(&mut self) -> Result<bool, Error> {
        self.count_attempt()?;
        self.look_at_destination()?;
        if !self.catch_up()? {
            return Ok(false);
        }
        let quiet_since = Instant::now();
        let first = self.statuses();
        let misses_events = self.listeners.any_is(FeedKind::UnconfirmedEvents);
        if misses_events || first.iter().any(|status| status.wipes().is_none()) {
            self.doubt.is_total = true;
        }
        let compares_all = self.doubt.is_total;
        let changes = self.follow.backlog().take(usize::MAX);
        let mut places = self.places_of(changes);
        places.extend(self.holds.take_due(None));
        places.extend(self.writer.troubles.keys().cloned());
        places.extend(self.silent_places());
        self.compare(places)?;
        self.follow.backlog().settle();
        while self.go_on_with_pass()? {}
        self.compare_libraries()?;

        thread::sleep(QUIET.saturating_sub(quiet_since.elapsed()));
        if !self.require_quiet(&first)? {
            return Ok(false);
        }
        let census = self.writer.copies.census();
        // A difference means that a feed has left something out.
        let accounted_for = census.permanent..=census.without_deadline + self.writer.troubles.len() as u64;
        if let Some(counted) = self.permanent_keys_of_source().filter(|keys| !accounted_for.contains(keys)) {
            if !compares_all {
                self.doubt.is_total = true;
                self.scanner
                    .note("the source counts other keys than its feed has named, so all keys were compared");
                return Ok(false);
            }
            self.require_whole_listing(counted, *accounted_for.end())?;
        }
        self.confirm(census.permanent)?;
        if !self.writer.job.options.verify || self.writer.failures() > 0 {
            return Ok(true);
        }
        self.verify()?;
        self.look_at_destination()?;
        self.require_quiet(&first)
    }

    /// Fails if there have been many, for longer than a server may be away.
    fn count_attempt(&mut self) -> Result<(), Error> {
        const PROMPT_ATTEMPTS: u32 = 4;
        let (since, attempts) = self.finishing.get_or_insert_with(|| (Instant::now(), 0));
        *attempts += 1;
        if *attempts <= PROMPT_ATTEMPTS {
            return Ok(());
        }
        if since.elapsed() < self.scanner.remote.router.timeout() {
            thread::sleep(Duration::from_millis(100));
            return Ok(());
        }
        let cause = "the destination could not be made exact: slots kept moving, or a server kept changing or going away";
        Err(Error::new(ErrorKind::Unstable, cause))
    }

    /// Returns whether every change until now is in the backlog or in doubt.
    fn catch_up(&mut self) -> Result<bool, Error> {
        self.look_at_source(true)?;
        // A replica does not know of a move, so it takes a key that has left for one that is gone.
        let scanner = &*self.scanner;
        let is_blind = self.writer.job.options.from_replicas && !scanner.layout.moving.is_empty();
        Ok(!is_blind && self.listeners.catch_up())
    }

    fn statuses(&self) -> Vec<Status> {
        self.scanner.layout.shards.iter().map(|shard| shard.status.clone()).collect()
    }

    /// The keys that can change with no word in the feed.
    fn silent_places(&self) -> Vec<Place> {
        let tracks_all = !self.listeners.any_is(FeedKind::Events);
        let copies = self.writer.copies.iter().filter(|(_, _, copy)| match copy.silence {
            Silence::None => false,
            Silence::Always => true,
            Silence::WithoutTracking => !tracks_all,
        });
        copies.map(|(db, name, _)| (db, name.to_vec())).collect()
    }

    /// Fails if the source has been written to since it said `first`. Returns `false` if that cannot be told.
    fn require_quiet(&mut self, first: &[Status]) -> Result<bool, Error> {
        let has_heard_all = self.catch_up()?;
        let last = self.statuses();
        let activities = first.iter().zip(&last).map(|(first, last)| Activity::between(first, last));
        let activity = activities.max().unwrap_or(Activity::Unknown);
        if activity == Activity::Wipes {
            return Err(self.writes_arriving("a database was flushed or swapped"));
        }
        if !has_heard_all || !self.doubt.is_empty() {
            return Ok(false);
        }
        let changes = self.follow.backlog().take(usize::MAX);
        let named = changes.first().map(|change| change.name.clone());
        let mut places = self.places_of(changes);
        if activity != Activity::None {
            places.extend(self.silent_places());
        }
        let written = self.compare(places)?;
        self.follow.backlog().settle();
        if let Some((db, name)) = written {
            return Err(self.writes_arriving(&format!("key {} of database {db} changed", Quoted(&name))));
        }
        if activity != Activity::None && self.compare_libraries()? {
            return Err(self.writes_arriving("a function library changed"));
        }
        // Writes that leave no trace, such as a push and a pop, show that the writers go on.
        let filter = &self.writer.job.filter;
        let takes_all = last.iter().flat_map(Status::keyspace).all(|counts| filter.takes_all_of(counts.db));
        match named {
            Some(name) if activity == Activity::Writes && takes_all => {
                Err(self.writes_arriving(&format!("key {} was written", Quoted(&name))))
            }
            None if activity == Activity::Writes && !filter.narrows() => {
                Err(self.writes_arriving("it counts new changes"))
            }
            _ => Ok(self.doubt.is_empty()),
        }
    }

    fn writes_arriving(&self, sign: &str) -> Error {
        let message = format!(
            "{}: writes are still arriving, so the destination is not exact: {sign} during the finish",
            self.scanner.remote.name()
        );
        Error::new(ErrorKind::WritesArriving, message)
    }

    /// How many keys with no deadline the source has, if all are taken and it says.
    fn permanent_keys_of_source(&self) -> Option<u64> {
        let scanner = &*self.scanner;
        let filter = &self.writer.job.filter;
        let statuses = || scanner.layout.shards.iter().map(|shard| &shard.status);
        let takes_all = scanner.databases.iter().all(|db| filter.takes_all_of(*db));
        if !takes_all || statuses().any(|status| status.write_mark().is_none()) {
            return None;
        }
        let is_read = |db| scanner.databases.contains(&db);
        Some(statuses().map(|status| status.permanent_keys(is_read)).fold(0, u64::saturating_add))
    }

    /// For a source that has `counted` other keys than it has `listed`, even after all were compared.
    fn require_whole_listing(&self, counted: u64, listed: u64) -> Result<(), Error> {
        let scanner = &*self.scanner;
        // A node may hold keys of slots that it does not own, and hashes whose fields have all expired.
        let has_excuse = scanner.remote.is_cluster()
            || !self.writer.troubles.is_empty()
            || scanner.layout.shards.iter().any(|shard| shard.status.has_field_deadlines());
        if counted <= listed || has_excuse {
            return Ok(());
        }
        let message =
            format!("{}: keys are missing: SCAN listed {listed} of its {counted}", scanner.remote.name());
        Err(Error::new(ErrorKind::Unstable, message))
    }

    /// Makes sure that the destination and its replicas have kept all, of which so many are `permanent`.
    fn confirm(&mut self, permanent: u64) -> Result<(), Error> {
        let writer = &mut self.writer;
        if writer.to.watch.needs_witnesses() {
            for (db, name, _) in writer.copies.iter().filter(|(_, _, copy)| copy.is_permanent()) {
                writer.to.watch.witness(db, name);
            }
        }
        writer.to.watch.confirm(&mut writer.to.remote, &mut writer.pace)?;
        // A count that is still short after all keys were compared is a fork's or a proxy's own.
        if writer.to.watch.permanent_keys().is_some_and(|has| has < permanent) && !self.was_short {
            self.was_short = true;
            return Err(Error::destination_changed(writer.to.remote.name(), "has fewer keys than it took"));
        }
        Ok(())
    }

    fn verify(&mut self) -> Result<(), Error> {
        let job = self.writer.job;
        let to = &mut *self.writer.to;
        let troubles = &self.writer.troubles;
        let excused = |db, name: &[u8]| {
            !troubles.is_empty()
                && matches!(troubles.get(&(job.destination_of(db), name.to_vec())), Some(Trouble::Skipped(_)))
        };
        to.summary.copied = self.writer.copies.len() as u64;
        to.summary.different = Default::default();
        to.summary.not_comparable = Default::default();
        job.forget_failures()?;
        verify(
            job,
            self.scanner,
            Copied::Server(&mut to.remote),
            to.planner.view(),
            &excused,
            &mut to.summary,
        )
    }
}
