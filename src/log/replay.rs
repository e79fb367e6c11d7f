//! Running a log's commands on a store.

use std::io::{Cursor, Seek};
use std::sync::Arc;

use super::commits::{Commits, Ending};
use super::files::{Log, LogFile};
use crate::command::Replayer;
use crate::disk::Content;
use crate::progress::{Meter, Stage, Unit};
use crate::rdb::{Error, ErrorKind, Reader, Target, WarningKind};
use crate::store::{LoadOptions, Store};

/// How many bytes of commands go by between two reports of progress.
const REPORT_BYTES: u64 = 1 << 20;

/// The state that a log ends in.
pub(crate) struct Replayed {
    pub(crate) store: Store,
    /// What wrote its snapshot, if it has one.
    pub(crate) origin: Option<Target>,
    /// That of its last file.
    pub(crate) ending: Ending,
}

/// Loads the log's snapshot and runs its commands. Nothing expires until all have run.
///
/// A torn tail is among the store's [warnings](Store::load_warnings).
pub(crate) fn replay(log: &Log, options: &LoadOptions) -> Result<Replayed, Error> {
    let mut meter = options.monitor.meter(Stage::Reading, Unit::Bytes, Some(log.bytes()));
    let mut replayed = Replayed { store: options.empty_store(), origin: None, ending: Ending::default() };
    for (index, file) in log.files.iter().enumerate() {
        let mut offset = 0;
        if file.has_snapshot()? {
            if index > 0 {
                return Err(Error::from(ErrorKind::Corrupt("an increment holds a snapshot"))
                    .at(0)
                    .in_file(&file.path));
            }
            offset = load_snapshot(file, options, &meter, &mut replayed)
                .map_err(|error| error.in_file(&file.path))?;
        }
        let is_last = index + 1 == log.files.len();
        replayed.store.set_expiring(false);
        replayed.ending =
            run_commands(Commits::new(file, offset, is_last), &mut replayed.store, replayed.origin, &meter)
                .map_err(|error| error.in_file(&file.path))?;
        replayed.store.set_expiring(true);
        let torn = file.content.len() - replayed.ending.offset;
        if torn > 0 {
            replayed.store.warn(WarningKind::TornTail(torn), replayed.ending.offset);
        }
        meter = meter.after(file.content.len());
    }
    Ok(replayed)
}

/// Returns where the commands after it start.
fn load_snapshot(
    file: &LogFile,
    options: &LoadOptions,
    meter: &Meter,
    replayed: &mut Replayed,
) -> Result<u64, Error> {
    let mut reader = match &file.content {
        Content::File { file, .. } => {
            let mut file = file.try_clone()?;
            file.rewind()?;
            options.reader_of(file)?
        }
        Content::Bytes(bytes) => Reader::from_read(Cursor::new(Arc::clone(bytes)))?,
    };
    reader.report_to(meter.clone());
    replayed.origin = Some(reader.origin());
    replayed.store = options.for_base().load(reader)?;
    Ok(replayed.store.take_unread_tail().unwrap_or(file.content.len()).min(file.content.len()))
}

fn run_commands(
    mut commits: Commits<'_>,
    store: &mut Store,
    origin: Option<Target>,
    meter: &Meter,
) -> Result<Ending, Error> {
    let mut replayer = Replayer::new();
    let mut reported = 0;
    while let Some(commit) = commits.next()? {
        replayer.set_origin(origin.filter(|_| !commit.is_ours));
        for command in commit.commands() {
            replayer.run(store, command.db, &command.words).map_err(|reason| {
                let command_name =
                    String::from_utf8_lossy(&command.words[0][..command.words[0].len().min(64)]).into_owned();
                Error::from(ErrorKind::NotReplayable { command: command_name, reason }).at(command.offset)
            })?;
        }
        if commit.offset >= reported + REPORT_BYTES {
            reported = commit.offset;
            meter.report(reported)?;
        }
    }
    Ok(commits.ending())
}
