//! Taking a live server where a file may stand.

use std::path::Path;
use std::time::Duration;

use snapdict::migrate::{CaptureOptions, Endpoint, Server, capture, check_files};
use snapdict::rdb::LossKind;
use snapdict::tools::Source;

use crate::args::ReadArgs;
use crate::connection::ReachArgs;
use crate::failure::Failure;
use crate::replay::UntilArgs;
use crate::show::counted;
use crate::terminal;

pub const SERVERS_HELP: &str = "Servers:
  redis://[[USER:]PASSWORD@]HOST[:PORT][/DB]  also valkey://, and rediss:// for TLS
  unix://PATH[?db=DB]                         or just the path of the socket
  Any node stands for its whole cluster. Where a URL has no user or password, they are taken from
  SNAPDICT_SOURCE_USER, and SNAPDICT_SOURCE_PASSWORD or REDISCLI_AUTH.";

pub const ALLOW_LOSS_HELP: &str = "Go on without the commands of a log that cannot be replayed, or what a server does not give, rather than fail";

/// What a job that looks at neither libraries nor modules' workings can do without.
pub const ALL_BUT_KEYS: [LossKind; 3] =
    [LossKind::Functions, LossKind::SearchIndexes, LossKind::CompactionRules];

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Reading a server", about = None, long_about = None)]
pub struct CaptureArgs {
    /// Ask for the server's own snapshot, as a replica does, rather than read key by key: one moment
    /// of each shard, with search indexes and all. The server forks for it
    #[arg(long)]
    snapshot: bool,
    /// Read each shard of a cluster from a replica that is in step, if it has one
    #[arg(long)]
    from_replicas: bool,
    /// Go on reading a server though that makes it evict keys or refuse writes
    #[arg(long)]
    allow_source_eviction: bool,
}

impl CaptureArgs {
    pub fn options(&self, read: &ReadArgs) -> CaptureOptions {
        CaptureOptions::default()
            .snapshot(self.snapshot)
            .from_replicas(self.from_replicas)
            .allow_source_eviction(self.allow_source_eviction)
            .allow_newer(read.allow_newer())
    }

    /// For a command whose inputs are all files.
    pub fn refuse(&self) -> Result<(), Failure> {
        let flags = [
            ("--snapshot", self.snapshot),
            ("--from-replicas", self.from_replicas),
            ("--allow-source-eviction", self.allow_source_eviction),
        ];
        match flags.into_iter().find(|(_, is_given)| *is_given) {
            Some((flag, _)) => Err(Failure::usage(format_args!("{flag} applies only to a server's URL"))),
            None => Ok(()),
        }
    }
}

/// The arguments of a command whose inputs may be servers.
#[derive(Debug, clap::Args)]
#[command(about = None, long_about = None)]
pub struct LiveArgs {
    #[command(flatten)]
    pub capture: CaptureArgs,
    #[command(flatten)]
    reach: ReachArgs,
}

impl LiveArgs {
    /// For each input, the server that it names, if any.
    pub fn servers(
        &self,
        inputs: &[impl AsRef<Path>],
        until: &UntilArgs,
    ) -> Result<Vec<Option<Server>>, Failure> {
        let mut servers = Vec::new();
        for input in inputs {
            servers.push(server_at(input.as_ref())?);
        }
        self.reach.prepare_sources(servers.iter_mut().flatten())?;
        match servers.iter().flatten().next() {
            None => self.capture.refuse()?,
            Some(server) if until.until.is_some() => {
                return Err(Failure::usage(format_args!(
                    "--until applies to a log, and {server} is a server"
                )));
            }
            Some(_) => {}
        }
        Ok(servers)
    }
}

/// Fails if a command would harm the files of its `servers`, before any of them is read.
pub fn guard_files<'s>(
    servers: impl IntoIterator<Item = &'s Server>,
    options: &CaptureOptions,
    inputs: &[Source],
    outputs: &[Option<&Path>],
) -> Result<(), Failure> {
    let outputs = Vec::from_iter(outputs.iter().flatten().copied());
    for server in servers {
        check_files(server, options, inputs, &outputs)?;
    }
    Ok(())
}

/// The same for a command that leaves all files to the library, but for one `output`.
pub fn guard_output(endpoints: &[Endpoint], output: Option<&Path>) -> Result<(), Failure> {
    let servers = endpoints.iter().filter_map(|endpoint| match endpoint {
        Endpoint::Server(server) => Some(&**server),
        _ => None,
    });
    guard_files(servers, &CaptureOptions::default(), &[], &[output])
}

fn server_at(input: &Path) -> Result<Option<Server>, Failure> {
    // A file stays one, however much its name looks like a URL.
    if input.is_file() || input.is_dir() {
        return Ok(None);
    }
    Ok(if let Endpoint::Server(server) = Endpoint::parse(input)? { Some(*server) } else { None })
}

/// Reads servers, and remembers whether they gave every key.
#[derive(Default)]
pub struct Captures {
    failed_keys: u64,
}

impl Captures {
    /// Says at once what the source lacks.
    pub fn read(&mut self, server: &Server, options: &CaptureOptions) -> Result<Source, Failure> {
        let progress = terminal::key_progress(Duration::from_secs(10), true);
        // The options hold the progress bar, which has to go before anything is said.
        let outcome = capture(server, &options.clone().monitor(progress));
        let (notices, failed) = match &outcome {
            Ok(captured) => (&captured.notices[..], Some(&captured.failed)),
            Err(error) => error
                .summary()
                .map_or((&[][..], None), |summary| (&summary.notices[..], Some(&summary.failed))),
        };
        for notice in notices {
            terminal::note(notice);
        }
        for count in failed.iter().flat_map(|failed| failed.iter()) {
            terminal::warn(format_args!("{server}: {count}"));
        }
        let captured = outcome?;
        for loss in captured.losses.data() {
            terminal::warn(format_args!("{server}: did not read {loss}"));
        }
        self.failed_keys += captured.failed.total();
        Ok(captured.source)
    }

    /// A result that lacks keys is given if that was allowed, but is no success.
    pub fn conclude(self) -> Result<(), Failure> {
        match self.failed_keys {
            0 => Ok(()),
            keys => Err(Failure::data(format_args!(
                "the result lacks {} that could not be read",
                counted(keys, "key")
            ))),
        }
    }
}
