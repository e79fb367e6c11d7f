//! `snapdict info`

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use indicatif::HumanBytes;
use snapdict::text::Escaped;
use snapdict::tools::{Info, InfoOptions, info};

use crate::args::ReadArgs;
use crate::failure::Failure;
use crate::filter::FilterArgs;
use crate::replay::{SkipArgs, UntilArgs};
use crate::show::{self, counted};
use crate::terminal;

/// Show a file's format, writer, save time, keys, modules and functions
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  snapdict info dump.rdb
  snapdict info dump.rdb --match 'session:*' --json | jq .keys")]
pub struct Args {
    /// The RDB file or log, plain or compressed, or - for standard input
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
}

impl Args {
    pub fn run(self) -> Result<(), Failure> {
        let source = self.skip.apply(self.until.apply(self.read.source(&self.file)));
        let options = InfoOptions::default()
            .filter(self.filter.filter_at(&[&self.file], &self.until)?)
            .threads(self.read.threads());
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
        Ok(out.flush()?)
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
    let facts = [
        ("Format", Some(info.format.to_string())),
        ("Written by", writer),
        ("Saved at", info.saved_at().map(show::time)),
        ("Size", Some(format!("{}{compression}", HumanBytes(info.size)))),
        ("Server memory", info.used_memory().map(|bytes| HumanBytes(bytes).to_string())),
        ("Checksum", Some(info.checksum.map_or("none".to_owned(), |sum| format!("{sum:016x}, verified")))),
        ("Log", info.log.as_ref().map(show::log)),
        ("Keys", Some(info.keys().to_string())),
        ("Modules", list(modules.collect())),
        ("Functions", list(info.functions.iter().map(|name| Escaped(name).to_string()).collect())),
    ];
    let known = facts.into_iter().filter_map(|(label, fact)| Some((label, fact?)));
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
