//! Going through the keys of a source, as often as a migration needs to.

mod file;
mod scan;

pub(super) use file::FileSource;
pub(super) use scan::Scanner;

use super::checkpoint::Position;
use super::job::Job;
use super::net::Dump;
use super::{Endpoint, Error};
use crate::dataset::{Filter, SelectedRaw};
use crate::rdb::Key;

/// What one pass does with the keys.
pub(super) trait KeyVisitor {
    /// Takes a key that the filter selected.
    fn key(&mut self, key: &Key<'_>, value: &SelectedRaw<'_>) -> Result<(), Error>;

    /// Learns that every key before `position` has been handed over.
    fn reached(&mut self, _position: &Position) -> Result<(), Error> {
        Ok(())
    }

    /// May drop names that a server has listed, before their values are fetched.
    fn narrow(&mut self, _db: u32, _names: &mut Vec<Vec<u8>>) -> Result<(), Error> {
        Ok(())
    }

    /// Sees what a server gave for a name that it had listed, before the filter does.
    fn fetched(&mut self, _db: u32, _name: &[u8], _dump: Option<&Dump>) -> Result<(), Error> {
        Ok(())
    }
}

pub(super) enum Origin {
    File(FileSource),
    Live(Box<Scanner>),
}

impl Origin {
    pub fn open(job: &Job<'_>) -> Result<Self, Error> {
        Ok(match job.source {
            Endpoint::Server(server) => Self::Live(Box::new(Scanner::connect(server, job)?)),
            Endpoint::File(path) => Self::File(FileSource::open(Some(path))?),
            Endpoint::Stdin => Self::File(FileSource::open(None)?),
        })
    }

    pub fn read(
        &mut self,
        from: &Position,
        filter: &Filter,
        visitor: &mut impl KeyVisitor,
    ) -> Result<(), Error> {
        match self {
            Self::File(file) => file.read(from, filter, visitor),
            Self::Live(scanner) => scanner.read(from, filter, visitor),
        }
    }
}
