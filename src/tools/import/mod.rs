//! Building an RDB file from JSON Lines.

mod chunks;

use std::collections::HashSet;
use std::fmt::Display;
use std::io::Write;

use self::chunks::{Chunk, chunks};
use crate::Threads;
use crate::dataset::filter::ANY_SIZE;
use crate::dataset::fingerprint::{Fingerprinter, KeyRun, KeySet};
use crate::dataset::json::read::{Line, Parsed};
use crate::dataset::{Filter, Source};
use crate::parallel::map_in_order;
use crate::progress::{Monitor, Stage};
use crate::rdb::{
    Error, ErrorKind, Expired, Key, Losses, Metadata, Needs, OwnedValue, Part, Payload, PayloadEncoder,
    Target, ValueSource, WriteKeys, WriteOptions, Writer, WrittenFile,
};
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
/// order. Anything unknown, mistyped or repeated is an error. A few lines are held at a time, and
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
    let monitored = |source: &Source, stage| source.monitored(&options.monitor, stage);
    let prints = Fingerprinter::new();
    let mut source = source.clone();
    let target = match options.target {
        Some(target) => target,
        None => {
            source = monitored(&source, Stage::Reading).rereadable()?;
            Importer { source: &monitored(&source, Stage::Checking), options, prints }.oldest_target()?
        }
    };
    Importer { source: &monitored(&source, Stage::Writing), options, prints }.write(target, out)
}

struct Importer<'j> {
    source: &'j Source,
    options: &'j ImportOptions,
    prints: Fingerprinter,
}

/// The content of a chunk up to its first faulty line.
struct EncodedChunk {
    part: Part,
    keys: KeyRun,
    metadata: Vec<(u64, Metadata)>,
    objects: u64,
}

impl Importer<'_> {
    fn map_chunks<T: Send>(
        &self,
        work: impl Fn(Chunk) -> T + Sync,
        mut consume: impl FnMut(T) -> Result<(), ImportError>,
    ) -> Result<(), ImportError> {
        let (input, _) = self.source.open_bytes()?;
        let chunks = chunks(input).map_err(|error| self.source.blame(error.into()))?;
        map_in_order(
            self.options.threads,
            chunks,
            |chunk| chunk.map(&work),
            |result| match result {
                Ok(done) => consume(done),
                Err(ImportError::Rdb(error)) => Err(self.source.blame(error).into()),
                Err(error) => Err(error),
            },
        )
    }

    /// Faulty lines are passed over here, and reported in order by the pass that writes.
    fn oldest_target(&self) -> Result<Target, ImportError> {
        let survey = |chunk: Chunk| {
            let mut needs = Needs::default();
            let lines = chunk.lines().filter_map(|(_, text)| Line::parse(text).ok().flatten());
            for line in lines.filter(|line| !line.fits_any_format()) {
                match line.content() {
                    Ok(Parsed::Metadata(metadata)) => needs.add_metadata(&metadata),
                    Ok(Parsed::Key(key, mut value)) => {
                        if let Ok(Some(key)) = self.select(key, &mut value) {
                            needs.add_key(&key);
                            needs.append(needs_of(&value));
                        }
                    }
                    Err(_) => {}
                }
            }
            needs
        };
        let mut needs = Needs::default();
        self.map_chunks(survey, |more| {
            needs.append(more);
            Ok(())
        })?;
        Ok(Target::default().raised_to(needs))
    }

    fn write(&self, target: Target, out: impl Write) -> Result<Imported, ImportError> {
        let options =
            WriteOptions::new(target).allow_loss(self.options.allow_loss).now(self.options.filter.now);
        let mut writer = Writer::new(out, options);
        let mut keys = KeySet::new();
        let mut libraries = HashSet::new();
        let encode = |chunk: Chunk| {
            let mut encoded = EncodedChunk {
                part: Part::new(options),
                keys: KeyRun::default(),
                metadata: Vec::new(),
                objects: 0,
            };
            for (number, text) in chunk.lines() {
                if let Err(error) = self.encode_line(number, text, &mut encoded) {
                    return (encoded, Err(chunk.wrong_kind_of_file().unwrap_or(error)));
                }
            }
            (encoded, Ok(()))
        };
        let mut objects = 0;
        self.map_chunks(encode, |(encoded, outcome)| {
            keys.add(&encoded.keys)
                .map_err(|(line, name)| ImportError::at(line, Some(name), ErrorKind::RepeatedKey))?;
            for (line, metadata) in &encoded.metadata {
                if let Some(name) = metadata.function_name().filter(|name| !libraries.insert(name.to_vec())) {
                    return Err(ImportError::at(
                        *line,
                        None,
                        format_args!("the library {} appears twice", Quoted(name)),
                    ));
                }
                writer.metadata(metadata)?;
            }
            outcome?;
            objects += encoded.objects;
            Ok(writer.append(encoded.part)?)
        })?;

        let WrittenFile { keys, bytes, losses, .. } = writer.finish_with_totals()?;
        Ok(Imported { target, keys, bytes, objects, losses })
    }

    fn encode_line(&self, number: u64, text: &[u8], encoded: &mut EncodedChunk) -> Result<(), ImportError> {
        let Some(line) = Line::parse(text).map_err(|problem| ImportError::at(number, None, problem))? else {
            return Ok(());
        };
        encoded.objects += 1;
        let fault = |problem: &dyn Display| ImportError::at(number, line.name(), problem);
        match line.content().map_err(|problem| fault(&problem))? {
            Parsed::Metadata(metadata) => encoded.metadata.push((number, metadata)),
            Parsed::Key(key, mut value) => {
                if let Some(key) = self.select(key, &mut value).map_err(|error| fault(error.kind()))? {
                    encoded.keys.push(self.prints, &key, number);
                    encoded.part.key(&key, &value).map_err(|error| fault(error.kind()))?;
                }
            }
        }
        Ok(())
    }

    /// Applies the filter, to `value` too.
    fn select<'k>(&self, key: Key<'k>, value: &mut OwnedValue) -> Result<Option<Key<'k>>, Error> {
        let Filter { expired, now, size, .. } = &self.options.filter;
        let Some(key) = self.options.filter.take_key(key, value.kind()) else { return Ok(None) };
        if let OwnedValue::Hash(fields) = value
            && *expired != Expired::Keep
        {
            fields.retain_mut(|field| {
                expired.deadline(field.expires_at, *now).map(|deadline| field.expires_at = deadline).is_some()
            });
        }
        Ok((*size == ANY_SIZE || size.contains(&stored_size(value)?)).then_some(key))
    }
}

fn needs_of(value: &OwnedValue) -> Needs {
    let mut needs = Needs::default();
    let walked = value.for_each_item(&mut |item| {
        needs.add_item(&item);
        Ok(())
    });
    debug_assert!(walked.is_ok(), "an owned value fails only if its visitor does");
    needs
}

/// The size of a value in the oldest format that holds it, so that both passes select alike.
fn stored_size(value: &OwnedValue) -> Result<u64, Error> {
    let mut encoder =
        PayloadEncoder::new(WriteOptions::new(Target::default().raised_to(needs_of(value))).allow_loss(true));
    let payload = encoder.encode(&Key::default(), value)?;
    payload.map_or(Ok(0), |payload| Ok(Payload::parse(payload)?.value.size()))
}
