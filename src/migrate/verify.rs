//! Reading both sides again, and comparing each key of the source with its copy.

use std::collections::HashMap;

use super::checkpoint::Position;
use super::job::Job;
use super::net::{Fetched, Remote};
use super::pace::Pace;
use super::read::{KeySource, KeyVisitor};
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
            let place = place_fingerprint(entry.key.db, entry.key.name);
            keys.insert(place, view.digest(&entry.key, &entry.value.raw()?)?);
        }
        Ok(Self::File(keys))
    }
}

/// Compares all keys but those that are `excused`, and puts the result in `summary`.
pub(super) fn verify(
    job: &Job<'_>,
    origin: &mut impl KeySource,
    copy: Copied<'_>,
    view: TargetView,
    excused: &dyn Fn(u32, &[u8]) -> bool,
    summary: &mut Summary,
) -> Result<(), Error> {
    let mut verifier = Verifier {
        job,
        copy,
        view,
        excused,
        pace: Pace::start(job.options, Phase::Verifying, 0, Some(summary.copied + summary.skipped.total()))?,
        source_slack: origin.deadline_tolerance(false),
        db: 0,
        batch: Vec::new(),
        shared: HashMap::new(),
        compared: 0,
        summary,
    };
    origin.read(&Position::Start, job, &mut verifier)?;
    verifier.compare()?;
    for (db, name, reason) in std::mem::take(&mut verifier.shared).into_values().flatten() {
        verifier.record(reason, db, &name)?;
    }
    summary.verified = Some(verifier.compared);
    Ok(())
}

struct Expected {
    name: Vec<u8>,
    digest: KeyDigest,
    rivalry: Rivalry,
}

/// Whether other keys of the source may have gone to the same place.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Rivalry {
    None,
    /// From another database. They are read in order, so the rule for conflicts tells the winner.
    Ordered,
    /// By a change of prefix. A scan's order can change, so any of them may have won.
    Unordered,
}

/// A database, a name, and what is wrong with the key there.
type Finding = (u32, Vec<u8>, Reason);

struct Verifier<'v, 'r> {
    job: &'v Job<'v>,
    copy: Copied<'r>,
    view: TargetView,
    excused: &'v dyn Fn(u32, &[u8]) -> bool,
    pace: Pace<'v>,
    source_slack: i64,
    /// The destination's database for the batch.
    db: u32,
    batch: Vec<Expected>,
    /// The verdict so far on each place that several keys may have gone to.
    shared: HashMap<u128, Option<Finding>>,
    compared: u64,
    summary: &'v mut Summary,
}

impl KeyVisitor for Verifier<'_, '_> {
    fn key(&mut self, key: &Key<'_>, value: &SelectedRaw<'_>) -> Result<(), Error> {
        self.pace.count_and_wait(value.stored().size())?;
        let options = self.job.options;
        let db = self.job.place(key.db)?;
        let is_paced = options.keys_per_second.or(options.bytes_per_second).is_some();
        if db != self.db || self.batch.len() >= if is_paced { 10 } else { BATCH_KEYS } {
            self.compare()?;
        }
        if let (Copied::Server(remote), []) = (&self.copy, &self.batch[..]) {
            self.view = self.view.as_of(later(remote.now(), HORIZON_MILLIS));
        }
        let digest = self.view.digest(key, value)?;
        if digest.value.is_some() && !(self.excused)(key.db, key.name) {
            let rivalry = if self.job.may_share_name(key.name) {
                Rivalry::Unordered
            } else if options.database_map.merges(key.db) {
                Rivalry::Ordered
            } else {
                Rivalry::None
            };
            self.db = db;
            self.batch.push(Expected { name: key.name.to_vec(), digest, rivalry });
        }
        Ok(())
    }

    fn unreadable(&mut self, db: u32, name: &[u8], why: String) -> Result<(), Error> {
        self.compared += 1;
        self.record(Reason::Unreadable(why), self.job.place(db)?, name)
    }
}

fn later(time: Timestamp, millis: i64) -> Timestamp {
    Timestamp::from_millis(time.as_millis().saturating_add(millis))
}

impl Verifier<'_, '_> {
    fn compare(&mut self) -> Result<(), Error> {
        let mut found = Vec::new();
        let mut now = None;
        let mut slack = self.source_slack;
        let names: Vec<_> = self.batch.iter().map(|key| &key.name).collect();
        match &mut self.copy {
            Copied::File(keys) => {
                let look_up = |name: &&Vec<u8>| {
                    keys.get(&place_fingerprint(self.db, name)).copied().ok_or(Reason::Missing)
                };
                found.extend(names.iter().map(look_up));
            }
            Copied::Server(remote) => {
                remote.fetch(self.db, &names, |_, fetched| {
                    found.push(match fetched {
                        Fetched::Found(dump) => {
                            let digest = self.view.digest_of_payload(&dump.payload, dump.expires_at);
                            digest.map_err(|error| Reason::Unreadable(error.to_string()))
                        }
                        Fetched::Absent => Err(Reason::Missing),
                        Fetched::Unreadable(why) => Err(Reason::Unreadable(why)),
                    });
                    Ok(())
                })?;
                // Our reading of the server's clock lags by up to a round trip.
                now = Some(later(remote.now(), 1000));
                slack = slack.saturating_add(remote.deadline_slack());
            }
        }
        for (expected, found) in std::mem::take(&mut self.batch).into_iter().zip(found) {
            let reason = found.map_or_else(Some, |found| found.difference_from(&expected.digest, slack));
            let deadline = expected.digest.expires_at;
            let has_expired = deadline.zip(now).is_some_and(|(deadline, now)| deadline.has_passed(now));
            if reason.is_none() || !has_expired {
                self.judge(expected, reason)?;
            }
        }
        Ok(())
    }

    fn judge(
        &mut self,
        Expected { name, rivalry, .. }: Expected,
        reason: Option<Reason>,
    ) -> Result<(), Error> {
        if rivalry == Rivalry::None {
            self.compared += 1;
            return reason.map_or(Ok(()), |reason| self.record(reason, self.db, &name));
        }
        let place = place_fingerprint(self.db, &name);
        let is_first = !self.shared.contains_key(&place);
        self.compared += u64::from(is_first);
        let has_won = match rivalry {
            Rivalry::Unordered => reason.is_none(),
            _ => self.job.options.on_conflict == OnConflict::Replace,
        };
        if is_first || has_won {
            self.shared.insert(place, reason.map(|reason| (self.db, name, reason)));
        }
        Ok(())
    }

    fn record(&mut self, reason: Reason, db: u32, name: &[u8]) -> Result<(), Error> {
        if reason == Reason::UnstableBytes {
            self.summary.not_comparable.record(reason, name);
            return Ok(());
        }
        self.job.differ(self.summary, reason, db, name)
    }
}
