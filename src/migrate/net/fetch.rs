//! Reading values and deadlines.

use std::time::Instant;

use super::clock::millis_in;
use super::{Remote, Reply, ReplyExt, Request, unexpected};
use crate::Timestamp;
use crate::migrate::Error;

/// How many keys are measured at once.
const MOST_MEASURED: usize = 1000;
/// How many are fetched at once, at first and at most, where they cannot be measured.
const FIRST_UNMEASURED: usize = 4;
const MOST_UNMEASURED: usize = 128;
/// What a key's commands and replies take, besides its name and value.
const KEY_OVERHEAD: u64 = 64;
/// The replies to `PTTL` and `PEXPIRETIME` for a key that has no deadline, and for no key.
const PERMANENT: i64 = -1;
const ABSENT: i64 = -2;

/// A key as a server gave it.
pub(in crate::migrate) struct Dump {
    pub payload: Vec<u8>,
    pub expires_at: Option<Timestamp>,
}

pub(in crate::migrate) enum Fetched {
    Found(Dump),
    /// The server says that there is no such key.
    Absent,
    /// It may exist, and cannot be read for this reason.
    Unreadable(String),
}

/// How a server tells deadlines.
pub(super) struct Deadlines {
    pub has_expire_time: bool,
    pub has_time: bool,
    /// By how many milliseconds a deadline that we worked out may be off.
    slack: i64,
}

impl Default for Deadlines {
    fn default() -> Self {
        Self { has_expire_time: true, has_time: true, slack: 0 }
    }
}

impl Remote {
    /// By how many milliseconds the deadlines fetched so far may be off. It is 0 on most servers.
    pub fn deadline_slack(&self) -> i64 {
        self.deadlines.slack
    }

    /// Whether the server tells deadlines themselves, rather than how long is left.
    pub fn tells_deadlines(&self) -> bool {
        self.deadlines.has_expire_time
    }

    /// Calls `take` with the index of each name and its key, in order.
    pub fn fetch(
        &mut self,
        db: u32,
        names: &[impl AsRef<[u8]>],
        mut take: impl FnMut(usize, Fetched) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut done = 0;
        let mut sizes = Vec::new();
        let mut unmeasured = FIRST_UNMEASURED;
        while done < names.len() {
            let rest = &names[done..names.len().min(done + MOST_MEASURED)];
            let room = self.room_for(rest)?;
            if sizes.is_empty() {
                let most = (room.batch_bytes / KEY_OVERHEAD) as usize;
                sizes = self.measure(db, &rest[..rest.len().min(most)], room)?.unwrap_or_default();
            }
            let fetched = match sizes.first() {
                None => self
                    .fetch_batch(db, &rest[..rest.len().min(if room.is_fragile { 1 } else { unmeasured })])?,
                Some(size) if *size > room.largest_value => {
                    let why = "it is larger than the server's free memory, so reading it would evict keys";
                    vec![Fetched::Unreadable(why.to_owned())]
                }
                Some(_) => self.fetch_batch(db, &rest[..fitting(rest, &sizes, room.batch_bytes)])?,
            };
            sizes.drain(..fetched.len().min(sizes.len()));
            let largest =
                fetched.iter().map(|key| if let Fetched::Found(dump) = key { dump.payload.len() } else { 0 });
            let fit = room.batch_bytes as usize / largest.max().unwrap_or(0).max(1);
            unmeasured = fit.clamp(1, MOST_UNMEASURED.min(2 * unmeasured));
            for key in fetched {
                take(done, key)?;
                done += 1;
            }
        }
        Ok(())
    }

    fn fetch_batch(&mut self, db: u32, names: &[impl AsRef<[u8]>]) -> Result<Vec<Fetched>, Error> {
        /// A key that was written between its two commands has a payload the next time.
        const ATTEMPTS: usize = 4;
        let mut fetched: Vec<_> = names.iter().map(|_| None).collect();
        for _ in 0..ATTEMPTS {
            let open: Vec<_> = (0..names.len()).filter(|index| fetched[*index].is_none()).collect();
            if open.is_empty() {
                break;
            }
            let open_names: Vec<_> = open.iter().map(|index| names[*index].as_ref()).collect();
            for (index, key) in open.into_iter().zip(self.fetch_once(db, &open_names)?) {
                fetched[index] = key;
            }
        }
        let withheld = || Fetched::Unreadable("it exists, but DUMP gives nothing for it".to_owned());
        Ok(fetched.into_iter().map(|key| key.unwrap_or_else(withheld)).collect())
    }

    /// Gives `None` for a key that has no payload, and yet exists.
    fn fetch_once(&mut self, db: u32, names: &[&[u8]]) -> Result<Vec<Option<Fetched>>, Error> {
        let is_absolute = self.deadlines.has_expire_time;
        let expiry = if is_absolute { "PEXPIRETIME" } else { "PTTL" };
        let started = Instant::now();
        let requests =
            names.iter().flat_map(|name| ["DUMP", expiry].map(|verb| Request::about(db, verb, name)));
        let mut replies = self.router.exchange(requests)?.into_iter().map(|(_, reply)| reply);
        let mut fetched = Vec::with_capacity(names.len());
        let mut relative = Vec::new();
        while let (Some(payload), Some(millis)) = (replies.next(), replies.next()) {
            if is_absolute && millis.is_command_refused() {
                self.deadlines.has_expire_time = false;
                return self.fetch_once(db, names);
            }
            fetched.push(match (payload, millis) {
                (refusal @ Reply::Error(_), _) | (_, refusal @ Reply::Error(_)) => {
                    Some(self.unreadable(refusal)?)
                }
                (Reply::Bulk(_) | Reply::Null, Reply::Integer(ABSENT)) => Some(Fetched::Absent),
                (Reply::Null, Reply::Integer(PERMANENT..)) => None,
                (Reply::Bulk(payload), Reply::Integer(millis @ PERMANENT..)) => {
                    let mut expires_at = (millis != PERMANENT).then_some(Timestamp::from_millis(millis));
                    if !is_absolute && millis != PERMANENT {
                        relative.push(fetched.len());
                        expires_at =
                            Some(Timestamp::from_millis(self.now().as_millis().saturating_add(millis)));
                    }
                    Some(Fetched::Found(Dump { payload, expires_at }))
                }
                (Reply::Bulk(_) | Reply::Null, _) => return Err(unexpected(self.name(), expiry)),
                _ => return Err(unexpected(self.name(), "DUMP")),
            });
        }
        if !relative.is_empty() && !self.find_exact_deadlines(db, names, &mut fetched, relative)? {
            // The replies were made at some time in this span, by a clock that we read as roughly.
            let span = i64::try_from(started.elapsed().as_millis()).unwrap_or(i64::MAX);
            self.deadlines.slack = self.deadlines.slack.max(span.saturating_add(self.clock.doubt()) + 2);
        }
        Ok(fetched)
    }

    /// A refusal is the key's own trouble, unless the next key would fare no better.
    fn unreadable(&self, refusal: Reply) -> Result<Fetched, Error> {
        let text = refusal.error_text().unwrap_or_default();
        let is_general = refusal.is_unknown_command()
            || matches!(refusal.error_code(), Some("MOVED" | "ASK"))
            || refusal.fatal(self.name()).is_some() && !refusal.is_forbidden_key();
        if is_general {
            refusal.accepted(self.name())?;
        }
        Ok(Fetched::Unreadable(text))
    }

    /// Finds deadlines on a server that only says how long is left. The clock plus `PTTL` is exact
    /// when the clock shows the same millisecond just before and just after, so we ask until it does.
    ///
    /// Returns whether it did for all. Behind a slow proxy it never does, and we stop trying.
    fn find_exact_deadlines(
        &mut self,
        db: u32,
        names: &[&[u8]],
        fetched: &mut [Option<Fetched>],
        mut unsure: Vec<usize>,
    ) -> Result<bool, Error> {
        const FRUITLESS_ROUNDS: usize = 10;
        let mut fruitless = 0;
        while self.deadlines.has_time && !unsure.is_empty() {
            let asked = std::mem::take(&mut unsure);
            let requests = asked.iter().map(|index| Request::about(db, "PTTL", names[*index]).timed());
            for (index, (_, reply)) in asked.iter().copied().zip(self.router.exchange(requests)?) {
                let reply = reply.accepted(self.name())?;
                let Some([before, Reply::Integer(left @ ABSENT..), after]) = reply.items() else {
                    return Err(unexpected(self.name(), "PTTL"));
                };
                let Some(Fetched::Found(dump)) = &mut fetched[index] else { continue };
                match (*left, millis_in(before).filter(|before| Some(*before) == millis_in(after))) {
                    (ABSENT, _) => fetched[index] = Some(Fetched::Absent),
                    (PERMANENT, _) => dump.expires_at = None,
                    (_, Some(now)) => {
                        dump.expires_at = Some(Timestamp::from_millis(now.saturating_add(*left)))
                    }
                    (_, None) => unsure.push(index),
                }
            }
            // One success in a great many tries is luck, and no way to finish.
            fruitless += usize::from(unsure.len() > asked.len() / 2);
            self.deadlines.has_time = fruitless < FRUITLESS_ROUNDS;
        }
        Ok(unsure.is_empty())
    }

    /// Whether each of these keys exists.
    pub fn exist(&mut self, db: u32, names: &[impl AsRef<[u8]>]) -> Result<Vec<bool>, Error> {
        let replies =
            self.router.exchange(names.iter().map(|name| Request::about(db, "EXISTS", name.as_ref())))?;
        let parse = |(_, reply): (_, Reply)| match reply.accepted(self.name())? {
            Reply::Integer(count @ (0 | 1)) => Ok(count == 1),
            _ => Err(unexpected(self.name(), "EXISTS")),
        };
        replies.into_iter().map(parse).collect()
    }
}

/// How many of the first keys fit in a batch of `bytes`. One always does.
fn fitting(names: &[impl AsRef<[u8]>], sizes: &[u64], bytes: u64) -> usize {
    let mut total = 0u64;
    let fits = |(name, size): &(&_, &u64)| {
        let name: &[u8] = AsRef::as_ref(name);
        total = total.saturating_add(**size).saturating_add(name.len() as u64 + KEY_OVERHEAD);
        total <= bytes
    };
    names.iter().zip(sizes).take_while(fits).count().max(1)
}
