//! `snapdict migrate`

use std::ffi::OsString;
use std::io::{self, Write};
use std::num::NonZeroU64;
use std::path::PathBuf;
use std::time::Duration;

use snapdict::migrate::{Endpoint, Error, Follow, Options, Summary, migrate};
use snapdict::rdb::Target;
use snapdict::tools::Filter;

use crate::args::parse_size;
use crate::connection::{ConnectionArgs, parse_seconds};
use crate::failure::Failure;
use crate::filter::FilterArgs;
use crate::placement::PlacementArgs;
use crate::replay::UntilArgs;
use crate::show::counted;
use crate::{following, interrupt, live, output, rewrite, show, terminal};

/// Copy data between RDB files, servers and clusters, across versions
///
/// Each value is rewritten for what the destination accepts, and deadlines stay exact. A cluster is
/// found from any one of its nodes. The source is never modified. A live one is scanned while it
/// goes on serving, so the copy is not of one moment, unless --snapshot or --follow is given.
#[derive(Debug, clap::Args)]
#[command(after_help = "Servers:
  redis://[[USER:]PASSWORD@]HOST[:PORT][/DB]  also valkey://, and rediss:// for TLS
  unix://PATH[?db=DB]                         or just the path of the socket

Environment, where a URL has no user or password:
  SNAPDICT_SOURCE_USER, SNAPDICT_SOURCE_PASSWORD
  SNAPDICT_DESTINATION_USER, SNAPDICT_DESTINATION_PASSWORD
  REDISCLI_AUTH, as the password of either

Examples:
  snapdict migrate dump.rdb redis://localhost:6379 --verify
  snapdict migrate redis://old:6379 rediss://new:6380 --checkpoint move.json
  snapdict migrate redis://old:6379 redis://new:6379 --follow --checkpoint move.json
  snapdict migrate redis://any-cluster-node:7000 backup.rdb --match 'user:*'
  snapdict migrate redis://any-cluster-node:7000 backup.rdb --snapshot --verify")]
pub struct Args {
    /// An RDB file or log, plain or compressed, or - for standard input, or a server's URL
    source: OsString,
    /// A server's URL, or the RDB file to write
    destination: OsString,
    /// What to write for, such as redis-7.4 or valkey-9.1 [default: what a server says it is; for a
    /// file, the format of the source]
    #[arg(long)]
    target: Option<Target>,
    /// Leave out what the destination cannot hold, rather than fail; in a log, also skip the
    /// commands that cannot be replayed
    #[arg(long)]
    allow_loss: bool,
    #[command(flatten)]
    placement: PlacementArgs,
    /// Rename keys that begin with FROM to begin with TO; either may be '' (may repeat)
    #[arg(long, num_args = 2, value_names = ["FROM", "TO"])]
    rename_prefix: Vec<OsString>,
    /// After the copy, keep the destination in step with the source. Once the writers have stopped,
    /// Ctrl-C or SIGTERM makes it exact and ends the run; a second signal stops at once
    #[arg(long)]
    follow: bool,
    /// Ask a live source for its own snapshot, as a replica does: one moment of each shard, with
    /// search indexes and all. The server forks for it
    #[arg(long)]
    snapshot: bool,
    /// Read a file or snapshot of a version newer than snapdict, as far as its types are known
    #[arg(long)]
    allow_newer: bool,
    /// Read each shard of a source cluster from a replica that is in step, if it has one
    #[arg(long)]
    from_replicas: bool,
    /// Go on reading a source though that makes it evict keys or refuse writes
    #[arg(long)]
    allow_source_eviction: bool,
    /// Print the summary as one JSON object, also if the run fails
    #[arg(long)]
    json: bool,
    /// List every key that fails or differs in this file, as JSON Lines
    #[arg(long, value_name = "FILE")]
    failed_keys: Option<PathBuf>,
    /// Without a terminal, print a line of progress this often
    #[arg(long, value_name = "SECONDS", default_value = "10", value_parser = parse_seconds)]
    progress_interval: Duration,
    /// Afterwards read both sides again, and compare values and deadlines
    #[arg(long)]
    verify: bool,
    /// Record progress in this file, and resume from it if it is there
    #[arg(long, value_name = "FILE")]
    checkpoint: Option<PathBuf>,
    /// Read, check and count, but write nothing
    #[arg(long)]
    dry_run: bool,
    /// Copy at most this many keys a second
    #[arg(long, value_name = "KEYS")]
    rate_limit: Option<NonZeroU64>,
    /// Copy at most this much a second, such as 20mb
    #[arg(long, value_name = "SIZE", value_parser = parse_positive_size)]
    bandwidth_limit: Option<NonZeroU64>,
    /// Send larger values in pieces [default: the destination's proto-max-bulk-len, or 512mb if it
    /// does not say]
    #[arg(long, value_name = "SIZE", value_parser = parse_positive_size)]
    max_bulk_len: Option<NonZeroU64>,
    #[command(flatten)]
    connection: ConnectionArgs,
    #[command(flatten)]
    filter: FilterArgs,
    #[command(flatten)]
    until: UntilArgs,
}

fn parse_positive_size(text: &str) -> Result<NonZeroU64, String> {
    NonZeroU64::new(parse_size(text)?).ok_or_else(|| "expected a size above zero".to_owned())
}

impl Args {
    pub fn run(self) -> Result<(), Failure> {
        let [source, destination] = self.connection.endpoints(&self.source, &self.destination)?;
        if let Endpoint::File(path) = &destination {
            output::refuse_directory(path)?;
            output::refuse_compressed_name(path, |program| {
                format!("choose another name, and run {program} on the file afterwards")
            })?;
        }
        self.check_lists(&destination)?;
        live::guard_output(std::slice::from_ref(&source), self.filter.output())?;
        if let Some(checkpoint) = self.checkpoint.clone().filter(|_| !self.dry_run) {
            interrupt::on_signal(move || {
                if checkpoint.exists() {
                    terminal::note(format_args!(
                        "interrupted; run the same command again to resume from {}",
                        show::path(&checkpoint)
                    ));
                }
            });
        }
        if self.follow {
            interrupt::refuse_suspension(|| {
                terminal::note(
                    "following cannot be suspended, since the source would have to buffer its changes",
                );
            })?;
        }
        let filter = self.filter.filter_at(&[&self.source], &self.until)?;
        let resumes = self.checkpoint.as_ref().is_some_and(|checkpoint| checkpoint.exists());
        // The options hold the progress bar, which has to go before the summary comes.
        let (outcome, shown) = self.migrate(&source, &destination, self.options(&filter)?);
        let summary = outcome.as_ref().map_or_else(|error| error.summary(), Some);
        if let Some(summary) = summary {
            for notice in summary.notices.iter().filter(|notice| !shown.contains(notice)) {
                terminal::note(notice);
            }
            terminal::report_warnings(&source, &summary.warnings);
            if self.allow_loss || outcome.is_ok() {
                terminal::report_losses(&summary.losses);
            }
        }
        let mut out = io::stdout().lock();
        let written = match summary {
            _ if self.json => summary.unwrap_or(&Summary::default()).write_json(outcome.as_ref().err(), out),
            Some(summary) => self.write_summary(summary, &destination, &mut out),
            None => Ok(()),
        };
        let summary = outcome?;
        // An earlier run has met names that this one has not.
        if !resumes {
            self.filter.report(&filter, summary.copied + summary.skipped.total())?;
        }
        Ok(written?)
    }

    /// Also returns the notices that were printed on the way.
    fn migrate(
        &self,
        source: &Endpoint,
        destination: &Endpoint,
        mut options: Options,
    ) -> (Result<Summary, Error>, Vec<String>) {
        let follow = Follow::new();
        options.follow = self.follow.then(|| follow.clone());
        let run = || migrate(source, destination, &options);
        if !self.follow || self.dry_run {
            return (run(), Vec::new());
        }
        let finisher = follow.clone();
        interrupt::take_first_signal(move || finisher.finish());
        following::shown(&follow, self.progress_interval, run)
    }

    /// Fails if a list of names is also a file that the migration writes, which the library cannot see.
    fn check_lists(&self, destination: &Endpoint) -> Result<(), Failure> {
        let file = if let Endpoint::File(path) = destination { Some(path) } else { None };
        let written = [
            ("the destination", file),
            ("--checkpoint", self.checkpoint.as_ref()),
            ("--failed-keys", self.failed_keys.as_ref()),
        ];
        for (role, path) in written {
            self.filter.keep_lists_from(role, path.map(PathBuf::as_path))?;
        }
        Ok(())
    }

    fn options(&self, filter: &Filter) -> Result<Options, Failure> {
        let mut options = Options::default();
        options.filter = filter.clone();
        options.database_map = self.placement.database_map()?;
        options.on_conflict = self.placement.on_conflict;
        options.target = self.target;
        options.until.clone_from(&self.until.until);
        options.allow_loss = self.allow_loss;
        options.verify = self.verify;
        options.dry_run = self.dry_run;
        options.checkpoint.clone_from(&self.checkpoint);
        options.keys_per_second = self.rate_limit;
        options.bytes_per_second = self.bandwidth_limit;
        options.max_bulk_len = self.max_bulk_len;
        options.renamed_prefixes = rewrite::prefix_pairs(&self.rename_prefix);
        options.snapshot = self.snapshot;
        options.allow_newer = self.allow_newer;
        options.from_replicas = self.from_replicas;
        options.allow_source_eviction = self.allow_source_eviction;
        options.failed_keys.clone_from(&self.failed_keys);
        Ok(options.monitor(terminal::key_progress(self.progress_interval, true)))
    }

    fn write_summary(
        &self,
        summary: &Summary,
        destination: &Endpoint,
        out: &mut impl Write,
    ) -> io::Result<()> {
        let Summary { target, copied, split, functions, skipped, failed, verified, different, .. } = summary;
        let opening = if self.dry_run { "Dry run, nothing written. Would copy" } else { "Copied" };
        write!(out, "{opening} {}", counted(*copied, "key"))?;
        if *split > 0 {
            write!(out, " ({split} in pieces)")?;
        }
        if *functions > 0 {
            write!(
                out,
                " and {functions} function {}",
                if *functions == 1 { "library" } else { "libraries" }
            )?;
        }
        writeln!(
            out,
            " to {destination} ({target}); {} skipped, {} failed",
            skipped.total(),
            failed.total()
        )?;
        if self.follow && !self.dry_run {
            writeln!(
                out,
                "  while following: {} copied again, {} removed",
                summary.updated, summary.removed
            )?;
        }
        for (label, tally) in [("skipped", skipped), ("failed", failed)] {
            for count in tally.iter() {
                writeln!(out, "  {label}: {count}")?;
            }
        }
        if let Some(verified) = verified {
            write!(out, "Verified {}; {} different", counted(*verified, "key"), different.total())?;
            match summary.not_comparable.total() {
                0 => writeln!(out)?,
                keys => writeln!(out, ", {keys} not comparable")?,
            }
        }
        for count in different.iter().chain(summary.not_comparable.iter()) {
            writeln!(out, "  {count}")?;
        }
        Ok(())
    }
}
