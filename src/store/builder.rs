//! Turning the items of a value into its stored form, for a load or a `RESTORE`.

use triomphe::Arc;

use super::collection::{Collection, Table, is_small, split_item};
use super::record::{Body, Large, StreamData};
use super::types::{DeadlineSuffix, NameSize, deadline_bytes, scored_order, split_deadline, split_scored};
use crate::dict::{Builder, Seed};
use crate::encoding::distinct::has_repeat;
use crate::encoding::pieces::total_len;
use crate::encoding::{Fault, ensure, reserve};
use crate::parallel::Threads;
use crate::rdb::{Error, Item, Kind, OwnedValue, StreamId, StreamState};
use crate::sequence::{Packed, Rope, RopeBuilder, Run, Tag};

/// Builds one value after another, reusing its buffers.
#[derive(Debug)]
pub(super) struct ValueBuilder {
    seed: Seed,
    threads: Threads,
    kind: Kind,
    field_expiry: bool,
    /// The items in their packed form, for as long as the value is small.
    gathered: Run,
    payload: Vec<u8>,
    grown: Option<Box<Grown>>,
}

/// The parts of a value that cannot be packed.
#[derive(Debug, Default)]
struct Grown {
    table: Builder<()>,
    in_order: RopeBuilder,
    /// The scored members of a sorted set, or the deadlines of a hash, as they come.
    unsorted: Run,
    last_id: Option<StreamId>,
    state: Option<StreamState>,
    opaque: Option<OwnedValue>,
}

impl ValueBuilder {
    pub(super) fn new(seed: Seed, threads: Threads) -> Self {
        Self {
            seed,
            threads,
            kind: Kind::String,
            field_expiry: false,
            gathered: Run::default(),
            payload: Vec::new(),
            grown: None,
        }
    }

    #[inline]
    pub(super) fn begin(&mut self, kind: Kind) {
        self.kind = kind;
        self.field_expiry = false;
        self.gathered.clear();
        self.payload.clear();
        self.grown = matches!(kind, Kind::Stream | Kind::Module | Kind::Array).then(Box::default);
    }

    #[inline]
    pub(super) fn push(&mut self, item: Item<'_>) -> Result<(), Error> {
        match (self.kind, item) {
            (Kind::List | Kind::Set, Item::Element(element)) => self.add(&[element], element, &[]),
            (Kind::SortedSet, Item::Scored { member, score }) => {
                ensure(!score.is_nan(), "a score is not a number")?;
                let score = score.to_le_bytes();
                self.add(&[&score, member], member, &[&score])
            }
            (Kind::Hash, Item::Field { name, value, expires_at }) => {
                self.field_expiry |= expires_at.is_some();
                let suffix = DeadlineSuffix::new(expires_at);
                let suffix = suffix.as_bytes();
                self.add(&[NameSize::new(name).as_bytes(), name, value, suffix], name, &[value, suffix])
            }
            (Kind::String, Item::String(bytes)) => {
                check_room(bytes.len())?;
                bytes.clone_into(&mut self.payload);
                Ok(())
            }
            _ => self.grown.as_mut().ok_or_else(Item::misplaced)?.push_whole(self.kind, item),
        }
    }

    /// Adds an element, given both as an `item` of a packed collection and as what a table `stores` under a `name`.
    #[inline(always)]
    fn add(&mut self, item: &[&[u8]], name: &[u8], stored: &[&[u8]]) -> Result<(), Error> {
        let size = total_len(item);
        if self.grown.is_none() && is_small(self.gathered.len() + 1, self.gathered.bytes() + size) {
            self.gathered.push(item);
            return Ok(());
        }
        check_room(size)?;
        let grown = self
            .grown
            .get_or_insert_with(|| Box::new(Grown::of(self.kind, &self.seed, self.gathered.iter())));
        grown.add(self.kind, &self.seed, name, stored);
        Ok(())
    }

    /// The finished value, or `None` for an empty collection.
    #[inline]
    pub(super) fn finish(&mut self) -> Result<Option<Body<'_>>, Error> {
        if self.kind == Kind::String {
            return Ok(Some(Body::string(&self.payload)));
        }
        let large =
            self.grown.take().map(|grown| grown.finish(self.kind, self.threads)).transpose()?.map(Arc::new);
        if large.is_none() {
            if self.gathered.len() == 0 {
                return Ok(None);
            }
            self.pack()?;
        }
        Ok(Some(Body { kind: self.kind, field_expiry: self.field_expiry, payload: &self.payload, large }))
    }

    fn pack(&mut self) -> Result<(), Fault> {
        let kind = self.kind;
        let items = &self.gathered;
        if kind != Kind::List && has_repeat(items.len(), |index| split_item(kind, items.get(index)).0) {
            return Err(Fault::Repeat);
        }
        let tag = |item: &[u8]| (kind != Kind::List).then(|| Tag::of(split_item(kind, item).0));
        if kind == Kind::SortedSet {
            Packed::write(&mut self.payload, by_score(items).iter().copied(), tag);
        } else {
            Packed::write(&mut self.payload, items.iter(), tag);
        }
        Ok(())
    }
}

/// The large form of a packed collection.
pub(super) fn unpack<'a>(kind: Kind, seed: &Seed, items: impl Iterator<Item = &'a [u8]>) -> Large {
    Grown::of(kind, seed, items).finish(kind, Threads::ONE).expect("a stored collection has no repeats")
}

/// Makes sure that a very long string, which a few bytes of LZF can stand for, gets an error
/// rather than an abort if there is no memory for the copies that storing it takes.
#[inline]
pub(super) fn check_room(len: usize) -> Result<(), Fault> {
    if len > 1 << 20 { reserve(&mut Vec::<u8>::new(), len.saturating_mul(3)) } else { Ok(()) }
}

/// Files hold sorted sets in one order or the reverse, and this sort finds both in one pass.
fn by_score(items: &Run) -> Vec<&[u8]> {
    let mut sorted: Vec<_> = items.iter().collect();
    sorted.sort_unstable_by(|a, b| scored_order(split_scored(a), split_scored(b)));
    sorted
}

impl Grown {
    #[cold]
    fn of<'a>(kind: Kind, seed: &Seed, packed_items: impl Iterator<Item = &'a [u8]>) -> Self {
        let mut grown = Self::default();
        for item in packed_items {
            match split_item(kind, item) {
                (name, stored) if kind == Kind::Hash => {
                    let (value, suffix) = stored.split_at(split_deadline(stored).0.len());
                    grown.add(kind, seed, name, &[value, suffix]);
                }
                (name, stored) => grown.add(kind, seed, name, &[stored]),
            }
        }
        grown
    }

    /// `stored` is a score for a sorted set, and a value and a suffix for a hash.
    #[inline(always)]
    fn add(&mut self, kind: Kind, seed: &Seed, name: &[u8], stored: &[&[u8]]) {
        match (kind, stored) {
            (Kind::List, _) => return self.in_order.push(&[name]),
            (Kind::SortedSet, [score]) => self.unsorted.push(&[score, name]),
            (Kind::Hash, [_, suffix]) => {
                if let (_, Some(deadline)) = split_deadline(suffix) {
                    self.unsorted.push(&[&deadline_bytes(deadline), name]);
                }
            }
            _ => {}
        }
        self.table.push(seed.hash(name), stored, None, 0);
    }

    /// Takes an item of a kind that is never packed.
    fn push_whole(&mut self, kind: Kind, item: Item<'_>) -> Result<(), Error> {
        match (kind, item) {
            (Kind::Stream, Item::StreamEntry { id, fields }) => {
                ensure(self.last_id.replace(id) < Some(id), "stream entries repeat or are out of order")?;
                check_room(fields.0.len())?;
                self.in_order.push(&[&id.to_bytes(), fields.0]);
            }
            (Kind::Stream, Item::StreamState(state)) => {
                state.validate()?;
                self.state = Some(state.clone());
            }
            (Kind::Module | Kind::Array, _) => {
                item.check_opaque()?;
                self.opaque.get_or_insert_with(|| OwnedValue::empty(kind)).push(item)?;
            }
            _ => return Err(Item::misplaced()),
        }
        Ok(())
    }

    fn finish(self, kind: Kind, threads: Threads) -> Result<Large, Error> {
        let Self { table, in_order, unsorted, last_id, state, opaque } = self;
        let items: Rope = match kind {
            Kind::Module | Kind::Array => {
                let value = opaque.ok_or_else(Item::misplaced)?;
                value.check_distinct()?;
                return Ok(Large::Opaque(Box::new(value)));
            }
            Kind::Stream => {
                let entries = in_order.finish();
                let mut state = state.unwrap_or_default();
                // Appends build on these, so they must not contradict the entries.
                state.last_id = state.last_id.max(last_id.unwrap_or_default());
                state.entries_added = state.entries_added.max(entries.len() as u64);
                return Ok(Large::Stream(StreamData { entries, state: Arc::new(state) }));
            }
            Kind::SortedSet => by_score(&unsorted).into_iter().collect(),
            Kind::Hash => {
                let mut deadlines: Vec<_> = unsorted.iter().collect();
                deadlines.sort_unstable();
                deadlines.into_iter().collect()
            }
            _ => in_order.finish(),
        };
        drop(unsorted);
        let table: Option<Table> =
            (kind != Kind::List).then(|| table.build(threads)).transpose().map_err(|_| Fault::Repeat)?;
        Ok(Large::Collection(Collection { items, table }))
    }
}
