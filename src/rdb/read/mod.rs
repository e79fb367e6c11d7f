//! From bytes to keys and items.
//!
//! `input` holds a window on the bytes, `records` finds where each key starts, and `decode` or
//! `skip` gets through its value. `reader` and `value` are the public face of those.

mod batches;
mod decode;
mod header;
mod input;
mod module;
mod raw;
mod reader;
mod records;
mod skip;
mod value;

pub use batches::Piece;
pub(crate) use module::check_module_items;
pub(super) use module::{check_key_module_data, key_module_data};
pub use raw::RawValue;
pub use reader::{Entry, Reader, Record};
pub use value::Value;
#[cfg(feature = "tools")]
pub(crate) use {
    batches::KeptBatch,
    header::{MANGLED, looks_like_json, looks_like_rdb, packaging_of},
    module::plain_module_items,
};
