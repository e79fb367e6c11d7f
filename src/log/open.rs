//! Loading whatever a path holds: an RDB file, or a log.

use std::io;
use std::path::Path;

use super::recognize::directory_that_lists;
use super::until::not_a_log;
use super::{Log, replay};
use crate::rdb::{Error, ErrorKind, WarningKind};
use crate::store::{LoadOptions, Store};

impl Store {
    /// Loads the RDB file at `path`, checking all of it. Use [`LoadOptions`] for more control.
    ///
    /// It also takes a log, which it replays without changing it: the directory of a
    /// [`PersistentStore`](crate::PersistentStore) or of a server, its manifest, or one append-only file.
    /// The store then refuses to be saved over any file of that log.
    ///
    /// An RDB file is read through a memory map (see [`Reader::open`](crate::rdb::Reader::open)) and is not kept
    /// open. What was odd but readable is in [`load_warnings`](Self::load_warnings).
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        LoadOptions::new().open(path)
    }

    /// Like [`open`](Self::open), but gives an empty store if there is no such file yet.
    pub fn open_or_new(path: impl AsRef<Path>) -> Result<Self, Error> {
        match Self::open(path) {
            Err(error) if matches!(error.kind(), ErrorKind::Io(cause) if cause.kind() == io::ErrorKind::NotFound) => {
                Ok(Self::new())
            }
            other => other,
        }
    }
}

impl LoadOptions {
    /// Like [`Store::open`], with these options.
    pub fn open(&self, path: impl AsRef<Path>) -> Result<Store, Error> {
        let path = path.as_ref();
        if let Some(log) = Log::at(path, self)? {
            return self.load_log(&log).map_err(|error| error.in_file(path));
        }
        if self.replay.until.is_some() && path.is_file() {
            return Err(not_a_log().in_file(path));
        }
        let mut store = self.open_snapshot(path)?;
        if let Some(directory) = directory_that_lists(path) {
            store.load_warnings_mut().push_about(WarningKind::PartOfLog, 0, &directory);
            store.never_replace([path]);
        }
        Ok(store)
    }

    pub(crate) fn load_log(&self, log: &Log) -> Result<Store, Error> {
        let mut store = replay(log, self)?.store;
        store.never_replace(log.paths());
        Ok(store)
    }
}
