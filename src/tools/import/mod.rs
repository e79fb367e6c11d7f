//! Building an RDB file from JSON Lines.

mod chunks;
mod importer;

use std::fmt::Display;
use std::io::Write;

use self::importer::Importer;
use crate::Threads;
use crate::dataset::{Filter, Source};
use crate::progress::{Monitor, Stage};
use crate::rdb::{Error, Losses, Target};
use crate::setters::setters;
use crate::text::Quoted;

/// The settings of [`import`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ImportOptions {
    /// The server to write for. By default, the oldest format from RDB 9 up that loses no data.
    pub target: Option<Target>,
    /// Whether to leave out what the target cannot hold rather than fail.
    pub allow_loss: bool,
    /// The keys to take. Function libraries and module state are always taken.
    pub filter: Filter,
    /// How many threads to work on.
    pub threads: Threads,
    monitor: Monitor,
}

impl ImportOptions {
    setters! {
        target: Some(Target),
        allow_loss: bool,
        filter: Filter,
        threads: Threads,
        monitor,
    }
}

/// What [`import`] wrote.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Imported {
    /// What the file was written for.
    pub target: Target,
    /// How many keys it holds.
    pub keys: u64,
    /// Its size.
    pub bytes: u64,
    /// How many JSON objects the input had, before any filter.
    pub objects: u64,
    /// How many keys have a deadline that looks like seconds, and so has passed long ago.
    pub deadlines_like_seconds: u64,
    /// The line of the first of those.
    pub first_line_like_seconds: Option<u64>,
    /// What the target has no place for.
    pub losses: Losses,
}

/// Why [`import`] failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ImportError {
    /// A line of the input is at fault.
    #[error("line {line}{}: {problem}", key.as_ref().map(|key| format!(", key {}", Quoted(key))).unwrap_or_default())]
    #[non_exhaustive]
    Line {
        /// Its number, from 1.
        line: u64,
        /// Its key, if it was read far enough to tell.
        key: Option<Vec<u8>>,
        /// What is wrong.
        problem: String,
    },
    /// Reading or writing failed, or a loss was refused.
    #[error(transparent)]
    Rdb(#[from] Error),
}

impl ImportError {
    /// Whether the data is at fault rather than the system, so that trying again cannot help.
    pub fn is_about_data(&self) -> bool {
        match self {
            Self::Line { .. } => true,
            Self::Rdb(error) => error.is_about_data(),
        }
    }

    fn at(line: u64, key: Option<&[u8]>, problem: impl Display) -> Self {
        Self::Line { line, key: key.map(<[u8]>::to_vec), problem: problem.to_string() }
    }
}

/// Writes an RDB file from the JSON Lines that [`export`](super::export) writes.
///
/// The text may be UTF-8 or UTF-16, with a byte-order mark, CRLF, blank lines, and members in any
/// order. A number or boolean stands for its spelling, and `type` may be missing where only one fits.
/// Anything unknown or repeated is an error. A few short lines or one long one are held at a time, and
/// 16 to 32 bytes for each key. Choosing the format takes a pass of its own, for which a pipe is
/// copied to a temporary file.
///
/// ```
/// use snapdict::tools::{ImportOptions, Source, import};
///
/// let json = r#"{"db":0,"key":"user:1","type":"hash","value":{"name":"Ada"}}"#;
/// let mut rdb = Vec::new();
/// let imported = import(&Source::bytes(json.as_bytes()), &mut rdb, &ImportOptions::default())?;
/// assert_eq!(imported.keys, 1);
/// assert!(rdb.starts_with(b"REDIS0009"));
/// # Ok::<(), snapdict::tools::ImportError>(())
/// ```
///
/// # Errors
/// What was written by then has no end mark, so no server loads it.
pub fn import(source: &Source, out: impl Write, options: &ImportOptions) -> Result<Imported, ImportError> {
    // JSON Lines do not say when they were saved.
    let filter = &options.filter.prepared(None).map_err(|error| source.blame(error))?;
    let importer =
        |source: &Source, stage| Importer::new(source.monitored(&options.monitor, stage), options, filter);
    let mut source = source.clone();
    let target = match options.target {
        Some(target) => target,
        None => {
            source = source.monitored(&options.monitor, Stage::Reading).rereadable()?;
            importer(&source, Stage::Checking).oldest_target()?
        }
    };
    importer(&source, Stage::Writing).write(target, out)
}
