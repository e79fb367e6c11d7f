//! Taking over entries that are pending with another consumer.

use std::time::Duration;

use super::StreamMut;
use super::effect::{Position, StreamEffect, pending_index};
use crate::rdb::{Pending, StreamId};
use crate::store::Error;
use crate::time::Timestamp;

/// Which pending entries [`StreamMut::claim`] and [`StreamMut::claim_from`] take, and what they record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Claim {
    min_idle: Duration,
    delivered_at: Option<Timestamp>,
    deliveries: Option<u64>,
    uncounted: bool,
    force: bool,
    /// The group's position is raised to this.
    pub(crate) last_delivered: StreamId,
    /// When it happened, for a claim out of a log. Otherwise the clock says.
    pub(crate) made_at: Option<Timestamp>,
    /// Whether the record of a removed entry changes hands, as before Redis 7, rather than going.
    pub(crate) takes_removed: bool,
}

impl Claim {
    /// Takes any pending entry, as one more delivery, made now.
    pub fn new() -> Self {
        Self::default()
    }

    /// Takes only entries that were last delivered at least this long ago.
    #[must_use]
    pub fn min_idle(self, min_idle: Duration) -> Self {
        Self { min_idle, ..self }
    }

    /// Records an earlier time of delivery than now.
    #[must_use]
    #[doc(alias = "IDLE", alias = "TIME")]
    pub fn delivered_at(self, time: Timestamp) -> Self {
        Self { delivered_at: Some(time), ..self }
    }

    /// Records this number of deliveries.
    #[must_use]
    #[doc(alias = "RETRYCOUNT")]
    pub fn deliveries(self, deliveries: u64) -> Self {
        Self { deliveries: Some(deliveries), ..self }
    }

    /// Whether to leave the number of deliveries as it is.
    #[must_use]
    #[doc(alias = "JUSTID")]
    pub fn uncounted(self, uncounted: bool) -> Self {
        Self { uncounted, ..self }
    }

    /// Whether [`StreamMut::claim`] also takes entries that are not pending.
    #[must_use]
    pub fn force(self, force: bool) -> Self {
        Self { force, ..self }
    }

    /// The record once `consumer` has it, or `None` if it is too fresh to take.
    fn take(&self, old: Pending, consumer: usize, now: Timestamp) -> Option<Pending> {
        if old.consumer.is_some() && now.duration_since(old.delivered_at) < self.min_idle {
            return None;
        }
        // Clients compute the time by their own clocks, so servers forgive one that cannot be.
        let delivered_at =
            self.delivered_at.filter(|time| time.as_millis() >= 0 && *time <= now).unwrap_or(now);
        let deliveries = self.deliveries.unwrap_or(old.deliveries.saturating_add(u64::from(!self.uncounted)));
        Some(Pending { id: old.id, consumer: Some(consumer), delivered_at, deliveries })
    }
}

/// What one call of [`StreamMut::claim_from`] did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Claimed {
    /// The entries that the consumer now has.
    pub ids: Vec<StreamId>,
    /// Entries that had been removed from the stream, and are pending no more.
    pub removed: Vec<StreamId>,
    /// Where the next call starts, or `None` at the end of the pending entries.
    pub next: Option<StreamId>,
}

impl StreamMut<'_> {
    /// Gives these pending entries of a group to a consumer, and returns those that it got. One that
    /// has been removed from the stream stops being pending instead.
    #[doc(alias = "XCLAIM")]
    pub fn claim(
        &mut self,
        group: impl AsRef<[u8]>,
        consumer: impl AsRef<[u8]>,
        ids: impl IntoIterator<Item = StreamId>,
        claim: Claim,
    ) -> Result<Vec<StreamId>, Error> {
        let group = self.group_index(group.as_ref())?;
        let now = claim.made_at.unwrap_or_else(|| self.now());
        let position = Position::of(&self.state().groups[group]);
        self.move_group(
            group,
            Position { last_delivered: position.last_delivered.max(claim.last_delivered), ..position },
        );
        let consumer = self.join(group, consumer.as_ref(), now);
        let mut claimed = Vec::new();
        for id in ids {
            let exists = self.get(id).is_some();
            if !exists && !claim.takes_removed {
                self.remove_pending(group, id);
                continue;
            }
            let records = &self.state().groups[group];
            let old = match pending_index(records, id) {
                Ok(index) => records.pending[index],
                Err(_) if claim.force && exists => {
                    Pending { id, consumer: None, delivered_at: now, deliveries: 1 }
                }
                Err(_) => continue,
            };
            if let Some(record) = claim.take(old, consumer, now) {
                self.apply(StreamEffect::PutPending { group, record });
                claimed.push(id);
            }
        }
        self.touch(group, consumer, now, !claimed.is_empty());
        Ok(claimed)
    }

    /// Like [`claim`](Self::claim) for up to `count` pending entries from the ID `start` on. It looks
    /// at no more than ten times as many.
    ///
    /// ```
    /// use std::time::Duration;
    /// use snapdict::{Claim, Store, StreamId};
    ///
    /// let mut store = Store::new();
    /// let mut jobs = store.db_mut(0).stream_mut("jobs")?;
    /// jobs.create_group("workers", StreamId::MIN);
    /// let abandoned = Claim::new().min_idle(Duration::from_secs(60));
    /// let mut start = Some(StreamId::MIN);
    /// while let Some(id) = start {
    ///     let claimed = jobs.claim_from("workers", "bob", id, 100, abandoned)?;
    ///     println!("to retry: {:?}", claimed.ids);
    ///     start = claimed.next;
    /// }
    /// # Ok::<(), snapdict::Error>(())
    /// ```
    #[doc(alias = "XAUTOCLAIM")]
    pub fn claim_from(
        &mut self,
        group: impl AsRef<[u8]>,
        consumer: impl AsRef<[u8]>,
        start: StreamId,
        count: usize,
        claim: Claim,
    ) -> Result<Claimed, Error> {
        let group = self.group_index(group.as_ref())?;
        let now = self.now();
        let consumer = self.join(group, consumer.as_ref(), now);
        let mut claimed = Claimed::default();
        let mut index = self.state().groups[group].pending.partition_point(|record| record.id < start);
        for _ in 0..count.saturating_mul(10) {
            let Some(&old) = self.state().groups[group].pending.get(index) else { break };
            if claimed.ids.len() + claimed.removed.len() == count {
                break;
            }
            if self.get(old.id).is_none() {
                self.apply(StreamEffect::RemovePending { group, id: old.id });
                claimed.removed.push(old.id);
                continue;
            }
            if let Some(record) = claim.take(old, consumer, now) {
                self.apply(StreamEffect::PutPending { group, record });
                claimed.ids.push(old.id);
            }
            index += 1;
        }
        claimed.next = self.state().groups[group].pending.get(index).map(|record| record.id);
        self.touch(group, consumer, now, !claimed.ids.is_empty());
        Ok(claimed)
    }
}
