//! The arguments that say how much of a log is replayed.

use snapdict::Until;
use snapdict::tools::Source;

use crate::args::parse_time;

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Reading", about = None, long_about = None)]
pub struct UntilArgs {
    /// Read a log only up to this time, or up to the FILE:OFFSET that `snapdict log` shows
    #[arg(long, value_name = "POINT", value_parser = parse_until)]
    pub until: Option<Until>,
}

impl UntilArgs {
    pub fn apply(&self, source: Source) -> Source {
        self.until.clone().into_iter().fold(source, Source::until)
    }
}

/// For a command that writes nothing, and so has no other loss to allow.
#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Reading", about = None, long_about = None)]
pub struct SkipArgs {
    /// Skip the commands of a log that cannot be replayed, rather than fail
    #[arg(long)]
    pub allow_loss: bool,
}

impl SkipArgs {
    pub fn apply(&self, source: Source) -> Source {
        source.allow_loss(self.allow_loss)
    }
}

fn parse_until(text: &str) -> Result<Until, String> {
    // A mistyped time also has a colon and then digits.
    let is_like_time =
        |text: &str| text.bytes().all(|byte| byte.is_ascii_digit() || b"-+:TZ ".contains(&byte));
    if let Some((file, offset)) = text.rsplit_once(':')
        && let (false, Ok(offset)) = (is_like_time(file), offset.parse())
        && parse_time(text).is_err()
    {
        return Ok(Until::Position { file: file.to_owned(), offset });
    }
    let time = parse_time(text).map(Until::Time);
    time.map_err(|problem| format!("{problem}, or a position such as appendonly.aof.1.incr.aof:4096"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_told_from_a_position() {
        let noon = snapdict::Timestamp::from_millis(1_772_366_400_000);
        assert_eq!(parse_until("2026-03-01T12:00:00"), Ok(Until::Time(noon)));
        assert_eq!(parse_until("2026-03-01T13:00:00.000+01:00"), Ok(Until::Time(noon)));
        assert_eq!(parse_until("a:b.aof:12"), Ok(Until::Position { file: "a:b.aof".to_owned(), offset: 12 }));
        for text in ["12:30", "2026-03-01T25:00:00", "a.aof", "a.aof:-1", ":5"] {
            assert!(parse_until(text).is_err(), "{text}");
        }
    }
}
