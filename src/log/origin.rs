//! Working out which server wrote a log. A few commands on streams replay by that server's rules.

use super::files::Log;
use super::recognize::{directory_that_lists, split_part_name};
use crate::rdb::{Family, Format, Target};

/// The last release whose log is one file.
const REDIS_6: (u16, u16) = (6, 2);
/// A release with the options for streams that only Redis has.
const REDIS_8: (u16, u16) = (8, 6);
/// That of Redis 7.0, which brought directories, timestamps and the counters of streams.
const FORMAT_OF_REDIS_7: u16 = 10;

/// What is known of the server so far.
pub(super) struct Origin {
    /// The server that the snapshot names.
    named: Option<Target>,
    is_since_7: bool,
    is_redis_8: bool,
}

impl Origin {
    pub(super) fn of(log: &Log) -> Self {
        let is_part = log.files.first().is_some_and(|file| {
            split_part_name(&file.name()).is_some() || directory_that_lists(&file.path).is_some()
        });
        Self { named: None, is_since_7: log.manifest.is_some() || is_part, is_redis_8: log.has_offsets }
    }

    pub(super) fn note_snapshot(&mut self, origin: Target) {
        // A base from Redis 6 stays in the log when a later server takes that over.
        if origin.format().version() >= FORMAT_OF_REDIS_7 {
            self.is_since_7 = true;
            self.named = Some(origin).filter(|origin| origin.release().is_some());
        }
    }

    pub(super) fn note_timestamp(&mut self) {
        self.is_since_7 = true;
    }

    /// Looks in a command for what only some servers log.
    #[inline]
    pub(super) fn note_command(&mut self, words: &[&[u8]]) {
        if !self.is_redis_8 && matches!(words[0], [b'X' | b'x' | b'F' | b'f', ..]) {
            self.examine(words);
        }
    }

    fn examine(&mut self, words: &[&[u8]]) {
        let is = |at: usize, names: &[&str]| {
            words
                .get(at)
                .is_some_and(|word| names.iter().any(|name| word.eq_ignore_ascii_case(name.as_bytes())))
        };
        self.is_redis_8 = is(0, &["xdelex", "xackdel", "xcfgset", "xidmprecord"])
            || (is(0, &["xadd"]) && is(2, &["keepref", "delref", "acked", "idmp", "idmpauto"]));
        self.is_since_7 = self.is_since_7
            || self.is_redis_8
            || is(0, &["function"])
            || (is(0, &["xsetid"]) && words.len() > 3)
            || (is(0, &["xgroup"]) && (is(5, &["entriesread"]) || is(6, &["entriesread"])));
    }

    /// The server by whose rules to replay. `None` stands for Valkey's, which Redis 7 shares.
    #[inline]
    pub(super) fn server(&self) -> Option<Target> {
        let redis = |(major, minor)| Target::server(Family::Redis, major, minor);
        match self.named {
            Some(named) => Some(named),
            None if self.is_redis_8 => redis(REDIS_8),
            None if self.is_since_7 => None,
            None => redis(REDIS_6),
        }
    }

    /// The oldest format that the server may have, if that is newer than the default.
    pub(super) fn oldest_format(&self) -> Option<Format> {
        Format::from_version(FORMAT_OF_REDIS_7).filter(|_| self.is_since_7)
    }
}
