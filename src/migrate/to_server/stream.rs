//! Building a stream in pieces, with its groups.
//!
//! Commands cannot set all of a stream's state, but a payload can. So the stream starts as a
//! `RESTORE` of everything except its entries, which `XADD` then adds. Only if the pending entries
//! are too many for that payload are they claimed one by one.

use super::pieces::{Builder, Stop};
use super::plan::Planner;
use crate::dataset::stand_ins::StandIns;
use crate::migrate::Error;
use crate::rdb::{Key, LossKind, OwnedValue, StreamId, StreamState, ValueSource};

pub(super) struct StreamPlan {
    state: StreamState,
    len: u64,
    /// The payload of the stream with no entries, and a last ID that lets them be added.
    skeleton: Vec<u8>,
    /// Whether the skeleton lacks the pending entries.
    claims: bool,
    has_counters: bool,
}

impl StreamPlan {
    /// Returns `None` if even the bare groups are too large for a payload.
    pub fn new(
        key: &Key<'_>,
        state: StreamState,
        len: u64,
        planner: &mut Planner,
    ) -> Result<Option<Self>, Error> {
        let key = Key::new(key.db, key.name);
        let has_counters = planner.lens().holds(LossKind::StreamCounters);
        let mut bare = StreamState { last_id: StreamId::MIN, max_deleted_id: StreamId::MIN, ..state.clone() };
        let mut lost = Vec::new();
        for attempt in 0..3 {
            let value = OwnedValue::Stream { entries: Vec::new(), state: Box::new(bare.clone()) };
            if let Some(skeleton) = planner.payload_within_limit(&key, &value)? {
                lost.into_iter().for_each(|kind| planner.lose(kind, key.name));
                return Ok(Some(Self { state, len, skeleton, claims: attempt > 0, has_counters }));
            }
            if attempt == 0 {
                let pending = bare.groups.iter_mut().flat_map(|group| std::mem::take(&mut group.pending));
                let unowned = pending.filter(|entry| entry.consumer.is_none()).count();
                lost.push(LossKind::ConsumerSeenTime);
                lost.extend((unowned > 0).then_some(LossKind::UnownedPendingEntries));
            } else {
                bare.idempotency.producers.clear();
                lost.push(LossKind::IdempotencyRecords);
            }
        }
        Ok(None)
    }

    pub fn build(&self, builder: &mut Builder<'_, '_>, value: &dyn ValueSource) -> Result<(), Stop> {
        builder.call(builder.command("RESTORE").arg("0").arg(&self.skeleton).arg("REPLACE"))?;
        let mut stand_ins = StandIns::new(StandIns::pending_in(&self.state).filter(|_| self.claims));
        let mut last = StreamId::MIN;
        builder.walk(value, |builder, item| {
            stand_ins.take(item, |id, fields| {
                last = id;
                let add = builder.command("XADD").arg(id.to_string());
                builder.queue(fields.iter().fold(add, |add, (name, value)| add.arg(name).arg(value)))
            })
        })?;
        builder.flush()?;
        if self.claims {
            self.claim(builder)?;
            builder.flush()?;
        }
        stand_ins
            .deleted
            .iter()
            .try_for_each(|id| builder.queue(builder.command("XDEL").arg(id.to_string())))?;
        if stand_ins.trimmed {
            builder.call(builder.command("XTRIM").arg("MAXLEN").number(self.len))?;
        }
        let last_id = self.state.last_id.max(last);
        let mut set = builder.command("XSETID").arg(last_id.to_string());
        if self.has_counters {
            set = set.arg("ENTRIESADDED").number(self.state.entries_added.max(self.len));
            set = set.arg("MAXDELETEDID").arg(self.state.max_deleted_id.min(last_id).to_string());
        }
        builder.call(set).map(drop)
    }

    fn claim(&self, builder: &mut Builder<'_, '_>) -> Result<(), Stop> {
        for group in &self.state.groups {
            for entry in &group.pending {
                let owner = group.consumers.get(entry.consumer.unwrap_or(0));
                let claim = builder.command("XCLAIM").arg(&group.name);
                let claim = claim.arg(owner.map_or(&b"unowned"[..], |owner| &owner.name)).arg("0");
                let claim =
                    claim.arg(entry.id.to_string()).arg("TIME").number(entry.delivered_at.as_millis());
                builder.queue(claim.arg("RETRYCOUNT").number(entry.deliveries).arg("FORCE").arg("JUSTID"))?;
            }
        }
        Ok(())
    }
}
