//! Taking back a step of a stream.

use std::ops::Range;

use super::Stream;
use super::effect::{Counters, Position, StreamEffect, pending_index, set_pending, state_mut};
use crate::rdb::{Consumer, Group, Pending, StreamId};
use crate::sequence::{Rope, Sequence};
use crate::store::record::StreamData;

/// The inverse of a [`StreamEffect`]. It holds only what that takes away.
#[derive(Debug)]
pub(in crate::store) enum StreamUndo {
    /// Whether the key exists is for the database to take back.
    Nothing,
    DropLastEntry(Counters),
    Entries {
        index: usize,
        removed: Rope,
        counters: Counters,
    },
    Counters(Counters),
    DropLastGroup,
    Group {
        index: usize,
        removed: Box<Group>,
    },
    Position {
        group: usize,
        position: Position,
    },
    DropLastConsumer {
        group: usize,
    },
    ConsumerTimes {
        group: usize,
        index: usize,
        old: Consumer,
    },
    Consumer {
        group: usize,
        index: usize,
        removed: Box<(Consumer, Vec<Pending>)>,
    },
    Pending {
        group: usize,
        id: StreamId,
        old: Option<Pending>,
    },
}

impl StreamEffect<'_> {
    /// What takes this step back. Ask before the step.
    pub(in crate::store) fn inverse(self, data: &StreamData) -> StreamUndo {
        let counters = Counters::of(&data.state);
        let groups = &data.state.groups;
        let entries = |indexes: Range<usize>| StreamUndo::Entries {
            index: indexes.start,
            removed: Sequence::Rope(&data.entries).range(indexes).collect(),
            counters,
        };
        match self {
            Self::Create => StreamUndo::Nothing,
            Self::Append { .. } => StreamUndo::DropLastEntry(counters),
            Self::RemoveEntry(id) => {
                let index = Stream::new(Some(data)).index_of(id);
                entries(index..index + 1)
            }
            Self::Trim(count) => entries(0..count),
            Self::SetCounters(_) => StreamUndo::Counters(counters),
            Self::CreateGroup { .. } => StreamUndo::DropLastGroup,
            Self::DestroyGroup { group } => {
                StreamUndo::Group { index: group, removed: groups[group].clone().into() }
            }
            Self::SetGroup { group, .. } => {
                StreamUndo::Position { group, position: Position::of(&groups[group]) }
            }
            Self::CreateConsumer { group, .. } => StreamUndo::DropLastConsumer { group },
            Self::TouchConsumer { group, consumer, .. } => {
                let old = Consumer { name: Vec::new(), ..groups[group].consumers[consumer] };
                StreamUndo::ConsumerTimes { group, index: consumer, old }
            }
            Self::RemoveConsumer { group, consumer } => {
                let owned = groups[group].pending.iter().filter(|record| record.consumer == Some(consumer));
                let removed = (groups[group].consumers[consumer].clone(), owned.copied().collect());
                StreamUndo::Consumer { group, index: consumer, removed: removed.into() }
            }
            Self::PutPending { group, record: Pending { id, .. } } | Self::RemovePending { group, id } => {
                let old = pending_index(&groups[group], id).ok().map(|index| groups[group].pending[index]);
                StreamUndo::Pending { group, id, old }
            }
        }
    }
}

impl StreamUndo {
    /// Takes the step back, on the stream as that step left it.
    pub(in crate::store) fn apply(self, data: &mut StreamData) {
        match self {
            Self::Nothing => {}
            Self::DropLastEntry(counters) => {
                let len = data.entries.len();
                data.entries.remove(len - 1..len);
                counters.store_in(state_mut(data));
            }
            Self::Entries { index, removed, counters } => {
                for (offset, entry) in Sequence::Rope(&removed).iter().enumerate() {
                    data.entries.insert(index + offset, &[entry]);
                }
                counters.store_in(state_mut(data));
            }
            Self::Counters(counters) => counters.store_in(state_mut(data)),
            Self::DropLastGroup => _ = state_mut(data).groups.pop(),
            Self::Group { index, removed } => state_mut(data).groups.insert(index, *removed),
            Self::Position { group, position } => position.store_in(&mut state_mut(data).groups[group]),
            Self::DropLastConsumer { group } => _ = state_mut(data).groups[group].consumers.pop(),
            Self::ConsumerTimes { group, index, old } => {
                let consumer = &mut state_mut(data).groups[group].consumers[index];
                consumer.seen_at = old.seen_at;
                consumer.active_at = old.active_at;
            }
            Self::Consumer { group, index, removed } => {
                let (consumer, records) = *removed;
                let group = &mut state_mut(data).groups[group];
                group.consumers.insert(index, consumer);
                for owner in group.pending.iter_mut().filter_map(|record| record.consumer.as_mut()) {
                    *owner += usize::from(*owner >= index);
                }
                group.pending.extend(records);
                // This sort merges two sorted runs in one pass.
                group.pending.sort_by_key(|record| record.id);
            }
            Self::Pending { group, id, old } => set_pending(&mut state_mut(data).groups[group], id, old),
        }
    }
}
