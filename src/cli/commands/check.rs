//! `snapdict check`

use std::io::{self, Write};
use std::path::PathBuf;

use snapdict::tools::{CheckOptions, check};

use crate::args::ReadArgs;
use crate::failure::Failure;
use crate::replay::{SkipArgs, UntilArgs};
use crate::show::{self, counted};
use crate::terminal;

/// Validate a file or a log in full
///
/// Decodes every value, verifies the checksum, and looks for repeated keys and members. Exits 1
/// at the first fault, and names its byte offset and key. A log is replayed, in memory.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  snapdict check dump.rdb
  snapdict check backup.rdb.zst && echo 'safe to keep'")]
pub struct Args {
    /// The RDB file or log, plain or compressed, or - for standard input
    file: PathBuf,
    #[command(flatten)]
    read: ReadArgs,
    #[command(flatten)]
    until: UntilArgs,
    #[command(flatten)]
    skip: SkipArgs,
}

impl Args {
    pub fn run(self) -> Result<(), Failure> {
        let source = self.skip.apply(self.until.apply(self.read.source(&self.file)));
        let options = CheckOptions::default().threads(self.read.threads());
        let checked = check(&source, &options).map_err(Failure::of_damaged)?;
        terminal::report_reading(&source, &checked.warnings);
        let checksum = match checked.checksum {
            Some(_) => "checksum verified",
            None => "no checksum, so a changed byte inside a value would go unnoticed",
        };
        let checksum = match &checked.log {
            None => checksum.to_owned(),
            Some(log) if log.verified_commands < log.commands => {
                format!(
                    "replayed from {}; a server's commands have no checksum, so a changed byte inside one would go unnoticed",
                    show::log(log)
                )
            }
            Some(log) if log.snapshot_bytes.is_none() => format!("replayed from {}", show::log(log)),
            Some(log) => format!("replayed from {}; {checksum}", show::log(log)),
        };
        let keys = counted(checked.keys, "key");
        Ok(writeln!(io::stdout(), "{source}: OK: {}, {keys}, {checksum}", checked.format)?)
    }
}
