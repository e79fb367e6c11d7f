//! Offline jobs on RDB files, in bounded memory. Each `snapdict` command is a thin cover on one.
//!
//! A job reads a [`Source`] and takes the keys that a [`Filter`] selects.

mod buffer;
mod check;
mod convert;
mod decode;
pub(crate) mod diff;
mod dump;
mod export;
mod filter;
pub(crate) mod fingerprint;
mod fold;
mod import;
mod info;
mod json;
mod memory;
mod placement;
mod report;
mod salvage;
mod source;
mod split;
mod spool;
pub(crate) mod stand_ins;
mod unicode;

pub use check::{CheckOptions, Checked, check};
pub use convert::{Conflicts, ConvertError, ConvertOptions, Converted, convert};
pub use decode::{Decoded, decode};
pub use diff::{Change, Diff, DiffOptions, KeyDifference, KeyFacts, diff};
pub use dump::{DumpOptions, Dumped, dump};
pub use export::{ExportFormat, ExportOptions, Exported, export};
pub use filter::Filter;
pub(crate) use filter::{Selected, SelectedRaw, SelectedValue};
pub use import::{ImportError, ImportOptions, Imported, import};
pub use info::{DatabaseInfo, Info, InfoOptions, ModuleInfo, info};
pub use json::JsonBytes;
pub use memory::{KeyMemory, MemoryModel};
pub use placement::{DatabaseMap, OnConflict};
pub use report::{FileReport, KeyReport, Prefix, Report, ReportOptions, TimeLeft, Totals, report};
pub use salvage::{Checksum, Damage, SalvageOptions, Salvaged, SalvagedDatabase, salvage};
pub use source::{Compression, Source};
pub use split::{SlotShards, SlotShardsError, Split, SplitBy, SplitFile, split};
pub use unicode::as_utf8;
