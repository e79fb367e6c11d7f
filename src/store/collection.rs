//! The one shape that lists, sets, sorted sets and hashes share: a sequence, and perhaps a table.
//!
//! | Type       | Small: sequence only       | Large: sequence             | Large: table  |
//! |------------|----------------------------|-----------------------------|---------------|
//! | list       | elements                   | elements                    | none          |
//! | set        | members                    | empty                       | member        |
//! | sorted set | score and member, in order | the same                    | member: score |
//! | hash       | size of name, name, value  | deadline and name, in order | name: value   |
//!
//! A small collection is stored packed in its key's own entry. Nested tables use the store's seed.

use crate::dict::{Dict, Seed};
use crate::encoding::pieces::are_equal;
use crate::encoding::varint;
use crate::rdb::Kind;
use crate::sequence::{Packed, Position, Rope, Sequence, Tag};

/// Up to this many elements are packed, and come in one page of a scan.
pub(super) const SMALL: usize = 128;

pub(super) type Table = Dict<()>;

#[derive(Clone, Debug, Default)]
pub(super) struct Collection {
    pub(super) items: Rope,
    pub(super) table: Option<Table>,
}

/// Whether a sequence of this size may be packed.
#[inline]
pub(super) fn is_small(items: usize, bytes: usize) -> bool {
    items <= SMALL && bytes <= Packed::MAX_BYTES
}

/// An item of a small collection as a table would hold it: a name, and what is stored under that.
#[inline(always)]
pub(super) fn split_item(kind: Kind, mut item: &[u8]) -> (&[u8], &[u8]) {
    match (kind, item) {
        (Kind::SortedSet, _) => {
            let (score, member) = item.split_at(size_of::<f64>());
            (member, score)
        }
        (Kind::Hash, [name_len @ 0..0x80, rest @ ..]) => rest.split_at(usize::from(*name_len)),
        (Kind::Hash, _) => (varint::take_bytes(&mut item), item),
        _ => (item, &[]),
    }
}

impl Collection {
    #[inline]
    pub(super) fn view<'a>(&'a self, seed: &'a Seed) -> View<'a> {
        View { items: Sequence::Rope(&self.items), table: self.table.as_ref(), seed }
    }

    pub(super) fn rehash(&mut self, seed: &Seed) {
        if let Some(table) = &mut self.table {
            for entry in std::mem::take(table).iter() {
                table.insert(seed.hash(entry.key), &[entry.value], None, |_| ());
            }
        }
    }
}

/// A collection in either form, for reading.
#[derive(Clone, Copy, Debug)]
pub(super) struct View<'a> {
    pub(super) items: Sequence<'a>,
    pub(super) table: Option<&'a Table>,
    pub(super) seed: &'a Seed,
}

/// An element of a set, sorted set or hash.
#[derive(Clone, Copy)]
pub(super) struct Found<'a> {
    /// Its index, if the collection is packed.
    pub(super) index: Option<usize>,
    /// How many bytes of a packed collection follow it.
    pub(super) bytes_after: usize,
    pub(super) name: &'a [u8],
    /// What is stored under its name.
    pub(super) stored: &'a [u8],
}

impl<'a> View<'a> {
    #[inline]
    pub(super) fn empty(seed: &'a Seed) -> Self {
        Self { items: Sequence::EMPTY, table: None, seed }
    }

    /// How many elements are stored.
    #[inline]
    pub(super) fn len(self) -> usize {
        self.table.map_or(self.items.len(), Table::len)
    }

    /// Whether it is packed, and can stay so with this much more.
    #[inline(always)]
    pub(super) fn has_room(self, more_items: usize, more_bytes: usize) -> bool {
        matches!(self.items, Sequence::Packed(packed) if is_small(packed.len() + more_items, packed.bytes() + more_bytes))
    }

    #[inline(always)]
    pub(super) fn find(self, kind: Kind, name: &[u8]) -> Option<Found<'a>> {
        match self.items {
            Sequence::Packed(packed) => {
                for (Position { index, bytes_after }, item) in packed.tagged(Tag::of(name)) {
                    let (found, stored) = split_item(kind, item);
                    if are_equal(found, name) {
                        return Some(Found { index: Some(index), bytes_after, name: found, stored });
                    }
                }
                None
            }
            Sequence::Rope(_) => self.find_in_table(name),
        }
    }

    fn find_in_table(self, name: &[u8]) -> Option<Found<'a>> {
        self.table?.get(self.seed.hash(name)).map(|entry| Found {
            index: None,
            bytes_after: 0,
            name: entry.key,
            stored: entry.value,
        })
    }
}
