//! `snapdict check`

use std::io::{self, Write};
use std::path::PathBuf;

use snapdict::rdb::{Error, ErrorKind};
use snapdict::tools::{CheckOptions, check};

use crate::args::ReadArgs;
use crate::failure::Failure;
use crate::show::counted;
use crate::terminal;

/// Validate a file in full
///
/// Decodes every value, verifies the checksum, and looks for repeated keys and members. Exits 1
/// at the first fault, and names its byte offset and key.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  snapdict check dump.rdb
  snapdict check backup.rdb.zst && echo 'safe to keep'")]
pub struct Args {
    /// The RDB file, plain or compressed, or - for standard input
    file: PathBuf,
    #[command(flatten)]
    read: ReadArgs,
}

impl Args {
    pub fn run(self) -> Result<(), Failure> {
        let source = self.read.source(&self.file);
        let options = CheckOptions::default().threads(self.read.threads());
        let checked = check(&source, &options).map_err(with_advice)?;
        terminal::report_reading(&source, &checked.warnings);
        let checksum = match checked.checksum {
            Some(_) => "checksum verified",
            None => "no checksum, so a changed byte inside a value would go unnoticed",
        };
        let keys = counted(checked.keys, "key");
        Ok(writeln!(io::stdout(), "{source}: OK: {}, {keys}, {checksum}", checked.format)?)
    }
}

fn with_advice(error: Error) -> Failure {
    match error.kind() {
        ErrorKind::NotRdb(what) if what.contains("text-mode") => Failure::data(format_args!(
            "{error}\nIf only its line endings changed, `snapdict salvage FILE -o NEW-FILE` restores it."
        )),
        ErrorKind::NotRdb(_) | ErrorKind::UnsupportedVersion(_) | ErrorKind::OutOfMemory(_) => error.into(),
        _ if error.is_about_data() => Failure::data(format_args!(
            "{error}\n`snapdict salvage FILE -o NEW-FILE` recovers the keys that are intact."
        )),
        _ => error.into(),
    }
}
