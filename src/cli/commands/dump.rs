//! `snapdict dump`

use std::ffi::OsString;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::PathBuf;

use snapdict::rdb::Target;
use snapdict::text::Quoted;
use snapdict::tools::{DumpOptions, dump};

use crate::args::{InputArgs, TARGET_HELP};
use crate::failure::Failure;
use crate::replay::UntilArgs;
use crate::terminal;

/// Print the DUMP payload of one key, ready for RESTORE
///
/// The payload is written once the file's checksum is verified. It has the file's own format
/// unless --target names another. On a terminal it is quoted as redis-cli would show it.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  snapdict dump backup.rdb user:17 | redis-cli -x restore user:17 0
  snapdict dump backup.rdb user:17 --db 2 --target valkey-8.1 > user.dump")]
pub struct Args {
    /// The RDB file or log, plain or compressed, or - for standard input
    file: PathBuf,
    /// The key's name
    key: OsString,
    /// The key's database
    #[arg(long, short = 'n', value_name = "N", default_value_t = 0)]
    db: u32,
    #[arg(long, help = TARGET_HELP)]
    target: Option<Target>,
    /// Leave out what the target cannot hold rather than fail; in a log, also skip the
    /// commands that cannot be replayed
    #[arg(long)]
    allow_loss: bool,
    #[command(flatten)]
    read: InputArgs,
    #[command(flatten)]
    until: UntilArgs,
}

impl Args {
    pub fn run(self) -> Result<(), Failure> {
        let source = self.until.apply(self.read.source(&self.file));
        let key = self.key.as_encoded_bytes();
        let mut options = DumpOptions::default();
        options.db = self.db;
        options.target = self.target;
        options.allow_loss = self.allow_loss;
        let dumped = dump(&source, key, &options)?;
        match dumped.payload {
            Some(_) => terminal::report_warnings(&source, &dumped.warnings),
            None => terminal::report_reading(&source, &dumped.warnings),
        }
        terminal::report_losses(&dumped.losses);
        let Some(payload) = dumped.payload else {
            if !dumped.losses.is_empty() {
                return Err(Failure::data(format_args!("the target can hold nothing of {}", Quoted(key))));
            }
            let hint =
                dumped.other_databases.first().map(|db| format!("; try --db {db}")).unwrap_or_default();
            return Err(Failure::data(format_args!(
                "{source}: no key {} in database {}{hint}",
                Quoted(key),
                self.db
            )));
        };
        let mut out = BufWriter::new(io::stdout().lock());
        if io::stdout().is_terminal() {
            writeln!(out, "\"{}\"", payload.escape_ascii())?;
            out.flush()?;
            terminal::note("quoted for the terminal; a pipe or a file gets the exact bytes");
        } else {
            out.write_all(&payload)?;
        }
        Ok(out.flush()?)
    }
}
