//! Times as people read them.

use std::fmt;

use crate::Timestamp;

/// Displays a time in UTC, or in milliseconds if no calendar reaches that far.
///
/// ```
/// use snapdict::{Timestamp, tools::UtcTime};
/// assert_eq!(UtcTime(Timestamp::from_millis(4_102_444_800_000)).to_string(), "2100-01-01T00:00:00Z");
/// ```
#[derive(Clone, Copy, Debug)]
pub struct UtcTime(pub Timestamp);

impl fmt::Display for UtcTime {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let millis = self.0.as_millis();
        match jiff::Timestamp::from_millisecond(millis) {
            Ok(time) => write!(out, "{time}"),
            Err(_) => write!(out, "{millis} ms"),
        }
    }
}
