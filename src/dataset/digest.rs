//! Fingerprints of values that do not depend on version, encoding or order.

use std::hash::Hasher;

use siphasher::sip128::{Hasher128, SipHasher13};

use crate::Timestamp;
use crate::dataset::Selected;
use crate::dataset::fingerprint::Fingerprinter;
use crate::dataset::modules::Outline;
use crate::rdb::{ArrayValue, Error, Item, Kind, ModuleId, StreamId, StreamState, plain_module_items};
use crate::text::push_score;

/// A value in a few bytes. It is made of halves so that it needs no 16-byte alignment.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Digest {
    pub(crate) value: [u64; 2],
    /// The deadlines of a hash's fields, apart so that a change in them can be named. A module
    /// value has its [`Outline`] here.
    pub(crate) field_expiry: u64,
}

impl Digest {
    pub(crate) fn outline(self, kind: Kind) -> Option<Outline> {
        (kind == Kind::Module).then_some(Outline(self.field_expiry))
    }
}

/// The digest of a key's value, or `None` for an empty collection.
#[inline]
pub(crate) fn of_key(prints: Fingerprinter, selected: Selected<'_, '_>) -> Result<Option<Digest>, Error> {
    let mut digester = Digester::new(prints, selected.value.kind());
    selected.value.walk(|item| digester.add(item))?;
    Ok(digester.finish(selected.key.module_data))
}

/// Makes a [`Digest`] of one value's items. Migration checkpoints store digests, so a change in how
/// they are made needs a new version of those.
pub(crate) struct Digester {
    prints: Fingerprinter,
    is_set: bool,
    /// What has an order is hashed in sequence. What has none is summed.
    sequence: Option<Sequence>,
    sum: u128,
    field_expiry: u64,
    exists: bool,
}

impl Digester {
    #[inline]
    pub(crate) fn new(prints: Fingerprinter, kind: Kind) -> Self {
        Self { prints, is_set: kind == Kind::Set, sequence: None, sum: 0, field_expiry: 0, exists: false }
    }

    #[inline]
    pub(crate) fn add(&mut self, item: Item<'_>) -> Result<(), Error> {
        let Self { prints, is_set, ref mut sequence, ref mut sum, ref mut field_expiry, .. } = *self;
        let start = || Sequence(prints.hasher(0));
        let mut add = |print: u128| *sum = sum.wrapping_add(print);
        match item {
            Item::String(bytes) => add(prints.of(0, bytes)),
            Item::Element(member) if is_set => add(prints.of(0, member)),
            Item::Element(element) => sequence.get_or_insert_with(start).bytes(element),
            // Packed encodings store -0 as 0.
            Item::Scored { member, score } => add(prints.of((score + 0.0).to_bits().into(), member)),
            Item::Field { name, value, expires_at } => {
                let name = prints.of(0, name);
                add(prints.of(name, value));
                if let Some(deadline) = expires_at {
                    let print = prints.of(name, &comparable(deadline).to_le_bytes());
                    *field_expiry = field_expiry.wrapping_add(print as u64);
                }
            }
            Item::StreamEntry { id, fields } => {
                let entries = sequence.get_or_insert_with(start);
                entries.id(id);
                entries.number(fields.iter().count() as u64);
                for text in fields.iter().flat_map(<[_; 2]>::from) {
                    entries.bytes(text);
                }
            }
            Item::StreamState(state) => add(of_stream_state(prints, state)),
            Item::Module { id, data } => {
                let whole = of_module_data(prints, id, data)?;
                *field_expiry = Outline::of(prints, id, data, whole)?.0;
                add(whole);
            }
            Item::ArrayStart { last_insert } => {
                add(last_insert.map_or(0, |at| prints.of(1 << 64, &at.to_le_bytes())))
            }
            Item::ArrayElement { index, value } => add(of_array_element(prints, index, value)),
        }
        self.exists = true;
        Ok(())
    }

    /// Returns `None` if there were no items.
    #[inline]
    pub(crate) fn finish(self, module_data: Option<&[u8]>) -> Option<Digest> {
        let attached = module_data.map_or(0, |data| self.prints.of(2 << 64, data));
        let value = self.sum.wrapping_add(self.sequence.map_or(0, Sequence::finish)).wrapping_add(attached);
        self.exists.then_some(Digest {
            value: [value as u64, (value >> 64) as u64],
            field_expiry: self.field_expiry,
        })
    }
}

/// Formats differ in the earliest deadline they can store, and all of those are long past.
pub(crate) fn comparable(deadline: Timestamp) -> i64 {
    deadline.as_millis().max(1)
}

pub(crate) fn of_module_data(prints: Fingerprinter, id: ModuleId, data: &[u8]) -> Result<u128, Error> {
    let mut items = Sequence(prints.hasher(id.to_bits().into()));
    plain_module_items(data, |piece| items.bytes(piece))?;
    Ok(items.finish())
}

/// Clients see each element as text, however it is stored.
fn of_array_element(prints: Fingerprinter, index: u64, value: ArrayValue<&[u8]>) -> u128 {
    match value {
        ArrayValue::Bytes(bytes) => prints.of(index.into(), bytes),
        ArrayValue::Integer(number) => prints.of(index.into(), itoa::Buffer::new().format(number).as_bytes()),
        ArrayValue::Double(number) => {
            let mut text = Vec::new();
            push_score(&mut text, number);
            prints.of(index.into(), &text)
        }
    }
}

/// Leaves out the bookkeeping: counters, and when consumers were last seen or active.
fn of_stream_state(prints: Fingerprinter, state: &StreamState) -> u128 {
    let mut sum = 0u128;
    let mut fact = |label: &str, describe: &dyn Fn(&mut Sequence)| {
        let mut fact = Sequence(prints.hasher(1));
        fact.bytes(label.as_bytes());
        describe(&mut fact);
        sum = sum.wrapping_add(fact.finish());
    };
    fact("last ID", &|fact| fact.id(state.last_id));
    for group in &state.groups {
        fact("group", &|fact| {
            fact.bytes(&group.name);
            fact.id(group.last_delivered);
            for pending in &group.pending {
                let owner = pending.consumer.and_then(|index| group.consumers.get(index));
                fact.id(pending.id);
                fact.number(pending.delivered_at.as_millis() as u64);
                fact.number(pending.deliveries);
                fact.number(owner.is_some().into());
                fact.bytes(owner.map_or(&[], |owner| &owner.name));
            }
        });
        if let Some(released) = group.released_out_of_order() {
            fact("release order", &|fact| {
                fact.bytes(&group.name);
                for id in &released {
                    fact.id(*id);
                }
            });
        }
        for consumer in &group.consumers {
            fact("consumer", &|fact| {
                for name in &[&group.name, &consumer.name] {
                    fact.bytes(name);
                }
            });
        }
    }
    let idempotency = &state.idempotency;
    fact("settings", &|fact| {
        fact.number(idempotency.window_seconds);
        fact.number(idempotency.max_ids);
    });
    for producer in &idempotency.producers {
        for (name, entry) in &producer.ids {
            fact("record", &|fact| {
                fact.bytes(&producer.name);
                fact.bytes(name);
                fact.id(*entry);
            });
        }
    }
    sum
}

/// Hashes things in order, each with its length so that none runs into the next.
struct Sequence(SipHasher13);

impl Sequence {
    #[inline]
    fn number(&mut self, number: u64) {
        self.0.write_u64(number);
    }

    #[inline]
    fn bytes(&mut self, bytes: &[u8]) {
        self.number(bytes.len() as u64);
        self.0.write(bytes);
    }

    fn id(&mut self, id: StreamId) {
        self.number(id.millis);
        self.number(id.sequence);
    }

    fn finish(self) -> u128 {
        self.0.finish128().as_u128()
    }
}
