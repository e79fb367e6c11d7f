//! For each type a view to read it, and a handle to change it.

mod hash;
mod hash_mut;
mod list;
mod list_search;
mod set;
mod sorted_set;
mod stream;

use std::fmt;

pub use hash::{Field, Hash};
pub(super) use hash::{FieldTag, deadline_bytes, has_field_expiry, split_tagged};
pub use hash_mut::HashMut;
pub use list::{List, ListMut};
pub use set::{Set, SetMut};
pub use sorted_set::{SortedSet, SortedSetMut};
pub(super) use sorted_set::{scored_order, split_scored};
pub use stream::{Claim, Claimed, Stream, StreamIter, StreamMut};
pub(crate) use stream::{CounterConflict, References, Threshold};

use crate::encoding::text::Escaped;

/// Shows bytes as text in `Debug` output.
struct Text<'a>(&'a [u8]);

impl fmt::Debug for Text<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "\"{}\"", Escaped(self.0))
    }
}
