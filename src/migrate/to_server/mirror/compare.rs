//! Bringing places at the destination up to date with what the source has for them now.
//!
//! Several of the source's keys may go to one place, by a database map or new prefixes. All of them
//! are read, in a fixed order, so the outcome does not depend on which changed last.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use super::Mirror;
use super::copies::KeyCopy;
use super::holds::LARGE_BYTES;
use super::writer::{Trouble, Writer};
use crate::Timestamp;
use crate::dataset::{OnConflict, SelectedRaw};
use crate::migrate::follow::Change;
use crate::migrate::job::{Job, Place};
use crate::migrate::net::Dump;
use crate::migrate::read::KeyVisitor;
use crate::migrate::view::place_fingerprint;
use crate::migrate::{Error, Reason};
use crate::rdb::{Key, LossKind};

/// A key that expires this soon by our reading of the source's clock may have done so already.
const CLOCK_MARGIN_MILLIS: i64 = 50;
/// The source is looked at before more than one key in this many is removed.
const UNCHECKED_SHARE: usize = 20;

impl Mirror<'_> {
    /// The places that these keys of the source go to.
    pub(super) fn places_of(&self, changes: Vec<Change>) -> Vec<Place> {
        let job = self.writer.job;
        let mut places = Vec::with_capacity(changes.len());
        for Change { db, name } in changes {
            // A database that is not known yet is gone through whole once it is.
            for db in self.scanner.databases.iter().filter(|known| db.is_none_or(|db| db == **known)) {
                places.push((job.destination_of(*db), job.rename(&name).into_owned()));
            }
        }
        places
    }

    /// Returns one whose key had been written to, if there is any.
    pub(super) fn compare(&mut self, mut places: Vec<Place>) -> Result<Option<Place>, Error> {
        if self.finishing.is_none() {
            places.retain(|place| !self.holds.defer(place));
        }
        places.sort_unstable();
        places.dedup();
        let mut written = None;
        for of_one_database in places.chunk_by(|a, b| a.0 == b.0) {
            for batch in of_one_database.chunks(self.batch_keys()) {
                written = written.or(self.compare_batch(batch)?);
            }
        }
        Ok(written)
    }

    /// The places are all in one database.
    fn compare_batch(&mut self, places: &[Place]) -> Result<Option<Place>, Error> {
        let db = places[0].0;
        let job = self.writer.job;
        if !self.writer.troubles.is_empty() {
            for place in places {
                self.writer.troubles.remove(place);
            }
        }
        let mut databases = self.scanner.databases.clone();
        databases.retain(|source| job.destination_of(*source) == db);
        // The first key that is found takes the place, and under `replace` that is to be the last.
        if job.options.on_conflict == OnConflict::Replace {
            databases.reverse();
        }
        let originals: Vec<_> = places.iter().flat_map(|(_, name)| job.originals_of(name)).collect();
        let scanner = &mut *self.scanner;
        let mut reading = Reading::new(job, &mut self.writer, db, self.pass_number, scanner.remote.now());
        let started = Instant::now();
        for source in databases {
            let wanted: Vec<_> =
                originals.iter().filter(|name| job.filter.takes_name(source, name)).collect();
            scanner.fetch_page(source, &wanted, job, &mut reading)?;
        }
        let Reading { taken, large, bytes, busy, mut written, lost, source_now, .. } = reading;
        let took = started.elapsed().saturating_sub(busy);
        for (name, size) in large {
            self.holds.add((db, name), size, took.mul_f64(size as f64 / bytes as f64), Instant::now());
        }
        for (kind, name) in lost {
            self.writer.to.planner.lose(kind, &name);
            self.writer.count_losses(db, &name)?;
        }

        let names = places.iter().map(|(_, name)| &name[..]);
        let gone: Vec<_> = names.filter(|name| !taken.contains(&place_fingerprint(db, name))).collect();
        for name in &gone {
            if self.writer.copies.get(db, name).is_some_and(|copy| !copy.may_have_expired(source_now)) {
                self.removals_unchecked += 1;
                written.get_or_insert_with(|| name.to_vec());
            }
        }
        // What a source has lost by a restart or by evicting must not be taken for deleted.
        let is_mass_removal = self.removals_unchecked > self.writer.copies.len() / UNCHECKED_SHARE;
        if is_mass_removal || self.scanner.may_have_been_replaced() || self.follow.backlog().has_gap() {
            self.look_at_source(false)?;
        }
        self.writer.flush()?;
        self.writer.remove(db, &gone)?;
        self.writer.keep_to_limits(places.len(), 0)?;
        self.report()?;
        Ok(written.map(|name| (db, name)))
    }
}

/// One reading of the keys for some places in one database.
struct Reading<'r, 'w> {
    job: &'r Job<'r>,
    writer: &'r mut Writer<'w>,
    db: u32,
    pass: u32,
    source_now: Timestamp,
    /// The places that a key of the source has been found for.
    taken: HashSet<u128>,
    written: Option<Vec<u8>>,
    lost: Vec<(LossKind, Vec<u8>)>,
    /// The large keys with their sizes, the size of all keys, and the time that did not go on reading.
    large: Vec<(Vec<u8>, usize)>,
    bytes: usize,
    busy: Duration,
}

impl<'r, 'w> Reading<'r, 'w> {
    fn new(job: &'r Job<'r>, writer: &'r mut Writer<'w>, db: u32, pass: u32, now: Timestamp) -> Self {
        Self {
            job,
            writer,
            db,
            pass,
            source_now: Timestamp::from_millis(now.as_millis().saturating_add(CLOCK_MARGIN_MILLIS)),
            taken: HashSet::new(),
            written: None,
            lost: Vec::new(),
            large: Vec::new(),
            bytes: 0,
            busy: Duration::ZERO,
        }
    }

    fn take(&mut self, key: &Key<'_>, value: &SelectedRaw<'_>) -> Result<(), Error> {
        // This refuses a second database for a URL that names one.
        self.job.place(key.db)?;
        let place = place_fingerprint(self.db, key.name);
        if self.taken.contains(&place) {
            // It may only be moving from one to the other, so this is judged at the finish.
            let trouble = match self.job.options.on_conflict {
                OnConflict::Fail => Trouble::Failed(Reason::Exists),
                _ => Trouble::Shared,
            };
            self.writer.troubles.entry((self.db, key.name.to_vec())).or_insert(trouble);
            return Ok(());
        }
        let view = self.writer.to.planner.view();
        let mut copy = KeyCopy::of(view, self.db, key, value, value.stored())?;
        copy.pass = self.pass;
        let mut is_written = true;
        if let Some(earlier) = self.writer.copies.get(self.db, key.name) {
            earlier.pass = self.pass;
            if earlier.is_same_as(&copy) {
                self.taken.insert(place);
                return Ok(());
            }
            is_written = earlier.was_written_to_be(&copy);
        }
        if self.writer.put(self.db, key, value, copy)? {
            self.taken.insert(place);
            if is_written && self.written.is_none() {
                self.written = Some(key.name.to_vec());
            }
        }
        Ok(())
    }
}

impl KeyVisitor for Reading<'_, '_> {
    fn key(&mut self, key: &Key<'_>, value: &SelectedRaw<'_>) -> Result<(), Error> {
        let started = Instant::now();
        self.take(key, value)?;
        self.busy += started.elapsed();
        Ok(())
    }

    fn unreadable(&mut self, _db: u32, name: &[u8], why: String) -> Result<(), Error> {
        self.taken.insert(place_fingerprint(self.db, name));
        self.writer.troubles.insert((self.db, name.to_vec()), Trouble::Failed(Reason::Unreadable(why)));
        Ok(())
    }

    fn lost(&mut self, kind: LossKind, name: &[u8]) {
        self.lost.push((kind, name.to_vec()));
    }

    fn fetched(&mut self, _db: u32, name: &[u8], dump: &Dump) -> Result<(), Error> {
        let size = dump.payload.len();
        self.bytes += size;
        if size >= LARGE_BYTES {
            self.large.push((self.job.rename(name).into_owned(), size));
        }
        if self.job.options.bytes_per_second.is_some() {
            let started = Instant::now();
            self.writer.keep_to_limits(0, size)?;
            self.busy += started.elapsed();
        }
        Ok(())
    }
}
