//! What is in some files, and what takes the space.
//!
//! `sums` adds up batches of keys, with `tree` for their prefixes. `text` and `json`
//! show the `findings`, and `page.html` draws the JSON.

mod findings;
mod json;
mod sums;
mod text;
mod tree;

use std::collections::BTreeMap;

pub use findings::{FileReport, KeyReport, Prefix, Report, TimeLeft, Totals};
use sums::{Counter, Sums};

use crate::Threads;
use crate::dataset::fold::fold_reader;
use crate::dataset::id_folder::DEFAULT_SEPARATORS;
use crate::dataset::{Filter, MemoryModel, Source};
use crate::progress::{Monitor, Stage};
use crate::rdb::{Error, Kind, Reader, Record, Target};
use crate::setters::setters;

/// The settings of [`report`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ReportOptions {
    /// The server whose memory to estimate. With none, the one that wrote the first file.
    pub target: Option<Target>,
    /// Which keys to count, and the time from which deadlines are measured.
    pub filter: Filter,
    /// How many keys to list as biggest, longest, hottest and idlest. 10 by default.
    pub top: usize,
    /// The bytes that end a prefix. `:`, `/` and `|` by default.
    pub separators: Vec<u8>,
    /// How many threads to work on.
    pub threads: Threads,
    monitor: Monitor,
}

impl ReportOptions {
    setters! {
        target: Some(Target),
        filter: Filter,
        top: usize,
        separators: impl Into<Vec<u8>>,
        threads: Threads,
        monitor,
    }
}

impl Default for ReportOptions {
    fn default() -> Self {
        Self {
            target: None,
            filter: Filter::default(),
            top: 10,
            separators: DEFAULT_SEPARATORS.to_vec(),
            threads: Threads::default(),
            monitor: Monitor::default(),
        }
    }
}

/// Sums up the keys of `sources` in one pass and a fixed amount of memory, checking every value.
///
/// ```
/// use snapdict::tools::{ReportOptions, Source, report};
///
/// let mut store = snapdict::Store::new();
/// store.db_mut(0).insert("greeting", "hello");
/// let mut file = Vec::new();
/// store.write_to(&mut file, Default::default())?;
///
/// let report = report(&[Source::bytes(file)], &ReportOptions::default().top(3))?;
/// assert_eq!(report.biggest[0].name, b"greeting");
/// assert!(report.to_string().contains("Biggest keys"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn report(sources: &[Source], options: &ReportOptions) -> Result<Report, Error> {
    let sources = Source::all_monitored(sources, &options.monitor, Stage::Reading);
    let open = |source: &Source| source.replayed(&options.monitor)?.open();
    let mut first_reader = sources.first().map(open).transpose()?;
    let target = options.target.or(first_reader.as_ref().map(Reader::origin)).unwrap_or_default();
    let model = MemoryModel::new(target);
    let counter = Counter::new(options, model);
    let mut sums = Sums::new();
    let mut files = Vec::new();
    let mut databases = BTreeMap::<u32, Totals>::new();
    for (number, source) in sources.iter().enumerate() {
        let mut reader = first_reader.take().map_or_else(|| open(source), Ok)?;
        let filter = options.filter.prepared(reader.saved_at()).map_err(|error| source.blame(error))?;
        let count = |batch: &mut _, record: Record<'_, '_>| match record {
            Record::Key(entry) => counter.count(batch, number, &filter, entry),
            Record::Metadata(_) => Ok(()),
        };
        let merge = |batch| {
            sums.add(batch, &counter);
            Ok(())
        };
        fold_reader(&mut reader, options.threads, count, merge).map_err(|error| source.blame(error))?;

        let mut keys = 0;
        let mut memory_bytes = MemoryModel::EMPTY_SERVER;
        for (db, totals) in std::mem::take(&mut sums.databases) {
            keys += totals.keys;
            memory_bytes += totals.memory_bytes + model.database(totals.keys, totals.expiring);
            databases.entry(db).or_default().add(&totals);
        }
        let name = source.to_string();
        let warnings = reader.take_warnings();
        files.push(FileReport {
            name,
            is_server: source.server_fields().is_some(),
            format: reader.format(),
            saved_at: reader.saved_at(),
            keys,
            memory_bytes,
            warnings,
        });
    }

    let mut totals = Totals::default();
    let mut kinds = BTreeMap::<Kind, Totals>::new();
    for ((kind, _), of_encoding) in &sums.encodings {
        totals.add(of_encoding);
        kinds.entry(*kind).or_default().add(of_encoding);
    }
    let [biggest, longest, hottest, idlest] = sums.rankings.map(|ranking| ranking.finish(options.top));
    Ok(Report {
        target,
        now: options.filter.now,
        files,
        totals,
        databases,
        kinds,
        encodings: sums.encodings,
        expiry: TimeLeft::ALL.into_iter().map(|(expiry, ..)| expiry).zip(sums.expiry).collect(),
        biggest,
        longest,
        hottest,
        idlest,
        prefixes: sums.prefixes.finish(),
    })
}
