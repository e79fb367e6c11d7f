//! Offline jobs on RDB files, in bounded memory. Each `snapdict` command is a thin cover on one.
//!
//! A job reads a [`Source`] and takes the keys that a [`Filter`] selects.

mod check;
mod convert;
mod decode;
mod diff;
mod dump;
mod export;
mod import;
mod info;
mod log;
mod report;
mod salvage;
mod split;

pub use check::{CheckOptions, Checked, check};
pub use convert::{ConvertError, ConvertOptions, Converted, convert};
pub use decode::{Decoded, decode};
pub use diff::{Change, Detail, Diff, DiffOptions, KeyDifference, KeyFacts, UncomparedKey, diff};
pub use dump::{DumpOptions, Dumped, dump};
pub use export::{ExportFormat, ExportOptions, Exported, export};
pub use import::{ImportError, ImportOptions, Imported, import};
pub use info::{DatabaseInfo, Info, InfoOptions, ModuleInfo, info};
pub use log::{ListLogOptions, ListedLog, LogCommand, list_log};
pub use report::{FileReport, KeyReport, Prefix, Report, ReportOptions, TimeLeft, Totals, report};
pub use salvage::{
    Checksum, Damage, JoinedFile, Repair, SalvageOptions, Salvaged, SalvagedDatabase, salvage,
};
pub use split::{SlotShards, SlotShardsError, Split, SplitBy, SplitFile, split};

pub use crate::dataset::{
    Compression, Conflicts, CsvText, DatabaseMap, Filter, JsonBytes, KeyMemory, KeyNames, MemoryModel,
    OnConflict, Source, UtcTime, as_utf8,
};
pub use crate::log::LogSummary;
