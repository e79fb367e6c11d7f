//! What loading a log asks of a store and of its options.

use std::path::Path;
use std::sync::Arc;

use super::LoadOptions;
use crate::rdb::{Error, Expired, ExpiryRule, Format, Target, Warnings};
use crate::store::{Db, Expiry, Store, ValueRef};
use crate::time::Timestamp;

/// The point at which the reading of a log stops. It never falls inside a transaction.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Until {
    /// After the writes of the second that has this time. The log must have timestamps.
    Time(Timestamp),
    /// Before the command at this place, and before the transaction that holds it.
    Position {
        /// The name of a file of the log.
        file: String,
        /// A byte of that file.
        offset: u64,
    },
}

/// The settings that only a log has.
#[derive(Clone, Debug, Default)]
pub(crate) struct ReplayRules {
    pub(crate) until: Option<Until>,
    pub(crate) allow_loss: bool,
}

impl LoadOptions {
    /// Has a log read only up to this point. For an RDB file that is an error.
    ///
    /// With a time, the store's clock stands at that time, unless it is given a [`clock`](Self::clock)
    /// or its deadlines are [shifted](Expired::Shift).
    ///
    /// ```
    /// use snapdict::{LoadOptions, ManualClock, PersistentOptions, Timestamp, Until};
    ///
    /// # let directory = tempfile::tempdir()?;
    /// let noon = Timestamp::from_millis(1_772_366_400_000);
    /// let clock = ManualClock::new(noon);
    /// let store = PersistentOptions::new().clock(clock.clone()).open(&directory)?;
    /// store.write(|store| Ok::<_, snapdict::Error>(store.db_mut(0).insert("plan", "free")))?;
    /// clock.advance(std::time::Duration::from_secs(60));
    /// store.write(|store| Ok::<_, snapdict::Error>(store.clear()))?;
    ///
    /// let at_noon = LoadOptions::new().until(Until::Time(noon)).open(&directory)?;
    /// assert!(at_noon.db(0).contains("plan"));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[must_use]
    pub fn until(mut self, until: Until) -> Self {
        self.replay.until = Some(until);
        self
    }

    /// Whether to skip the commands of a log that cannot be replayed, such as scripts, rather than fail.
    ///
    /// They are counted in the [losses](Warnings::losses) of [`Store::load_warnings`], and a save
    /// of the store has to allow loss too.
    #[must_use]
    pub fn allow_loss(mut self, allow_loss: bool) -> Self {
        self.replay.allow_loss = allow_loss;
        self
    }

    /// Whether a log may give another state than its last.
    pub(crate) fn reads_in_part(&self) -> bool {
        self.replay.until.is_some() || self.replay.allow_loss
    }

    /// Has time begin for a store that has been replayed up to `replayed_to`.
    pub(crate) fn start_clock(&self, store: &mut Store, replayed_to: Option<Timestamp>) -> Result<(), Error> {
        if let (Some(Until::Time(time)), None) = (&self.replay.until, &self.clock)
            && self.expired != Expired::Shift
        {
            store.set_clock(*time);
        }
        if self.changes_deadlines() {
            let now = store.now();
            let rule = ExpiryRule::new(self.expired, now, self.expired.shift(now, replayed_to)?);
            store.set_expiring(false);
            for db in store.databases.values_mut() {
                db.apply(rule);
            }
        }
        store.set_expiring(true);
        Ok(())
    }
}

impl Store {
    pub(crate) fn load_warnings_mut(&mut self) -> &mut Warnings {
        Arc::make_mut(&mut self.load_warnings)
    }

    /// Has it saved in this format at least, unless told otherwise.
    pub(crate) fn raise_format(&mut self, format: Format) {
        if self.target.format().version() < format.version() {
            self.target = Target::rdb(format).unwrap_or(self.target);
        }
    }

    /// Has it refuse to be saved over these files of a log.
    pub(crate) fn never_replace(&mut self, paths: impl IntoIterator<Item = impl AsRef<Path>>) {
        self.log_files = paths.into_iter().filter_map(|path| path.as_ref().canonicalize().ok()).collect();
    }
}

impl Db {
    /// Brings into the cache what writes to the keys with these hashes will read.
    #[inline]
    pub(crate) fn warm(&self, hashes: &[u32]) {
        /// A smaller table is in the cache anyway.
        const WORTH_WARMING: usize = 10_000;
        if hashes.len() > 1 && self.stored_len() >= WORTH_WARMING {
            self.table().warm(hashes);
        }
    }

    /// Applies the rule to every deadline, while nothing expires.
    fn apply(&mut self, rule: ExpiryRule) {
        let change = |deadline| Some(rule.deadline(deadline)).filter(|new| *new != Some(deadline));
        let expiry = |deadline: Option<Timestamp>| deadline.map_or(Expiry::Never, Expiry::At);
        let mut keys = Vec::new();
        let mut fields = Vec::new();
        for key in self.iter() {
            keys.extend(change(key.expires_at()).map(|new| (key.name().to_vec(), new)));
            if let (true, ValueRef::Hash(hash)) = (key.flags.has_field_expiry(), key.value()) {
                let changed =
                    hash.iter().filter_map(|field| Some((field.name.to_vec(), change(field.expires_at)?)));
                fields.push((key.name().to_vec(), changed.collect::<Vec<_>>()));
            }
        }
        for (key, changed) in fields {
            let Ok(mut hash) = self.hash_mut(key) else { continue };
            for (name, new) in changed {
                match new {
                    Some(deadline) => hash.expire(name, expiry(deadline)),
                    None => hash.remove(name),
                };
            }
        }
        for (key, new) in keys {
            match new {
                Some(deadline) => self.expire(key, expiry(deadline)),
                None => self.remove(key),
            };
        }
    }
}
