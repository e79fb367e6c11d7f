//! Replaying what is left of a damaged log.
//!
//! `parts` finds its files, if need be without the manifest, and `resume` finds the first commit after damage.

mod parts;
mod resume;

use std::ops::Range;
use std::path::PathBuf;

pub(crate) use self::parts::Parts;
use super::commits::Commits;
use super::files::{Log, LogFile};
use super::replay::{Replayed, conclude};
use super::runner::run;
use super::until::Limit;
use super::walk::{LogSummary, REPORT_BYTES, Visitor, Walked};
use crate::progress::{Meter, Stage, Unit};
use crate::rdb::{Error, ErrorKind, Reader};
use crate::store::{LoadOptions, Until};

/// The databases and names of some keys.
type Keys = Vec<(u32, Vec<u8>)>;

/// A part of a log that could not be used.
pub(crate) struct Gap {
    pub(crate) path: PathBuf,
    pub(crate) range: Range<u64>,
    pub(crate) reason: String,
    /// The keys that the commands in it seem to name.
    pub(crate) keys: Keys,
    /// Whether nothing follows it, so that the state before it is one that the log has had.
    pub(crate) is_tail: bool,
}

/// What stands in for the snapshot at a log's head, which ends at `end`.
pub(crate) struct Head {
    pub(crate) snapshot: Option<Reader<'static>>,
    pub(crate) end: u64,
}

struct Recovery<'r, V> {
    runner: &'r mut V,
    limit: Limit,
    summary: LogSummary,
    meter: Meter,
    gaps: Vec<Gap>,
}

/// Replays every sound commit after `head`. The options must allow loss.
pub(crate) fn recover(log: &Log, head: Head, options: &LoadOptions) -> Result<(Replayed, Vec<Gap>), Error> {
    let (ran, (walked, gaps)) = run(log, options, |runner| walk_past_damage(log, head, options, runner))?;
    Ok((conclude(ran, walked, options)?, gaps))
}

fn walk_past_damage<'l>(
    log: &'l Log,
    head: Head,
    options: &LoadOptions,
    runner: &mut impl Visitor<'l>,
) -> Result<(Walked, Vec<Gap>), Error> {
    let mut recovery = Recovery {
        runner,
        limit: Limit::new(log, options.replay.until.as_ref())?,
        summary: LogSummary::of(log),
        meter: options.monitor.meter(Stage::Replaying, Unit::Bytes, Some(log.bytes())),
        gaps: Vec::new(),
    };
    let mut saved_at = None;
    if let Some(snapshot) = head.snapshot {
        saved_at = snapshot.saved_at();
        recovery.limit.note_snapshot(saved_at)?;
        recovery.runner.snapshot(snapshot)?;
    }
    recovery.limit.check_past_snapshot(head.end)?;
    for (index, file) in log.files.iter().enumerate() {
        let start = if index == 0 { head.end } else { 0 };
        if !recovery.file(index, file, start)? || recovery.limit.offset_in(index).is_some() {
            break;
        }
        recovery.meter = recovery.meter.after(file.content.len());
    }
    let Recovery { limit, summary, gaps, .. } = recovery;
    limit.conclude()?;
    let time = match options.replay.until {
        Some(Until::Time(time)) => Some(time),
        _ if summary.commands == 0 => saved_at,
        _ => summary.last_time,
    };
    Ok((Walked { summary, time, ..Walked::default() }, gaps))
}

impl<'l, V: Visitor<'l>> Recovery<'_, V> {
    /// Returns whether to go on to the next file.
    fn file(&mut self, index: usize, file: &'l LogFile, start: u64) -> Result<bool, Error> {
        // Nothing is taken for a torn tail, since sound commits may lie beyond a hole.
        let mut commits = Commits::new(file, start, false);
        let mut reported = 0;
        loop {
            match commits.next() {
                Ok(Some(commit)) if self.limit.excludes(index, &commit) => return Ok(false),
                Ok(Some(commit)) => {
                    if let Some(gap) = self.gaps.last_mut() {
                        gap.is_tail = false;
                    }
                    self.summary.count(&commit);
                    self.runner.commit(file, &commit)?;
                }
                Ok(None) => return Ok(!self.limit.is_before(commits.time())),
                Err(error) if !error.is_about_data() => return Err(error),
                Err(error) => {
                    if self.limit.offset_in(index).is_some_and(|last| commits.ending().offset >= last) {
                        return Ok(false);
                    }
                    let is_first = commits.ending().offset == start;
                    self.get_past(&error, file, &mut commits, is_first)
                        .map_err(|error| error.in_file(&file.path))?;
                }
            }
            if commits.offset() >= reported + REPORT_BYTES {
                reported = commits.offset();
                self.meter.report(reported)?;
            }
        }
    }

    fn get_past(
        &mut self,
        error: &Error,
        file: &LogFile,
        commits: &mut Commits<'_>,
        is_first: bool,
    ) -> Result<(), Error> {
        let ending = commits.ending();
        let fault = resume::Fault {
            commit: ending.offset,
            command: commits.offset(),
            follows_ours: ending.synced.is_some(),
            is_first,
            shift: commits.shift(),
            no_server_before: commits.no_server_before,
        };
        let next = resume::after(&file.content, &fault)?;
        let (db, keys) = resume::glean(&file.content, ending.offset..next, ending.db)?;
        commits.resume_at(next, db);
        match self.gaps.last_mut() {
            Some(last) if last.range.end == ending.offset && last.path == file.path => {
                last.range.end = next;
                last.keys.extend(keys);
            }
            _ => {
                let reason = match error.kind() {
                    ErrorKind::Truncated if next == file.content.len() => {
                        "the file ends inside a write".to_owned()
                    }
                    ErrorKind::Truncated => "a size reaches past the end of the file".to_owned(),
                    other => other.to_string(),
                };
                self.gaps.push(Gap {
                    path: file.path.clone(),
                    range: ending.offset..next,
                    reason,
                    keys,
                    is_tail: true,
                });
            }
        }
        Ok(())
    }
}
