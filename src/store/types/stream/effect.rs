//! The steps that every change to a stream is made of, and the commands that take the same steps.

use triomphe::Arc;

use super::Stream;
use crate::rdb::{Consumer, Group, Pending, StreamFields, StreamId, StreamState};
use crate::store::record::StreamData;
use crate::time::Timestamp;

/// One step, with every time and ID decided. It has been checked, so it cannot fail.
///
/// A `group` or `consumer` is an index into the stream's state as it is before the step.
#[derive(Clone, Copy, Debug)]
pub(in crate::store) enum StreamEffect<'a> {
    /// Makes sure that a stream with no groups exists. `Append` and `CreateGroup` do so themselves.
    Create,
    /// Also moves the last ID and the count of added entries.
    Append {
        id: StreamId,
        fields: StreamFields<'a>,
    },
    /// Also raises the highest deleted ID.
    RemoveEntry(StreamId),
    /// Removes this many of the oldest entries.
    Trim(usize),
    SetCounters(Counters),
    CreateGroup {
        name: &'a [u8],
        position: Position,
    },
    DestroyGroup {
        group: usize,
    },
    SetGroup {
        group: usize,
        position: Position,
    },
    CreateConsumer {
        group: usize,
        name: &'a [u8],
        seen_at: Timestamp,
    },
    /// No command sets these times, so a log cannot carry them.
    TouchConsumer {
        group: usize,
        consumer: usize,
        seen_at: Timestamp,
        active_at: Option<Timestamp>,
    },
    /// Its pending records go with it.
    RemoveConsumer {
        group: usize,
        consumer: usize,
    },
    /// Adds or replaces the record of an entry that exists. The record has an owner.
    PutPending {
        group: usize,
        record: Pending,
    },
    RemovePending {
        group: usize,
        id: StreamId,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::store) struct Counters {
    pub(super) last_id: StreamId,
    pub(super) max_deleted_id: StreamId,
    pub(super) entries_added: u64,
}

impl Counters {
    pub(super) fn of(state: &StreamState) -> Self {
        Self {
            last_id: state.last_id,
            max_deleted_id: state.max_deleted_id,
            entries_added: state.entries_added,
        }
    }

    pub(super) fn store_in(self, state: &mut StreamState) {
        state.last_id = self.last_id;
        state.max_deleted_id = self.max_deleted_id;
        state.entries_added = self.entries_added;
    }
}

/// How far a group has read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::store) struct Position {
    pub(super) last_delivered: StreamId,
    pub(super) entries_read: Option<u64>,
}

impl Position {
    pub(super) fn of(group: &Group) -> Self {
        Self { last_delivered: group.last_delivered, entries_read: group.entries_read }
    }

    pub(super) fn store_in(self, group: &mut Group) {
        group.last_delivered = self.last_delivered;
        group.entries_read = self.entries_read;
    }
}

/// Where the record with this ID is, or else where it belongs.
pub(super) fn pending_index(group: &Group, id: StreamId) -> Result<usize, usize> {
    group.pending.binary_search_by_key(&id, |record| record.id)
}

/// Makes `record`, or nothing, what the group has for `id`.
pub(super) fn set_pending(group: &mut Group, id: StreamId, record: Option<Pending>) {
    match (pending_index(group, id), record) {
        (Ok(index), Some(record)) => group.pending[index] = record,
        (Ok(index), None) => _ = group.pending.remove(index),
        (Err(index), Some(record)) => group.pending.insert(index, record),
        (Err(_), None) => {}
    }
}

/// The state, for a change. That copies it if a snapshot has it too.
pub(super) fn state_mut(data: &mut StreamData) -> &mut StreamState {
    Arc::make_mut(&mut data.state)
}

impl StreamEffect<'_> {
    pub(in crate::store) fn apply(self, data: &mut StreamData) {
        match self {
            Self::Create => {}
            Self::Append { id, fields } => {
                data.entries.push(&[&id.to_bytes(), fields.0]);
                let state = state_mut(data);
                state.last_id = id;
                state.entries_added = state.entries_added.saturating_add(1);
            }
            Self::RemoveEntry(id) => {
                let index = Stream::new(Some(data)).index_of(id);
                data.entries.remove(index..index + 1);
                let state = state_mut(data);
                state.max_deleted_id = state.max_deleted_id.max(id);
            }
            Self::Trim(count) => data.entries.remove(0..count),
            Self::SetCounters(counters) => counters.store_in(state_mut(data)),
            Self::CreateGroup { name, position } => {
                let mut group = Group { name: name.to_vec(), ..Group::default() };
                position.store_in(&mut group);
                state_mut(data).groups.push(group);
            }
            Self::DestroyGroup { group } => _ = state_mut(data).groups.remove(group),
            Self::SetGroup { group, position } => position.store_in(&mut state_mut(data).groups[group]),
            Self::CreateConsumer { group, name, seen_at } => {
                let consumer = Consumer { name: name.to_vec(), seen_at, active_at: None };
                state_mut(data).groups[group].consumers.push(consumer);
            }
            Self::TouchConsumer { group, consumer, seen_at, active_at } => {
                let consumer = &mut state_mut(data).groups[group].consumers[consumer];
                consumer.seen_at = seen_at;
                consumer.active_at = active_at;
            }
            Self::RemoveConsumer { group, consumer } => {
                let group = &mut state_mut(data).groups[group];
                group.consumers.remove(consumer);
                // One pass closes the gaps, and follows the consumers that have moved down.
                group.pending.retain_mut(|record| {
                    let stays = record.consumer != Some(consumer);
                    record.consumer = record.consumer.map(|owner| owner - usize::from(owner > consumer));
                    stays
                });
            }
            Self::PutPending { group, record } => {
                set_pending(&mut state_mut(data).groups[group], record.id, Some(record));
            }
            Self::RemovePending { group, id } => set_pending(&mut state_mut(data).groups[group], id, None),
        }
    }

    /// Gives `emit` each command by which a server from Redis 7.0 on takes this step. Ask before the step.
    pub(in crate::store) fn commands(self, key: &[u8], data: &StreamData, mut emit: impl FnMut(&[&[u8]])) {
        let groups = &data.state.groups;
        let mut place_group = |verb: &[u8], name: &[u8], position: Position, flags: &[&[u8]]| {
            let id = text(position.last_delivered);
            let read = position.entries_read.map_or(text(-1), count_text);
            emit(&[&[b"XGROUP", verb, key, name, &id, b"ENTRIESREAD", &read], flags].concat());
        };
        match self {
            Self::CreateGroup { name, position } => place_group(b"CREATE", name, position, &[b"MKSTREAM"]),
            Self::SetGroup { group, position } => place_group(b"SETID", &groups[group].name, position, &[]),
            Self::Create => {
                // No command makes an empty stream and nothing else.
                emit(&[b"XGROUP", b"CREATE", key, b"snapdict", b"0", b"MKSTREAM"]);
                emit(&[b"XGROUP", b"DESTROY", key, b"snapdict"]);
            }
            Self::Append { id, fields } => {
                let id = text(id);
                let mut words = vec![b"XADD", key, &id];
                words.extend(fields.iter().flat_map(<[_; 2]>::from));
                emit(&words);
            }
            Self::RemoveEntry(id) => emit(&[b"XDEL", key, &text(id)]),
            Self::Trim(count) => emit(&[b"XTRIM", key, b"MAXLEN", &text(data.entries.len() - count)]),
            Self::SetCounters(Counters { last_id, max_deleted_id, entries_added }) => {
                let added = count_text(entries_added);
                emit(&[
                    b"XSETID",
                    key,
                    &text(last_id),
                    b"ENTRIESADDED",
                    &added,
                    b"MAXDELETEDID",
                    &text(max_deleted_id),
                ]);
            }
            Self::DestroyGroup { group } => emit(&[b"XGROUP", b"DESTROY", key, &groups[group].name]),
            Self::CreateConsumer { group, name, .. } => {
                emit(&[b"XGROUP", b"CREATECONSUMER", key, &groups[group].name, name]);
            }
            Self::TouchConsumer { .. } => {}
            Self::RemoveConsumer { group, consumer } => {
                let group = &groups[group];
                emit(&[b"XGROUP", b"DELCONSUMER", key, &group.name, &group.consumers[consumer].name]);
            }
            Self::PutPending { group, record } => {
                let group = &groups[group];
                let owner = record.consumer.map_or(&[][..], |owner| &group.consumers[owner].name);
                let id = text(record.id);
                let time = text(record.delivered_at.as_millis());
                let count = count_text(record.deliveries);
                let claim: [&[u8]; 6] = [b"XCLAIM", key, &group.name, owner, b"0", &id];
                emit(&[claim, [b"TIME", &time, b"RETRYCOUNT", &count, b"FORCE", b"JUSTID"]].concat());
            }
            Self::RemovePending { group, id } => emit(&[b"XACK", key, &groups[group].name, &text(id)]),
        }
    }
}

fn text(value: impl ToString) -> Vec<u8> {
    value.to_string().into_bytes()
}

/// Commands take signed counts, and a loading server would skip one with a count beyond those.
fn count_text(count: u64) -> Vec<u8> {
    text(count.min(i64::MAX as u64))
}
