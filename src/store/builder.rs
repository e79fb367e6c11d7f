//! Turning the items of a value into its stored form, for a load or a `RESTORE`.

use triomphe::Arc;

use super::collection::{Collection, Table, is_small};
use super::record::{Body, Large, StreamData};
use super::types::{FieldTag, deadline_bytes, scored_order, split_scored, split_tagged};
use crate::dict::{Builder, Seed};
use crate::encoding::distinct::has_repeat;
use crate::encoding::{Fault, ensure, reserve};
use crate::parallel::Threads;
use crate::rdb::{Error, Item, Kind, OwnedValue, StreamId, StreamState};
use crate::sequence::{Packed, Rope, RopeBuilder, Run};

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
        (self.kind, self.field_expiry) = (kind, false);
        self.gathered.clear();
        self.payload.clear();
        self.grown = matches!(kind, Kind::Stream | Kind::Module | Kind::Array).then(Box::default);
    }

    #[inline]
    pub(super) fn push(&mut self, item: Item<'_>) -> Result<(), Error> {
        match (self.kind, item) {
            (Kind::List | Kind::Set, Item::Element(element)) => self.add(&[element], &[]),
            (Kind::SortedSet, Item::Scored { member, score }) => {
                ensure(!score.is_nan(), "a score is not a number")?;
                self.add(&[&score.to_le_bytes(), member], &[])
            }
            (Kind::Hash, Item::Field { name, value, expires_at }) => {
                self.field_expiry |= expires_at.is_some();
                self.add(&[name], &[FieldTag::new(expires_at).as_bytes(), value])
            }
            (Kind::String, Item::String(bytes)) => {
                check_room(&[bytes])?;
                bytes.clone_into(&mut self.payload);
                Ok(())
            }
            _ => self.grown.as_mut().ok_or_else(Item::misplaced)?.push_whole(self.kind, item),
        }
    }

    /// Adds an element: one item of the sequence, and for a hash a second.
    #[inline(always)]
    fn add(&mut self, first: &[&[u8]], second: &[&[u8]]) -> Result<(), Error> {
        check_room(first)?;
        check_room(second)?;
        if let Some(grown) = &mut self.grown {
            grown.add(self.kind, &self.seed, first, second);
            return Ok(());
        }
        self.gathered.push(first);
        if self.kind == Kind::Hash {
            self.gathered.push(second);
        }
        if !is_small(self.kind, self.gathered.len(), self.gathered.bytes()) {
            self.grow();
        }
        Ok(())
    }

    #[cold]
    fn grow(&mut self) {
        let grown = self.grown.insert(Box::default());
        let mut items = self.gathered.iter();
        while let Some(item) = items.next() {
            match self.kind {
                Kind::SortedSet => grown.add(self.kind, &self.seed, &[&item[..8], &item[8..]], &[]),
                Kind::Hash => {
                    let (deadline, value) = split_tagged(items.next().unwrap_or_default());
                    grown.add(self.kind, &self.seed, &[item], &[FieldTag::new(deadline).as_bytes(), value]);
                }
                _ => grown.add(self.kind, &self.seed, &[item], &[]),
            }
        }
    }

    /// The finished value, or `None` for an empty collection.
    #[inline]
    pub(super) fn finish(&mut self) -> Result<Option<Body<&[u8]>>, Error> {
        let large =
            self.grown.take().map(|grown| grown.finish(self.kind, self.threads)).transpose()?.map(Arc::new);
        if large.is_none() && self.kind != Kind::String {
            if self.gathered.len() == 0 {
                return Ok(None);
            }
            self.pack()?;
        }
        Ok(Some(Body { kind: self.kind, field_expiry: self.field_expiry, payload: &self.payload, large }))
    }

    fn pack(&mut self) -> Result<(), Fault> {
        let items = &self.gathered;
        let repeats = match self.kind {
            Kind::Set => has_repeat(items.len(), |index| items.get(index)),
            Kind::SortedSet => has_repeat(items.len(), |index| split_scored(items.get(index)).0),
            Kind::Hash => has_repeat(items.len() / 2, |index| items.get(2 * index)),
            _ => false,
        };
        if repeats {
            return Err(Fault::Repeat);
        }
        if self.kind == Kind::SortedSet {
            Packed::write(&mut self.payload, by_score(items).into_iter());
        } else {
            Packed::write(&mut self.payload, items.iter());
        }
        Ok(())
    }
}

/// Makes sure that a very long string, which a few bytes of LZF can stand for, gets an error
/// rather than an abort if there is no memory for the copies that storing it takes.
#[inline]
pub(super) fn check_room(pieces: &[&[u8]]) -> Result<(), Fault> {
    let longest = pieces.last().map_or(0, |piece| piece.len());
    if longest > 1 << 20 { reserve(&mut Vec::<u8>::new(), longest.saturating_mul(3)) } else { Ok(()) }
}

/// Files hold sorted sets in one order or the reverse, and this sort finds both in one pass.
fn by_score(items: &Run) -> Vec<&[u8]> {
    let mut sorted: Vec<_> = items.iter().collect();
    sorted.sort_unstable_by(|a, b| scored_order(split_scored(a), split_scored(b)));
    sorted
}

impl Grown {
    #[inline(always)]
    fn add(&mut self, kind: Kind, seed: &Seed, first: &[&[u8]], second: &[&[u8]]) {
        match (kind, first) {
            (Kind::Set, [member]) => self.table.push(seed.hash(member), &[], None, 0),
            (Kind::SortedSet, [score, member]) => {
                self.table.push(seed.hash(member), &[score], None, 0);
                self.unsorted.push(first);
            }
            (Kind::Hash, [name]) => {
                self.table.push(seed.hash(name), second, None, 0);
                if let (Some(deadline), _) = split_tagged(second[0]) {
                    self.unsorted.push(&[&deadline_bytes(deadline), name]);
                }
            }
            _ => self.in_order.push(first),
        }
    }

    /// Takes an item of a kind that is never packed.
    fn push_whole(&mut self, kind: Kind, item: Item<'_>) -> Result<(), Error> {
        match (kind, item) {
            (Kind::Stream, Item::StreamEntry { id, fields }) => {
                ensure(self.last_id.replace(id) < Some(id), "stream entries repeat or are out of order")?;
                check_room(&[fields.0])?;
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
                let (entries, mut state) = (in_order.finish(), state.unwrap_or_default());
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
