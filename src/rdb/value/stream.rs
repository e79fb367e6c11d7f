//! The parts of a stream.

use std::collections::HashMap;
use std::fmt;
use std::str::FromStr;

use crate::encoding::distinct::has_repeat;
use crate::encoding::{Fault, ensure, varint};
use crate::time::Timestamp;

/// The ID of a stream entry, written `1700000000000-0`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamId {
    /// The first half, by custom a time in milliseconds.
    pub millis: u64,
    /// The second half, which orders the entries of one millisecond.
    pub sequence: u64,
}

impl StreamId {
    /// `0-0`, which comes before every entry.
    pub const MIN: Self = Self::new(0, 0);
    /// The highest ID.
    pub const MAX: Self = Self::new(u64::MAX, u64::MAX);

    /// The ID with these halves.
    pub const fn new(millis: u64, sequence: u64) -> Self {
        Self { millis, sequence }
    }

    /// The ID after this one.
    pub fn next(self) -> Option<Self> {
        u128::from_be_bytes(self.to_bytes()).checked_add(1).map(|id| Self::from_bytes(id.to_be_bytes()))
    }

    /// The ID before this one.
    pub fn previous(self) -> Option<Self> {
        u128::from_be_bytes(self.to_bytes()).checked_sub(1).map(|id| Self::from_bytes(id.to_be_bytes()))
    }

    /// Big-endian, so that the bytes sort as the IDs do.
    pub(crate) fn to_bytes(self) -> [u8; 16] {
        (u128::from(self.millis) << 64 | u128::from(self.sequence)).to_be_bytes()
    }

    pub(crate) fn from_bytes(bytes: [u8; 16]) -> Self {
        let both = u128::from_be_bytes(bytes);
        Self::new((both >> 64) as u64, both as u64)
    }
}

impl fmt::Display for StreamId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}-{}", self.millis, self.sequence)
    }
}

/// The text is no [`StreamId`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a stream ID such as 1700000000000-0")]
pub struct ParseStreamIdError(String);

/// Parses `millis-sequence`, or `millis` alone for sequence 0.
impl FromStr for StreamId {
    type Err = ParseStreamIdError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (millis, sequence) = text.split_once('-').unwrap_or((text, "0"));
        let halves = millis.parse().ok().zip(sequence.parse().ok());
        halves
            .map(|(millis, sequence)| Self::new(millis, sequence))
            .ok_or_else(|| ParseStreamIdError(text.to_owned()))
    }
}

/// The fields of a stream entry: an iterator of names and values, in order. Names may repeat.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct StreamFields<'a>(pub(crate) &'a [u8]);

impl<'a> StreamFields<'a> {
    /// Packs `fields` into `buffer`, after clearing it.
    pub fn pack(
        buffer: &'a mut Vec<u8>,
        fields: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
    ) -> Self {
        buffer.clear();
        for (name, value) in fields {
            varint::put_bytes(buffer, name.as_ref());
            varint::put_bytes(buffer, value.as_ref());
        }
        Self(buffer)
    }

    /// The names and values.
    pub fn iter(self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + Clone {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            (!rest.is_empty()).then(|| (varint::take_bytes(&mut rest), varint::take_bytes(&mut rest)))
        })
    }

    /// The value of the first field called `name`.
    pub fn get(self, name: impl AsRef<[u8]>) -> Option<&'a [u8]> {
        self.iter().find(|(field, _)| *field == name.as_ref()).map(|(_, value)| value)
    }
}

impl fmt::Debug for StreamFields<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_map()
            .entries(
                self.iter()
                    .map(|(name, value)| (String::from_utf8_lossy(name), String::from_utf8_lossy(value))),
            )
            .finish()
    }
}

/// All of a stream but its entries. What an old format lacks is filled in as servers do.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct StreamState {
    /// The highest ID ever added. New entries must exceed it.
    pub last_id: StreamId,
    /// The highest ID deleted.
    pub max_deleted_id: StreamId,
    /// How many entries were ever added.
    pub entries_added: u64,
    /// The consumer groups.
    pub groups: Vec<Group>,
    /// What makes producers' retries harmless (Redis 8.6).
    pub idempotency: Idempotency,
}

/// A consumer group of a stream.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Group {
    /// The group's name.
    pub name: Vec<u8>,
    /// The last ID delivered to it.
    pub last_delivered: StreamId,
    /// How many entries it has read, if known.
    pub entries_read: Option<u64>,
    /// Entries delivered and not yet acknowledged, by ascending ID. Some may no longer exist.
    pub pending: Vec<Pending>,
    /// Its consumers.
    pub consumers: Vec<Consumer>,
    /// The entries that `XNACK` has released, in the order in which they will be delivered again.
    /// Empty if that is the order of their IDs.
    pub release_order: Vec<StreamId>,
}

impl Group {
    /// The pending entries with no owner, in order. Those that `release_order` does not name come last.
    pub(crate) fn released(&self) -> Vec<StreamId> {
        let unowned = self.pending.iter().filter(|entry| entry.consumer.is_none());
        let mut released: Vec<_> = unowned.map(|entry| entry.id).collect();
        let places: HashMap<_, _> = self.release_order.iter().zip(0..).collect();
        released.sort_by_key(|id| places.get(id).copied().unwrap_or(usize::MAX));
        released
    }

    /// What [`released`](Self::released) gives, unless that is in the order of the IDs.
    #[cfg(feature = "tools")]
    pub(crate) fn released_out_of_order(&self) -> Option<Vec<StreamId>> {
        (!self.release_order.is_empty()).then(|| self.released()).filter(|released| !released.is_sorted())
    }
}

/// An entry that a group has not yet acknowledged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Pending {
    /// The entry's ID.
    pub id: StreamId,
    /// Its owner, as an index into [`Group::consumers`]. `None` once `XNACK` has released it.
    pub consumer: Option<usize>,
    /// When it was last delivered.
    pub delivered_at: Timestamp,
    /// How often it was delivered.
    pub deliveries: u64,
}

/// A consumer in a group.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Consumer {
    /// The consumer's name.
    pub name: Vec<u8>,
    /// When it last tried to read.
    pub seen_at: Timestamp,
    /// When it last got an entry, if ever.
    pub active_at: Option<Timestamp>,
}

/// A stream's records of idempotent writes (`XADD ... IDMP`).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Idempotency {
    /// How long a record is kept, from 1 to 86,400.
    pub window_seconds: u64,
    /// How many records are kept for each producer, from 1 to 10,000.
    pub max_ids: u64,
    /// The records.
    pub producers: Vec<Producer>,
    /// How many records were ever made.
    pub ids_added: u64,
    /// How many retries were recognised.
    pub duplicates_seen: u64,
}

/// The idempotency records of one producer.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Producer {
    /// The producer's name.
    pub name: Vec<u8>,
    /// Each idempotency ID, oldest first, with the entry it added.
    pub ids: Vec<(Vec<u8>, StreamId)>,
}

/// A server's default settings, and no records.
impl Default for Idempotency {
    fn default() -> Self {
        Self { window_seconds: 100, max_ids: 100, producers: Vec::new(), ids_added: 0, duplicates_seen: 0 }
    }
}

impl Idempotency {
    /// Whether a later write could turn out differently without it.
    pub(crate) fn affects_writes(&self) -> bool {
        let default = Self::default();
        (self.window_seconds, self.max_ids) != (default.window_seconds, default.max_ids)
            || self.producers.iter().any(|producer| !producer.ids.is_empty())
    }
}

impl StreamState {
    /// How many entries had been added once `id` was, as far as a server can tell from the counters.
    /// The stream has `len` entries, of which the first is `first_id`.
    pub(crate) fn entries_added_through(&self, id: StreamId, first_id: StreamId, len: u64) -> Option<u64> {
        let has_holes = self.max_deleted_id != StreamId::MIN && self.max_deleted_id >= first_id;
        if self.entries_added == 0 || (len == 0 && id <= self.last_id) {
            Some(self.entries_added)
        } else if id != StreamId::MIN && id < self.max_deleted_id {
            None
        } else if id == self.last_id {
            Some(self.entries_added)
        } else if id > self.last_id || id > first_id || has_holes {
            None
        } else {
            Some(self.entries_added.saturating_sub(len) + u64::from(id == first_id))
        }
    }

    /// Checks what servers check when they load a stream.
    pub(crate) fn validate(&self) -> Result<(), Fault> {
        ensure(
            !has_repeat(self.groups.len(), |index| &self.groups[index].name[..]),
            "stream has two groups of one name",
        )?;
        for Group { pending, consumers, .. } in &self.groups {
            ensure(
                !has_repeat(consumers.len(), |index| &consumers[index].name[..]),
                "stream group has two consumers of one name",
            )?;
            ensure(
                pending.is_sorted_by(|a, b| a.id < b.id),
                "stream group's pending entries repeat or are out of order",
            )?;
            ensure(
                pending.iter().filter_map(|entry| entry.consumer).all(|owner| owner < consumers.len()),
                "pending entry belongs to an unknown consumer",
            )?;
        }
        let Idempotency { window_seconds, max_ids, producers, .. } = &self.idempotency;
        ensure(
            (1..=86_400).contains(window_seconds) && (1..=10_000).contains(max_ids),
            "stream has idempotency settings out of range",
        )?;
        ensure(
            !has_repeat(producers.len(), |index| &producers[index].name[..]),
            "stream has two producers of one name",
        )?;
        ensure(
            producers.iter().all(|Producer { ids, .. }| !has_repeat(ids.len(), |index| &ids[index].0[..])),
            "stream producer has an idempotency ID twice",
        )
    }
}
