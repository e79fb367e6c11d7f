//! `snapdict export`

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

use snapdict::migrate::{CaptureOptions, Server};
use snapdict::rdb::{LossKind, Target};
use snapdict::tools::{ExportFormat, ExportOptions, Exported, export};

use crate::args::ReadArgs;
use crate::failure::{ALLOW_EMPTY, Failure};
use crate::filter::FilterArgs;
use crate::live::{ALL_BUT_KEYS, Captures, LiveArgs, SERVERS_HELP, guard_files};
use crate::replay::UntilArgs;
use crate::show::{self, counted};
use crate::{output, terminal};

/// Write the keys of a file or server as JSON Lines, CSV, commands or names
///
/// Memory stays small, however large the file or a key in it. A file given with -o appears only
/// if the export succeeds. On standard output, check the exit status: damage may come to light
/// only at the end.
#[derive(Debug, clap::Args)]
#[command(after_help = format!("{SERVERS_HELP}

Examples:
  snapdict export dump.rdb --match 'user:*' | jq -r .value.email
  snapdict export dump.rdb --format csv -o keys.csv
  snapdict export dump.rdb --format resp --target valkey-9.1 | redis-cli --pipe
  snapdict export redis://localhost:6379 --snapshot -o all.jsonl"))]
pub struct Args {
    /// The RDB file or log, plain or compressed, or - for standard input, or a server's URL
    file: PathBuf,
    /// What to write [default: jsonl]
    #[arg(long, short)]
    format: Option<Format>,
    /// The file to write [default: standard output]
    #[arg(long, short, value_name = "OUT")]
    output: Option<PathBuf>,
    /// With --format resp or csv, the server that commands or memory estimates are for, such as valkey-8.1 [default: the file's own]
    #[arg(long)]
    target: Option<Target>,
    /// With --format resp or jsonl, leave out what the output cannot carry rather than fail; in a log, also skip the
    /// commands that cannot be replayed; from a server, also what it does not give
    #[arg(long)]
    allow_loss: bool,
    /// With --format keys, escape line breaks and binary bytes in a pipe as on a terminal
    #[arg(long)]
    escape: bool,
    /// With --format csv, write names that are text without escapes; formulas are still guarded
    #[arg(long)]
    raw: bool,
    #[command(flatten)]
    filter: FilterArgs,
    #[command(flatten)]
    read: ReadArgs,
    #[command(flatten)]
    until: UntilArgs,
    #[command(flatten)]
    live: LiveArgs,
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
        self.filter.keep_lists_from("-o", self.output.as_deref())?;
        let server = self.live.servers(&[&self.file], &self.until)?.remove(0);
        let path = self.output.as_deref().filter(|path| *path != Path::new("-"));
        let to_terminal = path.is_none() && io::stdout().is_terminal();
        let mut options = ExportOptions::default();
        options.format = match self.format() {
            Format::Jsonl => ExportFormat::JsonLines,
            Format::Csv if self.raw && !to_terminal => ExportFormat::RawCsv,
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
        options.filter = self.filter.filter_at(&[&self.file], &self.until)?;
        options.target = self.target;
        options.allow_loss = self.allow_loss;
        options.threads = self.read.threads();

        let watched = |source| if to_terminal { source } else { terminal::with_progress(source) };
        let mut source = self.until.apply(watched(self.read.quiet_source(&self.file)));
        let mut captures = Captures::default();
        output::refuse_to_replace(&source, path, "-o")?;
        guard_files(&server, &self.capture_options(&options), &[], &[path, self.filter.output()])?;
        let exported = output::write_to(path, |out| {
            if let Some(server) = &server {
                source = watched(captures.read(server, &self.capture_options(&options))?);
            }
            let exported = export(&source, out, &options)?;
            if let Some(path) = path {
                options.filter.check_replacing(path, exported.keys)?;
                if let (Some(server), 0, false) = (&server, exported.keys, options.filter.allow_empty) {
                    refuse_emptying(server, path)?;
                }
            }
            Ok(exported)
        })?;
        self.warn_of_idle_options(&exported, server.is_some());
        self.warn_of_misleading_name();
        terminal::report_warnings(&source, &exported.warnings);
        report(&exported);
        self.filter.report(&options.filter, exported.keys)?;
        captures.conclude()
    }

    fn capture_options(&self, options: &ExportOptions) -> CaptureOptions {
        let wanted =
            self.live.capture.options(&self.read).filter(options.filter.clone()).allow_loss(self.allow_loss);
        match self.format() {
            Format::Csv | Format::Keys => wanted.dispensable(ALL_BUT_KEYS),
            // A filtered export holds only keys, but holds those whole.
            _ if options.filter.narrows() => {
                wanted.dispensable([LossKind::Functions, LossKind::SearchIndexes])
            }
            _ => wanted,
        }
    }

    fn format(&self) -> Format {
        self.format.unwrap_or(Format::Jsonl)
    }

    fn warn_of_misleading_name(&self) {
        let Some(path) = self.output.as_deref().filter(|_| self.format.is_none()) else { return };
        let suggested = match path.extension().unwrap_or_default().to_ascii_lowercase().to_str() {
            Some("csv" | "tsv") => "csv",
            Some("resp" | "aof") => "resp",
            _ => return,
        };
        terminal::warn(format_args!(
            "{} holds JSON Lines, whatever its name; did you mean --format {suggested}?",
            show::path(path)
        ));
    }

    fn warn_of_idle_options(&self, exported: &Exported, is_live: bool) {
        let format = self.format();
        let options = [
            ("--target", self.target.is_some(), matches!(format, Format::Resp | Format::Csv), "resp or csv"),
            (
                "--allow-loss",
                self.allow_loss,
                format == Format::Resp || is_live || !exported.losses.is_empty(),
                "resp, or a fork's file, or a log with commands that cannot be replayed",
            ),
            ("--escape", self.escape, format == Format::Keys, "keys"),
            ("--raw", self.raw, format == Format::Csv, "csv"),
        ];
        for (option, is_given, applies, formats) in options {
            if is_given && !applies {
                terminal::warn(format_args!("{option} is ignored: it applies only to --format {formats}"));
            }
        }
    }
}

/// A server that has come back empty, or a wrong database, must not cost the last good export.
fn refuse_emptying(server: &Server, path: &Path) -> Result<(), Failure> {
    if !path.metadata().is_ok_and(|file| file.is_file() && file.len() > 0) {
        return Ok(());
    }
    let file = show::path(path);
    Err(Failure::data(format_args!("{server} gave no key, so {file} is left as it was\n{ALLOW_EMPTY}")))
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
