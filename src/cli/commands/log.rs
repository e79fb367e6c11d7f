//! `snapdict log`

use std::ffi::OsString;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::PathBuf;

use snapdict::Pattern;
use snapdict::tools::{ListLogOptions, LogCommand, list_log};

use crate::args::InputArgs;
use crate::failure::Failure;
use crate::replay::UntilArgs;
use crate::show::counted;
use crate::terminal;

/// List the commands of an append-only log
///
/// Each line has a position, the time if the log has timestamps, the database and the command.
/// Give a position to --until of any command to get the state just before it. The keys of the
/// log's snapshot are not listed. Memory stays small, however long the log.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  snapdict log appendonlydir --command flushall,flushdb
  snapdict log appendonlydir --match 'user:17' --db 0
  snapdict log appendonly.aof.gz --json | jq -r '.command[0]' | sort | uniq -c")]
pub struct Args {
    /// A log's directory, its manifest, or one append-only file, plain or compressed, or - for standard input
    source: PathBuf,
    /// Print one JSON object a command, which keeps every byte
    #[arg(long)]
    json: bool,
    /// Only commands that may change these databases (comma-separated, or repeat)
    #[arg(long = "db", value_name = "N", value_delimiter = ',', help_heading = "Filters")]
    databases: Vec<u32>,
    /// Only commands on a key that matches this pattern, or on every key (repeat for any of several)
    #[arg(long = "match", value_name = "GLOB", help_heading = "Filters")]
    patterns: Vec<OsString>,
    /// Only commands of these names (comma-separated, or repeat)
    #[arg(long = "command", value_name = "NAME", value_delimiter = ',', help_heading = "Filters")]
    commands: Vec<String>,
    #[command(flatten)]
    read: InputArgs,
    #[command(flatten)]
    until: UntilArgs,
}

impl Args {
    pub fn run(self) -> Result<(), Failure> {
        let source = match io::stdout().is_terminal() {
            true => self.read.quiet_source(&self.source),
            false => self.read.source(&self.source),
        };
        let source = self.until.apply(source);
        let options = ListLogOptions::default()
            .databases(self.databases)
            .patterns(self.patterns.iter().map(|glob| Pattern::new(glob.as_encoded_bytes())))
            .commands(self.commands);
        let mut out = BufWriter::with_capacity(64 << 10, io::stdout().lock());
        let print = |command: &LogCommand<'_>| match self.json {
            true => command.write_json(&mut out),
            false => writeln!(out, "{command}"),
        };
        let listed = list_log(&source, &options, print);
        let flushed = out.flush();
        let listed = listed?;
        flushed?;
        terminal::report_warnings(&source, &listed.warnings);
        if listed.listed == 0 {
            let read = counted(listed.summary.commands, "command");
            let older = match listed.summary.snapshot_bytes {
                Some(_) => "; earlier writes are in its snapshot, which keeps no history",
                None => "",
            };
            terminal::note(format_args!("listed none of the log's {read}{older}"));
        }
        Ok(())
    }
}
