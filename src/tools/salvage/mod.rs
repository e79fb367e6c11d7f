//! Recovering the intact keys of a damaged file.
//!
//! `repair` undoes what the checksum can prove undone. `scan` finds the sound parts, with `search` to
//! get past each gap. `copy` writes them in a second pass, once the format that they need is known.

mod content;
mod copy;
mod ending;
mod header;
mod held;
mod log;
mod mangling;
mod names;
mod outcome;
mod repair;
mod scan;
mod scan_result;
mod search;
mod soundness;

use std::io::Write;

use content::Content;
use copy::ScannedFile;
use header::Header;
pub use outcome::{Checksum, Damage, JoinedFile, Repair, Salvaged, SalvagedDatabase};

use crate::dataset::{Filter, Source};
use crate::progress::{Monitor, Stage};
use crate::rdb::{Error, ErrorKind, Format, Needs, Reader, Target, WriteOptions, Writer, WrittenFile};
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
/// One flipped bit, or line endings turned into CRLF, are undone if the checksum proves it. Otherwise
/// a damaged value whose end is known costs one key. After other damage, reading resumes at the next
/// sound run of records. It takes time in proportion to the source, and 16 to 32 bytes for each key
/// and for each member of the largest collection. A pipe or a compressed source is kept in a
/// temporary file.
///
/// Of a log it replays the snapshot's intact keys and every sound commit, in memory. It does without a
/// missing file or manifest, and skips the commands that cannot be replayed.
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
/// changed throughout by a text-mode transfer that cannot be undone.
pub fn salvage(source: &Source, output: impl Write, options: &SalvageOptions) -> Result<Salvaged, Error> {
    log::salvage(&source.monitored(&options.monitor, Stage::Reading), output, options)
}

/// `known_damage` is where decompressing ended, if that has been done.
fn salvage_snapshot(
    source: &Source,
    known_damage: Option<Error>,
    output: impl Write,
    options: &SalvageOptions,
) -> Result<Salvaged, Error> {
    let (mut content, compression_damage) = Content::of(source)?;
    let compression_damage = compression_damage.or(known_damage);
    if content.is_empty()
        && let Err(error) = Reader::from_bytes(&content)
    {
        return Err(source.blame(compression_damage.unwrap_or(error)));
    }
    let mut repair = None;
    if let Some((done, repaired)) = repair::attempt(source, &content, options)? {
        repair = Some(done);
        content = repaired;
    }
    let mut files = vec![scan_file(&content, 0, options).map_err(|error| source.blame(error))?];
    while let Some(start) = files.last().and_then(|file| file.findings.next_file) {
        files.push(scan_file(&content, start, options).map_err(|error| source.blame(error))?);
    }

    let first = &files[0].header;
    let mut needs = Needs::default();
    for file in &files {
        needs.append(file.findings.needs);
    }
    let target = options.target.unwrap_or_else(|| first.origin.raised_to(needs));
    let write = WriteOptions::new(target).allow_loss(options.allow_loss).now(options.filter.now);
    let mut writer = Writer::with_save_time(output, write, options.filter.save_time(first.saved_at));
    writer.allow_fork_losses();
    let copied = copy::sound_parts(&content, &files, options, &mut writer)?;
    let WrittenFile { keys, bytes, losses, .. } = writer.finish_with_totals()?;

    let mut salvaged = Salvaged {
        target,
        keys,
        bytes,
        damage: copied.repeats,
        suspects: Vec::new(),
        zeroed: Vec::new(),
        mended: copied.mended,
        repair,
        joined: copied.joined,
        newer_version: files.iter().find_map(|file| file.header.newer_version),
        databases: copied.databases,
        checksum: Checksum::Verified,
        losses,
        warnings: source.part_warning(),
    };
    for ScannedFile { findings, .. } in files {
        salvaged.damage.extend(findings.damage);
        salvaged.suspects.extend(findings.suspects);
        salvaged.zeroed.extend(findings.zeroed);
        if matches!(salvaged.checksum, Checksum::Verified | Checksum::VerifiedWithGaps)
            && findings.checksum != Checksum::Verified
        {
            salvaged.checksum = findings.checksum;
        }
    }
    let end = content.len()..content.len();
    salvaged.damage.extend(compression_damage.map(|error| Damage::new(end, 0, None, error.kind())));
    salvaged.damage.sort_by_key(|damage| damage.range.start);
    salvaged.suspects.dedup();
    Ok(salvaged)
}

/// Scans the file at `start` in each way that its header allows, and keeps the way that loses least.
fn scan_file(content: &Content, start: usize, options: &SalvageOptions) -> Result<ScannedFile, Error> {
    let mut header = Header::at(content, start)?;
    mangling::refuse_mangled(&content[start..], header.damage.as_ref())?;
    let scans = header.readings.iter().map(|reading| scan::scan(content, start, reading, &options.monitor));
    let (mut findings, context) = (scans.collect::<Result<Vec<_>, _>>()?.into_iter())
        .min_by_key(|(findings, _)| findings.lost_bytes())
        .expect("a header allows at least one reading");
    if let Some(error) = header.damage.take() {
        // A file cut inside its header is an RDB file that has no keys left.
        let is_cut = matches!(error.kind(), ErrorKind::Truncated);
        if findings.keys == 0 && !is_cut && start == 0 {
            return Err(error);
        }
        let why = if is_cut { "the file ends inside its header" } else { "the header is damaged" };
        findings.damage.retain(|_| !is_cut);
        findings
            .damage
            .insert(0, Damage::new(start..content.len().min(start + Format::HEADER_LEN), 0, None, why));
    }
    Ok(ScannedFile { header, findings, context })
}
