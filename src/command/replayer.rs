//! Running the commands of a log.

use super::arguments::Keyword;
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
    /// `origin` is the server that wrote the commands, if that is known. A few replay in their own way.
    pub(crate) fn new(origin: Option<Target>) -> Self {
        let replay = Some(Replay { origin, skips_reads: true, ..Replay::default() });
        Self {
            dispatcher: Dispatcher::with_databases(u32::MAX),
            session: Session { replay, ..Session::replaying() },
        }
    }

    /// Whether a command is sure to touch nothing but the key that follows its name.
    ///
    /// The table's key positions would not do, as they leave out such options as `STORE`.
    #[inline]
    pub(crate) fn keeps_to_one_key(words: &[&[u8]]) -> bool {
        let [name, _, more @ ..] = words else { return false };
        match Keyword::new(name).as_bytes() {
            b"del" | b"unlink" => more.is_empty(),
            b"set" | b"setex" | b"psetex" | b"setnx" | b"getset" | b"append" | b"setrange" | b"setbit" => {
                true
            }
            b"incr" | b"decr" | b"incrby" | b"decrby" | b"pfadd" | b"restore" => true,
            b"expire" | b"pexpire" | b"expireat" | b"pexpireat" | b"persist" => true,
            b"hset" | b"hmset" | b"hsetnx" | b"hsetex" | b"hdel" | b"hincrby" | b"hpexpireat"
            | b"hpersist" => true,
            b"lpush" | b"rpush" | b"lpop" | b"rpop" | b"lset" | b"linsert" | b"lrem" | b"ltrim" => true,
            b"sadd" | b"srem" | b"zadd" | b"zincrby" | b"zrem" | b"zpopmin" | b"zpopmax" | b"geoadd" => true,
            b"zremrangebyrank" | b"zremrangebyscore" | b"zremrangebylex" => true,
            b"xadd" | b"xtrim" | b"xdel" | b"xack" | b"xclaim" | b"xsetid" => true,
            _ => false,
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
