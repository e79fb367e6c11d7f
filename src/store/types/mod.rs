//! For each type a view to read it, and a handle to change it.

mod hash;
mod hash_mut;
mod iter;
mod list;
mod list_search;
mod set;
mod sorted_set;
mod sorted_set_mut;
mod stream;

use std::fmt;

pub(super) use hash::{DeadlineSuffix, NameSize, deadline_bytes, split_deadline};
pub use hash::{Field, Hash};
pub use hash_mut::HashMut;
pub use iter::{HashIter, ListIter, SetIter, SortedSetIter};
pub use list::{List, ListMut};
pub use set::{Set, SetMut};
pub use sorted_set::SortedSet;
pub(super) use sorted_set::{scored_order, split_scored};
pub use sorted_set_mut::SortedSetMut;
pub use stream::{Claim, Claimed, Stream, StreamIter, StreamMut};
pub(crate) use stream::{CounterConflict, References, Threshold};
pub(super) use stream::{StreamEffect, StreamUndo};

use crate::encoding::text::Escaped;

/// Shows bytes as text in `Debug` output.
struct Text<'a>(&'a [u8]);

impl fmt::Debug for Text<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "\"{}\"", Escaped(self.0))
    }
}
