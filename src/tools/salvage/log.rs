//! Salvaging a log: its snapshot as any other, and then every sound commit.

use std::io::{Read, Seek, Write};

use super::{Checksum, Damage, SalvageOptions, Salvaged, salvage_snapshot};
use crate::dataset::Source;
use crate::dataset::spool::in_temporary_file;
use crate::log::recover::{Gap, Head, Parts, recover};
use crate::log::{Log, LogFile};
use crate::rdb::{Error, ErrorKind, Reader};
use crate::tools::{ConvertError, ConvertOptions, convert};

/// Salvages the source as a log or as a snapshot, whichever it is.
pub(super) fn salvage(
    source: &Source,
    output: impl Write,
    options: &SalvageOptions,
) -> Result<Salvaged, Error> {
    let in_source = |error| source.blame(error);
    if let Some(parts) = source.path().map(Parts::listed_at).transpose().map_err(in_source)?.flatten() {
        let first = &parts.log.files[0];
        let is_snapshot = first.name().ends_with(".rdb") || first.has_snapshot()?;
        let start = first.start_of_commands(&source.own_options()).map_err(in_source)?;
        let start = start.unwrap_or(if is_snapshot { first.content.len() } else { 0 });
        return salvage_log(source, parts, start, output, options);
    }
    let (copy, suspect) = source.suspected_log()?;
    let Some((file, compression_damage)) = suspect else {
        return salvage_snapshot(&copy.into_snapshot()?, None, output, options);
    };
    let Some(start) = file.start_of_commands(&source.own_options()).map_err(in_source)? else {
        return salvage_snapshot(&copy.into_snapshot()?, compression_damage, output, options);
    };
    let end = file.content.len()..file.content.len();
    let gaps = compression_damage.map(|error| Gap {
        path: file.path.clone(),
        range: end,
        reason: error.kind().to_string(),
        keys: Vec::new(),
        is_tail: true,
    });
    salvage_log(
        source,
        Parts { log: Log::of_file(file), gaps: gaps.into_iter().collect() },
        start,
        output,
        options,
    )
}

/// The commands of the log's first file start at `start`.
fn salvage_log(
    source: &Source,
    Parts { log, mut gaps }: Parts,
    start: u64,
    output: impl Write,
    options: &SalvageOptions,
) -> Result<Salvaged, Error> {
    let first = &log.files[0];
    let mut head = Head { snapshot: None, end: start };
    let mut base = None;
    if start > 0 {
        match salvage_head(first, start, options) {
            Ok((salvaged, snapshot)) => {
                base = Some(salvaged);
                head.snapshot = Some(snapshot);
            }
            Err(error) if error.is_about_data() => gaps.push(Gap {
                path: first.path.clone(),
                range: 0..start,
                reason: error.kind().to_string(),
                keys: Vec::new(),
                is_tail: false,
            }),
            Err(error) => return Err(error),
        }
    }
    // After a gap, commands fail that depend on what was in it.
    let load = source.options_for(&log, &options.monitor).allow_loss(true);
    let (replayed, later_gaps) = recover(&log, head, &load).map_err(|error| source.blame(error))?;
    gaps.extend(later_gaps);
    let summary = replayed.summary.clone();
    if base.is_none()
        && summary.commands == 0
        && let Some(gap) = gaps.last()
    {
        let nothing = ErrorKind::Corrupt("nothing in it can be read as a snapshot or as a command");
        return Err(source.blame(Error::from(nothing).at(gap.range.start)));
    }
    let base_path = first.path.clone();
    let state = source.standing_for(log, replayed)?;

    let mut salvaged = write(&state, output, options)?;
    let mut is_verified = summary.verified_commands == summary.commands;
    let mut has_holes = gaps.iter().any(|gap| !gap.is_tail);
    if let Some(base) = base {
        is_verified &= base.checksum == Checksum::Verified;
        has_holes |= !base.damage.is_empty() || base.checksum == Checksum::Wrong;
        let in_base = |damage| Damage { file: Some(base_path.clone()), ..damage };
        salvaged.damage.extend(base.damage.into_iter().map(in_base));
        salvaged.losses.append(base.losses);
        salvaged = Salvaged {
            suspects: base.suspects,
            zeroed: base.zeroed,
            mended: base.mended,
            repair: base.repair,
            newer_version: base.newer_version,
            ..salvaged
        };
    }
    salvaged.checksum = match (has_holes, is_verified) {
        (true, _) => Checksum::LogWithGaps,
        (false, true) => Checksum::Verified,
        (false, false) => Checksum::LogWithoutChecksums,
    };
    for Gap { path, range, reason, keys, .. } in gaps {
        let file = Some(path).filter(|path| !path.as_os_str().is_empty());
        salvaged.damage.push(Damage { file, range, key: keys.first().cloned(), reason });
        salvaged.suspects.extend(keys);
    }
    salvaged.suspects.sort();
    salvaged.suspects.dedup();
    Ok(salvaged)
}

/// Salvages the first `len` bytes of a file as a snapshot, and starts reading the result.
fn salvage_head(
    file: &LogFile,
    len: u64,
    options: &SalvageOptions,
) -> Result<(Salvaged, Reader<'static>), Error> {
    let (head, _) = Source::file(&file.path).with_content(file.content.reader().take(len))?;
    let unkept = |error| in_temporary_file(error, "the keys of the log's snapshot");
    let mut mended = tempfile::tempfile().map_err(unkept)?;
    let whole =
        SalvageOptions { allow_loss: true, monitor: options.monitor.clone(), ..SalvageOptions::default() };
    let salvaged = salvage_snapshot(&head.into_snapshot()?, None, &mut mended, &whole)?;
    mended.rewind().map_err(unkept)?;
    Ok((salvaged, Reader::from_file(mended)?))
}

/// Writes the state that was recovered, and returns an account that has no damage yet.
fn write(state: &Source, output: impl Write, options: &SalvageOptions) -> Result<Salvaged, Error> {
    let settings = ConvertOptions {
        target: options.target,
        allow_loss: options.allow_loss,
        filter: options.filter.clone(),
        monitor: options.monitor.clone(),
        ..ConvertOptions::default()
    };
    let converted = convert(&[state.without_losses()], output, &settings).map_err(|error| match error {
        ConvertError::Rdb(error) => error,
        other => std::io::Error::other(other).into(),
    })?;
    let mut losses = converted.losses;
    losses.append(state.replay_losses());
    Ok(Salvaged {
        target: converted.target,
        keys: converted.keys,
        bytes: converted.bytes,
        damage: Vec::new(),
        suspects: Vec::new(),
        zeroed: Vec::new(),
        mended: Vec::new(),
        repair: None,
        joined: Vec::new(),
        newer_version: None,
        databases: Default::default(),
        checksum: Checksum::Verified,
        losses,
        warnings: state.part_warning(),
    })
}
