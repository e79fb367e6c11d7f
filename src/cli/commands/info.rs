//! `snapdict info`

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use indicatif::HumanBytes;
use snapdict::rdb::LossKind;
use snapdict::text::Escaped;
use snapdict::tools::{Info, InfoOptions, info};

use crate::args::ReadArgs;
use crate::failure::Failure;
use crate::filter::FilterArgs;
use crate::live::{ALLOW_LOSS_HELP, Captures, LiveArgs, SERVERS_HELP, guard_files};
use crate::replay::{SkipArgs, UntilArgs};
use crate::show::{self, counted};
use crate::terminal;

/// Show the format, writer, save time, keys, modules and functions of a file or server
#[derive(Debug, clap::Args)]
#[command(mut_arg("allow_loss", |arg| arg.help(ALLOW_LOSS_HELP)))]
#[command(after_help = format!("{SERVERS_HELP}

Examples:
  snapdict info dump.rdb
  snapdict info dump.rdb --match 'session:*' --json | jq .keys
  snapdict info redis://localhost:6379"))]
pub struct Args {
    /// The RDB file or log, plain or compressed, or - for standard input, or a server's URL
    file: PathBuf,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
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
        let server = self.live.servers(&[&self.file], &self.until)?.remove(0);
        let options = InfoOptions::default()
            .filter(self.filter.filter_at(&[&self.file], &self.until)?)
            .threads(self.read.threads());
        let mut captures = Captures::default();
        let source = match server {
            Some(server) => {
                let wanted = self.live.capture.options(&self.read).filter(options.filter.clone());
                let wanted = wanted.dispensable([LossKind::SearchIndexes, LossKind::CompactionRules]);
                guard_files([&server], &wanted, &[], &[self.filter.output()])?;
                terminal::with_progress(captures.read(&server, &wanted.allow_loss(self.skip.allow_loss))?)
            }
            None => self.skip.apply(self.until.apply(self.read.source(&self.file))),
        };
        let info = info(&source, &options)?;
        terminal::report_reading(&source, &info.warnings);
        self.filter.report(&options.filter, info.keys())?;
        let mut out = BufWriter::new(io::stdout().lock());
        if self.json {
            info.write_json(&mut out)?;
        } else {
            write_facts(&info, &mut out)?;
            write_databases(&info, &mut out)?;
        }
        out.flush()?;
        captures.conclude()
    }
}

fn write_facts(info: &Info, out: &mut impl Write) -> io::Result<()> {
    let writer = info.writer().map(|(program, version)| {
        let target = info.written_for().map(|target| format!(", for {target}")).unwrap_or_default();
        Escaped(format!("{program} {version}{target}").as_bytes()).to_string()
    });
    let compression = info.compression.map(|name| format!(" before {name} compression")).unwrap_or_default();
    let modules = info.modules.iter().map(|(id, module)| match (module.keys, module.has_state) {
        (0, _) => format!("{id} (state)"),
        (keys, true) => format!("{id} ({}, state)", counted(keys, "key")),
        (keys, false) => format!("{id} ({})", counted(keys, "key")),
    });
    let list = |names: Vec<String>| (!names.is_empty()).then(|| names.join(", "));
    let memory = ("Server memory", info.used_memory().map(|bytes| HumanBytes(bytes).to_string()));
    let origin = match &info.server {
        Some(server) => vec![
            ("Server", Some(server.clone())),
            ("Version", writer),
            ("Read at", info.saved_at().map(show::time)),
            memory,
        ],
        None => vec![
            ("Format", Some(info.format.to_string())),
            ("Written by", writer),
            ("Saved at", info.saved_at().map(show::time)),
            ("Size", Some(format!("{}{compression}", HumanBytes(info.size)))),
            memory,
            (
                "Checksum",
                Some(info.checksum.map_or("none".to_owned(), |sum| format!("{sum:016x}, verified"))),
            ),
            ("Log", info.log.as_ref().map(show::log)),
        ],
    };
    let contents = [
        ("Keys", Some(info.keys().to_string())),
        ("Modules", list(modules.collect())),
        ("Functions", list(info.functions.iter().map(|name| Escaped(name).to_string()).collect())),
    ];
    let known = origin.into_iter().chain(contents).filter_map(|(label, fact)| Some((label, fact?)));
    for (label, fact) in known {
        writeln!(out, "{label:<15}{fact}")?;
    }
    Ok(())
}

fn write_databases(info: &Info, out: &mut impl Write) -> io::Result<()> {
    if info.databases.is_empty() {
        return Ok(());
    }
    let kinds = info.kinds();
    let titles =
        ["db", "keys", "expiring", "expired"].into_iter().chain(kinds.keys().map(|kind| kind.name()));
    let mut rows: Vec<Vec<String>> = vec![titles.map(str::to_owned).collect()];
    for (db, database) in &info.databases {
        let by_kind = kinds.keys().map(|kind| database.kinds.get(kind).copied().unwrap_or(0));
        let counts = [u64::from(*db), database.keys, database.expiring, database.expired];
        rows.push(counts.into_iter().chain(by_kind).map(|count| count.to_string()).collect());
    }
    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
    let widths: Vec<_> = (0..rows[0].len()).map(width).collect();
    writeln!(out)?;
    for row in &rows {
        let cells: Vec<_> = row.iter().zip(&widths).map(|(cell, width)| format!("{cell:>width$}")).collect();
        writeln!(out, "{}", cells.join("  "))?;
    }
    Ok(())
}
