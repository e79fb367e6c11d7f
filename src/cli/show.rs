//! Counts, times and paths as people read them.

use std::path::Path;

use snapdict::Timestamp;
use snapdict::text::Escaped;
use snapdict::tools::{LogSummary, UtcTime};

/// `1 key`, `2 keys`.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

pub fn time(time: Timestamp) -> String {
    UtcTime(time).to_string()
}

/// `2 files, 7 commands from TIME to TIME`.
pub fn log(log: &LogSummary) -> String {
    let times = match log.first_time.zip(log.last_time) {
        Some((first, last)) => format!(" from {} to {}", time(first), time(last)),
        None if log.commands > 0 => " with no timestamps".to_owned(),
        None => String::new(),
    };
    format!("{}, {}{times}", counted(log.files.len() as u64, "file"), counted(log.commands, "command"))
}

pub fn path(path: &Path) -> Escaped<'_> {
    Escaped(path.as_os_str().as_encoded_bytes())
}
