//! Building a key that is too large for one `RESTORE`.
//!
//! It grows under a temporary name in the same slot, is counted, and is then renamed. Commands whose
//! order matters are never in flight together, or else a wrong order shows in the count, as does a
//! command that ran twice. The key is then built again.

use std::thread;

use super::plan::{Plan, Planner};
use super::stream::StreamPlan;
use crate::key_slot;
use crate::migrate::meter::Meter;
use crate::migrate::net::{Command, Remote, Reply, ReplyExt, Request};
use crate::migrate::{Error, Reason};
use crate::rdb::{self, Item, Key, Kind, LossKind, ValueSource};
use crate::text::push_score;

/// How much goes in one round trip, which keeps each pause of the server short.
const PIECE_BYTES: u64 = 256 << 10;
const ATTEMPTS: usize = 5;

/// What is known about a value before it is sent in pieces.
pub(super) struct Pieces {
    /// How many elements it has, and how many of those cannot expire meanwhile.
    len: u64,
    permanent: u64,
    stream: Option<Box<StreamPlan>>,
}

impl Pieces {
    #[cold]
    pub fn plan(key: &Key<'_>, value: &dyn ValueSource, planner: &mut Planner) -> Result<Plan, Error> {
        let (mut len, mut expiring, mut longest, mut state) = (0, 0, 0, None);
        let splits =
            matches!(value.kind(), Kind::List | Kind::Set | Kind::SortedSet | Kind::Hash | Kind::Stream);
        if splits {
            value.for_each_item(&mut |item| {
                longest = longest.max(match item {
                    Item::Element(text) | Item::Scored { member: text, .. } => text.len(),
                    Item::Field { name, value, expires_at } => {
                        expiring += u64::from(expires_at.is_some());
                        name.len().max(value.len())
                    }
                    Item::StreamEntry { fields, .. } => {
                        fields.iter().map(|(name, value)| name.len().max(value.len())).max().unwrap_or(0)
                    }
                    Item::StreamState(found) => {
                        state = Some(found.clone());
                        return Ok(());
                    }
                    _ => return Err(Item::misplaced()),
                });
                len += 1;
                Ok(())
            })?;
        }
        let mut fits = splits && longest as u64 <= planner.limit();
        let mut stream = None;
        if let Some(state) = state.filter(|_| fits) {
            stream = StreamPlan::new(key, state, len, planner)?.map(Box::new);
            fits = stream.is_some();
        }
        if !fits {
            planner.lose(LossKind::OversizedValues, key.name);
            return Ok(Plan::Skip(Reason::NotHeld));
        }
        if key.module_data.is_some() {
            planner.lose(LossKind::KeyModuleData, key.name);
        }
        if expiring > 0 && !planner.lens().holds(LossKind::FieldExpiry) {
            planner.lose(LossKind::FieldExpiry, key.name);
        }
        Ok(Plan::Split(Self { len, permanent: len - expiring, stream }))
    }
}

/// A name in the key's slot. It starts as the key does, so that an ACL's key pattern covers it too.
///
/// It is the same in every run, so one that repeats an interrupted run clears up after it.
pub(super) fn temporary_name(key: &[u8]) -> Vec<u8> {
    const KEPT_BYTES: usize = 200;
    let (start, slot) = (&key[..key.len().min(KEPT_BYTES)], key_slot(key));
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

/// Why building stopped.
pub(super) enum Stop {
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
    meter: &'b mut Meter<'m>,
    db: u32,
    name: Vec<u8>,
    piece_bytes: usize,
    queued: Vec<Request>,
    queued_bytes: usize,
}

impl<'b, 'm> Builder<'b, 'm> {
    pub fn new(remote: &'b mut Remote, meter: &'b mut Meter<'m>, db: u32, name: Vec<u8>, limit: u64) -> Self {
        let piece_bytes = PIECE_BYTES.min(limit) as usize;
        Self { remote, meter, db, name, piece_bytes, queued: Vec::new(), queued_bytes: 0 }
    }

    /// Builds the value and gives it the key's name. Nothing is left under the temporary one.
    pub fn deliver(
        &mut self,
        key: &Key<'_>,
        value: &dyn ValueSource,
        pieces: &Pieces,
        replace: bool,
    ) -> Result<Built, Error> {
        let mut attempts = (0..ATTEMPTS).map(|_| self.attempt(key, value, pieces, replace));
        let built = match attempts.find(|built| !matches!(built, Ok(Built::Incomplete))) {
            Some(Ok(Built::Done)) => return Ok(Built::Done),
            // With the server out of reach, clearing up is left to the next run.
            Some(Err(Stop::Failed(error))) if !error.is_about_data() => return Err(error),
            Some(Err(Stop::Failed(error))) => Err(error),
            Some(Err(Stop::Refused(reply))) => Ok(Built::Refused(reply)),
            Some(Ok(built)) => Ok(built),
            None => Ok(Built::Incomplete),
        };
        self.remote.router.call(Request::keyed(self.db, self.command("UNLINK")))?;
        built
    }

    fn attempt(
        &mut self,
        key: &Key<'_>,
        value: &dyn ValueSource,
        pieces: &Pieces,
        replace: bool,
    ) -> Result<Built, Stop> {
        self.call(self.command("UNLINK"))?;
        let counter = match (&pieces.stream, value.kind()) {
            (Some(stream), _) => stream.build(self, value).map(|()| "XLEN"),
            (_, Kind::List) => self.add_elements("RPUSH", value).map(|()| "LLEN"),
            (_, Kind::Set) => self.add_elements("SADD", value).map(|()| "SCARD"),
            (_, Kind::SortedSet) => self.add_elements("ZADD", value).map(|()| "ZCARD"),
            _ => self.add_elements("HSET", value).map(|()| "HLEN"),
        }?;
        let len = self.call(self.command(counter))?.integer().unwrap_or(-1);
        if !u64::try_from(len).is_ok_and(|len| (pieces.permanent..=pieces.len).contains(&len)) {
            return Ok(Built::Incomplete);
        }
        if let Some(deadline) = key.expires_at {
            self.call(self.command("PEXPIREAT").number(deadline.as_millis()))?;
        }
        let rename = self.command(if replace { "RENAME" } else { "RENAMENX" }).arg(key.name);
        let Some((request, reply)) = self.remote.router.exchange([Request::keyed(self.db, rename)])?.pop()
        else {
            return Ok(Built::Incomplete);
        };
        let can_expire = key.expires_at.is_some_and(|deadline| deadline.has_passed(self.remote.now()))
            || pieces.permanent == 0 && pieces.stream.is_none();
        Ok(match reply {
            Reply::Int(0) => Built::NameTaken,
            _ if reply.error_code().is_none() => Built::Done,
            _ if !reply.error_has("no such key") => Built::Refused(reply),
            _ if request.resent && self.remote.exist(self.db, &[key.name])? == [true] => Built::Done,
            _ if can_expire => Built::Expired,
            _ => Built::Incomplete,
        })
    }

    fn add_elements(&mut self, verb: &str, value: &dyn ValueSource) -> Result<(), Stop> {
        let (mut add, mut deadlines, mut score_text) = (self.command(verb), Vec::new(), Vec::new());
        self.walk(value, |builder, item| {
            match item {
                Item::Element(element) => add.push(element),
                Item::Scored { member, score } => {
                    score_text.clear();
                    push_score(&mut score_text, score);
                    [&score_text, member].iter().for_each(|word| add.push(word));
                }
                Item::Field { name, value, expires_at } => {
                    [name, value].iter().for_each(|word| add.push(word));
                    let expire = |at: crate::Timestamp| builder.command("HPEXPIREAT").number(at.as_millis());
                    deadlines.extend(expires_at.map(|at| expire(at).arg("FIELDS").arg("1").arg(name)));
                }
                _ => {}
            }
            if add.body().len() < builder.piece_bytes {
                return Ok(());
            }
            let full = std::mem::replace(&mut add, builder.command(verb));
            builder.send_piece(full, &mut deadlines)
        })?;
        if add.count() > 2 { self.send_piece(add, &mut deadlines) } else { Ok(()) }
    }

    fn send_piece(&mut self, add: Command, deadlines: &mut Vec<Command>) -> Result<(), Stop> {
        self.call(add)?;
        deadlines.drain(..).try_for_each(|command| self.queue(command))?;
        self.flush().map(drop)
    }

    /// Goes through the items of a value with a visitor that may stop the building.
    pub fn walk(
        &mut self,
        value: &dyn ValueSource,
        mut visit: impl FnMut(&mut Self, Item<'_>) -> Result<(), Stop>,
    ) -> Result<(), Stop> {
        let mut stopped = None;
        let walked = value.for_each_item(&mut |item| {
            visit(self, item).map_err(|stop| {
                stopped = Some(stop);
                rdb::ErrorKind::Stopped.into()
            })
        });
        walked.map_err(|error| stopped.unwrap_or_else(|| error.into()))
    }

    /// A command on the temporary key.
    pub fn command(&self, verb: &str) -> Command {
        Command::new(verb).arg(&self.name)
    }

    /// Runs a command after all that are queued.
    pub fn call(&mut self, command: Command) -> Result<Reply, Stop> {
        self.flush()?;
        self.queued_bytes = command.body().len();
        self.queued.push(Request::keyed(self.db, command));
        self.flush()
    }

    /// Has a command run along with its neighbours in the queue.
    pub fn queue(&mut self, command: Command) -> Result<(), Stop> {
        self.queued_bytes += command.body().len();
        self.queued.push(Request::keyed(self.db, command));
        if self.queued_bytes >= self.piece_bytes { self.flush().map(drop) } else { Ok(()) }
    }

    /// Runs the queued commands, and returns the last reply.
    pub fn flush(&mut self) -> Result<Reply, Stop> {
        let replies = self.remote.router.exchange(std::mem::take(&mut self.queued))?;
        self.meter
            .pause_for(0, std::mem::take(&mut self.queued_bytes) as u64)
            .into_iter()
            .for_each(thread::sleep);
        replies.into_iter().try_fold(Reply::Nil, |_, (_, reply)| {
            // An `XADD` that ran twice or too late is refused, and the count tells which it was.
            let is_fine = reply.error_code().is_none() || reply.error_has("equal or smaller than the target");
            if is_fine { Ok(reply) } else { Err(Stop::Refused(reply)) }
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
