//! Validating a whole file.

mod key_hashes;

use std::collections::HashSet;

use self::key_hashes::KeyHashes;
use crate::Threads;
use crate::dataset::fingerprint::{Fingerprinter, KeyRun, KeySet};
use crate::dataset::fold::fold_reader;
use crate::dataset::{Members, Source};
use crate::log::LogSummary;
use crate::progress::{Monitor, Stage};
use crate::rdb::{Error, ErrorKind, Format, Key, Metadata, Record, Warnings};
use crate::setters::setters;

/// The settings of [`check`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CheckOptions {
    /// How many threads to work on.
    pub threads: Threads,
    pub(super) monitor: Monitor,
}

impl CheckOptions {
    setters! {
        threads: Threads,
        monitor,
    }
}

/// What [`check`] found in a sound file.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Checked {
    /// The file's format.
    pub format: Format,
    /// How many keys it holds, expired ones included.
    pub keys: u64,
    /// The verified checksum, or `None` if the file was written without one.
    pub checksum: Option<u64>,
    /// What is odd about it.
    pub warnings: Warnings,
    /// What was replayed, if it is a log. The checksum is then that of its snapshot.
    pub log: Option<LogSummary>,
}

/// Decodes every value, verifies the checksum, and looks for repeated keys and members.
///
/// It holds no value: only about 10 bytes for each key (16 to 32 from a pipe), and 16 for each member of
/// the collection at hand.
///
/// ```
/// use snapdict::tools::{CheckOptions, Source, check};
///
/// let mut store = snapdict::Store::new();
/// store.db_mut(0).insert("greeting", "hello");
/// let mut file = Vec::new();
/// store.write_to(&mut file, Default::default())?;
///
/// assert_eq!(check(&Source::bytes(file), &CheckOptions::default())?.keys, 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
/// The first fault, with its offset and key.
pub fn check(source: &Source, options: &CheckOptions) -> Result<Checked, Error> {
    let source = &source.replayed(&options.monitor)?.monitored(&options.monitor, Stage::Checking);
    let threads = options.threads;
    let prints = Fingerprinter::new();
    if source.size().is_some() {
        let mut key_hashes = KeyHashes::new();
        let note = |hashes: &mut Vec<u64>, key: &Key<'_>, _| hashes.push(KeyHashes::hash(key));
        let outcome = read(source, threads, prints, note, |hashes| {
            key_hashes.add(hashes);
            Ok(())
        });
        if key_hashes.all_differ(threads) {
            return outcome;
        }
    }
    let mut seen = KeySet::new();
    let note = |run: &mut KeyRun, key: &Key<'_>, offset| run.push(prints, key, offset);
    read(source, threads, prints, note, |run| {
        seen.add(run).map_err(|(offset, name)| Error::from(ErrorKind::RepeatedKey).at(offset).in_key(name))
    })
}

/// Checks all but that keys are distinct. For that, `note` sees each key with its offset on any
/// thread, and `take` gets the notes in the order of the file.
fn read<N: Default + Send>(
    source: &Source,
    threads: Threads,
    prints: Fingerprinter,
    note: impl Fn(&mut N, &Key<'_>, u64) + Sync,
    mut take: impl FnMut(&N) -> Result<(), Error>,
) -> Result<Checked, Error> {
    let add = |(notes, count, members, functions): &mut (N, u64, Members, Vec<Metadata>),
               record: Record<'_, '_>| {
        let entry = match record {
            Record::Key(entry) => entry,
            Record::Metadata(metadata) => {
                functions.extend(matches!(metadata, Metadata::Function(_)).then_some(metadata));
                return Ok(());
            }
        };
        let unchecked = Members::may_repeat_in(entry.value.encoding());
        let mut exists = false;
        entry.value.walk(|item| {
            exists = true;
            if unchecked {
                members.push(prints, item);
            }
            Ok::<(), Error>(())
        })?;
        if unchecked {
            members.finish().map_err(|error| error.at(entry.offset).in_key(entry.key.name))?;
        }
        if exists {
            *count += 1;
            note(notes, &entry.key, entry.offset);
        }
        Ok(())
    };
    let mut keys = 0;
    let mut libraries = HashSet::new();
    let mut reader = source.open()?;
    fold_reader(&mut reader, threads, add, |(notes, count, _, functions)| {
        keys += count;
        for function in &functions {
            check_library(function, &mut libraries)?;
        }
        take(&notes)
    })
    .map_err(|error| source.blame(error))?;
    Ok(Checked {
        format: reader.format(),
        keys,
        checksum: source.log().map_or(reader.checksum(), |log| log.snapshot_checksum()),
        log: source.log().map(|log| log.summary.clone()),
        warnings: reader.take_warnings(),
    })
}

/// A server refuses the whole file over a library that it cannot register. Only its name is checked here.
fn check_library(function: &Metadata, seen: &mut HashSet<Vec<u8>>) -> Result<(), Error> {
    let name = function
        .function_name()
        .ok_or(ErrorKind::Corrupt("a function library does not begin like `#!lua name=mylib`"))?;
    if seen.insert(name.to_vec()) {
        Ok(())
    } else {
        Err(Error::from(ErrorKind::Corrupt("the function library appears twice")).in_key(name))
    }
}
