//! One database: a table of keys, and the operations on them.

mod deadlines;
mod halves;
mod keys;
mod payloads;
mod reading;
mod strings;
mod sweep;
mod table;
mod typed;

use std::fmt;
use std::sync::Arc;

pub use payloads::RestoreOptions;
pub(super) use strings::add_to_text;
pub use sweep::Swept;

use super::clock::{self, StoreClock};
use super::journal::Journal;
use super::record::{Census, Keys};
use crate::dict::Seed;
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
    /// The store's, while this is the database that it writes.
    pub(super) journal: Option<Box<Journal>>,
    /// The name of the key that is being edited, while the table does not have it.
    pub(super) absent_name: Vec<u8>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Contents {
    keys: triomphe::Arc<Keys>,
    census: Census,
    /// Where in hash space the sweep goes on.
    sweep_position: u64,
}

impl Db {
    pub(super) fn new(seed: Seed, clock: Arc<StoreClock>) -> Self {
        Self {
            contents: Contents::default(),
            seed,
            clock,
            changes: 0,
            journal: None,
            absent_name: Vec::new(),
        }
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

    pub(super) fn fill(&mut self, keys: Keys, census: Census) {
        self.contents = Contents { keys: keys.into(), census, ..Contents::default() };
    }

    pub(super) fn swap_contents(&mut self, other: &mut Self) {
        std::mem::swap(&mut self.contents, &mut other.contents);
        std::mem::swap(&mut self.seed, &mut other.seed);
    }

    #[inline]
    pub(super) fn census(&self) -> Census {
        self.contents.census
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.table().memory_bytes(|large| large.memory_bytes())
    }

    /// The time on the store's clock.
    #[inline]
    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    /// The time by which keys and fields count as expired.
    #[inline]
    pub(super) fn expiry_time(&self) -> Timestamp {
        self.clock.expiry_time()
    }

    /// Does `work` with the clock standing still.
    #[inline]
    pub(crate) fn at_one_time<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        clock::hold(self, |db| &db.clock, work)
    }
}

impl fmt::Debug for Db {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Db").field("stored_len", &self.stored_len()).finish_non_exhaustive()
    }
}
