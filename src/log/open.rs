//! Loading whatever a path holds: an RDB file, or a log.

use std::io;
use std::path::Path;

use super::{Log, manifest_among, replay};
use crate::disk::{Directory, SystemDirectory};
use crate::rdb::{Error, ErrorKind};
use crate::store::{LoadOptions, Store};

impl Store {
    /// Loads the RDB file at `path`, checking all of it. Use [`LoadOptions`] for more control.
    ///
    /// It also takes the directory of a log, such as a [`PersistentStore`](crate::PersistentStore)'s,
    /// and replays that without changing it.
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
        match log_in(path).map_err(|error| error.in_file(path))? {
            Some(log) => Ok(replay(&log, self)?.store),
            None => self.open_snapshot(path),
        }
    }
}

fn log_in(path: &Path) -> Result<Option<Log>, Error> {
    if !path.is_dir() {
        return Ok(None);
    }
    let directory = SystemDirectory::new(path)?;
    let names = directory.list()?;
    manifest_among(&names)?.map(|name| Ok(Log::listed_in(&directory, name)?.0)).transpose()
}
