//! Logs as sources.
//!
//! A job reads keys in the order of a file, often more than once. So a log is replayed once, when the
//! job starts, and its state is kept as an RDB file among the temporary files.

use std::io::Read;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::pipe::Pipe;
use super::{Source, compression};
use crate::dataset::spool::Spool;
use crate::disk::Content;
use crate::log::{self, Log, LogFile, LogSummary, OPENING_BYTES, Replayed};
use crate::progress::Monitor;
use crate::rdb::{Error, Format, Losses, Metadata, Reader, Record, Target, WarningKind, Warnings};
use crate::store::{LoadOptions, SaveOptions, Store, Until};
use crate::time::Timestamp;

/// What a source has turned out to be.
#[derive(Clone, Default)]
pub(super) enum Nature {
    #[default]
    Unknown,
    Snapshot,
    Log(Arc<ReplayedLog>),
}

/// What is known of a log besides its keys.
#[derive(Clone)]
pub(crate) struct ReplayedLog {
    log: Log,
    pub(crate) summary: LogSummary,
    pub(crate) origin: Target,
    time: Option<Timestamp>,
    warnings: Warnings,
}

/// A source that has been looked at, and can still be read from its start.
pub(crate) enum Examined {
    Snapshot(Source),
    Log(Log),
}

impl Source {
    /// Has a log read only up to this point. For an RDB file that is an error.
    ///
    /// A job judges what has expired by its [`Filter::now`](crate::tools::Filter::now), so set that to the same time.
    #[must_use]
    pub fn until(mut self, until: Until) -> Self {
        self.rules.until = Some(until);
        self
    }

    /// Whether to skip the commands of a log that cannot be replayed, rather than fail. They are counted in
    /// the [losses](Warnings::losses) of a job's warnings. A job that writes goes by its own `allow_loss`.
    #[must_use]
    pub fn allow_loss(mut self, allow_loss: bool) -> Self {
        self.rules.allow_loss = allow_loss;
        self
    }

    /// Whether it is a log. That is not known of a pipe, for which this is `false`.
    pub fn is_log(&self) -> bool {
        self.size().is_some() && matches!(self.unwatched().examine(), Ok(Examined::Log(_)))
    }

    /// Loads it into a store. A log is replayed straight into that, with no temporary file.
    pub fn load(&self, options: &LoadOptions) -> Result<Store, Error> {
        let mut source = self.clone();
        source.rules.until = self.rules.until.clone().or_else(|| options.replay.until.clone());
        source.rules.allow_loss |= options.replay.allow_loss;
        let loaded = match source.examine()? {
            Examined::Log(log) => source.load_options(&log, options.clone()).load_log(&log),
            Examined::Snapshot(snapshot) => options.load(snapshot.open()?),
        };
        let mut store = loaded.map_err(|error| self.blame(error))?;
        if self.is_part_of_log() {
            store.never_replace(self.path());
        }
        Ok(store)
    }

    /// The same source, ready to be read any number of times if it is a log.
    pub(crate) fn replayed(&self, monitor: &Monitor) -> Result<Self, Error> {
        if !matches!(self.nature, Nature::Unknown) {
            return Ok(self.clone());
        }
        match self.examine()? {
            Examined::Snapshot(snapshot) => Ok(snapshot),
            Examined::Log(log) => {
                let replayed = log::replay(&log, &self.options_for(&log, monitor));
                self.standing_for(log, replayed.map_err(|error| self.blame(error))?)
            }
        }
    }

    /// The same for a job that writes, and must name whatever was left out.
    pub(crate) fn replayed_to_write(&self, monitor: &Monitor, allow_loss: bool) -> Result<Self, Error> {
        let source = self.clone().allow_loss(allow_loss).replayed(monitor)?;
        source.replay_losses().refuse_unless(allow_loss)?;
        Ok(source)
    }

    /// The log that it has replayed.
    pub(crate) fn log(&self) -> Option<&ReplayedLog> {
        if let Nature::Log(log) = &self.nature { Some(log) } else { None }
    }

    pub(crate) fn replay_losses(&self) -> Losses {
        self.log().map(|log| log.warnings.losses().clone()).unwrap_or_default()
    }

    /// The same replayed log, for a caller that reports its losses itself.
    pub(crate) fn without_losses(&self) -> Self {
        let forgiven = |log: &ReplayedLog| ReplayedLog { warnings: Warnings::default(), ..log.clone() };
        Self {
            nature: self.log().map_or(Nature::Snapshot, |log| Nature::Log(Arc::new(forgiven(log)))),
            ..self.clone()
        }
    }

    /// Whether it reads the file at `path`, and that is a log or a part of one.
    pub(crate) fn is_log_at(&self, path: &Path) -> bool {
        let file = Self::file(path).allow_newer(true);
        self.is_at(path) && (self.lists_files() || file.is_part_of_log() || file.is_log())
    }

    fn is_part_of_log(&self) -> bool {
        self.path().and_then(log::directory_that_lists).is_some()
    }

    /// Whether it is a directory or a manifest, which stand for other files.
    pub(crate) fn lists_files(&self) -> bool {
        self.path().is_some_and(|path| path.is_dir() || log::names_manifest(path))
    }

    /// The log that it stands for, if it [lists files](Self::lists_files).
    pub(super) fn listed_log(&self) -> Option<Log> {
        Log::at(self.path().filter(|_| self.lists_files())?, &LoadOptions::new()).ok()?
    }

    /// Whether the file at the canonical `path` belongs to the log that it lists, sound or not.
    pub(super) fn lists(&self, path: &Path) -> bool {
        let Some(own) = self.path().filter(|_| self.lists_files()).and_then(|own| own.canonicalize().ok())
        else {
            return false;
        };
        let is_path = |part: &PathBuf| part.canonicalize().is_ok_and(|part| part == path);
        let directory = if own.is_dir() { Some(&*own) } else { own.parent() };
        (log::names_manifest(path) && path.parent() == directory)
            || log::recover::Parts::listed_at(&own)
                .ok()
                .flatten()
                .is_some_and(|parts| parts.log.paths().any(is_path))
    }

    pub(crate) fn options_for(&self, log: &Log, monitor: &Monitor) -> LoadOptions {
        let mut options = LoadOptions::new();
        options.monitor = monitor.clone();
        self.load_options(log, options)
    }

    /// Adds its own settings and its own hook.
    fn load_options(&self, log: &Log, mut options: LoadOptions) -> LoadOptions {
        options.replay = self.rules.clone();
        // The hook has already seen a compressed source or a pipe go by.
        if let Some(hook) =
            self.progress.clone().filter(|_| self.size() == Some(log.bytes()) || self.lists_files())
        {
            let monitor = options.monitor.clone();
            options.monitor = Monitor::new(move |progress| {
                hook(progress.done);
                let reported =
                    monitor.meter(progress.stage, progress.unit, progress.total).report(progress.done);
                reported.map_or(ControlFlow::Break(()), ControlFlow::Continue)
            });
        }
        options.allow_newer |= self.allow_newer;
        if self.memory_map { options } else { options.memory_map(false) }
    }

    pub(crate) fn examine(&self) -> Result<Examined, Error> {
        let options = &self.own_options();
        let log = match self.path().filter(|_| self.spool.is_none()) {
            Some(path) if self.lists_files() || self.is_plain_file() => {
                Log::at(path, options)?.ok_or_else(|| self.clone())
            }
            _ => match self.suspected_log()? {
                (_, Some((_, Some(damage)))) => return Err(damage),
                (_, Some((file, _))) if file.has_commands(options).map_err(|error| self.blame(error))? => {
                    Ok(Log::of_file(file))
                }
                (source, _) => Err(source),
            },
        };
        match log {
            Ok(log) => Ok(Examined::Log(log)),
            Err(source) => source.into_snapshot().map(Examined::Snapshot),
        }
    }

    pub(crate) fn own_options(&self) -> LoadOptions {
        let mut options = LoadOptions::new().memory_map(self.memory_map).allow_newer(self.allow_newer);
        options.replay = self.rules.clone();
        options
    }

    /// Takes it for an RDB file.
    pub(crate) fn into_snapshot(self) -> Result<Self, Error> {
        let source = Self { nature: Nature::Snapshot, ..self };
        if source.rules.until.is_some() {
            // That it is no RDB file either would be more to the point.
            source.open()?;
            return Err(source.blame(log::not_a_log()));
        }
        Ok(source)
    }

    fn is_plain_file(&self) -> bool {
        let opening = self.path().and_then(LogFile::open).and_then(|file| file.content.read_at(0, 8).ok());
        opening.is_some_and(|opening| compression::is_plain(&opening))
    }

    /// Its bytes as one file, if it may be a log, with the damage at which decompressing ended.
    /// Also returns the source to go on with, since a pipe has been read from.
    #[expect(clippy::type_complexity, reason = "two callers take it apart at once")]
    pub(crate) fn suspected_log(&self) -> Result<(Self, Option<(LogFile, Option<Error>)>), Error> {
        let path = self.path().unwrap_or(Path::new("")).to_owned();
        if let Some(bytes) = self.plain_bytes() {
            return Ok((self.clone(), Some((LogFile { path, content: Content::Bytes(bytes) }, None))));
        }
        if self.is_plain_file() && self.spool.is_none() {
            return Ok((self.clone(), LogFile::open(&path).map(|file| (file, None))));
        }
        let mut source = self.clone();
        let mut glance = self.stored_bytes().map_err(|error| self.blame(error.into()))?;
        if self.size().is_none() {
            glance = Box::new(source.pipe.insert(Pipe::new(glance)).clone());
        }
        // Whoever reads it next meets any error again.
        let mut opening = Vec::new();
        if let Ok((plain, _)) = compression::undo(glance) {
            plain.take(OPENING_BYTES as u64).read_to_end(&mut opening).ok();
        }
        if !log::may_be_log(&path, &opening) {
            return Ok((source, None));
        }
        let (copy, damage) = source.spooled()?;
        let file = copy.mappable_file()?.expect("a spooled source is a plain file");
        let content = Content::of_file(file).map_err(|error| self.blame(error.into()))?;
        Ok((copy, Some((LogFile { path, content }, damage))))
    }

    /// The source whose keys are those that `log` has replayed to.
    pub(crate) fn standing_for(&self, log: Log, replayed: Replayed) -> Result<Self, Error> {
        /// The oldest format with a place for all the bookkeeping that commands make.
        const FULL: Option<Format> = Format::from_version(11);
        let Replayed { mut store, summary, time, .. } = replayed;
        let origin = store.default_target();
        let kept_as = FULL.filter(|full| origin.format().version() < full.version()).and_then(Target::rdb);
        let mut warnings = std::mem::take(store.load_warnings_mut());
        let options = SaveOptions::new().target(kept_as.unwrap_or(origin)).allow_loss(true);
        let (spool, saved) = Spool::written(&self.to_string(), |file| store.write_to(file, options))?;
        warnings.add_losses(saved.losses);
        let nature = Nature::Log(Arc::new(ReplayedLog { log, summary, origin, time, warnings }));
        Ok(Self { spool: Some(spool), nature, progress: None, ..self.clone() })
    }

    /// Has a reader tell of the log that its file stands for, or is a part of.
    pub(super) fn introduce(&self, reader: &mut Reader<'_>) {
        if let Some(log) = self.log() {
            reader.stand_for(log.origin, log.time);
            reader.warnings_mut().append(log.warnings.clone());
        } else {
            reader.warnings_mut().append(self.part_warning());
        }
        reader.refuse_commands();
    }

    /// The warning that it is only a part of a log, if it is.
    pub(crate) fn part_warning(&self) -> Warnings {
        let mut warnings = Warnings::default();
        if let Some(directory) = self.path().and_then(log::directory_that_lists) {
            warnings.push_about(WarningKind::PartOfLog, 0, &directory);
        }
        warnings
    }
}

impl ReplayedLog {
    /// The bytes of its files, one after another.
    #[cfg(feature = "migrate")]
    pub(crate) fn bytes(&self) -> impl Read + Send + use<> {
        let files = self.log.files.iter().map(|file| Box::new(file.content.reader()) as super::Bytes);
        files.fold(Box::new(std::io::empty()) as super::Bytes, |before, next| Box::new(before.chain(next)))
    }

    /// The checksum of its snapshot, which has been verified.
    pub(crate) fn snapshot_checksum(&self) -> Option<u64> {
        let start = self.summary.snapshot_bytes?.checked_sub(9)?;
        let ending = self.log.files[0].content.read_at(start, 9).ok()?;
        let checksum = ending.strip_prefix(&[0xff])?.first_chunk()?;
        Some(u64::from_le_bytes(*checksum)).filter(|checksum| *checksum != 0)
    }

    /// The `AUX` fields that its snapshot opens with.
    pub(crate) fn snapshot_fields(&self) -> Vec<(Vec<u8>, Vec<u8>)> {
        let mut fields = Vec::new();
        if let Ok(mut snapshot) = Reader::of_stream(self.log.files[0].content.reader(), true) {
            while let Ok(Some(Record::Metadata(Metadata::Aux { name, value }))) = snapshot.next_record() {
                fields.push((name, value));
            }
        }
        fields
    }
}
