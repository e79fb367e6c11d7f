//! Rebuilding a stream with ordinary commands.
//!
//! The counters are set last, since adding and removing [stand-ins](StandIns) moves them.

use super::wire::{argument, command, open};
use crate::dataset::buffer::Buffer;
use crate::dataset::stand_ins::StandIns;
use crate::rdb::{Error, Group, Item, LossKind, Losses, StreamId, StreamState, Target, ValueSource};

pub(super) struct Plan {
    state: StreamState,
    len: u64,
    target: Target,
}

fn text(value: impl ToString) -> Vec<u8> {
    value.to_string().into_bytes()
}

impl Plan {
    /// Returns `None` for a stream that only `RESTORE` can give the target.
    pub(super) fn new(value: &dyn ValueSource, target: Target) -> Result<Option<Self>, Error> {
        let (mut state, mut len, mut last, mut addable) = (StreamState::default(), 0, StreamId::MIN, true);
        value.for_each_item(&mut |item| {
            match item {
                Item::StreamEntry { id, fields } => {
                    (len, last) = (len + 1, id);
                    addable &= id != StreamId::MIN && fields.iter().next().is_some();
                }
                Item::StreamState(read) => read.clone_into(&mut state),
                _ => return Err(Item::misplaced()),
            }
            Ok(())
        })?;
        state.last_id = state.last_id.max(last);
        let claimable = state.groups.iter().flat_map(|group| &group.pending).all(|pending| {
            pending.consumer.is_some() && pending.id != StreamId::MIN && pending.id <= state.last_id
        });
        let keeps_records =
            state.idempotency.affects_writes() && LossKind::IdempotencyRecords.is_held_by(target.format());
        Ok((addable && claimable && !keeps_records).then_some(Self { state, len, target }))
    }

    pub(super) fn write(
        &self,
        key: &[u8],
        value: &dyn ValueSource,
        out: &mut Buffer<'_>,
        losses: &mut Losses,
    ) -> Result<(), Error> {
        command(out, &[b"DEL", key])?;
        let stand_ins = self.add_entries(key, value, out)?;
        self.state.groups.iter().try_for_each(|group| self.add_group(key, group, out))?;
        stand_ins.deleted.iter().try_for_each(|id| command(out, &[b"XDEL", key, &text(id)]))?;
        if stand_ins.trimmed {
            command(out, &[b"XTRIM", key, b"MAXLEN", &text(self.len)])?;
        }
        self.set_counters(key, out)?;

        let is_carried = |need| need == LossKind::StreamCounters && self.has_counters();
        LossKind::of_stream(&self.state, self.len)
            .filter(|need| !is_carried(*need))
            .for_each(|lost| losses.record(lost, key));
        Ok(())
    }

    fn has_counters(&self) -> bool {
        LossKind::StreamCounters.is_held_by(self.target.format())
    }

    fn add_entries(
        &self,
        key: &[u8],
        value: &dyn ValueSource,
        out: &mut Buffer<'_>,
    ) -> Result<StandIns, Error> {
        // Nothing else creates an empty stream.
        let is_bare = self.len == 0 && StandIns::pending_in(&self.state).next().is_none();
        let creator = is_bare.then_some(StreamId::new(0, 1));
        let mut stand_ins = StandIns::new(StandIns::pending_in(&self.state).chain(creator));
        value.for_each_item(&mut |item| {
            stand_ins.take(item, |id, fields| {
                open(out, 3 + 2 * fields.iter().count());
                [&b"XADD"[..], key, &text(id)].iter().try_for_each(|word| argument(out, word))?;
                fields.iter().flat_map(<[_; 2]>::from).try_for_each(|word| argument(out, word))
            })
        })?;
        Ok(stand_ins)
    }

    fn add_group(&self, key: &[u8], group: &Group, out: &mut Buffer<'_>) -> Result<(), Error> {
        command(out, &[b"XGROUP", b"CREATE", key, &group.name, &text(group.last_delivered)])?;
        for consumer in &group.consumers {
            if self.target.release().is_some_and(|release| release < (6, 2)) {
                // Before CREATECONSUMER, reading its history made a consumer.
                command(out, &[b"XREADGROUP", b"GROUP", &group.name, &consumer.name, b"STREAMS", key, b"0"])?;
            } else {
                command(out, &[b"XGROUP", b"CREATECONSUMER", key, &group.name, &consumer.name])?;
            }
        }
        group.pending.iter().try_for_each(|pending| {
            let owner =
                pending.consumer.and_then(|index| group.consumers.get(index)).ok_or_else(Item::misplaced)?;
            let (id, time, count) = (
                text(pending.id),
                text(pending.delivered_at.as_millis()),
                text(pending.deliveries.min(i64::MAX as u64)),
            );
            let claim = [&b"XCLAIM"[..], key, &group.name, &owner.name, b"0", &id];
            command(out, &[claim, [b"TIME", &time, b"RETRYCOUNT", &count, b"FORCE", b"JUSTID"]].concat())
        })
    }

    /// Servers refuse counters that contradict each other, so those are brought in line.
    fn set_counters(&self, key: &[u8], out: &mut Buffer<'_>) -> Result<(), Error> {
        let StreamState { last_id, max_deleted_id, entries_added, groups, .. } = &self.state;
        if !self.has_counters() {
            return command(out, &[b"XSETID", key, &text(last_id)]);
        }
        let (added, deleted) =
            ((*entries_added).clamp(self.len, i64::MAX as u64), max_deleted_id.min(last_id));
        command(
            out,
            &[b"XSETID", key, &text(last_id), b"ENTRIESADDED", &text(added), b"MAXDELETEDID", &text(deleted)],
        )?;
        groups.iter().try_for_each(|group| {
            let Some(read) = group.entries_read else { return Ok(()) };
            let (id, read) = (text(group.last_delivered), text(read.min(added)));
            command(out, &[b"XGROUP", b"SETID", key, &group.name, &id, b"ENTRIESREAD", &read])
        })
    }
}
