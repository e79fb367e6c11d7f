//! A stream as commands.
//!
//! Commands cannot set all of a stream's state, but a payload can. So a stream whose payload is only
//! too long may start as a `RESTORE` of its skeleton: everything but the entries, which `XADD` then
//! adds. The counters are set last, since adding and removing [stand-ins](StandIns) moves them.

use super::Sink;
use super::stand_ins::StandIns;
use crate::rdb::{
    Error, Group, Item, Key, LossKind, OwnedValue, PayloadEncoder, StreamId, StreamState, Target,
    ValueSource, WriteOptions,
};

pub(crate) struct StreamPlan {
    state: StreamState,
    len: u64,
    target: Target,
    /// The payload to start from. Without one, commands make the groups too.
    skeleton: Option<Vec<u8>>,
    /// Whether pending entries are claimed one by one, rather than being in the skeleton.
    claims: bool,
    lost: Vec<LossKind>,
}

fn text(value: impl ToString) -> Vec<u8> {
    value.to_string().into_bytes()
}

impl StreamPlan {
    /// A plan with no `RESTORE`, or `None` if that would lose data which a payload keeps.
    pub fn with_commands(value: &dyn ValueSource, target: Target) -> Result<Option<Self>, Error> {
        let Some(mut plan) = Self::read(value, target)? else { return Ok(None) };
        let keeps_records = plan.state.idempotency.affects_writes()
            && LossKind::IdempotencyRecords.is_held_by(target.format());
        if keeps_records || plan.has_unowned_entries() || !plan.can_claim() {
            return Ok(None);
        }
        let is_carried = |need: &LossKind| *need == LossKind::StreamCounters && plan.has_counters();
        plan.lost = LossKind::of_stream(&plan.state, plan.len).filter(|need| !is_carried(need)).collect();
        Ok(Some(plan))
    }

    /// A plan that starts from a payload of at most `limit` bytes, or `None` if there is none.
    ///
    /// To fit, the payload sheds its pending entries, and then its idempotency records.
    pub fn with_skeleton(
        name: &[u8],
        value: &dyn ValueSource,
        options: WriteOptions,
        limit: u64,
    ) -> Result<Option<Self>, Error> {
        let Some(mut plan) = Self::read(value, options.target)? else { return Ok(None) };
        // The lowest IDs let every entry be added.
        let mut bare =
            StreamState { last_id: StreamId::MIN, max_deleted_id: StreamId::MIN, ..plan.state.clone() };
        if plan.try_skeleton(name, &bare, options, limit)? {
            plan.claims = false;
            return Ok(Some(plan));
        }
        if !plan.can_claim() {
            return Ok(None);
        }
        for group in &mut bare.groups {
            group.pending.clear();
        }
        plan.lost.push(LossKind::ConsumerSeenTime);
        if plan.has_unowned_entries() {
            plan.lost.push(LossKind::UnownedPendingEntries);
        }
        if plan.try_skeleton(name, &bare, options, limit)? {
            return Ok(Some(plan));
        }
        bare.idempotency.producers.clear();
        plan.lost.push(LossKind::IdempotencyRecords);
        Ok(plan.try_skeleton(name, &bare, options, limit)?.then_some(plan))
    }

    /// Returns `None` for a stream with an entry that `XADD` refuses.
    fn read(value: &dyn ValueSource, target: Target) -> Result<Option<Self>, Error> {
        let mut state = StreamState::default();
        let mut len = 0;
        let mut last = StreamId::MIN;
        let mut can_add = true;
        value.for_each_item(&mut |item| {
            match item {
                Item::StreamEntry { id, fields } => {
                    len += 1;
                    last = id;
                    can_add &= id != StreamId::MIN && fields.iter().next().is_some();
                }
                Item::StreamState(read) => read.clone_into(&mut state),
                _ => return Err(Item::misplaced()),
            }
            Ok(())
        })?;
        state.last_id = state.last_id.max(last);
        Ok(can_add.then_some(Self { state, len, target, skeleton: None, claims: true, lost: Vec::new() }))
    }

    /// Takes the payload of `bare` for the skeleton, if it is short enough.
    fn try_skeleton(
        &mut self,
        name: &[u8],
        bare: &StreamState,
        options: WriteOptions,
        limit: u64,
    ) -> Result<bool, Error> {
        let mut encoder = PayloadEncoder::new(options.allow_loss(true));
        let value = OwnedValue::Stream { entries: Vec::new(), state: Box::new(bare.clone()) };
        let payload = encoder.encode(&Key::new(0, name), &value)?;
        let Some(payload) = payload.filter(|payload| payload.len() as u64 <= limit) else { return Ok(false) };
        self.skeleton = Some(payload.to_vec());
        let losses = encoder.take_losses();
        self.lost.extend(losses.data().chain(losses.bookkeeping()).map(|loss| loss.kind));
        self.lost.sort_unstable();
        self.lost.dedup();
        Ok(true)
    }

    fn has_unowned_entries(&self) -> bool {
        self.state.groups.iter().flat_map(|group| &group.pending).any(|pending| pending.consumer.is_none())
    }

    /// Whether every pending entry can be given a stand-in.
    fn can_claim(&self) -> bool {
        StandIns::pending_in(&self.state).all(|id| id != StreamId::MIN && id <= self.state.last_id)
    }

    fn has_counters(&self) -> bool {
        LossKind::StreamCounters.is_held_by(self.target.format())
    }

    /// What the target will lack.
    pub fn losses(&self) -> impl Iterator<Item = LossKind> {
        self.lost.iter().copied()
    }

    /// Builds the stream under the name `key`, which must be free. `value` gives its entries.
    pub fn write(&self, key: &[u8], value: &dyn ValueSource, sink: &mut impl Sink) -> Result<(), Error> {
        if let Some(skeleton) = &self.skeleton {
            sink.command(&[b"RESTORE", key, b"0", skeleton, b"REPLACE"])?;
            sink.barrier()?;
        }
        let stand_ins = self.add_entries(key, value, sink)?;
        sink.barrier()?;
        for group in &self.state.groups {
            if self.skeleton.is_none() {
                self.add_group(key, group, sink)?;
            }
            if self.claims {
                claim_pending(key, group, sink)?;
            }
        }
        sink.barrier()?;
        for id in &stand_ins.deleted {
            sink.command(&[b"XDEL", key, &text(id)])?;
        }
        if stand_ins.trimmed {
            sink.barrier()?;
            sink.command(&[b"XTRIM", key, b"MAXLEN", &text(self.len)])?;
        }
        sink.barrier()?;
        self.set_counters(key, sink)
    }

    fn add_entries(
        &self,
        key: &[u8],
        value: &dyn ValueSource,
        sink: &mut impl Sink,
    ) -> Result<StandIns, Error> {
        let claimed = || StandIns::pending_in(&self.state).filter(|_| self.claims);
        // No command but `XADD` creates a stream without a group.
        let is_bare = self.skeleton.is_none() && self.len == 0 && claimed().next().is_none();
        let mut stand_ins = StandIns::new(claimed().chain(is_bare.then_some(StreamId::new(0, 1))));
        value.for_each_item(&mut |item| {
            stand_ins.take(item, |id, fields| {
                let id = text(id);
                let mut words = Vec::with_capacity(16);
                words.extend([&b"XADD"[..], key, &id]);
                words.extend(fields.iter().flat_map(<[_; 2]>::from));
                sink.command(&words)
            })
        })?;
        Ok(stand_ins)
    }

    fn add_group(&self, key: &[u8], group: &Group, sink: &mut impl Sink) -> Result<(), Error> {
        sink.command(&[b"XGROUP", b"CREATE", key, &group.name, &text(group.last_delivered)])?;
        sink.barrier()?;
        for consumer in &group.consumers {
            if self.target.release().is_some_and(|release| release < (6, 2)) {
                // Before CREATECONSUMER, reading its history made a consumer.
                sink.command(&[b"XREADGROUP", b"GROUP", &group.name, &consumer.name, b"STREAMS", key, b"0"])?;
            } else {
                sink.command(&[b"XGROUP", b"CREATECONSUMER", key, &group.name, &consumer.name])?;
            }
        }
        Ok(())
    }

    /// Servers refuse counters that contradict each other, so those are brought in line.
    fn set_counters(&self, key: &[u8], sink: &mut impl Sink) -> Result<(), Error> {
        let StreamState { last_id, max_deleted_id, entries_added, groups, .. } = &self.state;
        if !self.has_counters() {
            return sink.command(&[b"XSETID", key, &text(last_id)]);
        }
        let added = (*entries_added).clamp(self.len, i64::MAX as u64);
        let deleted = text(max_deleted_id.min(last_id));
        sink.command(&[
            b"XSETID",
            key,
            &text(last_id),
            b"ENTRIESADDED",
            &text(added),
            b"MAXDELETEDID",
            &deleted,
        ])?;
        if self.skeleton.is_some() {
            return Ok(());
        }
        sink.barrier()?;
        for group in groups {
            if let Some(read) = group.entries_read {
                let id = text(group.last_delivered);
                let read = text(read.min(added));
                sink.command(&[b"XGROUP", b"SETID", key, &group.name, &id, b"ENTRIESREAD", &read])?;
            }
        }
        Ok(())
    }
}

/// An entry with no owner goes to the group's first consumer, as it does in a payload.
fn claim_pending(key: &[u8], group: &Group, sink: &mut impl Sink) -> Result<(), Error> {
    for pending in &group.pending {
        let owner = group.consumers.get(pending.consumer.unwrap_or(0));
        let owner = owner.map_or(&b"unowned"[..], |owner| &owner.name);
        let id = text(pending.id);
        let time = text(pending.delivered_at.as_millis());
        let count = text(pending.deliveries.min(i64::MAX as u64));
        let claim = [&b"XCLAIM"[..], key, &group.name, owner, b"0", &id];
        sink.command(&[claim, [b"TIME", &time, b"RETRYCOUNT", &count, b"FORCE", b"JUSTID"]].concat())?;
    }
    Ok(())
}
