//! Saving in the foreground and the background.
//!
//! Every save starts with the engine held, and after the one before has ended. So an older state
//! never replaces a newer one.

use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use super::shared::locked;
use super::{Event, ServerOptions};
use crate::{Store, Timestamp, rdb};

#[derive(Debug)]
pub(super) struct Saver {
    options: ServerOptions,
    background: Mutex<Option<JoinHandle<()>>>,
    history: Mutex<History>,
}

#[derive(Debug)]
struct History {
    /// The store's count of changes that the file has.
    changes: u64,
    successes: u64,
    last_success: Timestamp,
    last_attempt: Instant,
    last_error: Option<String>,
}

impl Saver {
    pub(super) fn new(options: ServerOptions, store: &Store) -> Self {
        let history = History {
            changes: store.changes(),
            successes: 0,
            last_success: Timestamp::now(),
            last_attempt: Instant::now(),
            last_error: None,
        };
        Self { options, background: Mutex::default(), history: Mutex::new(history) }
    }

    pub(super) fn last_save(&self) -> Timestamp {
        locked(&self.history).last_success
    }

    pub(super) fn successes(&self) -> u64 {
        locked(&self.history).successes
    }

    pub(super) fn save(&self, store: &Store) -> Result<(), rdb::Error> {
        self.wait();
        self.write(store)
    }

    pub(super) fn save_if_changed(&self, store: &Store) -> Result<(), rdb::Error> {
        self.wait();
        if self.needs_save(store) { self.write(store) } else { Ok(()) }
    }

    pub(super) fn save_in_background(self: &Arc<Self>, store: &Store) -> io::Result<()> {
        self.path()?;
        if self.is_busy() {
            return Err(io::Error::other("Background save already in progress"));
        }
        let (saver, snapshot) = (Arc::clone(self), store.snapshot());
        *locked(&self.background) = Some(thread::Builder::new().spawn(move || _ = saver.write(&snapshot))?);
        Ok(())
    }

    pub(super) fn save_if_due(self: &Arc<Self>, store: &Store) {
        let waited = || locked(&self.history).last_attempt.elapsed();
        if !self.is_busy()
            && self.options.save_interval.is_some_and(|interval| waited() >= interval)
            && self.needs_save(store)
            && let Err(error) = self.save_in_background(store)
        {
            self.record_failure(&error.into());
        }
    }

    pub(super) fn info(&self, store: &Store) -> Vec<(&'static str, String)> {
        let (busy, history) = (self.is_busy(), locked(&self.history));
        let mut lines = vec![
            ("rdb_changes_since_last_save", store.changes().saturating_sub(history.changes).to_string()),
            ("rdb_bgsave_in_progress", u8::from(busy).to_string()),
            ("rdb_last_save_time", (history.last_success.as_millis() / 1000).to_string()),
            ("rdb_saves", history.successes.to_string()),
            ("rdb_last_bgsave_status", if history.last_error.is_some() { "err" } else { "ok" }.to_owned()),
        ];
        lines.extend(history.last_error.clone().map(|error| ("rdb_last_save_error", error)));
        lines
    }

    fn path(&self) -> io::Result<&Path> {
        self.options.file.as_deref().ok_or_else(|| io::Error::other("this store has no file to save to"))
    }

    fn needs_save(&self, store: &Store) -> bool {
        self.options.file.is_some() && store.changes() != locked(&self.history).changes
    }

    fn is_busy(&self) -> bool {
        locked(&self.background).as_ref().is_some_and(|thread| !thread.is_finished())
    }

    fn wait(&self) {
        let running = locked(&self.background).take();
        running.map(JoinHandle::join);
    }

    fn write(&self, store: &Store) -> Result<(), rdb::Error> {
        let saved = store
            .save_with(self.path()?, self.options.save)
            .inspect_err(|error| self.record_failure(error))?;
        self.options.report(&Event::Saved(&saved));
        let mut history = locked(&self.history);
        *history = History {
            changes: store.changes(),
            successes: history.successes + 1,
            last_success: Timestamp::now(),
            last_attempt: Instant::now(),
            last_error: None,
        };
        Ok(())
    }

    fn record_failure(&self, error: &rdb::Error) {
        self.options.report(&Event::SaveFailed(error));
        let mut history = locked(&self.history);
        (history.last_attempt, history.last_error) = (Instant::now(), Some(error.to_string()));
    }
}
