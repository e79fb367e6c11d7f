//! Reading both sides again, and comparing each key of the source with its copy.

use std::collections::HashMap;

use super::checkpoint::Position;
use super::job::Job;
use super::lens::{Lens, Likeness, name_print};
use super::meter::Meter;
use super::net::Remote;
use super::read::{Consumer, Origin};
use super::{Error, Phase, Reason, Summary};
use crate::Timestamp;
use crate::dataset::{OnConflict, SelectedRaw, Source};
use crate::rdb::Key;

const BATCH_KEYS: usize = 1000;
/// A field that expires this soon may go between our reading one side and the other.
const HORIZON_MILLIS: i64 = 60_000;

/// The destination, to look keys up in.
pub(super) enum Copy<'r> {
    Server(&'r mut Remote),
    File(HashMap<u128, Likeness>),
}

impl Copy<'_> {
    pub fn of_file(file: &Source, lens: Lens) -> Result<Self, Error> {
        let (mut reader, mut keys) = (file.open()?, HashMap::new());
        while let Some(entry) = reader.next_key()? {
            keys.insert(
                name_print(entry.key.db, entry.key.name),
                lens.likeness(&entry.key, &entry.value.raw()?)?,
            );
        }
        Ok(Self::File(keys))
    }
}

/// Compares all keys but those that are `excused`, and puts the result in `summary`.
pub(super) fn verify(
    job: &Job<'_>,
    origin: &mut Origin,
    copy: Copy<'_>,
    lens: Lens,
    excused: &dyn Fn(u32, &[u8]) -> bool,
    summary: &mut Summary,
) -> Result<(), Error> {
    let meter =
        Meter::start(job.options, Phase::Verifying, 0, Some(summary.copied + summary.skipped.total()));
    let (batch, merged) = Default::default();
    let mut verifier =
        Verifier { job, copy, lens, excused, meter, db: 0, batch, merged, compared: 0, summary };
    origin.read(&Position::Start, &job.filter, &mut verifier)?;
    verifier.compare()?;
    let Verifier { merged, compared, .. } = verifier;
    merged.into_values().flatten().for_each(|(reason, name)| summary.different.record(reason, &name));
    summary.verified = Some(compared);
    Ok(())
}

struct Expected {
    name: Vec<u8>,
    likeness: Likeness,
    may_be_ousted: bool,
}

struct Verifier<'v, 'r> {
    job: &'v Job<'v>,
    copy: Copy<'r>,
    lens: Lens,
    excused: &'v dyn Fn(u32, &[u8]) -> bool,
    meter: Meter<'v>,
    /// The destination's database for the batch.
    db: u32,
    batch: Vec<Expected>,
    /// The verdict on each place in a database that several merge into, where one key ousts another.
    merged: HashMap<u128, Option<(Reason, Vec<u8>)>>,
    compared: u64,
    summary: &'v mut Summary,
}

impl Consumer for Verifier<'_, '_> {
    fn key(&mut self, key: &Key<'_>, value: &SelectedRaw<'_>) -> Result<(), Error> {
        self.meter.count_and_wait(value.stored().size());
        let db = self.job.place(key.db)?;
        let is_paced = self.job.options.keys_per_second.or(self.job.options.bytes_per_second).is_some();
        if db != self.db || self.batch.len() >= if is_paced { 10 } else { BATCH_KEYS } {
            self.compare()?;
        }
        if let (Copy::Server(remote), []) = (&self.copy, &self.batch[..]) {
            self.lens = self
                .lens
                .as_of(Timestamp::from_millis(remote.now().as_millis().saturating_add(HORIZON_MILLIS)));
        }
        let likeness = self.lens.likeness(key, value)?;
        if likeness.value.is_some() && !(self.excused)(key.db, key.name) {
            self.db = db;
            let may_be_ousted = self.job.options.database_map.merges(key.db);
            self.batch.push(Expected { name: key.name.to_vec(), likeness, may_be_ousted });
        }
        Ok(())
    }
}

impl Verifier<'_, '_> {
    fn compare(&mut self) -> Result<(), Error> {
        let (mut found, mut now) = (Vec::new(), None);
        let names: Vec<_> = self.batch.iter().map(|key| &key.name).collect();
        match &mut self.copy {
            Copy::File(keys) => {
                found.extend(names.iter().map(|name| keys.get(&name_print(self.db, name)).copied()))
            }
            Copy::Server(remote) => {
                remote.fetch(self.db, &names, |_, dump| {
                    let likeness =
                        dump.map(|dump| self.lens.likeness_of_payload(&dump.payload, dump.expires_at));
                    found.push(likeness.transpose()?);
                    Ok(())
                })?;
                // Our reading of the server's clock lags by up to a round trip.
                now = Some(Timestamp::from_millis(remote.now().as_millis().saturating_add(1000)));
            }
        }
        for (Expected { name, likeness: expected, may_be_ousted }, found) in self.batch.drain(..).zip(found) {
            let has_expired =
                expected.expires_at.zip(now).is_some_and(|(deadline, now)| deadline.has_passed(now));
            let reason = match found {
                Some(found) if found == expected => None,
                _ if has_expired => continue,
                None => Some(Reason::Missing),
                Some(found) if found.value == expected.value => Some(Reason::DifferentDeadline),
                Some(_) => Some(Reason::DifferentValue),
            };
            if !may_be_ousted {
                self.compared += 1;
                reason.into_iter().for_each(|reason| self.summary.different.record(reason, &name));
                continue;
            }
            let place = name_print(self.db, &name);
            let is_first = !self.merged.contains_key(&place);
            self.compared += u64::from(is_first);
            if is_first || self.job.options.on_conflict == OnConflict::Replace {
                self.merged.insert(place, reason.map(|reason| (reason, name)));
            }
        }
        Ok(())
    }
}
