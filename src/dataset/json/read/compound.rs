//! The values that are objects: streams, module values and arrays.

use std::collections::HashMap;

use serde::Deserialize;
use serde_json::value::RawValue;

use super::scalars::{Bytes, Double, Id, Pairs};
use crate::Timestamp;
use crate::rdb::{self, ArrayValue, ModuleId, OwnedValue, StreamId, StreamState};
use crate::text::Quoted;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a stream: an object with `entries`")]
pub(super) struct Stream<'t> {
    #[serde(borrow)]
    pub(super) entries: &'t RawValue,
    last_id: Option<Id>,
    #[serde(default)]
    max_deleted_id: Id,
    entries_added: Option<u64>,
    #[serde(default)]
    groups: Vec<Group>,
    idempotency: Option<Idempotency>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with `id` and `fields`")]
pub(super) struct StreamEntry {
    pub(super) id: Id,
    pub(super) fields: Pairs<Bytes>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with `name` and `last_delivered_id`")]
struct Group {
    name: Bytes,
    last_delivered_id: Id,
    entries_read: Option<u64>,
    #[serde(default)]
    consumers: Vec<Consumer>,
    #[serde(default)]
    pending: Vec<Pending>,
    #[serde(default)]
    release_order: Vec<Id>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with `name` and `seen_at_ms`")]
struct Consumer {
    name: Bytes,
    seen_at_ms: i64,
    active_at_ms: Option<i64>,
}

#[derive(Deserialize)]
#[serde(
    deny_unknown_fields,
    expecting = "an object with `id`, `consumer`, `delivered_at_ms` and `deliveries`"
)]
struct Pending {
    id: Id,
    consumer: Option<Bytes>,
    delivered_at_ms: i64,
    deliveries: u64,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with `window_seconds`, `max_ids` and `producers`")]
struct Idempotency {
    window_seconds: u64,
    max_ids: u64,
    #[serde(default)]
    ids_added: u64,
    #[serde(default)]
    duplicates_seen: u64,
    producers: Vec<Producer>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with `name` and `ids`")]
struct Producer {
    name: Bytes,
    ids: Vec<IdempotentWrite>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with `name` and `entry`")]
struct IdempotentWrite {
    name: Bytes,
    entry: Id,
}

impl Stream<'_> {
    /// All but the entries, of which there were `len`, up to `last`.
    pub(super) fn into_state(self, len: u64, last: StreamId) -> Result<StreamState, String> {
        Ok(StreamState {
            last_id: self.last_id.map_or(last, |id| id.0),
            max_deleted_id: self.max_deleted_id.0,
            entries_added: self.entries_added.unwrap_or(len),
            groups: self.groups.into_iter().map(Group::into_group).collect::<Result<_, _>>()?,
            idempotency: self.idempotency.map(Into::into).unwrap_or_default(),
        })
    }
}

impl Group {
    fn into_group(self) -> Result<rdb::Group, String> {
        let owners: HashMap<_, _> = self.consumers.iter().map(|consumer| &consumer.name.0).zip(0..).collect();
        let owner = |name: Bytes| {
            let unknown = || format!("group {} has no consumer {}", Quoted(&self.name.0), Quoted(&name.0));
            owners.get(&name.0).copied().ok_or_else(unknown)
        };
        let pending = self.pending.into_iter().map(|pending| {
            Ok(rdb::Pending {
                id: pending.id.0,
                consumer: pending.consumer.map(owner).transpose()?,
                delivered_at: Timestamp::from_millis(pending.delivered_at_ms),
                deliveries: pending.deliveries,
            })
        });
        let mut pending = pending.collect::<Result<Vec<_>, String>>()?;
        pending.sort_by_key(|pending| pending.id);
        let consumers = self.consumers.into_iter().map(|consumer| rdb::Consumer {
            name: consumer.name.0,
            seen_at: Timestamp::from_millis(consumer.seen_at_ms),
            active_at: consumer.active_at_ms.map(Timestamp::from_millis),
        });
        Ok(rdb::Group {
            name: self.name.0,
            last_delivered: self.last_delivered_id.0,
            entries_read: self.entries_read,
            pending,
            consumers: consumers.collect(),
            release_order: self.release_order.into_iter().map(|id| id.0).collect(),
        })
    }
}

impl From<Idempotency> for rdb::Idempotency {
    fn from(
        Idempotency { window_seconds, max_ids, ids_added, duplicates_seen, producers }: Idempotency,
    ) -> Self {
        let producers = producers.into_iter().map(|producer| rdb::Producer {
            name: producer.name.0,
            ids: producer.ids.into_iter().map(|write| (write.name.0, write.entry.0)).collect(),
        });
        Self { window_seconds, max_ids, producers: producers.collect(), ids_added, duplicates_seen }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with `module`, `version` and `data`")]
pub(super) struct Module {
    module: String,
    version: u16,
    data: Bytes,
}

impl Module {
    pub(super) fn into_parts(self) -> Result<(ModuleId, Vec<u8>), String> {
        let id = ModuleId::new(&self.module, self.version).ok_or(
            "a module type has a name of nine letters, digits, `-` or `_`, and a version below 1024",
        )?;
        Ok((id, self.data.0))
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an array: an object with `elements`")]
pub(super) struct Array {
    last_insert: Option<u64>,
    elements: Vec<ArrayElement>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with `index` and `value`")]
struct ArrayElement {
    index: u64,
    value: Option<Bytes>,
    integer: Option<i64>,
    double: Option<Double>,
}

impl Array {
    pub(super) fn into_value(self) -> Result<OwnedValue, String> {
        let elements =
            self.elements.into_iter().map(|ArrayElement { index, value, integer, double }| {
                match (value, integer, double) {
                    (Some(bytes), None, None) => Ok((index, ArrayValue::Bytes(bytes.0))),
                    (None, Some(integer), None) => Ok((index, ArrayValue::Integer(integer))),
                    (None, None, Some(double)) => Ok((index, ArrayValue::Double(double.0))),
                    _ => Err(format!("element {index} needs exactly one of `value`, `integer` and `double`")),
                }
            });
        Ok(OwnedValue::Array { last_insert: self.last_insert, elements: elements.collect::<Result<_, _>>()? })
    }
}
