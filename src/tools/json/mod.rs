//! The JSON form of keys and values, which `docs/json-lines.md` specifies. Users store it, so
//! whatever `write` has ever produced, `read` must go on accepting.

mod text;
pub(super) mod write;

pub use text::JsonBytes;
pub(super) use text::is_plain;
