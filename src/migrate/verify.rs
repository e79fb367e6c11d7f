//! Reading both sides again, and comparing each key of the source with its copy.

use std::collections::HashMap;

use super::checkpoint::Position;
use super::job::Job;
use super::net::Remote;
use super::pace::Pace;
use super::read::{KeyVisitor, Origin};
use super::view::{KeyDigest, TargetView, place_fingerprint};
use super::{Error, Phase, Reason, Summary};
use crate::Timestamp;
use crate::dataset::{OnConflict, SelectedRaw, Source};
use crate::rdb::Key;

const BATCH_KEYS: usize = 1000;
/// A field that expires this soon may go between our reading one side and the other.
const HORIZON_MILLIS: i64 = 60_000;

/// The destination, to look keys up in.
pub(super) enum Copied<'r> {
    Server(&'r mut Remote),
    File(HashMap<u128, KeyDigest>),
}

impl Copied<'_> {
    pub fn of_file(file: &Source, view: TargetView) -> Result<Self, Error> {
        let mut reader = file.open()?;
        let mut keys = HashMap::new();
        while let Some(entry) = reader.next_key()? {
            keys.insert(
                place_fingerprint(entry.key.db, entry.key.name),
                view.digest(&entry.key, &entry.value.raw()?)?,
            );
        }
        Ok(Self::File(keys))
    }
}

/// Compares all keys but those that are `excused`, and puts the result in `summary`.
pub(super) fn verify(
    job: &Job<'_>,
    origin: &mut Origin,
    copy: Copied<'_>,
    view: TargetView,
    excused: &dyn Fn(u32, &[u8]) -> bool,
    summary: &mut Summary,
) -> Result<(), Error> {
    let pace = Pace::start(job.options, Phase::Verifying, 0, Some(summary.copied + summary.skipped.total()))?;
    let mut verifier = Verifier {
        job,
        copy,
        view,
        excused,
        pace,
        db: 0,
        batch: Vec::new(),
        merged: HashMap::new(),
        compared: 0,
        summary,
    };
    origin.read(&Position::Start, &job.filter, &mut verifier)?;
    verifier.compare()?;
    let Verifier { merged, compared, .. } = verifier;
    for (reason, name) in merged.into_values().flatten() {
        summary.different.record(reason, &name);
    }
    summary.verified = Some(compared);
    Ok(())
}

struct Expected {
    name: Vec<u8>,
    digest: KeyDigest,
    shares_place: bool,
}

struct Verifier<'v, 'r> {
    job: &'v Job<'v>,
    copy: Copied<'r>,
    view: TargetView,
    excused: &'v dyn Fn(u32, &[u8]) -> bool,
    pace: Pace<'v>,
    /// The destination's database for the batch.
    db: u32,
    batch: Vec<Expected>,
    /// The verdict on each place in a database that several merge into, where one key ousts another.
    merged: HashMap<u128, Option<(Reason, Vec<u8>)>>,
    compared: u64,
    summary: &'v mut Summary,
}

impl KeyVisitor for Verifier<'_, '_> {
    fn key(&mut self, key: &Key<'_>, value: &SelectedRaw<'_>) -> Result<(), Error> {
        self.pace.count_and_wait(value.stored().size())?;
        let db = self.job.place(key.db)?;
        let is_paced = self.job.options.keys_per_second.or(self.job.options.bytes_per_second).is_some();
        if db != self.db || self.batch.len() >= if is_paced { 10 } else { BATCH_KEYS } {
            self.compare()?;
        }
        if let (Copied::Server(remote), []) = (&self.copy, &self.batch[..]) {
            self.view = self
                .view
                .as_of(Timestamp::from_millis(remote.now().as_millis().saturating_add(HORIZON_MILLIS)));
        }
        let digest = self.view.digest(key, value)?;
        if digest.value.is_some() && !(self.excused)(key.db, key.name) {
            self.db = db;
            let shares_place = self.job.options.database_map.merges(key.db);
            self.batch.push(Expected { name: key.name.to_vec(), digest, shares_place });
        }
        Ok(())
    }
}

impl Verifier<'_, '_> {
    fn compare(&mut self) -> Result<(), Error> {
        let mut found = Vec::new();
        let mut now = None;
        let names: Vec<_> = self.batch.iter().map(|key| &key.name).collect();
        match &mut self.copy {
            Copied::File(keys) => {
                found.extend(names.iter().map(|name| keys.get(&place_fingerprint(self.db, name)).copied()))
            }
            Copied::Server(remote) => {
                remote.fetch(self.db, &names, |_, dump| {
                    let digest = dump.map(|dump| self.view.digest_of_payload(&dump.payload, dump.expires_at));
                    found.push(digest.transpose()?);
                    Ok(())
                })?;
                // Our reading of the server's clock lags by up to a round trip.
                now = Some(Timestamp::from_millis(remote.now().as_millis().saturating_add(1000)));
            }
        }
        for (Expected { name, digest: expected, shares_place }, found) in self.batch.drain(..).zip(found) {
            let has_expired =
                expected.expires_at.zip(now).is_some_and(|(deadline, now)| deadline.has_passed(now));
            let reason = match found {
                Some(found) if found == expected => None,
                _ if has_expired => continue,
                None => Some(Reason::Missing),
                Some(found) if found.value == expected.value => Some(Reason::DifferentDeadline),
                Some(_) => Some(Reason::DifferentValue),
            };
            if !shares_place {
                self.compared += 1;
                if let Some(reason) = reason {
                    self.summary.different.record(reason, &name);
                }
                continue;
            }
            let place = place_fingerprint(self.db, &name);
            let is_first = !self.merged.contains_key(&place);
            self.compared += u64::from(is_first);
            if is_first || self.job.options.on_conflict == OnConflict::Replace {
                self.merged.insert(place, reason.map(|reason| (reason, name)));
            }
        }
        Ok(())
    }
}
