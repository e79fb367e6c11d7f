//! Redis commands on a persistent store.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::PersistentStore;
use super::batch::Batch;
use super::keeper::start_chore;
use super::shared::{Form, Shared};
use crate::command::{Connection, Dispatcher, Host, Isolated, Reply, Session};
use crate::rdb::ErrorKind;
use crate::store::{Error, Store};
use crate::time::Timestamp;

impl PersistentStore {
    /// Runs one Redis command as a [`write`](Self::write), as an [`Engine`](crate::command::Engine) would.
    ///
    /// A transaction is one commit. `SAVE` syncs or saves, and `BGSAVE` and `BGREWRITEAOF` start a
    /// [`rewrite`](Self::rewrite). A write that the disk does not take gets a `MISCONF` error.
    pub fn execute(&self, session: &mut Session, words: &[impl AsRef<[u8]>]) -> Reply {
        self.execute_with(&mut Isolated, session, words)
    }

    /// Like [`execute`](Self::execute), with a [`Host`] to connect through. The store does its own saving.
    pub fn execute_with(
        &self,
        host: &mut dyn Host,
        session: &mut Session,
        words: &[impl AsRef<[u8]>],
    ) -> Reply {
        let words: Vec<_> = words.iter().map(AsRef::as_ref).collect();
        let mut batch = self.batch();
        let reply = self.execute_in(&mut batch, &self.shared().dispatcher, host, session, &words);
        batch
            .finish()
            .and_then(|finished| finished.wait())
            .map_or_else(|error| refusal_of(&error), |()| reply)
    }

    /// Holds the store for some commands. Their replies must not be shown until the batch has been waited for.
    pub(crate) fn batch(&self) -> Batch<'_> {
        Batch::begin(self.shared())
    }

    #[cfg(feature = "server")]
    pub(crate) fn dispatcher(&self) -> Dispatcher {
        self.shared().dispatcher.clone()
    }

    /// Like [`sync`](Self::sync), for a server that stops. The program may have closed the store first.
    #[cfg(feature = "server")]
    pub(crate) fn sync_served(&self) -> Result<(), Error> {
        match &self.shared().form {
            Form::Directory(directory) => directory.syncer.sync_all(),
            Form::File(file) => Ok(file.save(self.snapshot(), false)?),
        }
    }

    /// A number that rises with all that may have freed memory.
    #[cfg(feature = "server")]
    pub(crate) fn activity(&self) -> u64 {
        let shared = self.shared();
        let saves = match &shared.form {
            Form::Directory(directory) => directory.rewrites().successes,
            Form::File(file) => file.history().successes,
        };
        self.read(Store::changes) + shared.expired_keys.load(Ordering::Relaxed) + saves
    }

    /// For one file, how many saves have succeeded. `None` for a directory, which has no save to try again.
    #[cfg(feature = "server")]
    pub(crate) fn saves(&self) -> Option<u64> {
        match &self.shared().form {
            Form::Directory(_) => None,
            Form::File(file) => Some(file.history().successes),
        }
    }

    #[inline]
    pub(crate) fn execute_in(
        &self,
        batch: &mut Batch<'_>,
        dispatcher: &Dispatcher,
        outer: &mut dyn Host,
        session: &mut Session,
        words: &[&[u8]],
    ) -> Reply {
        let mut host = OwnFiles { shared: self.shared(), outer, wants_sync: false, wants_chore: false };
        let outcome = batch.write(|store| Ok(dispatcher.run(store, &mut host, session, words)));
        batch.wants_sync |= host.wants_sync;
        // Only now is it certain that the store holds nothing that will be taken back.
        if host.wants_chore
            && let Err(error) = start_chore(self.shared(), batch.store())
        {
            return Reply::Error(format!("ERR {error}").into());
        }
        outcome.unwrap_or_else(|error| refusal_of(&error))
    }
}

/// The reply to a command whose change was not kept, or is not known to be safe.
pub(crate) fn refusal_of(error: &Error) -> Reply {
    let is_loss = matches!(error, Error::Rdb(error) if matches!(error.kind(), ErrorKind::Loss(_)));
    Reply::Error(
        if is_loss {
            format!("ERR the store's target cannot hold this: {error}")
        } else {
            format!("MISCONF {error}")
        }
        .into(),
    )
}

/// Answers for the store's files, and leaves the rest to the program around it.
struct OwnFiles<'a> {
    shared: &'a Arc<Shared>,
    outer: &'a mut dyn Host,
    wants_sync: bool,
    wants_chore: bool,
}

impl OwnFiles<'_> {
    fn ask_for_chore(&mut self, refusal: &str) -> io::Result<()> {
        if self.shared.chores.is_busy() {
            return Err(io::Error::other(refusal));
        }
        self.wants_chore = true;
        Ok(())
    }

    fn persistence(&self, store: &Store) -> Vec<(&'static str, String)> {
        let busy = u8::from(self.shared.chores.is_busy()).to_string();
        let status = |error: &Option<String>| if error.is_some() { "err" } else { "ok" }.to_owned();
        let seconds = |time: Timestamp| (time.as_millis() / 1000).to_string();
        let (mut lines, errors) = match &self.shared.form {
            Form::File(file) => {
                let history = file.history();
                let lines = vec![
                    ("aof_enabled", "0".to_owned()),
                    (
                        "rdb_changes_since_last_save",
                        store.changes().saturating_sub(history.changes).to_string(),
                    ),
                    ("rdb_bgsave_in_progress", busy),
                    ("rdb_last_save_time", seconds(history.last_success)),
                    ("rdb_saves", history.successes.to_string()),
                    ("rdb_last_bgsave_status", status(&history.last_error)),
                ];
                (lines, vec![("rdb_last_save_error", history.last_error)])
            }
            Form::Directory(directory) => {
                let rewrites = directory.rewrites();
                let failure = directory.syncer.failure().map(str::to_owned);
                let lines = vec![
                    ("aof_enabled", "1".to_owned()),
                    ("aof_rewrite_in_progress", busy.clone()),
                    ("aof_rewrite_scheduled", "0".to_owned()),
                    ("aof_rewrites", rewrites.successes.to_string()),
                    ("aof_last_bgrewrite_status", status(&rewrites.last_error)),
                    ("aof_last_write_status", status(&failure)),
                    ("aof_base_size", rewrites.base_bytes.to_string()),
                    ("aof_current_size", directory.bytes().to_string()),
                    ("rdb_bgsave_in_progress", busy),
                    ("rdb_last_save_time", seconds(rewrites.last_success)),
                    ("rdb_last_bgsave_status", status(&rewrites.last_error)),
                ];
                (
                    lines,
                    vec![("aof_last_rewrite_error", rewrites.last_error), ("aof_last_write_error", failure)],
                )
            }
        };
        lines.extend(errors.into_iter().filter_map(|(name, error)| Some((name, error?))));
        lines
    }
}

impl Host for OwnFiles<'_> {
    fn save(&mut self, store: &Store) -> io::Result<()> {
        match &self.shared.form {
            Form::File(file) => file.save(store.snapshot(), true).map_err(io::Error::other),
            Form::Directory(directory) => {
                self.wants_sync = true;
                directory.syncer.check().map_err(io::Error::other)
            }
        }
    }

    fn save_in_background(&mut self, _: &Store) -> io::Result<()> {
        if let Form::File(file) = &self.shared.form {
            file.absolute_path()?;
        }
        self.ask_for_chore("Background save already in progress")
    }

    fn rewrite_log(&mut self) -> io::Result<()> {
        let Form::Directory(directory) = &self.shared.form else { return Isolated.rewrite_log() };
        directory.syncer.check().map_err(io::Error::other)?;
        self.ask_for_chore("Background append only file rewriting already in progress")
    }

    fn shut_down(&mut self, store: &Store, save: bool) -> io::Result<()> {
        self.outer.shut_down(store, save)?;
        match &self.shared.form {
            Form::File(file) if save => file.save(store.snapshot(), false).map_err(io::Error::other),
            _ => Ok(()),
        }
    }

    fn last_save(&self) -> Option<Timestamp> {
        Some(match &self.shared.form {
            Form::File(file) => file.history().last_success,
            Form::Directory(directory) => directory.rewrites().last_success,
        })
    }

    fn info(&self, section: &str, store: &Store) -> Vec<(&'static str, String)> {
        let mut lines = self.outer.info(section, store);
        match section {
            "persistence" => lines.extend(self.persistence(store)),
            "stats" => {
                lines.push(("expired_keys", self.shared.expired_keys.load(Ordering::Relaxed).to_string()))
            }
            _ => {}
        }
        lines
    }

    fn settings(&self) -> Vec<(&'static str, String)> {
        let options = &self.shared.options;
        let mut settings = self.outer.settings();
        match (&self.shared.form, options.save_interval) {
            (Form::Directory(_), _) => settings
                .extend([("appendonly", "yes".to_owned()), ("appendfsync", options.fsync.to_string())]),
            (Form::File(file), Some(interval)) if file.path().is_some() => {
                settings.push(("save", format!("{} 1", interval.as_secs().max(1))))
            }
            (Form::File(_), _) => {}
        }
        settings
    }

    fn connect(&mut self, host: &str, port: u16, timeout: Duration) -> io::Result<Box<dyn Connection>> {
        self.outer.connect(host, port, timeout)
    }
}
