//! Migrating into a server or cluster: a survey that writes nothing, then the load.
//!
//! The load counts only once the destination has been seen to keep it. If it may not have, every key
//! is sent again.

mod destination;
mod functions;
mod load;
mod mirror;
mod ownership;
mod pieces;
mod plan;
mod probe;
mod restore;
mod survey;
mod watch;

use self::destination::Destination;
use self::functions::Functions;
use self::load::Loader;
use self::plan::Planner;
use self::survey::Survey;
use self::watch::Watch;
use super::checkpoint::{Checkpoint, Position, State};
use super::job::{Job, conclude};
use super::net::{Remote, Status};
use super::read::Origin;
use super::verify::{Copied, verify};
use super::{Endpoint, Error, ErrorKind, Remedy, Server, Summary};
use crate::dataset::OnConflict;
use crate::rdb::{Loss, Losses, Metadata, Target};

/// How many times all keys are sent to a destination that keeps losing them.
const MOST_ROUNDS: usize = 4;

pub(super) fn run(job: &Job<'_>, server: &Server) -> Result<Summary, Error> {
    let options = job.options;
    let mut origin = Origin::open(job, |source| check_before_snapshot(job, source, server))?;
    let mut to = connect(job, &mut origin, server)?;
    let mut metadata = Vec::new();
    let mut foreseen = Losses::default();
    if let Origin::Live(scanner) = &mut origin {
        if options.follow.is_some() {
            mirror::check_source(job, scanner)?;
        }
        metadata = scanner.functions(options.allow_loss, &mut foreseen)?;
        scanner.lose_indexes(Some(&mut to.remote), &mut foreseen)?;
    }
    let findings = Survey::run(job, &mut origin, &mut to)?;
    if let (Some(follow), Origin::Live(scanner), false) = (&options.follow, &mut origin, options.dry_run) {
        findings.refuse_conflicts(options.on_conflict, to.remote.name())?;
        return mirror::run(job, follow, scanner, to);
    }
    if let Origin::File(file) = &origin {
        metadata = file.metadata.clone();
        foreseen = file.losses();
        to.summary.warnings = file.warnings.clone();
    }
    let functions =
        Functions::plan(&metadata, &mut to.remote, &mut to.planner, options.on_conflict, &mut to.summary)?;
    foreseen.append(to.planner.take_losses());
    let foreseen = foreseen.refuse_unless(options.allow_loss)?;
    findings.refuse_conflicts(options.on_conflict, to.remote.name())?;
    if options.dry_run {
        functions.probe(&mut to.remote)?;
        findings.refuse_lack_of_memory(&mut to.remote)?;
        findings.predict(options.on_conflict, &mut to.summary);
        to.summary.notices.extend(origin.notices());
        return conclude(Summary { losses: foreseen, ..to.summary });
    }

    let outcome = copy_until_kept(job, &mut origin, &mut to, functions, &metadata, findings.total_keys);
    let Destination { mut summary, mut planner, checkpoint, .. } = to;
    summary.losses = all_losses(foreseen, planner.take_losses(), &origin);
    summary.notices.extend(origin.notices());
    if let Origin::File(file) = origin {
        summary.warnings = file.warnings;
    }
    match outcome.and_then(|()| Ok(summary.losses.clone().refuse_unless(options.allow_loss)?)) {
        Ok(_) => {
            let summary = conclude(summary)?;
            checkpoint.map(Checkpoint::remove).transpose()?;
            Ok(summary)
        }
        Err(error) => Err(error.after(summary)),
    }
}

/// Spares the source a fork for a destination that will not do.
fn check_before_snapshot(job: &Job<'_>, source: &Remote, server: &Server) -> Result<(), Error> {
    if !job.options.snapshot {
        return Ok(());
    }
    let mut remote = Remote::connect(server)?;
    check_not_the_source(job, source, &remote, server)?;
    let target = target(job, &remote)?;
    probe::check_release(&mut remote, target)
}

/// Fails on a destination that is unfit as a whole.
fn connect(job: &Job<'_>, origin: &mut Origin, server: &Server) -> Result<Destination, Error> {
    let mut remote = Remote::connect(server)?;
    if let Origin::Live(scanner) = origin {
        check_not_the_source(job, &scanner.remote, &remote, server)?;
    }
    let target = target(job, &remote)?;
    probe::check_release(&mut remote, target)?;
    let planner = Planner::new(job.options, target, &mut remote, origin.clock())?;
    let watch = Watch::start(&mut remote)?;
    let mut summary = Summary { target, ..Summary::default() };
    if remote.is_secretive() {
        summary.note("the destination's INFO is blocked or partial, so only a sample of the keys shows that it kept them");
    }
    if remote.first_statuses().any(Status::is_replica) {
        summary.note("the destination is a writable replica, and will drop the keys when it next gets a whole copy of its primary");
    }
    let leads = [
        (remote.clock.lead_over(origin.clock()), "ahead of", "early"),
        (origin.clock().lead_over(remote.clock), "behind", "late"),
    ];
    for (millis, relation, effect) in leads {
        if let Some(seconds) = millis.map(|millis| millis.saturating_add(500) / 1000) {
            let other =
                if matches!(job.source, Endpoint::Server(_)) { "the source's" } else { "this machine's" };
            summary.note(format!(
                "the destination's clock is {seconds} s {relation} {other}, so keys expire that much {effect}"
            ));
        }
    }
    let checkpoint = match origin {
        Origin::Live(scanner) if job.options.follow.is_some() => {
            mirror::open_checkpoint(job, scanner, &remote, &watch, &mut summary.notices)?
        }
        _ => open_checkpoint(job, origin, &remote, &watch, &mut summary.notices)?,
    };
    let has_our_keys = checkpoint.as_ref().is_some_and(|checkpoint| checkpoint.is_resumed);
    Ok(Destination { remote, watch, planner, checkpoint, summary, has_our_keys })
}

fn copy_until_kept(
    job: &Job<'_>,
    origin: &mut Origin,
    to: &mut Destination,
    mut functions: Functions,
    metadata: &[Metadata],
    total_keys: Option<u64>,
) -> Result<(), Error> {
    let mut from = Position::Start;
    if let Some(checkpoint) = &to.checkpoint {
        checkpoint.state.counts.restore(&mut to.summary);
        from = checkpoint.state.position.clone();
        from.announce(&mut to.summary);
    }
    let mut round = 1;
    loop {
        let Err(error) = copy(job, origin, to, functions, &from, total_keys) else { return Ok(()) };
        if !error.is_destination_changed() {
            return Err(error);
        }
        rewind(to)?;
        if round == MOST_ROUNDS {
            return Err(error.and(format_args!("; all keys were sent {round} times")));
        }
        to.watch.start_again(&mut to.remote)?;
        to.summary.note(format!("{error}; every key was sent again"));
        to.summary.forget_keys();
        job.forget_failures()?;
        if let Some(checkpoint) = &mut to.checkpoint {
            checkpoint.state.destination = to.watch.identity(&to.remote);
            checkpoint.state.destination_marks = to.watch.marks();
        }
        to.has_our_keys = true;
        functions = Functions::plan(
            metadata,
            &mut to.remote,
            &mut to.planner,
            job.options.on_conflict,
            &mut to.summary,
        )?;
        // Those of the functions were foreseen, and those of the keys are about to be met again.
        to.planner.take_losses();
        from = Position::Start;
        round += 1;
    }
}

/// Loads the keys after `from`, and verifies all if that is asked.
fn copy(
    job: &Job<'_>,
    origin: &mut Origin,
    to: &mut Destination,
    functions: Functions,
    from: &Position,
    total_keys: Option<u64>,
) -> Result<(), Error> {
    functions.load(&mut to.remote)?;
    let mut loader = Loader::start(job, to, total_keys)?;
    loader.load(origin, from)?;
    let ledger = loader.ledger;
    if !job.options.verify || to.summary.failed.total() > 0 || to.is_stopped_by_loss(job) {
        return Ok(());
    }
    let excused = |db, name: &[u8]| ledger.is_excused(db, name);
    let verified =
        verify(job, origin, Copied::Server(&mut to.remote), to.planner.view(), &excused, &mut to.summary);
    if to.summary.different.total() > 0 {
        // They lie before the position, where a later run would not look.
        rewind(to)?;
    }
    verified?;
    to.watch.look(&mut to.remote)
}

/// Has a later run send every key again.
fn rewind(to: &mut Destination) -> Result<(), Error> {
    let Some(checkpoint) = &mut to.checkpoint else { return Ok(()) };
    checkpoint.rewind();
    checkpoint.save()
}

/// The survey of a file has seen all of it, where a resumed load has not.
fn all_losses(mut foreseen: Losses, met: Losses, origin: &Origin) -> Losses {
    let is_news = |loss: &Loss| foreseen.get(loss.kind).is_none();
    if matches!(origin, Origin::Live(_)) || met.data().any(is_news) {
        foreseen.append(met);
    }
    foreseen
}

/// What every primary can load.
fn target(job: &Job<'_>, remote: &Remote) -> Result<Target, Error> {
    let oldest = || {
        let targets = remote.targets()?;
        let oldest = targets.iter().copied().min_by_key(|target| target.format().version())?;
        // Valkey loads none of the formats that Redis has added since the two parted.
        let is_mixed = targets.iter().any(|target| target.family() != oldest.family());
        if is_mixed && oldest.format().version() > 11 { "rdb-11".parse().ok() } else { Some(oldest) }
    };
    job.options.target.or_else(oldest).ok_or_else(|| {
        let message =
            format!("{}: INFO is blocked or names no release, so a target is needed", remote.name());
        Error::new(ErrorKind::Usage, message).suggest(Remedy::NameTarget)
    })
}

fn open_checkpoint(
    job: &Job<'_>,
    origin: &Origin,
    remote: &Remote,
    watch: &Watch,
    notices: &mut Vec<String>,
) -> Result<Option<Checkpoint>, Error> {
    let identity = || if let Origin::File(file) = origin { file.identity() } else { Ok("server".to_owned()) };
    let Some(mut checkpoint) = Checkpoint::open(job, identity, false)? else { return Ok(None) };
    if let Origin::Live(scanner) = origin {
        scanner.take_up(&mut checkpoint, notices)?;
    }
    let state = &mut checkpoint.state;
    let written_to = std::mem::replace(&mut state.destination, watch.identity(remote));
    let marks = std::mem::replace(&mut state.destination_marks, watch.marks());
    let is_empty = remote.first_statuses().all(|status| status.keyspace().next().is_none());
    let doubt = if remote.is_secretive() {
        Some("the destination does not say whether it has restarted or evicted keys")
    } else if written_to != state.destination {
        Some("the destination has restarted or is another server, and may lack keys")
    } else if state.counts.copied > 0 && is_empty {
        Some("the destination has been emptied")
    } else if marks.is_empty() {
        // The first release kept no marks.
        watch.has_ever_evicted().then_some("the destination has evicted keys")
    } else {
        (marks != state.destination_marks)
            .then_some("the destination has evicted or flushed keys, or changed its role")
    };
    let why = doubt.or_else(|| withdrawn_leniency(job, state));
    if let Some(why) = why.filter(|_| state.position != Position::Start) {
        checkpoint.start_over(why, notices);
    }
    // The survey of a file finds them all again.
    if checkpoint.state.has_lost_data && matches!(origin, Origin::Live(_)) {
        notices.push("the earlier run lost data too, as was allowed, and that is not listed here".to_owned());
    }
    Ok(Some(checkpoint))
}

/// What an earlier run let pass before the position, and this one may not.
fn withdrawn_leniency(job: &Job<'_>, state: &State) -> Option<&'static str> {
    if state.has_lost_data && !job.options.allow_loss {
        Some("the earlier run lost data, which this one may not")
    } else if state.counts.has_skipped_conflicts() && job.options.on_conflict != OnConflict::Skip {
        Some("the earlier run skipped keys that conflict, which this one may not")
    } else {
        None
    }
}

/// A server may be copied into itself only into databases that are not being read.
fn check_not_the_source(
    job: &Job<'_>,
    origin: &Remote,
    destination: &Remote,
    server: &Server,
) -> Result<(), Error> {
    let mut is_fed = origin.is_fed_by(destination);
    if let Endpoint::Server(source) = job.source
        && !is_fed
        && (origin.is_secretive() || destination.is_secretive())
    {
        is_fed = Remote::are_one_process(source, server)?;
    }
    if !is_fed {
        return Ok(());
    }
    let read = &job.filter.databases;
    let written: Vec<_> = read.iter().map(|db| job.place(*db)).collect::<Result<_, _>>()?;
    if read.is_empty() || written.iter().any(|db| read.contains(db)) {
        let message = "the source and the destination are the same server, or the source is its replica; \
                       to copy between its databases, name a different one in each URL";
        return Err(Error::new(ErrorKind::Usage, message));
    }
    Ok(())
}
