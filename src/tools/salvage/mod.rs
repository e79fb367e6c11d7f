//! Recovering the intact keys of a damaged file.
//!
//! `scan` finds the sound parts, with `search` to get past each gap. They are then written in a
//! second pass, once the format that they need is known.

mod content;
mod header;
mod mangling;
mod names;
mod outcome;
mod scan;
mod search;
mod soundness;

use std::collections::BTreeMap;
use std::io::Write;

use content::{Content, Pass};
use header::Header;
pub use outcome::{Checksum, Damage, Salvaged, SalvagedDatabase};
use scan::{ScanResult, SoundPart};

use crate::dataset::fingerprint::{Fingerprinter, KeySet};
use crate::dataset::{Conflicts, Filter, OnConflict, SharedRecords, Source};
use crate::progress::{Monitor, Stage};
use crate::rdb::{
    Error, ErrorKind, Format, Metadata, Reader, Target, WriteKeys, WriteOptions, Writer, WrittenFile,
};
use crate::setters::setters;

/// The settings of [`salvage`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct SalvageOptions {
    /// The server or format to write for. With none, the file keeps its format (at least RDB 9).
    pub target: Option<Target>,
    /// Whether to leave out what the target cannot hold rather than fail.
    pub allow_loss: bool,
    /// Which of the intact keys to take.
    pub filter: Filter,
    monitor: Monitor,
}

impl SalvageOptions {
    setters! {
        target: Some(Target),
        allow_loss: bool,
        filter: Filter,
        monitor,
    }
}

/// Writes every intact key of a damaged or truncated file to `output`, as a valid RDB file.
///
/// A damaged value whose end is known costs one key. After other damage, reading resumes at the next
/// sound run of records. It takes time in proportion to the source, and 16 to 32 bytes for each key
/// and for each member of the largest collection. A pipe or a compressed source is kept in a
/// temporary file.
///
/// ```
/// use snapdict::tools::{Checksum, SalvageOptions, Source, salvage};
///
/// let mut store = snapdict::Store::new();
/// store.db_mut(0).insert("greeting", "hello");
/// let mut file = Vec::new();
/// store.write_to(&mut file, Default::default())?;
///
/// let cut_short = Source::bytes(&file[..file.len() - 9]);
/// let salvaged = salvage(&cut_short, Vec::new(), &SalvageOptions::default())?;
/// assert_eq!((salvaged.keys, salvaged.checksum), (1, Checksum::Missing));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
/// Damage is no error, unless the source is empty, has neither an RDB header nor any key, or was
/// changed throughout by a text-mode transfer.
pub fn salvage(source: &Source, output: impl Write, options: &SalvageOptions) -> Result<Salvaged, Error> {
    let (content, compression_damage) = Content::of(&source.monitored(&options.monitor, Stage::Reading))?;
    let Header { formats, origin, saved_at, damage: header_damage } = Header::of(&content);
    if content.is_empty()
        && let Err(error) = Reader::from_bytes(&content)
    {
        return Err(source.blame(compression_damage.unwrap_or(error)));
    }
    mangling::refuse_mangled(&content, header_damage.as_ref()).map_err(|error| source.blame(error))?;
    let scans = formats
        .into_iter()
        .map(|format| scan::scan(&content, format, &options.monitor))
        .collect::<Result<Vec<_>, _>>()?;
    let (mut findings, context) = (scans.into_iter().min_by_key(|(findings, _)| findings.lost_bytes()))
        .expect("a header allows at least one format");
    if let Some(error) = header_damage {
        // A file cut inside its header is an RDB file that has no keys left.
        let is_cut = matches!(error.kind(), ErrorKind::Truncated);
        if findings.keys == 0 && !is_cut {
            return Err(source.blame(error));
        }
        let why = if is_cut { "the file ends inside its header" } else { "the header is damaged" };
        findings.damage.retain(|_| !is_cut);
        findings.damage.insert(0, Damage::new(0..Format::HEADER_LEN.min(content.len()), 0, None, why));
    }
    let end = content.len()..content.len();
    findings.damage.extend(compression_damage.map(|error| Damage::new(end, 0, None, error.kind())));

    let target = options.target.unwrap_or_else(|| origin.raised_to(findings.needs));
    let write = WriteOptions::new(target).allow_loss(options.allow_loss).now(options.filter.now);
    let mut writer = Writer::with_save_time(output, write, saved_at);
    let databases = copy_sound_parts(&content, &context, &mut findings, options, &mut writer)?;

    let WrittenFile { keys, bytes, losses, .. } = writer.finish_with_totals()?;
    let ScanResult { mut damage, mut suspects, checksum, .. } = findings;
    damage.sort_by_key(|damage| damage.range.start);
    suspects.dedup();
    suspects.retain(|_| checksum != Checksum::Verified);
    Ok(Salvaged { target, keys, bytes, damage, suspects, databases, checksum, losses })
}

fn copy_sound_parts(
    content: &Content,
    context: &Reader<'_>,
    findings: &mut ScanResult,
    options: &SalvageOptions,
    writer: &mut Writer<impl Write>,
) -> Result<BTreeMap<u32, SalvagedDatabase>, Error> {
    let filter = &options.filter;
    let mut records = SharedRecords::default();
    for part in &findings.sound {
        if let SoundPart::Record(record) = part {
            records.add(record.clone(), OnConflict::Skip, &mut Conflicts::default());
        }
    }
    for record in records.iter() {
        writer.metadata(record)?;
    }

    let fingerprinter = Fingerprinter::new();
    let mut taken = KeySet::new();
    let mut pass = Pass::new(content, &options.monitor, Stage::Writing);
    let mut databases = BTreeMap::<u32, SalvagedDatabase>::new();
    for part in &findings.sound {
        let (range, db) = match *part {
            SoundPart::Keys { ref range, db } => (range, db),
            SoundPart::Record(Metadata::SizeHint { db, keys, expiring }) => {
                databases.entry(db).or_default().declared = Some(keys);
                // A damaged hint could have a server ask for more memory than there is.
                if filter.takes_all_of(db) {
                    writer.size_hint(db, keys.min(findings.keys), expiring.min(findings.keys));
                }
                continue;
            }
            SoundPart::Record(_) => continue,
        };
        let found = &mut databases.entry(db).or_default().found;
        let mut reader = context.fragment(&content[range.clone()], range.start as u64, db);
        while let Some(entry) = reader.next_key()? {
            let start = entry.offset as usize;
            let name = entry.key.name;
            pass.reach(content, start)?;
            if !taken.insert(fingerprinter.of(db.into(), name)) {
                let end = (entry.value.offset() + entry.value.skip()?) as usize;
                findings.damage.push(Damage::new(
                    start..end,
                    db,
                    Some(name),
                    "the key appears again; the first is kept",
                ));
                continue;
            }
            *found += 1;
            if let Some(selected) = filter.select(entry)? {
                writer.key(&selected.key, &selected.value.raw()?)?;
            }
        }
    }
    pass.finish(content)?;
    Ok(databases)
}
