//! `snapdict export`

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

use snapdict::rdb::Target;
use snapdict::tools::{ExportFormat, ExportOptions, Exported, export};

use crate::args::{FilterArgs, ReadArgs};
use crate::failure::Failure;
use crate::show::counted;
use crate::{output, terminal};

/// Write a file's keys as JSON Lines, CSV, commands or names
///
/// Memory stays small, however large the file or a key in it. A file given with -o appears only
/// if the export succeeds. On standard output, check the exit status: damage may come to light
/// only at the end.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  snapdict export dump.rdb --match 'user:*' | jq -r .value.email
  snapdict export dump.rdb --format csv -o keys.csv
  snapdict export dump.rdb --format resp --target valkey-9.1 | redis-cli --pipe")]
pub struct Args {
    /// The RDB file, plain or compressed, or - for standard input
    file: PathBuf,
    /// What to write
    #[arg(long, short, default_value = "jsonl")]
    format: Format,
    /// The file to write [default: standard output]
    #[arg(long, short, value_name = "OUT")]
    output: Option<PathBuf>,
    /// With --format resp or csv, the server that commands or memory estimates are for, such as valkey-8.1 [default: the file's own]
    #[arg(long)]
    target: Option<Target>,
    /// With --format resp, leave out what commands cannot give the target rather than fail
    #[arg(long)]
    allow_loss: bool,
    /// With --format keys, escape line breaks and binary bytes in a pipe as on a terminal
    #[arg(long)]
    escape: bool,
    #[command(flatten)]
    filter: FilterArgs,
    #[command(flatten)]
    read: ReadArgs,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    /// One JSON object a key; lossless, and read back by `import`
    #[value(alias = "json")]
    Jsonl,
    /// One row a key: type, encoding, elements, size, estimated memory, expiry
    Csv,
    /// Commands for `redis-cli --pipe`
    Resp,
    /// One name a line
    Keys,
}

impl Args {
    pub fn run(self) -> Result<(), Failure> {
        let path = self.output.as_deref().filter(|path| *path != Path::new("-"));
        let to_terminal = path.is_none() && io::stdout().is_terminal();
        let mut options = ExportOptions::default();
        options.format = match self.format {
            Format::Jsonl => ExportFormat::JsonLines,
            Format::Csv => ExportFormat::Csv,
            Format::Resp if to_terminal => {
                return Err(Failure::usage(
                    "commands hold raw bytes; pipe them to `redis-cli --pipe`, or use -o",
                ));
            }
            Format::Resp => ExportFormat::Resp,
            Format::Keys if to_terminal || self.escape => ExportFormat::EscapedKeys,
            Format::Keys => ExportFormat::Keys,
        };
        options.filter = self.filter.filter();
        options.target = self.target;
        options.allow_loss = self.allow_loss;
        options.threads = self.read.threads();

        let source =
            if to_terminal { self.read.quiet_source(&self.file) } else { self.read.source(&self.file) };
        output::refuse_to_replace(&source, path, "-o")?;
        self.warn_of_idle_options();
        let exported = output::write_to(path, |out| Ok(export(&source, out, &options)?))?;
        terminal::report_warnings(&source, &exported.warnings);
        report(&exported);
        Ok(())
    }

    fn warn_of_idle_options(&self) {
        let options = [
            (
                "--target",
                self.target.is_some(),
                matches!(self.format, Format::Resp | Format::Csv),
                "resp or csv",
            ),
            ("--allow-loss", self.allow_loss, self.format == Format::Resp, "resp"),
            ("--escape", self.escape, self.format == Format::Keys, "keys"),
        ];
        for (option, is_given, applies, formats) in options {
            if is_given && !applies {
                terminal::warn(format_args!("{option} is ignored: it applies only to --format {formats}"));
            }
        }
    }
}

fn report(exported: &Exported) {
    terminal::report_losses(&exported.losses);
    if exported.omitted_records > 0 {
        terminal::note("a filtered export holds only keys: function libraries and module state are left out");
    }
    if exported.multiline_names > 0 {
        let names = counted(exported.multiline_names, "name");
        terminal::warn(format_args!("{names} took more than one line; --escape keeps each on one"));
    }
}
