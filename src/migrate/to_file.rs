//! Migrating into a file, which appears only when it is whole.

use std::collections::HashSet;
use std::io::{self, Write};
use std::path::Path;

use super::checkpoint::{Checkpoint, FetchLog, Position};
use super::job::{Job, conclude};
use super::net::Dump;
use super::pace::Pace;
use super::read::{FileSource, KeySource, KeyVisitor, Origin, Scanner};
use super::snapshot::broken_references;
use super::verify::{Copied, verify};
use super::view::{TargetView, place_fingerprint};
use super::{Endpoint, Error, Phase, Reason, Remedy, Summary};
use crate::dataset::{OnConflict, SelectedRaw, Source};
use crate::rdb::{self, Key, LossKind, Losses, Metadata, Target, WriteKeys, WriteOptions, Writer};
use crate::text::Quoted;
use crate::tools::{ConvertError, ConvertOptions, convert};
use crate::{AtomicFile, Timestamp};

pub(super) fn run(job: &Job<'_>, path: &Path) -> Result<Summary, Error> {
    let options = job.options;
    let mut file =
        (!options.dry_run).then(|| AtomicFile::create(path)).transpose().map_err(Error::in_file(path))?;
    let origin = &mut Origin::open(job, |_| Ok(()))?;
    let mut nowhere = io::sink();
    let written_at = origin.clock().now();
    let out: &mut dyn Write = file.as_mut().map_or(&mut nowhere, |file| file);
    let mut written = match origin {
        Origin::File(source) => from_file(job, source, out)?,
        Origin::Live(scanner) => {
            let mut losses = Losses::default();
            let functions = scanner.functions(options.allow_loss, &mut losses)?;
            scanner.lose_indexes(None, &mut losses)?;
            let losses = losses.refuse_unless(options.allow_loss)?;
            from_server(job, scanner, functions, losses, out, written_at)?
        }
    };
    written.summary.losses.clone().refuse_unless(options.allow_loss)?;
    if written.summary.failed.total() > 0 && !options.allow_loss {
        written.summary.copied = 0;
        written.summary.functions = 0;
        written.summary.notices.extend(origin.notices());
        let unwritten = |error: Error| error.and(", so the file was not written").suggest(Remedy::AllowLoss);
        return conclude(written.summary).map_err(unwritten);
    }
    options.filter.check_replacing(path, written.summary.copied)?;
    check_emptying(job, path, &mut written.summary)?;
    if let (true, Origin::File(snapshot)) = (options.snapshot, &*origin) {
        written.summary.notices.extend(broken_references(job, &snapshot.source, written.summary.copied)?);
    }
    file.map(AtomicFile::commit).transpose().map_err(Error::in_file(path))?;
    written.checkpoint.map(Checkpoint::remove).transpose()?;
    if options.verify && !options.dry_run && written.summary.failed.total() == 0 {
        let view = TargetView::new(written.summary.target.format(), written_at);
        let copy = Copied::of_file(&Source::file(path), view)?;
        if let Err(error) = verify(job, origin, copy, view, &|_, _| false, &mut written.summary) {
            return Err(error.after(written.summary));
        }
    }
    written.summary.notices.extend(origin.notices());
    conclude(written.summary)
}

/// A server that has come back empty, or a wrong database, must not cost the last good backup in silence.
fn check_emptying(job: &Job<'_>, path: &Path, summary: &mut Summary) -> Result<(), Error> {
    let file = Source::file(path);
    let holds_data = || {
        let is_keyless = || file.open().is_ok_and(|mut reader| matches!(reader.next_key(), Ok(None)));
        path.metadata().is_ok_and(|file| file.is_file() && file.len() > 0) && !is_keyless()
    };
    let is_live = matches!(job.source, Endpoint::Server(_));
    if !is_live || summary.copied > 0 || job.filter.allow_empty || !holds_data() {
        return Ok(());
    }
    if job.options.snapshot {
        let error = Error::from(rdb::Error::from(rdb::ErrorKind::NothingChosen).in_file(path));
        return Err(error.reworded(format!("{} gave no key, so {file} is left as it was", job.source)));
    }
    summary.note(format!("{} gave no key, so an empty file takes the place of what {file} held", job.source));
    Ok(())
}

#[derive(Default)]
pub(super) struct Written {
    pub summary: Summary,
    checkpoint: Option<Checkpoint>,
}

pub(super) fn from_file(job: &Job<'_>, file: &FileSource, out: &mut dyn Write) -> Result<Written, Error> {
    let options = job.options;
    let settings = ConvertOptions {
        target: options.target,
        allow_loss: options.allow_loss,
        filter: file.filter(job),
        on_conflict: options.on_conflict,
        database_map: options.database_map.clone(),
        renamed_prefixes: options.renamed_prefixes.clone(),
        monitor: options.monitor.clone(),
        ..ConvertOptions::default()
    };
    Pace::start(options, Phase::Copying, 0, None)?;
    let mut converted =
        convert(std::slice::from_ref(&file.source), out, &settings).map_err(|error| match error {
            ConvertError::Rdb(error) => error.into(),
            other => Error::conflict(other),
        })?;
    let mut written = Written::default();
    let summary = &mut written.summary;
    summary.target = converted.target;
    summary.copied = converted.keys;
    summary.losses = converted.losses;
    summary.losses.append(file.merge_losses.clone());
    summary.warnings = converted.warnings.pop().unwrap_or_default();
    if options.checkpoint.is_some() || options.keys_per_second.or(options.bytes_per_second).is_some() {
        summary.note(if options.snapshot {
            "a rate limit does not apply to a snapshot, which is taken as fast as it comes"
        } else {
            "a checkpoint or rate limit does not apply from one file to another"
        });
    }
    if converted.conflicts.keys > 0 {
        let examples = converted.conflicts.examples.into_iter().map(|(_, name)| name);
        summary.skipped.add(Reason::Exists, converted.conflicts.keys).examples.extend(examples);
    }
    Ok(written)
}

/// Adds to `losses` what `DUMP` leaves out of the keys, and leaves it to the caller to refuse that.
pub(super) fn from_server(
    job: &Job<'_>,
    scanner: &mut Scanner,
    functions: Vec<Metadata>,
    losses: Losses,
    out: &mut dyn Write,
    now: Timestamp,
) -> Result<Written, Error> {
    let options = job.options;
    let written = Written { summary: Summary { losses, ..Summary::default() }, checkpoint: None };
    // A written key cannot be taken back, so for the later of two to win it has to come first.
    let is_descending = options.on_conflict == OnConflict::Replace;
    if is_descending {
        scanner.databases.reverse();
    }
    let newest =
        scanner.remote.targets().into_iter().flatten().max_by_key(|target| target.format().version());
    let mut checkpoint = Checkpoint::open(job, || Ok("server".to_owned()), true)?;
    let mut saver = Saver {
        job,
        out: Some(out),
        writer: None,
        target: options.target.or(newest),
        now,
        functions,
        pace: Pace::start(options, Phase::Copying, 0, scanner.size)?,
        taken: HashSet::new(),
        fetch_log: None,
        is_replaying: true,
        written,
    };
    let mut from = Position::Start;
    if let Some(checkpoint) = &mut checkpoint {
        let notices = &mut saver.written.summary.notices;
        scanner.take_up(checkpoint, notices)?;
        // The databases before the position would be others, and never be read.
        let was_descending = checkpoint.state.is_descending.replace(is_descending);
        if was_descending == Some(!is_descending) && checkpoint.state.position != Position::Start {
            checkpoint.start_over("the rule for conflicts has changed", notices);
        }
        let fetch_log =
            FetchLog::open(checkpoint, |key, payload| scanner.replay(key, payload, job, &mut saver))?;
        saver.fetch_log = Some(fetch_log);
        from = checkpoint.state.position.clone();
        checkpoint.save()?;
    }
    from.announce(&mut saver.written.summary);
    saver.written.checkpoint = checkpoint;
    saver.is_replaying = false;
    scanner.read(&from, job, &mut saver)?;
    scanner.databases.sort_unstable();
    saver.finish()
}

struct Saver<'s> {
    job: &'s Job<'s>,
    /// The output until the writer has it. Where the server does not say what it is, its first payload does.
    out: Option<&'s mut dyn Write>,
    writer: Option<Writer<&'s mut dyn Write>>,
    target: Option<Target>,
    now: Timestamp,
    functions: Vec<Metadata>,
    pace: Pace<'s>,
    /// The places filled so far that a second key may go to.
    taken: HashSet<u128>,
    fetch_log: Option<FetchLog>,
    is_replaying: bool,
    written: Written,
}

impl Saver<'_> {
    fn start(&mut self, fallback: Option<Target>) -> Result<(), Error> {
        let Some(out) = self.out.take() else { return Ok(()) };
        let mut needs = rdb::Needs::default();
        for library in &self.functions {
            needs.add_metadata(library);
        }
        let target = self.target.unwrap_or_else(|| fallback.unwrap_or_default().raised_to(needs));
        let settings = WriteOptions::new(target).allow_loss(self.job.options.allow_loss).now(self.now);
        let writer = self.writer.insert(Writer::new(out, settings));
        for library in &self.functions {
            writer.metadata(library)?;
        }
        self.written.summary.target = target;
        if LossKind::Functions.is_held_by(target.format()) {
            self.written.summary.functions = self.functions.len() as u64;
        }
        Ok(())
    }

    fn finish(mut self) -> Result<Written, Error> {
        self.start(None)?;
        if let Some(writer) = self.writer {
            self.written.summary.losses.append(writer.finish()?.1);
        }
        Ok(self.written)
    }
}

impl KeyVisitor for Saver<'_> {
    fn key(&mut self, key: &Key<'_>, value: &SelectedRaw<'_>) -> Result<(), Error> {
        self.start(Target::rdb(value.stored().format()))?;
        if self.is_replaying {
            self.pace.count(0)?;
        } else {
            self.pace.count_and_wait(value.stored().size())?;
        }
        let options = self.job.options;
        let db = self.job.place(key.db)?;
        let summary = &mut self.written.summary;
        let may_meet_another = options.database_map.merges(key.db) || self.job.may_share_name(key.name);
        if may_meet_another && !self.taken.insert(place_fingerprint(db, key.name)) {
            if options.on_conflict == OnConflict::Fail {
                self.job.list_failure(&Reason::Exists, db, key.name)?;
                let message = format!("two keys called {} would go to database {db}", Quoted(key.name));
                return Err(Error::conflict(message));
            }
            summary.skipped.record(Reason::Exists, key.name);
        } else if self.writer.as_mut().map_or(Ok(false), |writer| writer.key(&Key { db, ..*key }, value))? {
            summary.copied += 1;
        } else {
            summary.skipped.record(Reason::NotHeld, key.name);
        }
        Ok(())
    }

    fn unreadable(&mut self, db: u32, name: &[u8], why: String) -> Result<(), Error> {
        self.job.fail(&mut self.written.summary, Reason::Unreadable(why), self.job.place(db)?, name)
    }

    fn vanished(&mut self, name: &[u8]) {
        self.written.summary.skipped.record(Reason::Vanished, name);
    }

    fn lost(&mut self, kind: LossKind, name: &[u8]) {
        self.written.summary.losses.record(kind, name);
    }

    fn fetched(&mut self, db: u32, name: &[u8], dump: &Dump) -> Result<(), Error> {
        self.fetch_log.as_mut().map_or(Ok(()), |log| log.append(db, name, dump))
    }

    fn reached(&mut self, position: &Position) -> Result<(), Error> {
        // The position never passes a key that is not whole in the log, so a later run meets it again.
        let Summary { failed, losses, .. } = &self.written.summary;
        let is_whole = failed.total() == 0 && losses.get(LossKind::CompactionRules).is_none();
        let checkpoint =
            self.written.checkpoint.as_mut().filter(|checkpoint| is_whole && checkpoint.is_due());
        let Some((checkpoint, fetch_log)) = checkpoint.zip(self.fetch_log.as_mut()) else { return Ok(()) };
        checkpoint.state.spooled_bytes = fetch_log.sync()?;
        checkpoint.state.position = position.clone();
        checkpoint.save()
    }
}
