//! Migrating into a server or cluster: a survey that writes nothing, then the load.

mod functions;
mod load;
mod pieces;
mod plan;
mod survey;

use self::functions::Functions;
use self::load::Loader;
use self::plan::Planner;
use self::survey::Survey;
use super::checkpoint::{Checkpoint, Position};
use super::job::{Job, conclude};
use super::net::Remote;
use super::read::{Origin, Scanner};
use super::{Error, ErrorKind, Remedy, Server, Summary};
use crate::rdb::{Loss, Losses, Target};

pub(super) fn run(job: &Job<'_>, server: &Server) -> Result<Summary, Error> {
    let options = job.options;
    let mut origin = Origin::open(job)?;
    let mut remote = Remote::connect(server)?;
    let mut planner = Planner::new(options, target(job, &remote)?, &mut remote)?;
    let mut summary = Summary { target: planner.target(), ..Summary::default() };
    let mut checkpoint = open_checkpoint(job, &origin, &mut remote, &mut summary.notices)?;
    let is_resumed = checkpoint.as_ref().is_some_and(|checkpoint| checkpoint.is_resumed);

    let mut metadata = Vec::new();
    if let Origin::Live(scanner) = &mut origin {
        check_not_the_source(job, scanner, &remote)?;
        metadata = scanner.functions(options.allow_loss, &mut summary.notices)?;
    }
    let findings = Survey::run(job, &mut origin, &mut remote, &mut planner, is_resumed)?;
    if let Origin::File(file) = &mut origin {
        metadata = file.metadata.clone();
        summary.warnings = file.warnings.clone();
    }
    let functions = Functions::plan(metadata, &mut remote, &mut planner, options.on_conflict, &mut summary)?;
    let foreseen = planner.take_losses().refuse_unless(options.allow_loss)?;
    findings.refuse_conflicts(options.on_conflict, remote.name())?;
    if options.dry_run {
        findings.predict(options.on_conflict, &mut summary);
        return Ok(Summary { losses: foreseen, ..summary });
    }

    let mut from = Position::Start;
    if let Some(checkpoint) = &mut checkpoint {
        checkpoint.state.counts.restore(&mut summary);
        from = checkpoint.state.position.clone();
        from.announce(&mut summary);
    }
    let mut loader = Loader::start(job, remote, planner, checkpoint, summary, findings.total_keys)?;
    let mut outcome = functions.load(&mut loader.remote).and_then(|()| loader.load(&mut origin, &from));
    if outcome.is_ok() && options.verify && loader.summary.failed.total() == 0 {
        outcome = loader.verify(&mut origin);
    }
    let Loader { mut summary, mut planner, checkpoint, .. } = loader;
    summary.losses = all_losses(foreseen, planner.take_losses(), &origin);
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
    remote: &mut Remote,
    notices: &mut Vec<String>,
) -> Result<Option<Checkpoint>, Error> {
    let identity = || if let Origin::File(file) = origin { file.identity() } else { Ok("server".to_owned()) };
    let Some(mut checkpoint) = Checkpoint::open(job, identity, false)? else { return Ok(None) };
    let written_to = std::mem::replace(&mut checkpoint.state.destination, remote.identity());
    if checkpoint.is_resumed && written_to != checkpoint.state.destination {
        checkpoint
            .start_over("the destination has restarted or is another server, and may lack keys", notices);
    } else if checkpoint.state.counts.copied > 0 && remote.databases()?.is_empty() {
        checkpoint.start_over("the destination has been emptied", notices);
    } else if let Origin::Live(scanner) = origin {
        checkpoint.check_cursor(|position| scanner.can_resume(position), notices);
    }
    Ok(Some(checkpoint))
}

/// A server may be copied into itself only into databases that are not being read.
fn check_not_the_source(job: &Job<'_>, scanner: &Scanner, destination: &Remote) -> Result<(), Error> {
    if !scanner.remote.is_fed_by(destination) {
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
