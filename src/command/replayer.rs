//! Running the commands of a log.

use super::dispatcher::Dispatcher;
use super::host::Isolated;
use super::replay::Replay;
use super::{Reply, Session};
use crate::Store;
use crate::rdb::Target;

pub(crate) struct Replayer {
    dispatcher: Dispatcher,
    session: Session,
}

/// What is lost of a command.
pub(crate) enum Shortfall {
    /// All of it, for this reason.
    Skipped(String),
    /// It has run, but for what it does to a stream's idempotency records.
    Idempotency,
}

impl Replayer {
    pub(crate) fn new() -> Self {
        let replay = Some(Replay { skips_reads: true, ..Replay::default() });
        Self {
            dispatcher: Dispatcher::with_databases(u32::MAX),
            session: Session { replay, ..Session::replaying() },
        }
    }

    /// Says which server wrote the commands that follow, if that is known. A few replay in their own way.
    #[inline]
    pub(crate) fn set_origin(&mut self, origin: Option<Target>) {
        if let Some(replay) = &mut self.session.replay {
            replay.origin = origin;
        }
    }

    /// Runs a command in database `db`, or says why its result cannot be had.
    ///
    /// A log holds only commands that took effect. So if one is refused here, the store is not what the writer had.
    #[inline]
    pub(crate) fn run(&mut self, store: &mut Store, db: u32, words: &[&[u8]]) -> Result<(), Shortfall> {
        match *words {
            // The commonest command skips the table.
            [b"SET" | b"set", key, value] => store.db_mut(db).insert(key, value),
            // The typed API lets a string grow past the limit that clients have.
            [b"APPEND", key, suffix] => {
                _ = store
                    .db_mut(db)
                    .append(key, suffix)
                    .map_err(|error| Shortfall::Skipped(error.to_string()))?
            }
            _ => {
                self.session.db = db;
                let reply = self.dispatcher.run(store, &mut Isolated, &mut self.session, words);
                if let Reply::Error(text) = &reply {
                    return Err(Shortfall::Skipped(reply.unreplayable().unwrap_or(text).to_owned()));
                }
                if self
                    .session
                    .replay
                    .as_mut()
                    .is_some_and(|replay| std::mem::take(&mut replay.idempotency_dropped) > 0)
                {
                    return Err(Shortfall::Idempotency);
                }
            }
        }
        Ok(())
    }
}
