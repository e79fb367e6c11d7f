//! What a report holds.

use std::collections::BTreeMap;

use crate::Timestamp;
use crate::rdb::{Encoding, Format, Key, Kind, Target, Warnings};

/// What is in some files, and what takes the space.
///
/// It prints as tables for a terminal, and can be [written as JSON](Self::write_json) or
/// [as a web page](Self::write_html).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// The server whose memory is estimated.
    pub target: Target,
    /// The time from which deadlines are measured.
    pub now: Timestamp,
    /// The files, in the order given.
    pub files: Vec<FileReport>,
    /// The totals of all keys.
    pub totals: Totals,
    /// The totals of each database.
    pub databases: BTreeMap<u32, Totals>,
    /// The totals of each type.
    pub kinds: BTreeMap<Kind, Totals>,
    /// The totals of each type and [name of its encoding](Encoding::name) in the file.
    pub encodings: BTreeMap<(Kind, &'static str), Totals>,
    /// The totals by time left to live.
    pub expiry: BTreeMap<TimeLeft, Totals>,
    /// The keys that take the most memory.
    pub biggest: Vec<KeyReport>,
    /// The collections with the most elements.
    pub longest: Vec<KeyReport>,
    /// The keys with the highest use counters. Only a server under an LFU policy records those.
    pub hottest: Vec<KeyReport>,
    /// The keys unused for longest. Only a server under an LRU policy records that.
    pub idlest: Vec<KeyReport>,
    /// The heaviest prefixes, as a tree.
    pub prefixes: Vec<Prefix>,
}

impl Report {
    /// The estimated `used_memory`, summed over one server for each file.
    ///
    /// Besides the keys, that counts the tables of their databases and the server itself.
    pub fn memory_bytes(&self) -> u64 {
        self.files.iter().map(|file| file.memory_bytes).sum()
    }
}

/// One of the files of a [`Report`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileReport {
    /// Its name, as in messages.
    pub name: String,
    /// Its format.
    pub format: Format,
    /// When it was saved, if it says.
    pub saved_at: Option<Timestamp>,
    /// How many of its keys were counted.
    pub keys: u64,
    /// The estimated `used_memory` of a server that has loaded those keys.
    pub memory_bytes: u64,
    /// What was odd in it.
    pub warnings: Warnings,
    pub(super) is_server: bool,
}

/// The sums over some keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Totals {
    /// How many keys there are.
    pub keys: u64,
    /// How many of them have a deadline.
    pub expiring: u64,
    /// Their elements, members, fields and entries. A string counts as one.
    pub elements: u64,
    /// The size of their records in the file: names, deadlines and values.
    pub file_bytes: u64,
    /// Their estimated memory, without the tables of their databases.
    pub memory_bytes: u64,
}

impl Totals {
    #[inline]
    fn combine(&mut self, other: &Self, operation: impl Fn(u64, u64) -> u64) {
        self.keys = operation(self.keys, other.keys);
        self.expiring = operation(self.expiring, other.expiring);
        self.elements = operation(self.elements, other.elements);
        self.file_bytes = operation(self.file_bytes, other.file_bytes);
        self.memory_bytes = operation(self.memory_bytes, other.memory_bytes);
    }

    #[inline]
    pub(super) fn add(&mut self, more: &Self) {
        self.combine(more, |sum, more| sum + more);
    }

    /// What is left without the keys under `prefixes`.
    pub(super) fn without<'p>(mut self, prefixes: impl IntoIterator<Item = &'p Prefix>) -> Self {
        for prefix in prefixes {
            self.combine(&prefix.totals, u64::saturating_sub);
        }
        self
    }
}

/// How long a key has left to live.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum TimeLeft {
    /// It has no deadline.
    Never,
    /// Its deadline has passed.
    Passed,
    /// Up to a minute.
    WithinMinute,
    /// Up to an hour.
    WithinHour,
    /// Up to a day.
    WithinDay,
    /// Up to 7 days.
    WithinWeek,
    /// Up to 30 days.
    WithinMonth,
    /// Up to 365 days.
    WithinYear,
    /// Longer.
    Later,
}

impl TimeLeft {
    /// Each with its name in JSON and its label for people.
    pub(super) const ALL: [(Self, &str, &str); 9] = [
        (Self::Never, "never", "never"),
        (Self::Passed, "passed", "already expired"),
        (Self::WithinMinute, "minute", "within a minute"),
        (Self::WithinHour, "hour", "within an hour"),
        (Self::WithinDay, "day", "within a day"),
        (Self::WithinWeek, "week", "within a week"),
        (Self::WithinMonth, "month", "within 30 days"),
        (Self::WithinYear, "year", "within a year"),
        (Self::Later, "later", "later"),
    ];

    #[inline]
    pub(super) fn of(deadline: Option<Timestamp>, now: Timestamp) -> Self {
        const DAY: i64 = 86_400_000;
        match deadline.map(|deadline| deadline.as_millis().saturating_sub(now.as_millis())) {
            None => Self::Never,
            Some(..0) => Self::Passed,
            Some(left) if left > 365 * DAY => Self::Later,
            Some(left) if left > 30 * DAY => Self::WithinYear,
            Some(left) if left > 7 * DAY => Self::WithinMonth,
            Some(left) if left > DAY => Self::WithinWeek,
            Some(left) if left > 3_600_000 => Self::WithinDay,
            Some(left) if left > 60_000 => Self::WithinHour,
            Some(_) => Self::WithinMinute,
        }
    }
}

/// One key that stands out.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyReport {
    /// Which of [`Report::files`] holds it.
    pub file: usize,
    /// Its database.
    pub db: u32,
    /// Its name.
    pub name: Vec<u8>,
    /// How the file stores it, which also gives its type.
    pub encoding: Encoding,
    /// Its elements and sizes.
    pub totals: Totals,
    /// When it expires.
    pub expires_at: Option<Timestamp>,
    /// Seconds since it was last used.
    pub idle_seconds: Option<u64>,
    /// Its logarithmic use counter.
    pub frequency: Option<u8>,
}

impl KeyReport {
    pub(super) fn new(file: usize, key: &Key<'_>, encoding: Encoding, totals: &Totals) -> Self {
        let Key { db, expires_at, idle_seconds, frequency, .. } = *key;
        Self {
            file,
            db,
            name: key.name.to_vec(),
            encoding,
            totals: *totals,
            expires_at,
            idle_seconds,
            frequency,
        }
    }
}

/// The keys whose names begin alike, once ids are folded into `*`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Prefix {
    /// The whole prefix, such as `user:*:`, or a whole name, such as `user:*:cart`.
    pub pattern: Vec<u8>,
    /// The sums over its keys, those of its children among them.
    pub totals: Totals,
    /// The most memory that `totals` may lack, where there were too many prefixes to follow them all.
    pub uncounted_bytes: u64,
    /// The heaviest of the longer prefixes, heaviest first. They need not add up to `totals`.
    pub children: Vec<Prefix>,
}

impl Prefix {
    /// Whether its totals are lower bounds.
    pub fn is_approximate(&self) -> bool {
        self.uncounted_bytes > 0
    }
}
