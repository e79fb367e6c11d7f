//! What the jobs share: where keys come from, which are taken, where they go, and how they are told
//! apart, measured and spelled. The public names are exported from [`tools`](crate::tools).

pub(crate) mod buffer;
mod conflicts;
pub(crate) mod csv_text;
pub(crate) mod digest;
pub(crate) mod filter;
pub(crate) mod fingerprint;
pub(crate) mod fold;
pub(crate) mod id_folder;
pub(crate) mod interner;
pub(crate) mod json;
pub(crate) mod members;
mod memory;
pub(crate) mod modules;
mod placement;
pub(crate) mod renaming;
pub(crate) mod repeats;
mod shared_records;
mod source;
pub(crate) mod spool;
pub(crate) mod unicode;
mod utc_time;

pub use conflicts::Conflicts;
pub use csv_text::CsvText;
pub use filter::{Filter, KeyNames};
pub(crate) use filter::{Selected, SelectedRaw, SelectedValue};
pub use json::JsonBytes;
pub(crate) use members::Members;
pub use memory::{KeyMemory, MemoryModel};
pub use placement::{DatabaseMap, OnConflict};
pub(crate) use shared_records::{SharedRecords, merged_target};
pub(crate) use source::Examined;
#[cfg(feature = "migrate")]
pub(crate) use source::ServerFields;
pub use source::{Compression, Source};
pub use unicode::as_utf8;
pub use utc_time::UtcTime;
