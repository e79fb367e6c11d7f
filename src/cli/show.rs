//! Counts, times and paths as people read them.

use std::path::Path;

use snapdict::Timestamp;
use snapdict::text::Escaped;
use snapdict::tools::UtcTime;

/// `1 key`, `2 keys`.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

pub fn time(time: Timestamp) -> String {
    UtcTime(time).to_string()
}

pub fn path(path: &Path) -> Escaped<'_> {
    Escaped(path.as_os_str().as_encoded_bytes())
}
