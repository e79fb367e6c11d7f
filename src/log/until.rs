//! Stopping at a time or a position.

use std::path::Path;

use super::commit::Commit;
use super::files::{Log, LogFile};
use crate::rdb::{Error, ErrorKind};
use crate::store::Until;
use crate::text::Quoted;
use crate::time::Timestamp;

fn out_of_reach(reason: impl Into<String>, earliest: Option<Timestamp>) -> Error {
    ErrorKind::NotInLog { reason: reason.into(), earliest }.into()
}

/// For a point that is asked of an RDB file.
pub(crate) fn not_a_log() -> Error {
    out_of_reach("it is a snapshot and not a log, so it has no earlier states", None)
}

fn before_start(earliest: Timestamp) -> Error {
    let second = earliest.as_millis().div_euclid(1000);
    out_of_reach(
        format!("that time is before the log's base, which is of Unix time {second}"),
        Some(earliest),
    )
}

/// Where a walk stops, and what it has learned about that so far.
pub(super) enum Limit {
    None,
    Position { file: usize, offset: u64 },
    Time(TimeLimit),
}

pub(super) struct TimeLimit {
    until: Timestamp,
    /// The time of the snapshot, or else the first timestamp.
    start: Option<Timestamp>,
    /// Whether a timestamp has been met that is within the limit, and whether any has.
    has_passed_stamp: bool,
    has_stamp: bool,
    has_commands: bool,
}

impl Limit {
    pub(super) fn new(log: &Log, until: Option<&Until>) -> Result<Self, Error> {
        let (name, offset) = match until {
            None => return Ok(Self::None),
            Some(&Until::Time(until)) => {
                return Ok(Self::Time(TimeLimit {
                    until,
                    start: None,
                    has_passed_stamp: false,
                    has_stamp: false,
                    has_commands: false,
                }));
            }
            Some(Until::Position { file, offset }) => (Path::new(file).file_name(), *offset),
        };
        let name = name.unwrap_or_default().to_string_lossy();
        let is_it = |file: &LogFile| file.name() == name || file.path.as_os_str().is_empty();
        let Some(file) = log.files.iter().position(is_it) else {
            let names: Vec<_> =
                log.files.iter().map(|file| Quoted(file.name().as_bytes()).to_string()).collect();
            let reason = format!(
                "the log has no file {}, and may have been rewritten since; it has {}",
                Quoted(name.as_bytes()),
                names.join(", ")
            );
            return Err(out_of_reach(reason, None));
        };
        let len = log.files[file].content.len();
        if offset > len {
            let error = out_of_reach(format!("the position {offset} is past the file's end, at {len}"), None);
            return Err(error.in_file(&log.files[file].path));
        }
        Ok(Self::Position { file, offset })
    }

    /// The offset at which to stop, if that is in the file with this index.
    #[inline]
    pub(super) fn offset_in(&self, index: usize) -> Option<u64> {
        match *self {
            Self::Position { file, offset } if file == index => Some(offset),
            _ => None,
        }
    }

    pub(super) fn note_snapshot(&mut self, saved_at: Option<Timestamp>) -> Result<(), Error> {
        match (self, saved_at) {
            (Self::Time(limit), Some(saved_at)) if saved_at > limit.until => Err(before_start(saved_at)),
            (Self::Time(limit), _) => {
                limit.start = saved_at;
                Ok(())
            }
            _ => Ok(()),
        }
    }

    /// Fails if the limit is inside the snapshot, which ends at `end`.
    pub(super) fn check_past_snapshot(&self, end: u64) -> Result<(), Error> {
        match self.offset_in(0) {
            Some(offset) if offset < end => Err(out_of_reach(
                format!("the position {offset} is inside the snapshot, which ends at {end}"),
                None,
            )),
            _ => Ok(()),
        }
    }

    /// Notes a timestamp, and returns whether it is past the limit.
    #[inline]
    pub(super) fn is_before(&mut self, stamp: Option<Timestamp>) -> bool {
        let (Self::Time(limit), Some(stamp)) = (self, stamp) else { return false };
        limit.start.get_or_insert(stamp);
        limit.has_stamp = true;
        limit.has_passed_stamp |= stamp <= limit.until;
        stamp > limit.until
    }

    /// Whether to stop before this commit of the file with this index.
    #[inline]
    pub(super) fn excludes(&mut self, index: usize, commit: &Commit<'_>) -> bool {
        if self.is_before(commit.time) {
            return true;
        }
        if let Self::Time(limit) = self {
            limit.has_commands = true;
        }
        self.offset_in(index).is_some_and(|offset| commit.range.end > offset)
    }

    /// After the walk: fails if a time was not in the log. Returns whether no timestamp vouches for the commands taken.
    pub(super) fn conclude(&self) -> Result<bool, Error> {
        let Self::Time(limit) = self else { return Ok(false) };
        match limit.start {
            Some(start) if start > limit.until => Err(before_start(start)),
            Some(_) if limit.has_stamp || !limit.has_commands => {
                Ok(limit.has_commands && !limit.has_passed_stamp)
            }
            _ => Err(out_of_reach(
                "the log has no timestamps, which a server writes only under `aof-timestamp-enabled yes`; stop at a position instead",
                None,
            )),
        }
    }
}
