//! The state that a log ends in.

use super::commits::Ending;
use super::files::Log;
use super::runner::{Ran, run};
use super::walk::{LogSummary, Walked, walk};
use crate::progress::Stage;
use crate::rdb::{Error, Target};
use crate::store::{LoadOptions, Store};
use crate::time::Timestamp;

pub(crate) struct Replayed {
    pub(crate) store: Store,
    /// What wrote its snapshot, if it has one.
    pub(crate) origin: Option<Target>,
    /// That of its last file.
    pub(crate) ending: Ending,
    #[cfg_attr(not(feature = "tools"), expect(dead_code, reason = "only jobs describe a log"))]
    pub(crate) summary: LogSummary,
    /// When the log was in this state, if it tells.
    #[cfg_attr(not(feature = "tools"), expect(dead_code, reason = "only jobs describe a log"))]
    pub(crate) time: Option<Timestamp>,
}

/// Loads the log's snapshot and runs its commands. Nothing expires until all have run.
///
/// A torn tail, and the commands that it was allowed to skip, are among the store's
/// [warnings](Store::load_warnings).
pub(crate) fn replay(log: &Log, options: &LoadOptions) -> Result<Replayed, Error> {
    let (ran, walked) = run(log, options, |runner| walk(log, options, Stage::Replaying, runner))?;
    conclude(ran, walked, options)
}

pub(super) fn conclude(ran: Ran, walked: Walked, options: &LoadOptions) -> Result<Replayed, Error> {
    let Walked { summary, ending, warnings, time } = walked;
    let Ran { mut store, snapshot_origin: origin } = ran;
    store.load_warnings_mut().append(warnings);
    options.start_clock(&mut store, time)?;
    Ok(Replayed { store, origin, ending, summary, time })
}
