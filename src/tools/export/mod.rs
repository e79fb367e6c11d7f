//! Turning a file into JSON Lines, CSV, commands or a list of names.
//!
//! `run` spreads the work over threads in bounded memory, and each format is a [`Formatter`].

mod csv;
mod lines;
mod resp;
mod run;

use std::io::{self, Write};

use self::run::Exporter;
use crate::Threads;
use crate::dataset::buffer::Buffer;
use crate::dataset::{Filter, Selected, Source};
use crate::progress::{Monitor, Stage};
use crate::rdb::{Error, Losses, Metadata, Target, Warnings, WriteOptions};
use crate::setters::setters;

/// What [`export`] writes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ExportFormat {
    /// One JSON object for each key, from which `import` rebuilds the same data.
    #[default]
    JsonLines,
    /// One row for each key, with its type, size, estimated memory and expiry, and no value.
    Csv,
    /// Commands for `redis-cli --pipe`, which replace any key of the same name.
    Resp,
    /// The name of each key and a line feed, byte for byte.
    Keys,
    /// The same with names [escaped](crate::text::Escaped), so that each is one line of text.
    EscapedKeys,
    /// As [`Csv`](Self::Csv), with no escapes in a name that is UTF-8. It is still guarded against formulas.
    RawCsv,
}

/// The settings of [`export`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ExportOptions {
    /// What to write.
    pub format: ExportFormat,
    /// The keys to take. If it narrows them, function libraries and module state are left out.
    pub filter: Filter,
    /// The server that commands and memory estimates are for. By default, the file's own.
    pub target: Option<Target>,
    /// Whether to leave out what commands cannot give the target, or JSON has no place for, rather than fail.
    pub allow_loss: bool,
    /// How many threads to work on.
    pub threads: Threads,
    monitor: Monitor,
}

impl ExportOptions {
    setters! {
        format: ExportFormat,
        target: Some(Target),
        allow_loss: bool,
        filter: Filter,
        threads: Threads,
        monitor,
    }
}

/// What [`export`] did.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Exported {
    /// How many keys were written.
    pub keys: u64,
    /// How many function libraries and records of module state were left out for the filter.
    pub omitted_records: u64,
    /// How many names hold a line break that [`ExportFormat::Keys`] wrote as it is.
    pub multiline_names: u64,
    /// What the output could not carry.
    pub losses: Losses,
    /// What is odd about the file.
    pub warnings: Warnings,
}

impl Exported {
    fn append(&mut self, later: Self) {
        self.keys += later.keys;
        self.omitted_records += later.omitted_records;
        self.multiline_names += later.multiline_names;
        self.losses.append(later.losses);
        self.warnings.append(later.warnings);
    }
}

/// Writes the keys of a file to `out` in the file's order, checking each. `out` needs no buffering.
///
/// Memory depends on the longest single string, and not on the size of the file or of a key.
///
/// ```
/// use snapdict::Pattern;
/// use snapdict::tools::{ExportOptions, Filter, Source, export};
///
/// let mut store = snapdict::Store::new();
/// store.db_mut(0).insert("greeting", "hello");
/// let mut file = Vec::new();
/// store.write_to(&mut file, Default::default())?;
///
/// let options = ExportOptions::default().filter(Filter::default().patterns([Pattern::new("greet*")]));
/// let mut json = Vec::new();
/// export(&Source::bytes(file), &mut json, &options)?;
/// assert!(json.starts_with(br#"{"db":0,"key":"greeting","type":"string","value":"hello"}"#));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
/// Damage may come to light after output has been written. JSON Lines then end with a line that no
/// parser accepts, and commands with one that no server knows. Since commands take effect as they
/// arrive, they are written only after a trial run, unless the source is a pipe.
pub fn export(source: &Source, mut out: impl Write, options: &ExportOptions) -> Result<Exported, Error> {
    let source = &source.replayed_to_write(&options.monitor, options.allow_loss)?;
    if options.format == ExportFormat::Resp && source.size().is_some() {
        export_once(&source.monitored(&options.monitor, Stage::Checking), &mut io::sink(), options)?;
    }
    let mut exported = export_once(&source.monitored(&options.monitor, Stage::Writing), &mut out, options)?;
    exported.losses.append(source.replay_losses());
    Ok(exported)
}

fn export_once(source: &Source, out: &mut dyn Write, options: &ExportOptions) -> Result<Exported, Error> {
    let (reader, filter) = source.open_with(&options.filter)?;
    let target = options.target.unwrap_or(reader.origin());
    let options = &options.clone().filter(filter);
    let run = Exporter { source, options, reader };
    match options.format {
        ExportFormat::JsonLines => run.to(out, || lines::JsonLines),
        ExportFormat::Csv => run.to(out, || csv::Csv::new(target, false)),
        ExportFormat::RawCsv => run.to(out, || csv::Csv::new(target, true)),
        ExportFormat::Resp => {
            run.to(out, || resp::Commands::new(WriteOptions::new(target).now(options.filter.now)))
        }
        ExportFormat::Keys => run.to(out, || lines::Names { escape: false }),
        ExportFormat::EscapedKeys => run.to(out, || lines::Names { escape: true }),
    }
}

/// One format. Each run of records gets a new formatter, on any thread.
trait Formatter {
    const HEADER: &[u8] = b"";
    /// What ends the output of a failed export, so that whatever reads it fails too.
    const FAILURE_MARK: &[u8] = b"";
    /// Whether it has a place for function libraries and module state.
    const TAKES_METADATA: bool = false;

    /// Writes a key, and returns whether it exists in the output.
    fn key(
        &mut self,
        selected: Selected<'_, '_>,
        out: &mut Buffer<'_>,
        exported: &mut Exported,
    ) -> Result<bool, Error>;

    fn metadata(&mut self, _: &Metadata, _: &mut Buffer<'_>, _: &mut Exported) -> Result<(), Error> {
        Ok(())
    }
}
