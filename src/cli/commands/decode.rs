//! `snapdict decode`

use std::io::{self, Read, Write};
use std::path::PathBuf;

use snapdict::tools::decode;

use crate::args::file_or_stdin;
use crate::failure::Failure;

/// Show a DUMP payload as JSON
///
/// The payload may be raw, hex, base64, or quoted as redis-cli shows it. It is checked as RESTORE
/// would check it.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  redis-cli dump user:17 | snapdict decode
  snapdict decode user.dump | jq .value
  echo 0002686950006041567910637ce0 | snapdict decode")]
pub struct Args {
    /// The file that holds the payload, or - for standard input
    #[arg(value_name = "PAYLOAD-FILE", default_value = "-")]
    file: PathBuf,
}

impl Args {
    pub fn run(self) -> Result<(), Failure> {
        let source = file_or_stdin(&self.file);
        let mut input = Vec::new();
        source.open_bytes()?.0.read_to_end(&mut input).map_err(|error| source.blame(error.into()))?;
        let decoded = decode(&input).map_err(|error| source.blame(error))?;
        Ok(writeln!(io::stdout(), "{}", decoded.json)?)
    }
}
