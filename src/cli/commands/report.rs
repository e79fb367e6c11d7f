//! `snapdict report`

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use snapdict::rdb::Target;
use snapdict::tools::{ReportOptions, report};

use crate::args::ReadArgs;
use crate::failure::Failure;
use crate::filter::FilterArgs;
use crate::live::{ALL_BUT_KEYS, ALLOW_LOSS_HELP, Captures, LiveArgs, SERVERS_HELP, guard_files};
use crate::replay::{SkipArgs, UntilArgs};
use crate::{output, terminal};

/// Show what takes the memory: by type, prefix, expiry and key
///
/// Estimates the memory that a server would use for each key, in one pass and with little memory of
/// its own. Ids in names are folded, so that user:17:cart and user:18:cart count as user:*:cart.
#[derive(Debug, clap::Args)]
#[command(mut_arg("allow_loss", |arg| arg.help(ALLOW_LOSS_HELP)))]
#[command(after_help = format!("{SERVERS_HELP}

Examples:
  snapdict report dump.rdb
  snapdict report shard-*.rdb --html report.html
  snapdict report redis://localhost:6379 --html report.html
  snapdict report dump.rdb --no-expiry --top 50
  snapdict report dump.rdb --target valkey-8.1 --json | jq .memory_bytes"))]
pub struct Args {
    /// The RDB files or logs, plain or compressed, or - for standard input, or servers' URLs
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    /// Print one JSON object instead of tables
    #[arg(long)]
    json: bool,
    /// Also write a web page with a treemap and sortable tables (- prints only the page)
    #[arg(long, value_name = "OUT")]
    html: Option<PathBuf>,
    /// The server to estimate memory for, such as redis-7.4 or valkey-8.1 [default: the first file's own]
    #[arg(long)]
    target: Option<Target>,
    /// How many keys to list as biggest, longest, hottest and idlest
    #[arg(long, value_name = "N", default_value_t = ReportOptions::default().top)]
    top: usize,
    /// The characters that end a prefix [default: :/|]
    #[arg(long, value_name = "CHARS", value_parser = parse_separators, allow_hyphen_values = true)]
    separators: Option<String>,
    #[command(flatten)]
    filter: FilterArgs,
    #[command(flatten)]
    read: ReadArgs,
    #[command(flatten)]
    until: UntilArgs,
    #[command(flatten)]
    skip: SkipArgs,
    #[command(flatten)]
    live: LiveArgs,
}

impl Args {
    pub fn run(self) -> Result<(), Failure> {
        self.filter.keep_lists_from("--html", self.html.as_deref())?;
        let servers = self.live.servers(&self.files, &self.until)?;
        let sources = self.read.sources(&self.files)?.into_iter();
        let mut sources: Vec<_> = sources.map(|source| self.skip.apply(self.until.apply(source))).collect();
        let page = self.html.as_deref().filter(|path| *path != Path::new("-"));
        let prints_page = self.html.is_some() && page.is_none();
        if prints_page && self.json {
            return Err(Failure::usage("--json and --html - cannot share standard output"));
        }
        for source in &sources {
            output::refuse_to_replace(source, page, "--html")?;
        }
        if let Some(page) = page {
            output::refuse_compressed_name(page, output::pipe_through("--html"))?;
        }
        let mut options = ReportOptions::default();
        options.target = self.target;
        options.filter = self.filter.filter_at(&self.files, &self.until)?;
        options.top = self.top;
        options.separators = self.separators.map_or(options.separators, String::into_bytes);
        options.threads = self.read.threads();
        let wanted = self.live.capture.options(&self.read).filter(options.filter.clone());
        let wanted = wanted.dispensable(ALL_BUT_KEYS).allow_loss(self.skip.allow_loss);
        let files = sources.iter().zip(&servers).filter(|(_, server)| server.is_none());
        let files = Vec::from_iter(files.map(|(source, _)| source.clone()));
        guard_files(servers.iter().flatten(), &wanted, &files, &[page, self.filter.output()])?;
        let mut captures = Captures::default();

        // The page is begun first, so that a bad path shows before a long read.
        let report = output::write_to(page, |out| {
            for (source, server) in sources.iter_mut().zip(&servers) {
                // Until now, its URL has stood as the name of a file.
                if let Some(server) = server {
                    *source = terminal::with_progress(captures.read(server, &wanted)?);
                }
            }
            let report = report(&sources, &options)?;
            if self.html.is_some() {
                report.write_html(&mut *out)?;
            }
            Ok(report)
        })?;
        for file in &report.files {
            terminal::report_reading(&file.name, &file.warnings);
        }
        self.filter.report(&options.filter, report.totals.keys)?;
        if self.json {
            report.write_json(io::stdout())?;
        } else if !prints_page {
            io::stdout().write_all(report.to_string().as_bytes())?;
        }
        captures.conclude()
    }
}

fn parse_separators(text: &str) -> Result<String, &'static str> {
    let usable = text.bytes().all(|byte| byte.is_ascii() && !byte.is_ascii_alphanumeric() && byte != b'*');
    usable.then(|| text.to_owned()).ok_or("expected ASCII punctuation other than *")
}
