//! Freeing what has expired.

use super::Db;
use crate::dict::HASH_SPACE;
use crate::store::{HashMut, KeyRef};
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
    /// The time, if some key or field may have expired by now. The clock is read only if any has a deadline.
    pub(in crate::store) fn due_at(&self) -> Option<Timestamp> {
        let census = self.census();
        let due =
            self.table().earliest_due().filter(|_| census.with_deadline + census.with_field_expiry > 0)?;
        Some(self.expiry_time()).filter(|now| due.has_passed(*now))
    }

    /// How many stored keys have expired.
    pub(super) fn expired_len(&self) -> usize {
        self.due_at().map_or(0, |now| {
            let timed = self.table().maybe_due(0, now);
            timed.filter(|entry| KeyRef::stored(entry, &self.seed).live(|| now).is_none()).count()
        })
    }

    /// Sweeps until `swept` reaches `limit`, with the clock held. Returns whether the round in this database is over.
    pub(in crate::store) fn sweep(&mut self, limit: usize, swept: &mut Swept) -> bool {
        let start = std::mem::take(&mut self.contents.sweep_position);
        let Some(now) = self.due_at() else { return true };
        let mut expired = Vec::new();
        let mut ageing = Vec::new();
        let mut end = HASH_SPACE;
        let mut last_hash = None;
        let mut budget = limit.max(1).saturating_sub(swept.examined + swept.fields);
        for entry in self.table().maybe_due(start, now) {
            // Keys with equal hashes go together, as the position cannot fall between them.
            if budget == 0 && last_hash != Some(entry.hash) {
                end = entry.hash.into();
                break;
            }
            budget = budget.saturating_sub(1);
            last_hash = Some(entry.hash);
            swept.examined += 1;
            let stored = KeyRef::stored(&entry, &self.seed);
            let Some(live) = stored.live(|| now) else {
                expired.push(entry.key.to_vec());
                continue;
            };
            let due = if live.flags.has_field_expiry() { stored.hash().len() - live.hash().len() } else { 0 };
            if due > 0 {
                let share = due.min(budget.max(1));
                budget = budget.saturating_sub(share);
                ageing.push((entry.key.to_vec(), share));
                if share < due {
                    end = entry.hash.into();
                    break;
                }
            }
        }

        swept.keys += expired.len();
        for name in expired {
            self.remove(name);
        }
        for (name, share) in ageing {
            swept.fields += HashMut::free_expired(self, &name, share);
        }
        self.table_mut().review_due(start..end, now);
        self.contents.sweep_position = end % HASH_SPACE;
        end == HASH_SPACE
    }
}
