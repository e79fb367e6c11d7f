//! The data logic that stands on the lowest operations of [`Db`](super::Db) and of its handles.
//!
//! Nothing here touches a table. An operation finds out whether it can fail before its first write,
//! and one of several steps runs them all at one time, so that no key expires between them.

mod bit_fields;
mod bitmaps;
mod combine;
mod conditions;
mod geo;
mod hyperloglog;
#[cfg(feature = "serde")]
mod json;
mod long_double;
mod moves;
mod numbers;
mod removal;
mod sampling;
mod scores;
mod sort;
mod strings;
mod subsequence;

pub use bit_fields::{BitField, BitOp, Overflow};
pub use combine::{Aggregate, Combine};
pub use conditions::InsertIf;
pub use geo::{GeoSearch, Location, Place};
pub(crate) use long_double::LongDouble;
pub use moves::End;
pub use scores::ScoreIf;
pub(crate) use scores::ScoreUpdate;
pub use sort::Sort;
pub(crate) use strings::MAX_STRING_LEN;
