//! The two passes of an import: one that chooses a format, and one that writes.

use std::collections::HashSet;
use std::fmt::Display;
use std::io::Write;

use super::chunks::{Chunk, chunks};
use super::{ImportError, ImportOptions, Imported};
use crate::dataset::filter::ANY_SIZE;
use crate::dataset::fingerprint::{Fingerprinter, KeyRun, KeySet};
use crate::dataset::json::read::{Line, Parsed, Value};
use crate::dataset::{Filter, Source};
use crate::parallel::with_pipeline;
use crate::rdb::{
    Error, ErrorKind, Expired, ExpiryRule, Key, Kind, Metadata, Needs, Part, Payload, PayloadEncoder, Target,
    ValueSource, Visitor, WriteKeys, WriteOptions, Writer, WrittenFile,
};
use crate::text::Quoted;

pub(super) struct Importer<'j> {
    source: Source,
    options: &'j ImportOptions,
    filter: &'j Filter,
    prints: Fingerprinter,
}

/// What the calling thread is given, in the order of the text.
enum Turn<T> {
    Done(T),
    Long(Chunk),
}

/// All that some lines hold besides their keys' bytes.
#[derive(Default)]
struct LineFacts {
    keys: KeyRun,
    metadata: Vec<(u64, Metadata)>,
    objects: u64,
    lines_like_seconds: Vec<u64>,
}

/// The file so far.
struct Destination<W: Write> {
    writer: Writer<W>,
    keys: KeySet,
    libraries: HashSet<Vec<u8>>,
    objects: u64,
    deadlines_like_seconds: u64,
    first_line_like_seconds: Option<u64>,
}

impl<'j> Importer<'j> {
    pub(super) fn new(source: Source, options: &'j ImportOptions, filter: &'j Filter) -> Self {
        Self { source, options, filter, prints: Fingerprinter::new() }
    }

    /// Does `work` on each chunk, on any thread, but leaves a long chunk to `consume`.
    fn map_chunks<T: Send>(
        &self,
        work: impl Fn(&Chunk) -> T + Sync,
        mut consume: impl FnMut(Turn<T>) -> Result<(), ImportError>,
    ) -> Result<(), ImportError> {
        let (input, _) = self.source.open_bytes()?;
        let chunks = chunks(input).map_err(|error| self.source.blame(error.into()))?;
        with_pipeline(
            self.options.threads,
            |chunk| work(&chunk),
            |pipeline| {
                for chunk in chunks.map(Some).chain([None]) {
                    if let Some(Ok(short)) = chunk.as_ref()
                        && !short.is_long()
                    {
                        if let Some(done) =
                            chunk.and_then(Result::ok).and_then(|short| pipeline.submit(short))
                        {
                            consume(Turn::Done(done))?;
                        }
                        continue;
                    }
                    // A long chunk, a failed read and the end all wait for what came before.
                    while let Some(done) = pipeline.next_result() {
                        consume(Turn::Done(done))?;
                    }
                    match chunk {
                        Some(Ok(long)) => consume(Turn::Long(long))?,
                        Some(Err(ImportError::Rdb(error))) => return Err(self.source.blame(error).into()),
                        Some(Err(error)) => return Err(error),
                        None => {}
                    }
                }
                Ok(())
            },
        )
    }

    pub(super) fn oldest_target(&self) -> Result<Target, ImportError> {
        let mut needs = Needs::default();
        self.map_chunks(
            |chunk| self.needs_in(chunk),
            |turn| {
                needs.append(match turn {
                    Turn::Done(more) => more,
                    Turn::Long(chunk) => self.needs_in(&chunk),
                });
                Ok(())
            },
        )?;
        Ok(Target::default().raised_to(needs))
    }

    /// Faulty lines are passed over here, and reported in order by the pass that writes.
    fn needs_in(&self, chunk: &Chunk) -> Needs {
        let mut needs = Needs::default();
        let lines = chunk.lines().filter_map(|(_, text)| Line::parse(text).ok().flatten());
        for line in lines.filter(|line| !line.fits_any_format()) {
            match line.content() {
                Ok(Parsed::Metadata(metadata)) => needs.add_metadata(&metadata),
                Ok(Parsed::Key { key, value, .. }) => {
                    if let Ok(Some((key, value))) = self.select(key, &value) {
                        needs.add_key(&key);
                        needs.append(needs_of(&value));
                    }
                }
                Err(_) => {}
            }
        }
        needs
    }

    pub(super) fn write(&self, target: Target, out: impl Write) -> Result<Imported, ImportError> {
        let options = WriteOptions::new(target).allow_loss(self.options.allow_loss).now(self.filter.now);
        let mut file = Destination {
            writer: Writer::new(out, options),
            keys: KeySet::new(),
            libraries: HashSet::new(),
            objects: 0,
            deadlines_like_seconds: 0,
            first_line_like_seconds: None,
        };
        // The lines before a faulty one count too, since a repeat among them is the first fault.
        let encode = |chunk: &Chunk| {
            let mut part = Part::new(options);
            let mut facts = LineFacts::default();
            let fault = chunk.lines().find_map(|line| self.encode_line(line, &mut part, &mut facts).err());
            (part, facts, fault.map(|fault| chunk.wrong_kind_of_file().unwrap_or(fault)))
        };
        self.map_chunks(encode, |turn| match turn {
            Turn::Done((part, facts, fault)) => {
                file.add(facts)?;
                fault.map_or_else(|| Ok(file.writer.append(part)?), Err)
            }
            Turn::Long(chunk) => {
                for line in chunk.lines() {
                    let mut facts = LineFacts::default();
                    self.encode_line(line, &mut file.writer, &mut facts)
                        .map_err(|fault| chunk.wrong_kind_of_file().unwrap_or(fault))?;
                    file.add(facts)?;
                }
                Ok(())
            }
        })?;
        let Destination { writer, objects, deadlines_like_seconds, first_line_like_seconds, .. } = file;
        let WrittenFile { keys, bytes, losses, .. } = writer.finish_with_totals()?;
        Ok(Imported { target, keys, bytes, objects, deadlines_like_seconds, first_line_like_seconds, losses })
    }

    fn encode_line(
        &self,
        (number, text): (u64, &[u8]),
        out: &mut impl WriteKeys,
        facts: &mut LineFacts,
    ) -> Result<(), ImportError> {
        let Some(line) = Line::parse(text).map_err(|problem| ImportError::at(number, None, problem))? else {
            return Ok(());
        };
        facts.objects += 1;
        let fault = |problem: &dyn Display| ImportError::at(number, line.name(), problem);
        let blame = |error: Error| if error.is_about_data() { fault(error.kind()) } else { error.into() };
        match line.content().map_err(|problem| fault(&problem))? {
            Parsed::Metadata(metadata) => facts.metadata.push((number, metadata)),
            Parsed::Key { key, value, may_be_in_seconds } => {
                // Before the filter, which may drop the key for having expired.
                facts.lines_like_seconds.extend(may_be_in_seconds.then_some(number));
                if let Some((key, value)) = self.select(key, &value).map_err(blame)? {
                    facts.keys.push(self.prints, &key, number);
                    out.key(&key, &value).map_err(blame)?;
                }
            }
        }
        Ok(())
    }

    fn select<'k, 'v>(
        &self,
        key: Key<'k>,
        value: &'v Value<'v>,
    ) -> Result<Option<(Key<'k>, UnderPolicy<'v>)>, Error> {
        let filter = self.filter;
        let Some(key) = filter.take_key(key, value.kind()) else { return Ok(None) };
        let value =
            UnderPolicy { value, rule: (filter.expired != Expired::Keep).then(|| filter.expiry_rule()) };
        let is_taken = filter.takes_content(&value)
            && (filter.size == ANY_SIZE || filter.size.contains(&stored_size(&value)?));
        Ok(is_taken.then_some((key, value)))
    }
}

impl<W: Write> Destination<W> {
    fn add(&mut self, facts: LineFacts) -> Result<(), ImportError> {
        self.keys
            .add(&facts.keys)
            .map_err(|(line, name)| ImportError::at(line, Some(name), ErrorKind::RepeatedKey))?;
        for (line, metadata) in &facts.metadata {
            if let Some(name) = metadata.function_name().filter(|name| !self.libraries.insert(name.to_vec()))
            {
                return Err(ImportError::at(
                    *line,
                    None,
                    format_args!("the library {} appears twice", Quoted(name)),
                ));
            }
            self.writer.metadata(metadata)?;
        }
        self.objects += facts.objects;
        self.deadlines_like_seconds += facts.lines_like_seconds.len() as u64;
        self.first_line_like_seconds =
            self.first_line_like_seconds.or(facts.lines_like_seconds.first().copied());
        Ok(())
    }
}

/// A value under the filter's expiry policy.
struct UnderPolicy<'v> {
    value: &'v Value<'v>,
    rule: Option<ExpiryRule>,
}

impl ValueSource for UnderPolicy<'_> {
    fn kind(&self) -> Kind {
        self.value.kind()
    }

    fn for_each_item(&self, visit: &mut Visitor<'_>) -> Result<(), Error> {
        match self.rule {
            None => self.value.for_each_item(visit),
            Some(rule) => self.value.for_each_item(&mut |item| rule.item(item).map_or(Ok(()), &mut *visit)),
        }
    }

    fn known_len(&self) -> Option<u64> {
        self.value.known_len()
    }
}

fn needs_of(value: &dyn ValueSource) -> Needs {
    let mut needs = Needs::default();
    let walked = value.for_each_item(&mut |item| {
        needs.add_item(&item);
        Ok(())
    });
    debug_assert!(walked.is_ok(), "a checked value fails only if its visitor does");
    needs
}

/// The size of a value in the oldest format that holds it, so that both passes select alike.
fn stored_size(value: &dyn ValueSource) -> Result<u64, Error> {
    let mut encoder =
        PayloadEncoder::new(WriteOptions::new(Target::default().raised_to(needs_of(value))).allow_loss(true));
    let payload = encoder.encode(&Key::default(), value)?;
    payload.map_or(Ok(0), |payload| Ok(Payload::parse(payload)?.value.size()))
}
