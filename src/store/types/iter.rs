//! Going through the elements of a collection.

use std::fmt;

use super::Field;
use super::sorted_set::split_scored;
use crate::rdb::Kind;
use crate::store::collection::{Table, View, split_item};
use crate::time::Timestamp;
use crate::{dict, sequence};

/// The elements of a [`List`](super::List).
#[derive(Clone)]
pub struct ListIter<'a>(pub(super) sequence::Iter<'a>);

/// The members of a [`SortedSet`](super::SortedSet) with their scores, by rank.
#[derive(Clone)]
pub struct SortedSetIter<'a>(pub(super) sequence::Iter<'a>);

/// The members of a [`Set`](super::Set).
#[derive(Clone)]
pub struct SetIter<'a>(pub(super) Named<'a>);

/// The fields of a [`Hash`](struct@super::Hash).
#[derive(Clone)]
pub struct HashIter<'a> {
    pub(super) stored: Named<'a>,
    /// `None` hides nothing.
    pub(super) now: Option<Timestamp>,
}

/// The elements of a set or a hash, in either form.
#[derive(Clone)]
pub(super) enum Named<'a> {
    Packed(sequence::Iter<'a>),
    Table(dict::Iter<'a, ()>),
}

impl<'a> Named<'a> {
    #[inline]
    pub(super) fn new(view: View<'a>) -> Self {
        view.table.map(Table::iter).map_or_else(|| Self::Packed(view.items.iter()), Self::Table)
    }

    /// The next name, and what is stored under it.
    #[inline]
    fn next(&mut self, kind: Kind) -> Option<(&'a [u8], &'a [u8])> {
        match self {
            Self::Packed(items) => items.next().map(|item| split_item(kind, item)),
            Self::Table(entries) => entries.next().map(|entry| (entry.key, entry.value)),
        }
    }
}

impl<'a> Iterator for SetIter<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.0.next(Kind::Set).map(|(member, _)| member)
    }
}

impl<'a> Iterator for HashIter<'a> {
    type Item = Field<'a>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let (name, stored) = self.stored.next(Kind::Hash)?;
            let field = Field::new(name, stored);
            if field.is_live(self.now) {
                return Some(field);
            }
        }
    }
}

/// Makes a wrapper of a sequence's iterator go both ways, with each item passed through a function.
macro_rules! in_order {
    ($name:ident, $item:ty, $decode:expr) => {
        impl<'a> Iterator for $name<'a> {
            type Item = $item;

            #[inline]
            fn next(&mut self) -> Option<Self::Item> {
                self.0.next().map($decode)
            }

            fn nth(&mut self, skipped: usize) -> Option<Self::Item> {
                self.0.nth(skipped).map($decode)
            }

            #[inline]
            fn size_hint(&self) -> (usize, Option<usize>) {
                self.0.size_hint()
            }
        }

        impl DoubleEndedIterator for $name<'_> {
            #[inline]
            fn next_back(&mut self) -> Option<Self::Item> {
                self.0.next_back().map($decode)
            }
        }

        impl ExactSizeIterator for $name<'_> {}
    };
}

in_order!(ListIter, &'a [u8], std::convert::identity);
in_order!(SortedSetIter, (&'a [u8], f64), split_scored);

macro_rules! opaque_debug {
    ($($name:ident),*) => {$(
        impl fmt::Debug for $name<'_> {
            fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                out.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    )*};
}

opaque_debug!(ListIter, SortedSetIter, SetIter, HashIter);
