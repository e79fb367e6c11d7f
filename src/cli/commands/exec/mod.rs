//! `snapdict exec`

mod display;
mod hidden;
mod input;
mod prompt;
mod script;
mod workspace;

use std::ffi::OsString;
use std::io::{self, IsTerminal, Read};
use std::path::PathBuf;

use snapdict::text::Quoted;

use self::display::Style;
use self::script::Script;
use self::workspace::Workspace;
use crate::failure::Failure;
use crate::store_file::{StoreArgs, is_stdin};

/// Run Redis commands on a file, and save it if they changed it
///
/// With no command it reads them from standard input, one a line or in the wire protocol as
/// redis-cli --pipe does, or gives a prompt on a terminal.
/// Replies look as in redis-cli. A write to a missing file creates it. Options go before the
/// command, since all that follows its name belongs to it.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  snapdict exec dump.rdb SCAN 0 MATCH 'user:*' COUNT 100
  snapdict exec dump.rdb -n 2 LRANGE jobs 0 -1
  snapdict exec dump.rdb -x SET logo < logo.png
  snapdict exec dump.rdb < commands.txt
  snapdict exec dump.rdb --json HGETALL user:1
  snapdict export other.rdb --format resp | snapdict exec dump.rdb
  snapdict exec dump.rdb COMMAND LIST")]
pub struct Args {
    /// The RDB file or the directory; for reading it may be any log, compressed, or - for standard input
    file: PathBuf,
    /// The command and its arguments
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    command: Vec<OsString>,
    /// The database to start in
    #[arg(long, short = 'n', value_name = "DB", default_value_t = 0)]
    db: u32,
    /// Take the command's last argument from standard input
    #[arg(short = 'x', requires = "command")]
    last_from_stdin: bool,
    /// Print bare values, one a line, as when piped
    #[arg(long, overrides_with = "no_raw")]
    raw: bool,
    /// Print quotes, types and numbering, as on a terminal
    #[arg(long)]
    no_raw: bool,
    /// Print each reply as one line of JSON
    #[arg(long, conflicts_with_all = ["raw", "no_raw", "csv"])]
    json: bool,
    /// Print each reply as one row of CSV
    #[arg(long, conflicts_with_all = ["raw", "no_raw"])]
    csv: bool,
    #[command(flatten)]
    store: StoreArgs,
}

impl Args {
    pub fn run(self) -> Result<(), Failure> {
        let mut words: Vec<_> = self.command.into_iter().map(OsString::into_encoded_bytes).collect();
        if let Some(option) = words.first().filter(|name| name.starts_with(b"-")) {
            return Err(Failure::usage(format_args!(
                "unknown option {}; see `snapdict exec --help`",
                Quoted(option)
            )));
        }
        if is_stdin(&self.file) && (words.is_empty() || self.last_from_stdin) {
            return Err(Failure::usage(
                "standard input holds the file, so give the whole command as arguments",
            ));
        }
        let style = match io::stdout().is_terminal() {
            _ if self.json => Style::Json,
            _ if self.csv => Style::Csv,
            true if self.raw => Style::RawEscaped,
            false if !self.no_raw => Style::Raw,
            _ => Style::Decorated,
        };
        let mut workspace = Workspace::new(&self.file, &self.store, self.db);
        if self.json {
            // As in redis-cli, so that a hash comes as an object and a score as a number.
            workspace.execute(&[b"HELLO".to_vec(), b"3".to_vec()])?;
        }
        if words.is_empty() && io::stdin().is_terminal() {
            return prompt::run(&mut workspace, style);
        }
        let mut script = Script::new(workspace, style, self.raw || self.no_raw || self.json || self.csv);
        if words.is_empty() {
            script.run_all(io::stdin().lock())?;
        } else {
            if self.last_from_stdin {
                let mut last = Vec::new();
                io::stdin().read_to_end(&mut last).map_err(input::unreadable)?;
                words.push(last);
            }
            script.run(&words)?;
        }
        script.finish()
    }
}
