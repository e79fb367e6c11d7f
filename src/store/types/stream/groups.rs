//! Consumer groups: making them, reading through them, and acknowledging.

use std::ops::Bound;

use super::effect::{Position, StreamEffect, pending_index};
use super::{Stream, StreamMut};
use crate::rdb::{Pending, StreamId};
use crate::store::Error;
use crate::time::Timestamp;

impl Stream<'_> {
    /// Where a group is once it has been given the entry `id`. The count of what it has read goes
    /// on only while no deletion can have hidden an entry from it.
    fn advance(self, from: Position, id: StreamId) -> Position {
        let unbroken = from.last_delivered >= self.first_id() && !self.has_holes_from(from.last_delivered);
        let entries_read = match from.entries_read {
            Some(read) if unbroken => Some(read.saturating_add(1)),
            _ => self.entries_added_through(id),
        };
        Position { last_delivered: id, entries_read }
    }
}

/// Consumer groups. A group hands each entry to one of its consumers, and keeps it pending until it is
/// acknowledged. Reads give IDs, and [`get`](Self::get) gives the fields.
///
/// A method that names a missing group fails with [`Error::NoSuchGroup`], unless it returns a plain `bool`.
///
/// ```
/// use snapdict::{Store, StreamId};
///
/// let mut store = Store::new();
/// let mut jobs = store.db_mut(0).stream_mut("jobs")?;
/// jobs.create_group("workers", StreamId::MIN);
/// jobs.append([("task", "resize")])?;
/// for id in jobs.read_group("workers", "ada", 10)? {
///     println!("{:?}", jobs.get(id));
///     jobs.acknowledge("workers", id)?;
/// }
/// # Ok::<(), snapdict::Error>(())
/// ```
impl StreamMut<'_> {
    pub(super) fn group_index(&self, name: &[u8]) -> Result<usize, Error> {
        self.state().groups.iter().position(|group| group.name == name).ok_or(Error::NoSuchGroup)
    }

    fn consumer_index(&self, group: usize, name: &[u8]) -> Option<usize> {
        self.state().groups[group].consumers.iter().position(|consumer| consumer.name == name)
    }

    /// Adds a group that will read the entries after the ID `after`, and returns whether its name was free.
    ///
    /// Give [`StreamId::MIN`] for all entries, or the [state](Self::state)'s last ID for new ones only.
    /// A missing stream is created, empty.
    #[doc(alias = "XGROUP")]
    pub fn create_group(&mut self, group: impl AsRef<[u8]>, after: StreamId) -> bool {
        self.create_counted_group(group.as_ref(), after, None)
    }

    /// The same for a group that is known to have read this many entries.
    pub(crate) fn create_counted_group(
        &mut self,
        name: &[u8],
        after: StreamId,
        entries_read: Option<u64>,
    ) -> bool {
        let is_new = self.group(name).is_none();
        if is_new {
            self.apply(StreamEffect::CreateGroup {
                name,
                position: Position { last_delivered: after, entries_read },
            });
        }
        is_new
    }

    /// Removes a group with its consumers and pending entries, and returns whether there was one.
    pub fn remove_group(&mut self, group: impl AsRef<[u8]>) -> bool {
        let Ok(group) = self.group_index(group.as_ref()) else { return false };
        self.apply(StreamEffect::DestroyGroup { group });
        true
    }

    /// Has a group read on after the ID `after`. `entries_read` is how many entries lie up to there, if known.
    #[doc(alias = "SETID")]
    pub fn seek_group(
        &mut self,
        group: impl AsRef<[u8]>,
        after: StreamId,
        entries_read: Option<u64>,
    ) -> Result<(), Error> {
        let group = self.group_index(group.as_ref())?;
        self.move_group(group, Position { last_delivered: after, entries_read });
        Ok(())
    }

    pub(super) fn move_group(&mut self, group: usize, position: Position) {
        if position != Position::of(&self.state().groups[group]) {
            self.apply(StreamEffect::SetGroup { group, position });
        }
    }

    /// Adds a consumer to a group, and returns whether it is new. Reading or claiming also adds one.
    #[doc(alias = "CREATECONSUMER")]
    pub fn create_consumer(
        &mut self,
        group: impl AsRef<[u8]>,
        consumer: impl AsRef<[u8]>,
    ) -> Result<bool, Error> {
        let group = self.group_index(group.as_ref())?;
        let name = consumer.as_ref();
        let is_new = self.consumer_index(group, name).is_none();
        if is_new {
            self.apply(StreamEffect::CreateConsumer { group, name, seen_at: self.now() });
        }
        Ok(is_new)
    }

    /// Removes a consumer, and returns how many entries it had pending. Those are pending no more.
    #[doc(alias = "DELCONSUMER")]
    pub fn remove_consumer(
        &mut self,
        group: impl AsRef<[u8]>,
        consumer: impl AsRef<[u8]>,
    ) -> Result<usize, Error> {
        let group = self.group_index(group.as_ref())?;
        let before = self.state().groups[group].pending.len();
        if let Some(consumer) = self.consumer_index(group, consumer.as_ref()) {
            self.apply(StreamEffect::RemoveConsumer { group, consumer });
        }
        Ok(before - self.state().groups[group].pending.len())
    }

    /// The index of a consumer, which is added if need be.
    pub(super) fn join(&mut self, group: usize, name: &[u8], now: Timestamp) -> usize {
        self.consumer_index(group, name).unwrap_or_else(|| {
            self.apply(StreamEffect::CreateConsumer { group, name, seen_at: now });
            self.state().groups[group].consumers.len() - 1
        })
    }

    /// Notes that a consumer has asked for entries, and whether it now has more of them pending.
    pub(super) fn touch(&mut self, group: usize, consumer: usize, now: Timestamp, got_some: bool) {
        let old = &self.state().groups[group].consumers[consumer];
        let active_at = if got_some { Some(now) } else { old.active_at };
        if old.seen_at != now || old.active_at != active_at {
            self.apply(StreamEffect::TouchConsumer { group, consumer, seen_at: now, active_at });
        }
    }

    /// Hands a consumer up to `count` entries that its group has not yet read, and returns their IDs.
    /// They are pending until [acknowledged](Self::acknowledge).
    #[doc(alias = "XREADGROUP")]
    pub fn read_group(
        &mut self,
        group: impl AsRef<[u8]>,
        consumer: impl AsRef<[u8]>,
        count: usize,
    ) -> Result<Vec<StreamId>, Error> {
        self.deliver(group.as_ref(), consumer.as_ref(), count, true)
    }

    /// The same, with a choice of whether the entries become pending.
    pub(crate) fn deliver(
        &mut self,
        group: &[u8],
        consumer: &[u8],
        count: usize,
        as_pending: bool,
    ) -> Result<Vec<StreamId>, Error> {
        let group = self.group_index(group)?;
        let now = self.now();
        let consumer = self.join(group, consumer, now);
        let mut position = Position::of(&self.state().groups[group]);
        let unread = self.range((Bound::Excluded(position.last_delivered), Bound::Unbounded));
        let ids: Vec<_> = unread.take(count).map(|(id, _)| id).collect();
        for &id in &ids {
            position = self.view().advance(position, id);
            if as_pending {
                let record = Pending { id, consumer: Some(consumer), delivered_at: now, deliveries: 1 };
                self.apply(StreamEffect::PutPending { group, record });
            }
        }
        self.move_group(group, position);
        self.touch(group, consumer, now, as_pending && !ids.is_empty());
        Ok(ids)
    }

    /// Hands a consumer again up to `count` of its own pending entries after the ID `after`, as after
    /// a crash, and returns their IDs. Some may have been removed from the stream since.
    pub fn read_pending(
        &mut self,
        group: impl AsRef<[u8]>,
        consumer: impl AsRef<[u8]>,
        after: StreamId,
        count: usize,
    ) -> Result<Vec<StreamId>, Error> {
        let group = self.group_index(group.as_ref())?;
        let now = self.now();
        let consumer = self.join(group, consumer.as_ref(), now);
        let pending = &self.state().groups[group].pending;
        let later = &pending[pending.partition_point(|record| record.id <= after)..];
        let own: Vec<_> =
            later.iter().filter(|record| record.consumer == Some(consumer)).take(count).copied().collect();
        for &old in &own {
            if self.get(old.id).is_some() {
                let record =
                    Pending { delivered_at: now, deliveries: old.deliveries.saturating_add(1), ..old };
                self.apply(StreamEffect::PutPending { group, record });
            }
        }
        self.touch(group, consumer, now, false);
        Ok(own.iter().map(|record| record.id).collect())
    }

    /// Marks an entry as dealt with by a group, and returns whether it was pending.
    #[doc(alias = "XACK")]
    pub fn acknowledge(&mut self, group: impl AsRef<[u8]>, id: StreamId) -> Result<bool, Error> {
        let group = self.group_index(group.as_ref())?;
        Ok(self.remove_pending(group, id))
    }

    pub(super) fn remove_pending(&mut self, group: usize, id: StreamId) -> bool {
        let present = pending_index(&self.state().groups[group], id).is_ok();
        if present {
            self.apply(StreamEffect::RemovePending { group, id });
        }
        present
    }
}
