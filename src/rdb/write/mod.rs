//! From keys and items to bytes.
//!
//! `plan` decides how a value is laid out for the target and notes what is lost, `encode` and
//! `stream` write it to an `output`, and `writer` puts the records of a file around it. Planning
//! and writing both ask `nodes` where a list's or a stream's nodes end.

mod encode;
mod nodes;
mod options;
mod output;
mod plan;
mod stream;
mod writer;

pub(super) use encode::Encoder;
pub use options::WriteOptions;
pub(super) use output::Output;
#[cfg(feature = "tools")]
pub(crate) use writer::WrittenFile;
pub use writer::{Part, WriteKeys, Writer};
