//! The one shape that lists, sets, sorted sets and hashes share: a sequence, and perhaps a table.
//!
//! | Type       | Small: sequence only       | Large: sequence         | Large: table   |
//! |------------|----------------------------|-------------------------|----------------|
//! | list       | elements                   | elements                | none           |
//! | set        | members                    | empty                   | member         |
//! | sorted set | score and member, in order | the same                | member: score  |
//! | hash       | name, value, name, ...     | deadline and name, in order | name: value |
//!
//! A small collection is stored packed in its key's own entry. Nested tables use the store's seed.

use crate::dict::{Dict, Seed};
use crate::rdb::Kind;
use crate::sequence::{Packed, Rope, Sequence};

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
pub(super) fn is_small(kind: Kind, items: usize, bytes: usize) -> bool {
    items <= if kind == Kind::Hash { 2 * SMALL } else { SMALL } && bytes <= Packed::MAX_BYTES
}

impl Collection {
    pub(super) fn view<'a>(&'a self, seed: &'a Seed) -> View<'a> {
        View { items: Sequence::Rope(&self.items), table: self.table.as_ref(), seed }
    }

    pub(super) fn rehash(&mut self, seed: &Seed) {
        if let Some(table) = &mut self.table {
            std::mem::take(table)
                .iter()
                .for_each(|entry| _ = table.insert(seed.hash(entry.key), &[entry.value], None, |_| ()));
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.table.as_ref().map_or(self.items.len(), Dict::len) == 0
    }

    pub(super) fn is_small(&self, kind: Kind) -> bool {
        self.table.is_none() && is_small(kind, self.items.len(), self.items.bytes())
    }

    /// Whether it has no table and has become too large to do without.
    pub(super) fn needs_table(&self, kind: Kind) -> bool {
        self.table.is_none() && !self.is_small(kind)
    }
}

/// A collection in either form, for reading.
#[derive(Clone, Copy, Debug)]
pub(super) struct View<'a> {
    pub(super) items: Sequence<'a>,
    pub(super) table: Option<&'a Table>,
    pub(super) seed: &'a Seed,
}

impl<'a> View<'a> {
    pub(super) fn empty(seed: &'a Seed) -> Self {
        Self { items: Sequence::EMPTY, table: None, seed }
    }
}
