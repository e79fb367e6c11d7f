//! From bytes to keys and items.
//!
//! `input` holds a window on the bytes, `records` finds where each key starts, and `decode` or
//! `skip` gets through its value. `reader` and `value` are the public face of those. `forks`
//! turns what KeyDB and Dragonfly write into standard values.

mod batches;
mod decode;
mod forks;
mod header;
mod input;
mod module;
mod raw;
mod reader;
mod records;
mod skip;
mod tail;
mod translating;
mod value;

pub use batches::Piece;
pub(super) use forks::is_fork_field;
pub(crate) use forks::is_fork_type;
pub(crate) use header::looks_like_commands;
pub(crate) use module::check_module_items;
pub(super) use module::{check_key_module_data, key_module_data};
pub use raw::RawValue;
pub use reader::{Entry, Reader, Record};
pub use value::Value;
#[cfg(feature = "tools")]
pub(crate) use {
    batches::KeptBatch,
    forks::{dragonfly::OWN_SNAPSHOT, named_fork},
    header::{MANGLED, looks_like_json, looks_like_rdb, newer_version_of, packaging_of},
    module::{module_strings, plain_module_items},
    tail::{is_padding, is_sync_mark},
};
