//! Making a source of a live server, for the jobs that read files.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::io::Write;

use super::job::{Job, Place, conclude};
use super::net::{Clock, Remote, Status};
use super::read::{KeySource, Origin, Scanner};
use super::snapshot::spool;
use super::{Endpoint, Error, ErrorKind, Options, Remedy, Server, Summary, Tally, to_file};
use crate::dataset::{DatabaseMap, Filter, ServerFields, Source};
use crate::progress::Monitor;
use crate::rdb::{Expired, LossKind, Losses};
use crate::setters::setters;

/// The settings of [`capture`]. The default reads all keys, one by one.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CaptureOptions {
    /// The filter of the job that is to follow. It only spares reading keys, so that job must apply it too.
    pub filter: Filter,
    /// Whether to ask for the server's own [snapshot](Options::snapshot).
    pub snapshot: bool,
    /// Whether to read each shard of a cluster from a replica that is in step, if it has one.
    pub from_replicas: bool,
    /// Whether to go on reading though that makes the server evict keys.
    pub allow_source_eviction: bool,
    /// Whether a snapshot of a newer version than this crate knows is read, as far as its types are known.
    pub allow_newer: bool,
    /// What the job can do without, of [`LossKind::Functions`], [`SearchIndexes`](LossKind::SearchIndexes) and
    /// [`CompactionRules`](LossKind::CompactionRules). If the server does not give these, that is no error,
    /// and [`Capture::losses`] names them.
    pub dispensable: Vec<LossKind>,
    /// Whether to go on without whatever the server does not give, keys included.
    pub allow_loss: bool,
    pub(super) monitor: Monitor,
}

impl CaptureOptions {
    setters! {
        filter: Filter,
        snapshot: bool,
        from_replicas: bool,
        allow_source_eviction: bool,
        allow_newer: bool,
        dispensable: [LossKind],
        allow_loss: bool,
        monitor,
    }
}

/// What [`capture`] has read.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Capture {
    /// The data, named by the server's URL without its user and password. It lies in a temporary file,
    /// which goes with the last clone of this, or with the process.
    pub source: Source,
    /// The keys that the server has and did not give. There are none unless loss was allowed.
    pub failed: Tally,
    /// What else it did not give.
    pub losses: Losses,
    /// Anything else worth telling, such as that the server evicted keys meanwhile.
    pub notices: Vec<String>,
}

/// Reads a server or cluster into a [`Source`], which any of the [`tools`](crate::tools) can then take.
///
/// It is read as by [`migrate`](super::migrate), so it is of one moment only as a snapshot. A URL that
/// names a database gives that one alone.
///
/// ```no_run
/// use snapdict::migrate::{CaptureOptions, capture};
/// use snapdict::tools::{ReportOptions, report};
///
/// let captured = capture(&"redis://localhost:6379".parse()?, &CaptureOptions::default())?;
/// print!("{}", report(&[captured.source], &ReportOptions::default())?);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
/// Unless loss is allowed, it is an error if the server [withholds a key](super::ErrorKind::KeysFailed).
/// [`Error::summary`] then names some, and says why.
pub fn capture(server: &Server, options: &CaptureOptions) -> Result<Capture, Error> {
    let capture = read(server, options, DatabaseMap::default())?.capture;
    if options.allow_loss {
        return Ok(capture);
    }
    let summary =
        Summary { failed: capture.failed.clone(), notices: capture.notices.clone(), ..Summary::default() };
    conclude(summary)
        .map_err(|error| error.and(format_args!(" from {server}")).suggest(Remedy::AllowLoss))?;
    Ok(capture)
}

/// A capture, with what a comparison has to know about it.
pub(super) struct Reading {
    pub capture: Capture,
    pub clock: Clock,
    /// By how many milliseconds its deadlines may be off.
    pub deadline_slack: i64,
    /// All of the keys that failed.
    pub unreadable: Vec<Place>,
}

/// Leaves it to the caller to refuse keys that fail.
pub(super) fn read(
    server: &Server,
    wanted: &CaptureOptions,
    database_map: DatabaseMap,
) -> Result<Reading, Error> {
    // This fails on a policy for deadlines that needs a time of saving.
    wanted.filter.prepared(None)?;
    let mut options = Options::default()
        // The job that follows applies that policy, and has to find the deadlines as they were.
        .filter(wanted.filter.clone().expired(Expired::Keep))
        .database_map(database_map)
        .snapshot(wanted.snapshot)
        .from_replicas(wanted.from_replicas)
        .allow_source_eviction(wanted.allow_source_eviction)
        .allow_newer(wanted.allow_newer)
        .allow_loss(wanted.allow_loss);
    options.monitor = wanted.monitor.clone();
    options.keys_only = wanted.dispensable.contains(&LossKind::Functions);
    let endpoint = Endpoint::from(server.clone());
    let mut job = Job::new(&endpoint, &Endpoint::Stdin, &options)?;
    job.left_out = Some(RefCell::default());

    let mut fields = ServerFields::new();
    let mut origin = Origin::open(&job, |remote| {
        fields = describe(remote);
        Ok(())
    })?;
    let name = server.to_string();
    let (source, summary) = match &mut origin {
        Origin::Live(scanner) => spool(&name, |out| scan(&job, scanner, wanted, out))?,
        Origin::File(file) if server.db.is_some() => {
            spool(&name, |out| Ok(to_file::from_file(&job, file, out)?.summary))?
        }
        Origin::File(file) => (file.source.clone(), Summary { losses: file.losses(), ..Summary::default() }),
    };
    let mut notices = summary.notices;
    notices.extend(origin.notices());
    notices.extend(summary.warnings.iter().map(ToString::to_string));
    let source = source.described_by(fields);
    Ok(Reading {
        capture: Capture { source, failed: summary.failed, losses: summary.losses, notices },
        clock: origin.clock(),
        deadline_slack: origin.deadline_tolerance(false),
        unreadable: job.left_out.unwrap_or_default().into_inner(),
    })
}

fn scan(
    job: &Job<'_>,
    scanner: &mut Scanner,
    wanted: &CaptureOptions,
    out: &mut dyn Write,
) -> Result<Summary, Error> {
    let mut losses = Losses::default();
    let functions = scanner.functions(job.options.may_lack_libraries(), &mut losses)?;
    scanner.lose_indexes(None, &mut losses)?;
    refuse_losses(job, &losses, wanted)?;
    let now = scanner.remote.now();
    let summary = to_file::from_server(job, scanner, functions, losses, out, now)?.summary;
    refuse_losses(job, &summary.losses, wanted)?;
    Ok(summary)
}

fn refuse_losses(job: &Job<'_>, losses: &Losses, wanted: &CaptureOptions) -> Result<(), Error> {
    let needed = losses.data().filter(|loss| !wanted.dispensable.contains(&loss.kind));
    let needed = Vec::from_iter(needed.map(ToString::to_string));
    if needed.is_empty() || wanted.allow_loss {
        return Ok(());
    }
    let message = format!("{}: only a snapshot holds its {}", job.source, needed.join(", and its "));
    Err(Error::new(ErrorKind::Refused, message).suggest(Remedy::AllowLoss))
}

/// What the primaries say of themselves, as the `AUX` fields that they would save it in.
fn describe(remote: &Remote) -> ServerFields {
    let mut fields = ServerFields::new();
    let versions =
        [("valkey-ver", "valkey_version"), ("df-ver", "dragonfly_version"), ("redis-ver", "redis_version")];
    for (field, asked) in versions {
        let all = BTreeSet::from_iter(remote.first_statuses().filter_map(|status| status.get(asked)));
        if !all.is_empty() {
            fields.push((field, Vec::from_iter(all).join(", ")));
            break;
        }
    }
    let add = |sum: u64, status: &Status| Some(sum.saturating_add(status.number("used_memory")?));
    fields.extend(remote.first_statuses().try_fold(0, add).map(|bytes| ("used-mem", bytes.to_string())));
    fields.push(("ctime", (remote.now().as_millis() / 1000).to_string()));
    fields
}
