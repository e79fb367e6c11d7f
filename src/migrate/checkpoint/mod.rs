//! Recording progress, so that an interrupted run can be resumed.
//!
//! A checkpoint is a small JSON file, replaced atomically, and a log beside it that only grows.
//! Both are stored data: a field may be added to the JSON with a default, and any other change to
//! either layout needs a new version, and a reader for the old.

mod fetch_log;
mod history;
mod ledger;
mod state;

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub(super) use fetch_log::FetchLog;
pub(super) use history::History;
pub(super) use ledger::{Ledger, Provenance};
pub(super) use state::{Counts, Followed, Position, Relative, ShardMark, SourceMark, State, Temporary};

use super::job::Job;
use super::{Error, ErrorKind};
use crate::text::Escaped;
use crate::{AtomicFile, FileLock};

const SAVE_INTERVAL: Duration = Duration::from_millis(500);
/// No checkpoint is this large, and a dump named by mistake should not be read whole.
const LARGEST_BYTES: u64 = 16 << 20;

pub(super) struct Checkpoint {
    path: PathBuf,
    pub state: State,
    /// Whether an earlier run left it.
    pub is_resumed: bool,
    keeps_log: bool,
    saved_at: Instant,
    _lock: FileLock,
}

impl Checkpoint {
    /// Takes up the job's checkpoint, which must be for the same `source`, or prepares a new one.
    ///
    /// `source` is asked only if the job has a checkpoint. Nothing is written yet.
    pub fn open(
        job: &Job<'_>,
        source: impl FnOnce() -> Result<String, Error>,
        to_file: bool,
    ) -> Result<Option<Self>, Error> {
        let Some(path) = job.options.checkpoint.as_deref().filter(|_| !job.options.dry_run) else {
            return Ok(None);
        };
        let lock = FileLock::try_acquire(path).map_err(Error::in_file(path))?;
        let lock = lock.ok_or_else(|| refusal(path, "another migration is using this checkpoint"))?;
        let mut fresh = State::new(source()?, job.selection(), to_file);
        fresh.followed = job.options.follow.as_ref().map(|_| Followed::default());
        let mut text = Vec::new();
        match File::open(path).and_then(|file| file.take(LARGEST_BYTES).read_to_end(&mut text)) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(Error::in_file(path)(error)),
            _ => {}
        }
        let stored = (!text.is_empty()).then(|| State::parse(&text)?.if_same_job(&fresh)).transpose();
        let stored = stored.map_err(|problem| refusal(path, &problem))?;
        Ok(Some(Self {
            path: path.to_owned(),
            is_resumed: stored.is_some(),
            keeps_log: stored.is_some(),
            state: stored.unwrap_or(fresh),
            saved_at: Instant::now(),
            _lock: lock,
        }))
    }

    #[inline]
    pub fn is_due(&self) -> bool {
        self.saved_at.elapsed() >= SAVE_INTERVAL
    }

    pub fn save(&mut self) -> Result<(), Error> {
        let write = || {
            let mut file = AtomicFile::create(&self.path)?;
            file.write_all(&self.state.to_json()?)?;
            file.commit()
        };
        write().map_err(Error::in_file(&self.path))?;
        self.saved_at = Instant::now();
        Ok(())
    }

    /// Forgets the position, since the cursor or the keys before it can no longer be trusted.
    pub fn rewind(&mut self) {
        self.state.position = Position::Start;
        self.state.counts = Counts::default();
        self.state.spooled_bytes = 0;
        self.state.has_lost_data = false;
    }

    /// The same, with a notice.
    pub fn start_over(&mut self, why: &str, notices: &mut Vec<String>) {
        notices.push(format!("{why}, so the run started over"));
        self.rewind();
    }

    /// Has the log emptied when it is opened.
    pub fn drop_log(&mut self) {
        self.keeps_log = false;
    }

    pub fn refusal(&self, problem: &str) -> Error {
        refusal(&self.path, problem)
    }

    fn log_path(&self) -> PathBuf {
        let mut path = self.path.clone().into_os_string();
        path.push(".snapdict-log");
        path.into()
    }

    /// How many marks the log has.
    pub fn stored_marks(&self) -> u64 {
        self.log_path().metadata().map_or(0, |log| log.len() / ledger::MARK_BYTES)
    }

    /// Opens the log for reading and appending, cut to at most `keep(its length)` bytes.
    fn open_log(&mut self, keep: impl FnOnce(u64) -> u64) -> Result<(File, PathBuf), Error> {
        let path = self.log_path();
        let mut options = File::options();
        options.read(true).append(true).create(true);
        // It may hold the user's data.
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        let open = || {
            let file = options.open(&path)?;
            let len = file.metadata()?.len();
            file.set_len(if self.keeps_log { keep(len).min(len) } else { 0 })?;
            Ok(file)
        };
        let file = open().map_err(Error::in_file(&path))?;
        self.keeps_log = true;
        Ok((file, path))
    }

    /// Removes both files, once the run has succeeded.
    pub fn remove(self) -> Result<(), Error> {
        for path in [self.path.clone(), self.log_path()] {
            if let Err(error) = fs::remove_file(&path)
                && error.kind() != io::ErrorKind::NotFound
            {
                return Err(Error::in_file(&path)(error));
            }
        }
        Ok(())
    }
}

fn refusal(path: &Path, problem: &str) -> Error {
    Error::new(ErrorKind::Checkpoint, format!("{}: {problem}", Escaped(path.as_os_str().as_encoded_bytes())))
}
