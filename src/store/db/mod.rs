//! One database: a table of keys, and the operations on them.

mod deadlines;
mod keys;
mod payloads;
mod reading;
mod strings;
mod typed;

use std::fmt;
use std::sync::Arc;

pub use deadlines::Swept;
pub use payloads::RestoreOptions;
pub(super) use strings::add_to_text;

use super::KeyRef;
use super::clock::{self, StoreClock};
use super::record::{Body, Flags, Header, Keys, Large, Tally, earlier};
use crate::dict::{Hashed, Seed};
use crate::rdb::Key;
use crate::time::Timestamp;

/// A database of a [`Store`](super::Store): binary-safe keys, each with a value of one type.
///
/// Strings are read and written directly. For the other types, ask for a view such as
/// [`hash`](Self::hash), or a handle such as [`hash_mut`](Self::hash_mut). As in Redis, a missing key
/// is an empty collection, and a collection that becomes empty loses its key. An expired key is
/// never visible.
///
/// A database that you [swap](std::mem::swap) in from another store keeps working, but its cursors
/// do not survive a save.
///
/// ```
/// use std::time::Duration;
///
/// let mut store = snapdict::Store::new();
/// let db = store.db_mut(0);
/// db.insert_with("session:9", "ada", Duration::from_secs(3600));
/// db.hash_mut("user:1")?.insert("name", "Ada");
/// db.sorted_set_mut("scores")?.insert("ada", 97.5)?;
///
/// assert_eq!(db.get("session:9")?, Some(&b"ada"[..]));
/// assert_eq!(db.sorted_set("scores")?.rank("ada"), Some(0));
/// assert!(db.list("user:1").is_err());
/// # Ok::<(), snapdict::Error>(())
/// ```
pub struct Db {
    contents: Contents,
    pub(super) seed: Seed,
    pub(super) clock: Arc<StoreClock>,
    pub(super) changes: u64,
}

#[derive(Clone, Default)]
struct Contents {
    keys: triomphe::Arc<Keys>,
    tally: Tally,
    /// Where in hash space the sweep goes on.
    sweep_position: u64,
    /// The earliest deadline that this round of the sweep has left behind, or that was set since it began.
    earliest_in_round: Option<Timestamp>,
}

/// A key's value and attributes, apart from its name.
pub(super) struct Detached {
    key: Key<'static>,
    module_data: Option<Vec<u8>>,
    body: Body<Vec<u8>>,
    /// What its nested table is hashed with.
    seed: Seed,
}

impl Db {
    pub(super) fn new(seed: Seed, clock: Arc<StoreClock>) -> Self {
        Self { contents: Contents::default(), seed, clock, changes: 0 }
    }

    /// An empty database of the same store.
    pub(super) fn blank_like(&self) -> Self {
        Self::new(self.seed, Arc::clone(&self.clock))
    }

    /// Not `Clone`, so that callers cannot carry a database into a store with another seed by accident.
    pub(super) fn duplicate(&self, clock: &Arc<StoreClock>) -> Self {
        Self {
            contents: self.contents.clone(),
            changes: self.changes,
            ..Self::new(self.seed, Arc::clone(clock))
        }
    }

    pub(super) fn fill(&mut self, keys: Keys, tally: Tally) {
        self.contents = Contents { keys: keys.into(), tally, ..Contents::default() };
    }

    pub(super) fn swap_contents(&mut self, other: &mut Self) {
        self.changes += u64::from(self.stored_len() + other.stored_len() > 0);
        std::mem::swap(&mut self.contents, &mut other.contents);
        std::mem::swap(&mut self.seed, &mut other.seed);
    }

    pub(super) fn table(&self) -> &Keys {
        &self.contents.keys
    }

    pub(super) fn tally(&self) -> Tally {
        self.contents.tally
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.table().memory_bytes(|large| large.memory_bytes())
    }

    /// The time on the store's clock.
    #[inline]
    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    /// Does `work` with the clock standing still.
    #[inline]
    pub(crate) fn at_one_time<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        clock::hold(self, |db| &db.clock, work)
    }

    #[inline(always)]
    pub(super) fn find_live(&self, name: Hashed<'_>) -> Option<KeyRef<'_>> {
        KeyRef::stored(&self.table().get(name)?, &self.seed).live(|| self.now())
    }

    #[inline]
    fn table_mut(&mut self) -> &mut Keys {
        triomphe::Arc::make_mut(&mut self.contents.keys)
    }

    /// Stores a value under `name`, with the deadline and hints of `key`. All writes end here.
    #[inline(always)]
    pub(super) fn put(&mut self, name: Hashed<'_>, key: &Key<'_>, body: Body<&[u8]>) {
        let header = Header::new(key, body.kind, body.field_expiry);
        let replaced = self
            .table_mut()
            .insert(name, &header.with(key, body.payload), body.large, |old| Flags::of(old.value));
        let contents = &mut self.contents;
        replaced.into_iter().for_each(|flags| contents.tally.remove(flags));
        contents.tally.add(header.flags(), key.expires_at);
        contents.earliest_in_round = earlier(contents.earliest_in_round, key.expires_at);
    }

    /// Removes whatever is stored under `name`, without counting a change.
    pub(super) fn discard(&mut self, name: Hashed<'_>) {
        if let Some(flags) = self.table_mut().remove(name, |old| Flags::of(old.value)) {
            self.contents.tally.remove(flags);
        }
    }

    pub(super) fn take_large(&mut self, name: Hashed<'_>) -> Option<triomphe::Arc<Large>> {
        self.table_mut().take_attachment(name)
    }

    /// A copy of a live key. A large value is shared.
    pub(super) fn detach(&self, name: &[u8]) -> Option<Detached> {
        let found = self.entry(name)?;
        let mut key = Key::default().expiring(found.expires_at());
        (key.idle_seconds, key.frequency) = (found.idle_seconds(), found.frequency());
        let body = Body {
            kind: found.kind(),
            field_expiry: found.flags.has_field_expiry(),
            payload: found.payload.to_vec(),
            large: found.large.cloned(),
        };
        Some(Detached { key, module_data: found.key.module_data.map(<[u8]>::to_vec), body, seed: self.seed })
    }

    pub(super) fn attach(&mut self, name: &[u8], detached: Detached) {
        let (mut key, Body { kind, field_expiry, payload, mut large }) = (detached.key, detached.body);
        // Seeds differ only if a caller has swapped in a database of another store.
        if detached.seed != self.seed
            && let Some(Large::Collection(collection)) = large.as_mut().map(triomphe::Arc::make_mut)
        {
            collection.rehash(&self.seed);
        }
        key.module_data = detached.module_data.as_deref();
        self.changes += 1;
        self.put(self.seed.hash(name), &key, Body { kind, field_expiry, payload: &payload, large });
    }

    /// Changes the attributes of a live key if `edit` says that it did, and returns whether it did.
    fn edit_attributes(&mut self, name: &[u8], edit: impl FnOnce(&mut Key<'static>) -> bool) -> bool {
        let edited = self.detach(name).and_then(|mut detached| edit(&mut detached.key).then_some(detached));
        edited.map(|detached| self.attach(name, detached)).is_some()
    }
}

impl fmt::Debug for Db {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Db").field("stored_len", &self.stored_len()).finish_non_exhaustive()
    }
}
