//! `snapdict convert`

use std::path::PathBuf;

use snapdict::tools;

use crate::failure::Failure;
use crate::rewrite::{self, RewriteArgs};

/// Rewrite or merge RDB files for another server or release
///
/// Converts between Redis and Valkey, and down to older releases. If the target cannot hold some
/// of the data, it lists all that would be lost and writes nothing. OUT may be one of the inputs,
/// unless commands follow its snapshot, as in an append-only file.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  snapdict convert redis.rdb -o valkey.rdb --target valkey-9.1
  snapdict convert dump.rdb -o old.rdb --target redis-6.2 --allow-loss
  snapdict convert a.rdb b.rdb -o all.rdb --on-conflict replace
  snapdict convert dump.rdb -o test.rdb --db 3 --map-db 3:0 --rename-prefix prod: test:
  snapdict convert backup.rdb.gz -o revived.rdb --expired persist --drop-modules")]
pub struct Args {
    /// The file to write, or - for standard output
    #[arg(short, long, value_name = "OUT")]
    output: PathBuf,
    #[command(flatten)]
    rewrite: RewriteArgs,
}

impl Args {
    pub fn run(self) -> Result<(), Failure> {
        let sources = self.rewrite.sources()?;
        let options = self.rewrite.options()?;
        let (converted, mut words) = rewrite::write_rdb(&self.output, |out| {
            let converted = tools::convert(&sources, out, &options)?;
            if rewrite::replaces_file(&self.output) {
                converted.check_replacing(&self.output, &sources)?;
            }
            Ok(converted)
        })?;
        self.rewrite.report(&sources, &options, &converted)?;
        Ok(writeln!(
            words,
            "{}",
            rewrite::written(&self.output, converted.keys, converted.bytes, converted.target)
        )?)
    }
}
