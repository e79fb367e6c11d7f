//! Offline jobs on RDB files, in bounded memory. Each `snapdict` command is a thin cover on one.
//!
//! A job reads a [`Source`] and takes the keys that a [`Filter`] selects.

mod filter;
mod memory;
mod placement;
mod source;

pub use filter::{Filter, Selected, SelectedRaw, SelectedValue};
pub use memory::{KeyMemory, MemoryModel};
pub use placement::{DatabaseMap, OnConflict};
pub use source::{Compression, Source};
