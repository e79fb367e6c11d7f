//! How a persistent store is opened, and what it tells of its work.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crate::rdb::{self, Target};
use crate::setters::setters;
use crate::store::{LoadOptions, SaveOptions, Saved};
use crate::time::Clock;

/// When a log is synced to the disk. In every mode a write has reached the operating system when it
/// returns, so killing the process loses nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
#[doc(alias = "appendfsync")]
pub enum Fsync {
    /// Before a write returns. A power cut loses nothing that was acknowledged.
    #[default]
    Always,
    /// Once a second. A power cut loses about the last second.
    EverySecond,
    /// Only on [`sync`](super::PersistentStore::sync), at a rewrite and on closing.
    Never,
}

/// As in a server's configuration: `always`, `everysec` or `no`.
impl fmt::Display for Fsync {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(match self {
            Self::Always => "always",
            Self::EverySecond => "everysec",
            Self::Never => "no",
        })
    }
}

type Hook = Arc<dyn Fn(&StoreEvent<'_>) + Send + Sync>;

/// How a [`PersistentStore`](super::PersistentStore) is opened.
///
/// ```
/// use snapdict::{Fsync, PersistentOptions};
///
/// # let directory = tempfile::tempdir()?;
/// # std::env::set_current_dir(&directory)?;
/// let store = PersistentOptions::new()
///     .fsync(Fsync::EverySecond)
///     .target("valkey-9.1".parse()?)
///     .on_event(|event| eprintln!("{event}"))
///     .open("state")?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct PersistentOptions {
    pub(super) fsync: Fsync,
    pub(super) rewrite_after: Option<u64>,
    pub(super) save_interval: Option<Duration>,
    pub(super) sweep: bool,
    pub(super) lock_holder: String,
    pub(super) load: LoadOptions,
    pub(super) save: SaveOptions,
    hook: Option<Hook>,
}

impl Default for PersistentOptions {
    fn default() -> Self {
        Self::new()
    }
}

impl PersistentOptions {
    /// The settings of [`PersistentStore::open`](super::PersistentStore::open).
    pub fn new() -> Self {
        Self {
            fsync: Fsync::Always,
            rewrite_after: Some(16 << 20),
            save_interval: Some(Duration::from_secs(60)),
            sweep: true,
            lock_holder: "another program".to_owned(),
            load: LoadOptions::new(),
            save: SaveOptions::new(),
            hook: None,
        }
    }

    setters! {
        /// For a directory: when its log is synced.
        fsync: Fsync,
        /// For a directory: its log is rewritten once the increments are larger than both the base and this
        /// many bytes, 16 MiB by default. With `None`, only when asked, so it keeps all of its history.
        rewrite_after: Option<u64>,
        /// For one file: the pause between saves while there are changes, a minute by default. With `None`,
        /// it is saved only when asked and on closing.
        save_interval: Option<Duration>,
        /// Whether expired keys are freed in the background, as they are by default.
        sweep: bool,
        /// What others are told holds the store. With no name, they take it for a short job that is worth waiting for.
        lock_holder: impl Into<String>,
        /// How the files are read. It replaces the [`clock`](Self::clock).
        load: LoadOptions,
        /// How a file or a base is written. It replaces the [`target`](Self::target). A directory allows no loss.
        save: SaveOptions,
    }

    /// The server that must be able to start on the files. A write that it has no place for is refused,
    /// or for one file with no [`save_interval`](Self::save_interval), the save.
    #[must_use]
    pub fn target(self, target: Target) -> Self {
        Self { save: self.save.target(target), ..self }
    }

    /// The store's clock.
    #[must_use]
    pub fn clock(self, clock: impl Clock) -> Self {
        Self { load: self.load.clock(clock), ..self }
    }

    /// Has `hook` called with each [`StoreEvent`], on any thread. It must not use the store.
    #[must_use]
    pub fn on_event(self, hook: impl Fn(&StoreEvent<'_>) + Send + Sync + 'static) -> Self {
        Self { hook: Some(Arc::new(hook)), ..self }
    }

    pub(super) fn report(&self, event: StoreEvent<'_>) {
        if let Some(hook) = &self.hook {
            // A panic in the middle of a sync would leave every other writer waiting for it.
            catch_unwind(AssertUnwindSafe(|| hook(&event))).ok();
        }
    }
}

impl fmt::Debug for PersistentOptions {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("PersistentOptions")
            .field("fsync", &self.fsync)
            .field("rewrite_after", &self.rewrite_after)
            .field("save_interval", &self.save_interval)
            .field("save", &self.save)
            .finish_non_exhaustive()
    }
}

/// What a [`PersistentStore`](super::PersistentStore) has done on its own. It displays as a line.
#[derive(Debug)]
#[non_exhaustive]
pub enum StoreEvent<'a> {
    /// Its file was saved.
    Saved(&'a Saved),
    /// A save failed. Writes are refused until one succeeds, and it tries again.
    SaveFailed(&'a rdb::Error),
    /// Its log has this new base.
    Rewritten(&'a Saved),
    /// A rewrite failed. The log is whole and goes on growing, and it tries again.
    RewriteFailed(&'a rdb::Error),
    /// Its log could not be written or synced. Writes are refused until it is opened again.
    LogFailed(&'a rdb::Error),
    /// On opening, the log ended in a write that a crash had torn. It was moved to this file.
    TailCut(&'a Path),
}

impl fmt::Display for StoreEvent<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Saved(saved) => write!(out, "saved {}", saved.summary()),
            Self::SaveFailed(error) => write!(out, "the save failed: {error}"),
            Self::Rewritten(saved) => write!(out, "rewrote the log, with {}", saved.summary()),
            Self::RewriteFailed(error) => write!(out, "the rewrite failed: {error}"),
            Self::LogFailed(error) => {
                write!(out, "the log failed, so writes are refused until the store is opened again: {error}")
            }
            Self::TailCut(path) => {
                let path = crate::text::Escaped(path.as_os_str().as_encoded_bytes());
                write!(out, "the log ended in an unfinished write, which was moved to {path}")
            }
        }
    }
}
