//! Setting deadlines, and freeing what has passed them.

use super::Db;
use crate::dict::HASH_SPACE;
use crate::store::expiry::Lifetime;
use crate::store::record::earlier;
use crate::store::{ExpireIf, Expiry, HashMut, KeyRef, Ttl};
use crate::time::Timestamp;

/// What one call of [`Store::sweep`](crate::Store::sweep) did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Swept {
    /// How many keys it looked at.
    pub examined: usize,
    /// How many keys it freed.
    pub keys: usize,
    /// How many hash fields it freed from keys that live on.
    pub fields: usize,
    /// Whether it reached the end of the last database. The next call starts over.
    pub finished_round: bool,
}

impl Db {
    /// Sets when a key expires, and returns whether the key exists.
    ///
    /// Give a [`Duration`](std::time::Duration), a [`Timestamp`] or an [`Expiry`]. A time that is
    /// not ahead removes the key.
    #[doc(alias = "EXPIREAT", alias = "PEXPIRE", alias = "PEXPIREAT")]
    pub fn expire(&mut self, key: impl AsRef<[u8]>, expiry: impl Into<Expiry>) -> bool {
        let name = key.as_ref();
        let Some(current) = self.entry(name).map(|found| found.expires_at()) else { return false };
        match expiry.into().resolve(|| self.now(), || current) {
            Lifetime::Over => self.remove(name),
            Lifetime::Until(deadline) => {
                deadline == current
                    || self.edit_attributes(name, |key| {
                        std::mem::replace(&mut key.expires_at, deadline) != deadline
                    })
            }
        }
    }

    /// Like [`expire`](Self::expire) if the key exists and `condition` holds. Returns whether it did.
    pub fn expire_if(&mut self, key: impl AsRef<[u8]>, deadline: Timestamp, condition: ExpireIf) -> bool {
        self.entry(&key).is_some_and(|found| condition.allows(found.expires_at(), deadline))
            && self.expire(key, deadline)
    }

    /// Takes a key's deadline away, and returns whether it had one.
    pub fn persist(&mut self, key: impl AsRef<[u8]>) -> bool {
        self.entry(&key).is_some_and(|found| found.expires_at().is_some()) && self.expire(key, Expiry::Never)
    }

    /// How long a key has left.
    #[doc(alias = "PTTL")]
    pub fn ttl(&self, key: impl AsRef<[u8]>) -> Ttl {
        let reading = self.reading();
        reading.entry(key).map_or(Ttl::Missing, |found| {
            found
                .expires_at()
                .map_or(Ttl::Forever, |deadline| Ttl::Left(deadline.duration_since(reading.now())))
        })
    }

    pub(super) fn may_hold_expired(&self) -> bool {
        let tally = self.tally();
        tally.with_field_expiry > 0
            || (tally.with_deadline > 0
                && tally.earliest_deadline.is_some_and(|deadline| deadline.has_passed(self.now())))
    }

    /// Sweeps until `swept` reaches `limit`. Returns whether the round in this database is over.
    pub(in crate::store) fn sweep(&mut self, limit: usize, swept: &mut Swept) -> bool {
        if !self.may_hold_expired() {
            self.contents.sweep_position = 0;
            return true;
        }
        if self.contents.sweep_position == 0 {
            self.contents.earliest_in_round = None;
        }
        let (now, mut earliest) = (self.now(), self.contents.earliest_in_round);
        let (mut expired, mut ageing, mut resume_at, mut last_hash) = (Vec::new(), Vec::new(), None, None);
        let mut budget = limit.max(1).saturating_sub(swept.examined + swept.fields);
        for entry in self.table().range(self.contents.sweep_position..HASH_SPACE) {
            if budget == 0 && last_hash != Some(entry.hash) {
                resume_at = Some(entry.hash);
                break;
            }
            (budget, last_hash) = (budget.saturating_sub(1), Some(entry.hash));
            swept.examined += 1;
            let stored = KeyRef::stored(&entry, &self.seed);
            let Some(live) = stored.live(|| now) else {
                expired.push(entry.key.to_vec());
                continue;
            };
            earliest = earlier(earliest, live.expires_at());
            if live.flags.has_field_expiry() && live.hash().len() < stored.hash().len() {
                let due = stored.hash().len() - live.hash().len();
                let share = due.min(budget.max(1));
                budget = budget.saturating_sub(share);
                ageing.push((entry.key.to_vec(), share));
                if share < due {
                    resume_at = Some(entry.hash);
                    break;
                }
            }
        }

        swept.keys += expired.len();
        expired.iter().for_each(|name| self.discard(self.seed.hash(name)));
        self.contents.earliest_in_round = earliest;
        swept.fields +=
            ageing.iter().map(|(name, share)| HashMut::free_expired(self, name, *share)).sum::<usize>();
        self.contents.sweep_position = resume_at.map_or(0, u64::from);
        if resume_at.is_none() {
            self.contents.tally.earliest_deadline = self.contents.earliest_in_round;
        }
        resume_at.is_none()
    }
}
