//! Going through the keys of a source, as often as a migration needs to.

mod continuity;
mod extras;
mod file;
mod scan;
mod survival;
mod upheavals;

pub(super) use continuity::refuse_stale_replicas;
pub(super) use file::FileSource;
pub(super) use scan::Scanner;
pub(super) use survival::WITHOUT_CHECKPOINT;
pub(super) use upheavals::Doubt;

use super::checkpoint::Position;
use super::job::Job;
use super::net::{Clock, Dump, Remote};
use super::snapshot::Snapshot;
use super::{Endpoint, Error};
use crate::dataset::SelectedRaw;
use crate::rdb::{Key, LossKind};

/// What one pass does with the keys. They have the source's databases, and their new names.
pub(super) trait KeyVisitor {
    /// Takes a key that the filter selected.
    fn key(&mut self, key: &Key<'_>, value: &SelectedRaw<'_>) -> Result<(), Error>;

    /// Learns of a key that a server has listed and will not give, and why.
    fn unreadable(&mut self, db: u32, name: &[u8], why: String) -> Result<(), Error>;

    /// Learns of a key that a server has listed, and then said it no longer has.
    fn vanished(&mut self, _name: &[u8]) {}

    /// Learns that a key which was handed over lacks something, since `DUMP` leaves it out.
    fn lost(&mut self, _kind: LossKind, _name: &[u8]) {}

    /// Learns that every key before `position` has been handed over.
    fn reached(&mut self, _position: &Position) -> Result<(), Error> {
        Ok(())
    }

    /// May drop names that a server has listed, before their values are fetched or they are renamed.
    fn narrow(&mut self, _db: u32, _names: &mut Vec<Vec<u8>>) -> Result<(), Error> {
        Ok(())
    }

    /// Sees a key as a server gave it, before it is filtered or renamed.
    fn fetched(&mut self, _db: u32, _name: &[u8], _dump: &Dump) -> Result<(), Error> {
        Ok(())
    }
}

/// Keys that can be gone through, as often as need be.
pub(super) trait KeySource {
    fn read(&mut self, from: &Position, job: &Job<'_>, visitor: &mut impl KeyVisitor) -> Result<(), Error>;

    /// By how many milliseconds two readings of one deadline may differ. It is 0 while all have
    /// been exact, unless one is `wary` of a server that may yet give rough ones.
    fn deadline_tolerance(&self, wary: bool) -> i64;
}

pub(super) enum Origin {
    File(Box<FileSource>),
    Live(Box<Scanner>),
}

impl Origin {
    /// A live source is first shown to `vet`, before it forks or any key is read.
    pub fn open(job: &Job<'_>, vet: impl FnOnce(&mut Remote) -> Result<(), Error>) -> Result<Self, Error> {
        Ok(match job.source {
            Endpoint::Server(server) if job.options.snapshot => {
                let mut remote = Remote::connect(server)?;
                job.claim_outputs(server, &mut remote)?;
                vet(&mut remote)?;
                let snapshot = Snapshot::take(server, &mut remote, job.options)?;
                Self::File(FileSource::of_snapshot(snapshot, remote.clock).into())
            }
            Endpoint::Server(server) => {
                let mut scanner = Scanner::connect(server, job)?;
                job.claim_outputs(server, &mut scanner.remote)?;
                vet(&mut scanner.remote)?;
                Self::Live(Box::new(scanner))
            }
            Endpoint::File(path) => Self::File(FileSource::open(Some(path), job.options)?.into()),
            Endpoint::Stdin => Self::File(FileSource::open(None, job.options)?.into()),
        })
    }

    /// The clock by which its keys are alive. A file has ours, and a snapshot its server's.
    pub fn clock(&self) -> Clock {
        match self {
            Self::File(file) => file.clock,
            Self::Live(scanner) => scanner.remote.clock,
        }
    }

    /// What the user should know about the reading.
    pub fn notices(&self) -> Vec<String> {
        match self {
            Self::File(file) => file.notices.clone(),
            Self::Live(scanner) => scanner.notices(),
        }
    }
}

impl KeySource for Origin {
    fn read(&mut self, from: &Position, job: &Job<'_>, visitor: &mut impl KeyVisitor) -> Result<(), Error> {
        match self {
            Self::File(file) => file.read(from, job, visitor),
            Self::Live(scanner) => scanner.read(from, job, visitor),
        }
    }

    fn deadline_tolerance(&self, wary: bool) -> i64 {
        if let Self::Live(scanner) = self { scanner.deadline_tolerance(wary) } else { 0 }
    }
}
