//! Reading values and deadlines.

use super::reply::{clock_millis, unexpected};
use super::{Command, Remote, Reply, ReplyExt, Request};
use crate::Timestamp;
use crate::migrate::Error;

/// About how much one batch of replies should hold, since the server has to buffer it.
const FETCH_BYTES: usize = 4 << 20;
const MOST_FETCHED: usize = 1000;
/// The reply to `PTTL` and `PEXPIRETIME` for a key that has no deadline.
const PERMANENT: i64 = -1;

/// A key as a server gave it.
pub(in crate::migrate) struct Dump {
    pub payload: Vec<u8>,
    pub expires_at: Option<Timestamp>,
}

impl Remote {
    /// Calls `take` with the index of each name and its key, if there is one.
    pub fn fetch(
        &mut self,
        db: u32,
        names: &[impl AsRef<[u8]>],
        mut take: impl FnMut(usize, Option<Dump>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut done = 0;
        while done < names.len() {
            let batch = &names[done..names.len().min(done + self.fetch_count)];
            let dumps = self.fetch_batch(db, batch)?;
            let bytes: usize = dumps.iter().flatten().map(|dump| dump.payload.len()).sum();
            let fitting = FETCH_BYTES / (bytes / batch.len()).max(1);
            self.fetch_count = fitting.clamp(1, MOST_FETCHED.min(self.fetch_count * 2));
            for (index, dump) in (done..).zip(dumps) {
                take(index, dump)?;
            }
            done += batch.len();
        }
        Ok(())
    }

    fn fetch_batch(&mut self, db: u32, names: &[impl AsRef<[u8]>]) -> Result<Vec<Option<Dump>>, Error> {
        let expiry = if self.has_expire_time { "PEXPIRETIME" } else { "PTTL" };
        let requests =
            names.iter().flat_map(|name| ["DUMP", expiry].map(|verb| about(db, verb, name.as_ref())));
        let mut replies = self.router.exchange(requests)?.into_iter().map(|(_, reply)| reply);
        let mut dumps = Vec::with_capacity(names.len());
        let mut relative = Vec::new();
        while let (Some(payload), Some(millis)) = (replies.next(), replies.next()) {
            let payload = payload.accepted(self.name())?;
            let millis =
                millis.accepted(self.name())?.integer().ok_or_else(|| unexpected(self.name(), expiry))?;
            if millis >= 0 && !self.has_expire_time {
                relative.push(dumps.len());
            }
            dumps.push(match payload {
                Reply::Bulk(payload) if millis >= PERMANENT => Some(Dump {
                    payload,
                    expires_at: (millis >= 0).then_some(Timestamp::from_millis(millis)),
                }),
                _ => None,
            });
        }
        self.fix_deadlines(db, names, &mut dumps, relative)?;
        Ok(dumps)
    }

    /// Finds deadlines on a server that only says how long is left. The clock plus `PTTL` is exact
    /// when the clock shows the same millisecond just before and just after, so we ask until it does.
    fn fix_deadlines(
        &mut self,
        db: u32,
        names: &[impl AsRef<[u8]>],
        dumps: &mut [Option<Dump>],
        mut unsure: Vec<usize>,
    ) -> Result<(), Error> {
        for _ in 0..1000 {
            if unsure.is_empty() {
                return Ok(());
            }
            let requests = unsure.iter().map(|index| about(db, "PTTL", names[*index].as_ref()).timed());
            let replies = self.router.exchange(requests)?;
            for (index, (_, reply)) in std::mem::take(&mut unsure).into_iter().zip(replies) {
                let reply = reply.accepted(self.name())?;
                let [before, left, after] = reply.items() else {
                    return Err(unexpected(self.name(), "PTTL"));
                };
                let now = clock_millis(before).filter(|before| Some(*before) == clock_millis(after));
                match (&mut dumps[index], left.integer(), now) {
                    (Some(dump), Some(PERMANENT), _) => dump.expires_at = None,
                    (Some(dump), Some(left @ 0..), Some(now)) => {
                        dump.expires_at = Some(Timestamp::from_millis(now.saturating_add(left)));
                    }
                    (Some(_), Some(0..), None) => unsure.push(index),
                    (gone, ..) => *gone = None,
                }
            }
        }
        Err(unexpected(self.name(), "TIME"))
    }

    /// Whether each of these keys exists.
    pub fn exist(&mut self, db: u32, names: &[impl AsRef<[u8]>]) -> Result<Vec<bool>, Error> {
        let replies = self.router.exchange(names.iter().map(|name| about(db, "EXISTS", name.as_ref())))?;
        replies.into_iter().map(|(_, reply)| Ok(reply.accepted(self.name())?.integer() == Some(1))).collect()
    }
}

fn about(db: u32, verb: &str, name: &[u8]) -> Request {
    Request::keyed(db, Command::with_capacity(name.len() + 32).arg(verb).arg(name))
}
