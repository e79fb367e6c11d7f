//! Keeping a job away from the files of the server that it reads.

use std::fs::File;
use std::path::{Path, PathBuf};

use super::net::{Remote, Storage};
use super::{CaptureOptions, Error, ErrorKind, Server};
use crate::dataset::Source;

/// Fails if a job that is about to [capture](super::capture()) `server` would harm its files, or be misled by them.
///
/// None of the job's `outputs` may be a dump or an append-only file of the server, or of one that it
/// replicates with. For a snapshot, its other `inputs` must be there, and none may be a dump that the
/// server would rewrite. Only servers on this machine that answer `CONFIG GET` can be checked.
/// [`migrate`](super::migrate) and [`diff`](super::diff()) do this for the files that they are given.
pub fn check_files(
    server: &Server,
    options: &CaptureOptions,
    inputs: &[Source],
    outputs: &[&Path],
) -> Result<(), Error> {
    let inputs = if options.snapshot { inputs } else { &[] };
    if inputs.is_empty() && outputs.is_empty() {
        return Ok(());
    }
    for path in inputs.iter().filter_map(Source::path) {
        // A pipe must be opened only once.
        if path.metadata().map_err(Error::in_file(path))?.is_file() {
            File::open(path).map_err(Error::in_file(path))?;
        }
    }
    let mut remote = Remote::connect(server)?;
    let own = OwnFiles::of(server, &mut remote)?;
    for path in outputs {
        own.refuse_output(path)?;
    }
    let primaries = remote.primaries();
    let may_fork = |storage: &&Storage| {
        options.from_replicas || storage.node.is_some_and(|node| primaries.contains(&node))
    };
    for storage in own.0.iter().filter(may_fork).filter(|storage| storage.saves_for_snapshots) {
        if let Some(input) = inputs.iter().find(|input| input.is_at(&storage.dump)) {
            let message = format!(
                "{input}: {} would rewrite this file to make its snapshot, since its repl-diskless-sync is \
                 off; read a copy of the file",
                storage.address
            );
            return Err(Error::new(ErrorKind::Usage, message));
        }
    }
    Ok(())
}

pub(super) struct OwnFiles(Vec<Storage>);

impl OwnFiles {
    pub fn of(server: &Server, remote: &mut Remote) -> Result<Self, Error> {
        remote.local_storage(server).map(Self)
    }

    pub fn refuse_output(&self, path: &Path) -> Result<(), Error> {
        match self.0.iter().find(|storage| is_within(path, &storage.dump)) {
            Some(storage) => Err(refusal(path, "the file", storage)),
            None => self.refuse_log(path),
        }
    }

    /// For an output that may take the place of a dump.
    pub fn refuse_log(&self, path: &Path) -> Result<(), Error> {
        match self.0.iter().find(|storage| storage.logs.iter().any(|log| is_within(path, log))) {
            Some(storage) => Err(refusal(path, "in the append-only log", storage)),
            None => Ok(()),
        }
    }
}

fn refusal(path: &Path, what: &str, storage: &Storage) -> Error {
    let message = format!(
        "{} is {what} that {} saves to and starts from; choose another file",
        Source::file(path),
        storage.address
    );
    Error::new(ErrorKind::Usage, message)
}

/// Whether `path` leads to `place`, or into it.
fn is_within(path: &Path, place: &Path) -> bool {
    resolved(path).zip(resolved(place)).is_some_and(|(path, place)| path.starts_with(place))
}

/// The path without links, whether or not the file is there yet.
fn resolved(path: &Path) -> Option<PathBuf> {
    const MOST_LINKS: usize = 40;
    let mut path = std::path::absolute(path).ok()?;
    for _ in 0..MOST_LINKS {
        let Ok(target) = path.read_link() else { break };
        path.set_file_name(target);
    }
    path.canonicalize().ok().or_else(|| Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?)))
}
