//! The JSON form of keys and values, which `docs/json-lines.md` specifies. Users store it, so
//! whatever `write` has ever produced, `read` must go on accepting.

mod document;
pub(crate) mod read;
mod text;
pub(crate) mod write;

pub(crate) use document::document_in;
pub use text::JsonBytes;
pub(crate) use text::{bytes as json_bytes, document, is_plain, value_of};

/// Ends the output of a failed export. It is no JSON, so whatever reads the output fails too.
pub(crate) const FAILURE_MARK: &str = "\nsnapdict: the export failed, so this output is incomplete\n";
