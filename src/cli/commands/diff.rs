//! `snapdict diff`

use std::ffi::OsString;
use std::io::{self, BufWriter, Write};
use std::time::Duration;

use snapdict::migrate::{DiffInput, Endpoint, diff};
use snapdict::tools::{DiffOptions, Source};

use crate::args::ReadArgs;
use crate::connection::ConnectionArgs;
use crate::failure::Failure;
use crate::filter::FilterArgs;
use crate::live::{CaptureArgs, guard_output};
use crate::replay::{SkipArgs, UntilArgs};
use crate::terminal;

/// Compare two files or servers by value
///
/// Lists the keys that were added (+), removed (-) or changed (~) from A to B, whatever the
/// versions, encodings and orders of the files. Function libraries and module state are compared
/// too, unless a filter narrows the keys. Exits 1 if anything differs. A module value whose bytes
/// are not stable, or a key that a server does not give, is listed as not comparable (?).
/// --until applies to A alone, so a log can be compared with its own past.
///
/// A server or cluster is first read into a temporary file. URLs and passwords are as for
/// migrate, with A as the source and B as the destination. A URL that names a database narrows the
/// comparison to it, and two such URLs may name different ones.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  snapdict diff monday.rdb tuesday.rdb
  snapdict diff monday.rdb tuesday.rdb --match cart:7 --detail
  snapdict diff dump.rdb redis://localhost:6379 --expired drop
  snapdict diff old.rdb new.rdb --exclude 'cache:*' --json | jq -r '.removed[].key'")]
pub struct Args {
    /// The earlier RDB file or log, plain or compressed, or - for standard input, or a server's URL
    a: OsString,
    /// The later one
    b: OsString,
    /// Print one JSON object, with the keys under "added", "removed" and "changed"
    #[arg(long)]
    json: bool,
    /// Show what changed inside each key: up to 10 fields, members or ranges, or up to LIMIT
    #[arg(long, value_name = "LIMIT", num_args = 0..=1, require_equals = true, default_missing_value = "10")]
    detail: Option<usize>,
    #[command(flatten)]
    filter: FilterArgs,
    #[command(flatten)]
    read: ReadArgs,
    #[command(flatten)]
    until: UntilArgs,
    #[command(flatten)]
    skip: SkipArgs,
    #[command(flatten)]
    capture: CaptureArgs,
    #[command(flatten)]
    connection: ConnectionArgs,
}

impl Args {
    pub fn run(self) -> Result<(), Failure> {
        if self.a == "-" && self.b == self.a {
            return Err(Failure::usage("only one of the two inputs can be standard input"));
        }
        let endpoints = self.connection.endpoints(&self.a, &self.b)?;
        let filter = self.filter.filter_at(&[&self.a, &self.b], &self.until)?;
        let mut options = DiffOptions::default().filter(filter.clone()).threads(self.read.threads());
        options.detail = self.detail;
        if self.until.until.is_some() && matches!(endpoints[0], Endpoint::Server(_)) {
            return Err(Failure::usage("--until applies to A, which must then be a log"));
        }
        if !endpoints.iter().any(|endpoint| matches!(endpoint, Endpoint::Server(_))) {
            self.capture.refuse()?;
        }
        guard_output(&endpoints, self.filter.output())?;
        let a = self.input(&endpoints[0], |source| self.until.apply(source));
        let b = self.input(&endpoints[1], |source| source);
        let diff = diff(a, b, &options.monitor(terminal::key_progress(Duration::from_secs(10), false)))?;
        for (source, warnings) in endpoints.iter().zip(&diff.warnings) {
            terminal::report_reading(source, warnings);
        }
        for notice in &diff.notices {
            terminal::note(notice);
        }
        self.filter.report(&filter, diff.same_keys + (diff.keys.len() + diff.not_comparable.len()) as u64)?;
        let mut out = BufWriter::with_capacity(64 << 10, io::stdout().lock());
        let written = if self.json { diff.write_json(&mut out) } else { write!(out, "{diff}") };
        match written.and_then(|()| out.flush()) {
            // The verdict stands even if the reader has seen enough.
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
            _ if diff.is_empty() => Ok(()),
            _ => Err(Failure::data_reported()),
        }
    }

    fn input(&self, endpoint: &Endpoint, limit: impl Fn(Source) -> Source) -> DiffInput {
        let source = |path| self.skip.apply(limit(self.read.source(path)));
        match endpoint {
            Endpoint::File(path) => source(path).into(),
            Endpoint::Stdin => source("-".as_ref()).into(),
            Endpoint::Server(server) => DiffInput::server(*server.clone(), self.capture.options(&self.read)),
            other => other.clone().into(),
        }
    }
}
