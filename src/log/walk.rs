//! Going through the files of a log in order, up to a point.

use std::path::PathBuf;

use super::commit::Commit;
use super::commits::{Commits, Ending};
use super::files::{Log, LogFile};
use super::recognize::directory_that_lists;
use super::until::Limit;
use crate::progress::{Meter, Stage, Unit};
use crate::rdb::{Error, ErrorKind, Reader, WarningKind, Warnings};
use crate::store::{LoadOptions, Until};
use crate::time::Timestamp;

/// How many bytes of commands go by between two reports of progress.
pub(super) const REPORT_BYTES: u64 = 1 << 20;

/// What was read of a log.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct LogSummary {
    /// Its base and increments, in order. A pipe has an empty path.
    pub files: Vec<PathBuf>,
    /// Their size.
    pub bytes: u64,
    /// The size of the snapshot at its head, if it has one.
    pub snapshot_bytes: Option<u64>,
    /// How many commands were read, apart from `SELECT`, `MULTI`, `EXEC` and `PING`.
    pub commands: u64,
    /// How many of those had a checksum, as in the log of a [`PersistentStore`](crate::PersistentStore).
    pub verified_commands: u64,
    /// The time of the first command that has one.
    pub first_time: Option<Timestamp>,
    /// The time of the last.
    pub last_time: Option<Timestamp>,
}

impl LogSummary {
    pub(super) fn of(log: &Log) -> Self {
        Self {
            files: log.files.iter().map(|file| file.path.clone()).collect(),
            bytes: log.bytes(),
            ..Self::default()
        }
    }

    #[inline]
    pub(super) fn count(&mut self, commit: &Commit<'_>) {
        let commands = commit.list.commands.len() as u64;
        self.commands += commands;
        self.verified_commands += if commit.is_ours { commands } else { 0 };
        self.first_time = self.first_time.or(commit.time);
        self.last_time = commit.time.or(self.last_time);
    }
}

/// What is done with the parts of a log.
pub(crate) trait Visitor<'l> {
    /// Reads the snapshot, and returns where the bytes after it start, unless they are padding.
    fn snapshot(&mut self, snapshot: Reader<'static>) -> Result<Option<u64>, Error> {
        LogFile::skip_snapshot(snapshot)
    }

    /// A commit that comes before the first timestamp of its file has the last one of the file before.
    fn commit(&mut self, file: &'l LogFile, commit: &Commit<'_>) -> Result<(), Error>;
}

#[derive(Default)]
pub(crate) struct Walked {
    pub(crate) summary: LogSummary,
    /// That of the last file that was read.
    pub(crate) ending: Ending,
    pub(crate) warnings: Warnings,
    /// When the log was as it is here, if it tells.
    pub(crate) time: Option<Timestamp>,
}

struct Walk {
    walked: Walked,
    limit: Limit,
    meter: Meter,
}

/// Shows `visitor` the log, as far as `options` ask for.
pub(crate) fn walk<'l>(
    log: &'l Log,
    options: &LoadOptions,
    stage: Stage,
    visitor: &mut impl Visitor<'l>,
) -> Result<Walked, Error> {
    let whole = options.monitor.meter(stage, Unit::Bytes, Some(log.bytes()));
    whole.report(0)?;
    let mut walk = Walk {
        walked: Walked { summary: LogSummary::of(log), ..Walked::default() },
        limit: Limit::new(log, options.replay.until.as_ref())?,
        meter: whole.clone(),
    };
    if let (None, [only]) = (&log.manifest, &log.files[..])
        && let Some(directory) = directory_that_lists(&only.path)
    {
        walk.walked.warnings.push_about(WarningKind::PartOfLog, 0, &directory);
    }
    for (index, file) in log.files.iter().enumerate() {
        let in_file = |error: Error| error.in_file(&file.path);
        let start = walk.snapshot(index, file, options, visitor).map_err(in_file)?;
        let commits = Commits::new(file, start, index + 1 == log.files.len());
        if !walk.commands(index, file, commits, visitor)? {
            break;
        }
        walk.meter = walk.meter.after(file.content.len());
    }
    let Walk { mut walked, limit, .. } = walk;
    if limit.conclude()? {
        walked.warnings.push(WarningKind::UndatedCommands(walked.summary.commands), 0, None);
    }
    walked.time = match options.replay.until {
        Some(Until::Time(time)) => Some(time),
        _ if walked.summary.commands == 0 => walked.time,
        _ => walked.summary.last_time,
    };
    whole.report(log.bytes())?;
    Ok(walked)
}

impl Walk {
    /// Returns where the file's commands start.
    fn snapshot<'l>(
        &mut self,
        index: usize,
        file: &LogFile,
        options: &LoadOptions,
        visitor: &mut impl Visitor<'l>,
    ) -> Result<u64, Error> {
        if !file.has_snapshot()? {
            return Ok(0);
        }
        if index > 0 {
            return Err(Error::from(ErrorKind::Corrupt("an increment holds a snapshot")).at(0));
        }
        let mut snapshot = file.snapshot(options)?;
        snapshot.report_to(self.meter.clone());
        self.walked.time = snapshot.saved_at();
        self.limit.note_snapshot(snapshot.saved_at())?;
        // The file may have grown since it was opened.
        let end = visitor.snapshot(snapshot)?.unwrap_or(u64::MAX).min(file.content.len());
        self.limit.check_past_snapshot(end)?;
        self.walked.summary.snapshot_bytes = Some(end);
        Ok(end)
    }

    /// Returns whether to go on to the next file.
    fn commands<'l>(
        &mut self,
        index: usize,
        file: &'l LogFile,
        mut commits: Commits<'_>,
        visitor: &mut impl Visitor<'l>,
    ) -> Result<bool, Error> {
        let last_offset = self.limit.offset_in(index);
        let mut reported = 0;
        loop {
            let mut commit = match commits.next() {
                Ok(Some(commit)) => commit,
                Ok(None) => break,
                // Damage past the limit is of no concern.
                Err(error)
                    if error.is_about_data()
                        && last_offset.is_some_and(|last| error.offset() >= Some(last)) =>
                {
                    return Ok(false);
                }
                Err(error) => return Err(error),
            };
            if self.limit.excludes(index, &commit) {
                return Ok(false);
            }
            commit.time = commit.time.or(self.walked.summary.last_time);
            self.walked.summary.count(&commit);
            visitor.commit(file, &commit)?;
            if commits.offset() >= reported + REPORT_BYTES {
                reported = commits.offset();
                self.meter.report(reported)?;
            }
        }
        self.walked.ending = commits.ending();
        if self.limit.is_before(commits.time()) || last_offset.is_some() {
            return Ok(false);
        }
        let end = self.walked.ending.offset;
        if end < file.content.len() {
            self.walked.warnings.push_about(WarningKind::TornTail(file.content.len() - end), end, &file.path);
        }
        Ok(true)
    }
}
