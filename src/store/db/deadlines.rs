//! Setting deadlines.

use super::Db;
use crate::store::edit::ValueMut;
use crate::store::expiry::Lifetime;
use crate::store::journal::Effect;
use crate::store::{ExpireIf, Expiry, Ttl};
use crate::time::Timestamp;

impl Db {
    /// Sets when a key expires, and returns whether the key exists.
    ///
    /// Give a [`Duration`](std::time::Duration), a [`Timestamp`] or an [`Expiry`]. A time that is
    /// not ahead removes the key.
    #[doc(alias = "EXPIREAT", alias = "PEXPIRE", alias = "PEXPIREAT")]
    pub fn expire(&mut self, key: impl AsRef<[u8]>, expiry: impl Into<Expiry>) -> bool {
        self.expire_where(key.as_ref(), expiry.into(), |_| true)
    }

    /// Like [`expire`](Self::expire) if the key exists and `condition` holds. Returns whether it did.
    pub fn expire_if(&mut self, key: impl AsRef<[u8]>, deadline: Timestamp, condition: ExpireIf) -> bool {
        self.expire_where(key.as_ref(), deadline.into(), |current| condition.allows(current, deadline))
    }

    /// Takes a key's deadline away, and returns whether it had one.
    pub fn persist(&mut self, key: impl AsRef<[u8]>) -> bool {
        self.expire_where(key.as_ref(), Expiry::Never, |current| current.is_some())
    }

    fn expire_where(
        &mut self,
        key: &[u8],
        expiry: Expiry,
        allows: impl FnOnce(Option<Timestamp>) -> bool,
    ) -> bool {
        self.at_one_time(|db| {
            let name = db.seed.hash(key);
            let Some((place, mut found)) = db.find_live(name).filter(|(_, found)| allows(found.expires_at()))
            else {
                return false;
            };
            match db.lifetime(expiry, || found.expires_at()) {
                Lifetime::Until(deadline) if deadline == found.expires_at() => return true,
                Lifetime::Until(deadline) => {
                    found.key.expires_at = deadline;
                    let header = found.header();
                    db.record(key, Effect::Deadline(deadline));
                    ValueMut { db, place }.set_header(header);
                }
                Lifetime::Over => db.evict(place),
            }
            db.changes += 1;
            true
        })
    }

    /// How long a key has left.
    #[doc(alias = "PTTL")]
    pub fn ttl(&self, key: impl AsRef<[u8]>) -> Ttl {
        let reading = self.reading();
        match reading.entry(key).map(|found| found.expires_at()) {
            None => Ttl::Missing,
            Some(None) => Ttl::Forever,
            Some(Some(deadline)) => Ttl::Left(deadline.duration_since(reading.now())),
        }
    }

    /// What `expiry` comes to now, for a key or field whose deadline is `current`.
    #[inline]
    pub(in crate::store) fn lifetime(
        &self,
        expiry: Expiry,
        current: impl FnOnce() -> Option<Timestamp>,
    ) -> Lifetime {
        let now = || if matches!(expiry, Expiry::At(_)) { self.expiry_time() } else { self.now() };
        expiry.resolve(now, current)
    }
}
