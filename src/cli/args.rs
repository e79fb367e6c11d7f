//! Arguments that mean the same in every command.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use clap::builder::{PossibleValuesParser, TypedValueParser};
use snapdict::rdb::Expired;
use snapdict::tools::Source;
use snapdict::{SLOT_COUNT, Threads, Timestamp};

use crate::failure::Failure;
use crate::terminal;

pub const TARGET_HELP: &str = "The server to write for (redis-6.2, redis-7.4, redis-8.6, valkey-8.1, valkey-9.1 and so on) or a format (rdb-9)";

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Reading", about = None, long_about = None)]
pub struct ReadArgs {
    /// How many threads to work on; the result is the same [default: one a core, up to 8]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=256))]
    threads: Option<u16>,
    #[command(flatten)]
    input: InputArgs,
}

/// The part of [`ReadArgs`] that a job on one thread has.
#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Reading", about = None, long_about = None)]
pub struct InputArgs {
    /// Read without a memory map, for a file that may be truncated meanwhile
    #[arg(long)]
    no_mmap: bool,
    /// Read a file of a version newer than snapdict, as far as its types are known
    #[arg(long)]
    allow_newer: bool,
}

pub fn file_or_stdin(path: &Path) -> Source {
    if path == Path::new("-") { Source::stdin() } else { Source::file(path) }
}

impl InputArgs {
    /// The file at `path`, or standard input for `-`, with a progress bar on a terminal.
    pub fn source(&self, path: &Path) -> Source {
        terminal::with_progress(self.quiet_source(path))
    }

    pub fn quiet_source(&self, path: &Path) -> Source {
        file_or_stdin(path).memory_map(!self.no_mmap).allow_newer(self.allow_newer)
    }
}

impl ReadArgs {
    pub fn allow_newer(&self) -> bool {
        self.input.allow_newer
    }

    pub fn threads(&self) -> Threads {
        self.threads.map_or_else(Threads::default, |count| Threads::new(count.into()))
    }

    /// The file at `path`, or standard input for `-`, with a progress bar on a terminal.
    pub fn source(&self, path: &Path) -> Source {
        self.input.source(path)
    }

    /// A [`source`](Self::source) for each path.
    pub fn sources(&self, paths: &[PathBuf]) -> Result<Vec<Source>, Failure> {
        if paths.iter().filter(|path| *path == Path::new("-")).count() > 1 {
            return Err(Failure::usage("standard input can be read only once"));
        }
        Ok(paths.iter().map(|path| self.source(path)).collect())
    }

    /// A source with no progress bar, for when results stream to the terminal.
    pub fn quiet_source(&self, path: &Path) -> Source {
        self.input.quiet_source(path)
    }
}

#[derive(Debug, clap::Args)]
#[command(about = None, long_about = None)]
pub struct ClockArgs {
    /// What to do with keys and fields that have expired: persist takes their expiry away, and shift
    /// moves every expiry by the time since the file was saved
    #[arg(long, value_name = "ACTION", default_value = "keep", value_parser = expired_parser())]
    pub expired: Expired,
    /// Act as if it were this time: 2026-03-01, 2026-03-01T12:00:00Z, or Unix seconds or milliseconds
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    pub now: Option<Timestamp>,
}

fn expired_parser() -> impl TypedValueParser<Value = Expired> {
    PossibleValuesParser::new(["keep", "drop", "persist", "shift"]).map(|action| match action.as_str() {
        "drop" => Expired::Drop,
        "persist" => Expired::Persist,
        "shift" => Expired::Shift,
        _ => Expired::Keep,
    })
}

/// A date or time without an offset is in UTC.
pub fn parse_time(text: &str) -> Result<Timestamp, String> {
    /// As seconds this is the year 5138, and as milliseconds 1973.
    const FIRST_MILLIS: i64 = 100_000_000_000;
    if let Some(seconds) = text.strip_prefix('@').and_then(|seconds| seconds.parse::<i64>().ok()) {
        return Ok(Timestamp::from_millis(seconds.saturating_mul(1000)));
    }
    if matches!(text.len(), 4 | 8) && text.bytes().all(|byte| byte.is_ascii_digit()) {
        let year = &text[..4];
        let month = text.get(4..6).unwrap_or("01");
        let day = text.get(6..).unwrap_or("01");
        return Err(format!(
            "this is ambiguous: write {year}-{month}-{day} for a date, or @{text} for Unix seconds"
        ));
    }
    if let Ok(number) = text.parse::<i64>() {
        return Ok(Timestamp::from_millis(if number < FIRST_MILLIS {
            number.saturating_mul(1000)
        } else {
            number
        }));
    }
    let in_utc = |_| text.parse().and_then(|civil| jiff::tz::Offset::UTC.to_timestamp(civil));
    let time = text.parse::<jiff::Timestamp>().or_else(in_utc);
    time.map(|time| Timestamp::from_millis(time.as_millisecond()))
        .map_err(|_| "expected a time such as 2026-03-01, 2026-03-01T12:00:00Z or 1772366400".to_owned())
}

/// Sizes as in `redis.conf`: `1k` is 1000 bytes and `1kb` is 1024.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let (number, unit) =
        text.split_at(text.find(|letter: char| !letter.is_ascii_digit()).unwrap_or(text.len()));
    let factor: Option<u64> = match unit.trim().to_ascii_lowercase().as_str() {
        "" | "b" => Some(1),
        "k" => Some(1000),
        "m" => Some(1_000_000),
        "g" => Some(1_000_000_000),
        "kb" | "kib" => Some(1 << 10),
        "mb" | "mib" => Some(1 << 20),
        "gb" | "gib" => Some(1 << 30),
        _ => None,
    };
    let bytes = factor.zip(number.parse().ok()).and_then(|(factor, number)| factor.checked_mul(number));
    bytes.ok_or_else(|| "expected a whole size such as 512, 10kb or 1mb".to_owned())
}

pub fn parse_slots(text: &str) -> Result<RangeInclusive<u16>, String> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (first.parse(), last.parse()) {
        (Ok(first), Ok(last)) if first <= last && last < SLOT_COUNT => Ok(first..=last),
        _ => Err("expected a slot or a range of slots within 0-16383".to_owned()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_time_can_be_spelled_many_ways() {
        for text in [
            "2026-03-01",
            "2026-03-01 00:00:00",
            "2026-03-01T01:00:00+01:00",
            "1772323200",
            "@1772323200",
            "1772323200000",
        ] {
            assert_eq!(parse_time(text), Ok(Timestamp::from_millis(1_772_323_200_000)), "{text}");
        }
        assert!(parse_time("01/03/2026").is_err());
    }

    #[test]
    fn sizes_follow_the_server_configuration() {
        assert_eq!(["7", "1k", "1KB", "2mb"].map(parse_size), [Ok(7), Ok(1000), Ok(1024), Ok(2 << 20)]);
        assert!(["", "1.5mb", "kb", "99999999999gb"].iter().all(|text| parse_size(text).is_err()));
    }
}
