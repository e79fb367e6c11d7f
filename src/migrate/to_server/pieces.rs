//! Building a key that is too large for one `RESTORE`.
//!
//! It grows under a temporary name in the same slot, is counted, and is then renamed. Commands whose
//! order matters are never in flight together, or else a wrong order shows in the count, as does a
//! command that ran twice. The key is then built again.

use std::thread;

use crate::key_slot;
use crate::migrate::net::{Command, Remote, Reply, ReplyExt, Request};
use crate::migrate::pace::Pace;
use crate::migrate::{Error, Reason};
use crate::rdb::{self, Item, Key, Kind, LossKind, ValueSource, WriteOptions};
use crate::resp::rebuild::{self, Elements, Sink, StreamPlan, field_deadline_loss};

/// How much goes in one round trip, which keeps each pause of the server short.
const PIECE_BYTES: u64 = 256 << 10;
const ATTEMPTS: usize = 5;

/// What is known about a value before it is sent in pieces.
pub(super) struct Pieces {
    options: WriteOptions,
    pub piece_bytes: usize,
    /// How many elements it has, and how many of those cannot expire meanwhile.
    len: u64,
    permanent: u64,
    stream: Option<Box<StreamPlan>>,
    pub lost: Vec<LossKind>,
}

impl Pieces {
    /// Returns `None` if commands whose arguments have at most `limit` bytes cannot build the value.
    #[cold]
    pub fn plan(
        key: &Key<'_>,
        value: &dyn ValueSource,
        options: WriteOptions,
        limit: u64,
    ) -> Result<Option<Self>, Error> {
        if !matches!(value.kind(), Kind::List | Kind::Set | Kind::SortedSet | Kind::Hash | Kind::Stream) {
            return Ok(None);
        }
        let mut len = 0;
        let mut expiring = 0;
        let mut longest = 0;
        let mut lost_deadlines = None;
        value.for_each_item(&mut |item| {
            longest = longest.max(match item {
                Item::Element(text) | Item::Scored { member: text, .. } => text.len(),
                Item::Field { name, value, expires_at } => {
                    if let Some(deadline) = expires_at {
                        expiring += 1;
                        lost_deadlines =
                            lost_deadlines.or(field_deadline_loss(options.target.format(), deadline));
                    }
                    name.len().max(value.len())
                }
                Item::StreamEntry { fields, .. } => {
                    fields.iter().map(|(name, value)| name.len().max(value.len())).max().unwrap_or(0)
                }
                Item::StreamState(_) => return Ok(()),
                _ => return Err(Item::misplaced()),
            });
            len += 1;
            Ok(())
        })?;
        if longest as u64 > limit {
            return Ok(None);
        }
        let mut lost = Vec::from_iter(lost_deadlines);
        lost.extend(key.module_data.map(|_| LossKind::KeyModuleData));
        let mut stream = None;
        if value.kind() == Kind::Stream {
            let Some(plan) = StreamPlan::with_skeleton(key.name, value, options, limit)? else {
                return Ok(None);
            };
            lost.extend(plan.losses());
            stream = Some(Box::new(plan));
        }
        let piece_bytes = PIECE_BYTES.min(limit) as usize;
        Ok(Some(Self { options, piece_bytes, len, permanent: len - expiring, stream, lost }))
    }

    /// Gives `sink` the commands that build the value under `name`.
    fn write(&self, name: &[u8], value: &dyn ValueSource, sink: &mut impl Sink) -> Result<(), rdb::Error> {
        if let Some(stream) = &self.stream {
            return stream.write(name, value, sink);
        }
        let mut elements = Elements::new(self.options, usize::MAX, self.piece_bytes);
        elements.start(value.kind());
        value.for_each_item(&mut |item| elements.add(name, item, sink))?;
        elements.finish(name, sink).map(drop)
    }
}

/// A name in the key's slot. It starts as the key does, so that an ACL's key pattern covers it too.
///
/// It is the same in every run, so one that repeats an interrupted run clears up after it.
pub(super) fn temporary_name(key: &[u8]) -> Vec<u8> {
    const KEPT_BYTES: usize = 200;
    let start = &key[..key.len().min(KEPT_BYTES)];
    let slot = key_slot(key);
    let mut names = (0u64..).map(|number| [start, format!(":snapdict-part:{number}").as_bytes()].concat());
    // The search ends: a hash tag in `start` is the key's own, and without one the number moves the slot.
    names.find(|name| key_slot(name) == slot).unwrap_or_default()
}

pub(super) enum Built {
    Done,
    Expired,
    NameTaken,
    Incomplete,
    Refused(Reply),
}

impl Built {
    /// Why a key failed that was [`Incomplete`](Self::Incomplete).
    pub fn incomplete() -> Reason {
        Reason::Refused(
            "its pieces do not add up, as when members repeat or the server evicts keys".to_owned(),
        )
    }
}

/// Why building stopped.
enum Stop {
    Refused(Reply),
    Failed(Error),
}

impl<E: Into<Error>> From<E> for Stop {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

pub(super) struct Builder<'b, 'm> {
    remote: &'b mut Remote,
    pace: &'b mut Pace<'m>,
    pieces: &'b Pieces,
    db: u32,
    name: &'b [u8],
    queued: Vec<Request>,
    queued_bytes: usize,
    /// What a [`Sink`] has no way to return.
    stopped: Option<Stop>,
}

impl<'b, 'm> Builder<'b, 'm> {
    pub fn new(
        remote: &'b mut Remote,
        pace: &'b mut Pace<'m>,
        pieces: &'b Pieces,
        db: u32,
        name: &'b [u8],
    ) -> Self {
        Self { remote, pace, pieces, db, name, queued: Vec::new(), queued_bytes: 0, stopped: None }
    }

    /// Builds the value and gives it the key's name. Nothing is left under the temporary one.
    pub fn deliver(&mut self, key: &Key<'_>, value: &dyn ValueSource, replace: bool) -> Result<Built, Error> {
        let mut attempts = (0..ATTEMPTS).map(|_| self.attempt(key, value, replace));
        let built = match attempts.find(|built| !matches!(built, Ok(Built::Incomplete))) {
            Some(Ok(Built::Done)) => return Ok(Built::Done),
            // With the server out of reach, clearing up is left to the next run.
            Some(Err(Stop::Failed(error))) if error.is_about_reach() => return Err(error),
            Some(Err(Stop::Failed(error))) => Err(error),
            Some(Err(Stop::Refused(reply))) => Ok(Built::Refused(reply)),
            Some(Ok(built)) => Ok(built),
            None => Ok(Built::Incomplete),
        };
        self.remote.router.call(Request::keyed(self.db, self.on_temporary("UNLINK")))?;
        built
    }

    fn attempt(&mut self, key: &Key<'_>, value: &dyn ValueSource, replace: bool) -> Result<Built, Stop> {
        let pieces = self.pieces;
        self.call(self.on_temporary("UNLINK"))?;
        self.run(|builder| pieces.write(builder.name, value, builder))?;
        let counter = match value.kind() {
            Kind::Stream => "XLEN",
            Kind::List => "LLEN",
            Kind::Set => "SCARD",
            Kind::SortedSet => "ZCARD",
            _ => "HLEN",
        };
        let len = self.call(self.on_temporary(counter))?.integer().unwrap_or(-1);
        if !u64::try_from(len).is_ok_and(|len| (pieces.permanent..=pieces.len).contains(&len)) {
            return Ok(Built::Incomplete);
        }
        if let Some(deadline) = key.expires_at {
            self.run(|builder| rebuild::expire(builder.name, deadline, builder))?;
        }
        let rename = self.on_temporary(if replace { "RENAME" } else { "RENAMENX" }).arg(key.name);
        let Some((request, reply)) = self.remote.router.exchange([Request::keyed(self.db, rename)])?.pop()
        else {
            return Ok(Built::Incomplete);
        };
        let can_expire = key.expires_at.is_some_and(|deadline| deadline.has_passed(self.remote.now()))
            || pieces.permanent == 0 && pieces.stream.is_none();
        Ok(match reply {
            Reply::Integer(0) => Built::NameTaken,
            Reply::Integer(1) => Built::Done,
            _ if reply == Reply::OK => Built::Done,
            _ if !reply.error_has("no such key") => Built::Refused(reply),
            _ if request.resent && self.remote.exist(self.db, &[key.name])? == [true] => Built::Done,
            _ if can_expire => Built::Expired,
            _ => Built::Incomplete,
        })
    }

    fn on_temporary(&self, verb: &str) -> Command {
        Command::new(verb).arg(self.name)
    }

    /// Runs all the commands that `write` gives to this sink.
    fn run(&mut self, write: impl FnOnce(&mut Self) -> Result<(), rdb::Error>) -> Result<(), Stop> {
        let written = write(self).and_then(|()| self.barrier());
        written.map_err(|error| self.stopped.take().unwrap_or_else(|| error.into()))
    }

    fn call(&mut self, command: Command) -> Result<Reply, Stop> {
        let reply = self.remote.router.call(Request::keyed(self.db, command))?;
        if reply.error_code().is_none() { Ok(reply) } else { Err(Stop::Refused(reply)) }
    }

    fn send_queued(&mut self) -> Result<(), Stop> {
        let replies = self.remote.router.exchange(std::mem::take(&mut self.queued))?;
        if let Some(pause) = self.pace.pause_for(0, std::mem::take(&mut self.queued_bytes) as u64)? {
            thread::sleep(pause);
        }
        for (_, reply) in replies {
            // An `XADD` that ran twice or too late is refused, and the count tells which it was.
            if reply.error_code().is_some() && !reply.error_has("equal or smaller than the target") {
                return Err(Stop::Refused(reply));
            }
        }
        Ok(())
    }
}

impl Sink for Builder<'_, '_> {
    fn command_with(&mut self, words: &[&[u8]], more: &Command) -> Result<(), rdb::Error> {
        let mut command = words.iter().fold(Command::default(), Command::arg);
        command.append(more);
        self.queued_bytes += command.body().len();
        self.queued.push(Request::keyed(self.db, command));
        if self.queued_bytes >= self.pieces.piece_bytes { self.barrier() } else { Ok(()) }
    }

    fn barrier(&mut self) -> Result<(), rdb::Error> {
        self.send_queued().map_err(|stop| {
            self.stopped = Some(stop);
            rdb::ErrorKind::Stopped.into()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_temporary_name_shares_the_slot_whatever_the_braces() {
        let long = ["x".repeat(199), "{tag}".to_owned()].concat();
        for key in ["", "plain", "{tag}a", "a{}b{c}", "open{", "}{", &long] {
            let name = temporary_name(key.as_bytes());
            assert!(key_slot(&name) == key_slot(key) && name != key.as_bytes(), "{key}");
        }
    }
}
