//! The in-memory store: numbered databases of typed values, with expiry, scans and snapshots.

mod builder;
mod clock;
mod collection;
mod db;
mod edit;
mod error;
mod expiry;
mod journal;
mod key_ref;
mod libraries;
mod operations;
mod persist;
mod record;
mod scan;
mod types;

use std::collections::BTreeMap;
use std::ops::Deref;
use std::path::PathBuf;
use std::sync::Arc;

pub use db::{Db, RestoreOptions, Swept};
pub use error::{Error, Result};
pub use expiry::{ExpireIf, Expiry, Ttl};
pub(crate) use journal::{Commands, Journal, JournalId, Mark, Redo};
pub use key_ref::{KeyRef, ValueRef};
pub(crate) use libraries::Registration;
pub use libraries::{Library, LibraryPolicy};
pub use operations::{
    Aggregate, BitField, BitOp, Combine, End, GeoSearch, InsertIf, Location, Overflow, Place, ScoreIf, Sort,
};
pub(crate) use operations::{LongDouble, MAX_STRING_LEN, ScoreUpdate};
pub(crate) use persist::FileContents;
#[cfg(feature = "tools")]
pub(crate) use persist::ReplayRules;
pub use persist::{LoadOptions, SaveOptions, Saved, Until};
pub use scan::{Cursor, Page, Scan};
pub use types::{
    Claim, Claimed, Field, Hash, HashIter, HashMut, List, ListIter, ListMut, Set, SetIter, SetMut, SortedSet,
    SortedSetIter, SortedSetMut, Stream, StreamIter, StreamMut,
};
pub(crate) use types::{CounterConflict, References, Threshold};

use self::clock::StoreClock;
use self::journal::{Custody, Effect, Undo};
use self::persist::Lineage;
use crate::dict::Seed;
use crate::rdb::{Metadata, Target, Warnings};
use crate::time::{Clock, SystemClock, Timestamp};

/// Numbered [databases](Db) of Redis data types, held in memory and saved as an RDB file.
///
/// Nothing reaches the disk until you [`save`](Self::save). A [`PersistentStore`](crate::PersistentStore)
/// keeps every write, and can be shared between threads. Cloning is as cheap as a
/// [`snapshot`](Self::snapshot), and gives a store that changes on its own.
#[derive(Debug)]
pub struct Store {
    databases: BTreeMap<u32, Db>,
    /// Stands in for each database that was never written to, and holds the seed and the clock.
    blank: Db,
    /// What the file held besides keys.
    metadata: Arc<[Metadata]>,
    library_changes: u64,
    target: Target,
    load_warnings: Arc<Warnings>,
    /// The files of the log that it was loaded from.
    log_files: Arc<[PathBuf]>,
    /// The database where the next sweep starts.
    sweep_from: u32,
    journal: Custody,
    lineage: Lineage,
}

impl Default for Store {
    fn default() -> Self {
        Self::new()
    }
}

impl Clone for Store {
    fn clone(&self) -> Self {
        let clock = self.blank.clock.fork();
        Self {
            databases: self.databases.iter().map(|(index, db)| (*index, db.duplicate(&clock))).collect(),
            blank: self.blank.duplicate(&clock),
            metadata: Arc::clone(&self.metadata),
            load_warnings: Arc::clone(&self.load_warnings),
            log_files: Arc::clone(&self.log_files),
            journal: Custody::None,
            lineage: Lineage::default(),
            ..*self
        }
    }
}

impl Store {
    /// An empty store with a random seed, on the system clock.
    pub fn new() -> Self {
        Self::with_seed(Seed::random())
    }

    /// An empty store that orders its scans by `seed`.
    pub fn with_seed(seed: Seed) -> Self {
        Self {
            databases: BTreeMap::new(),
            blank: Db::new(seed, StoreClock::new(Arc::new(SystemClock))),
            metadata: Arc::default(),
            library_changes: 0,
            target: Target::default(),
            load_warnings: Arc::default(),
            log_files: Arc::default(),
            sweep_from: 0,
            lineage: Lineage::default(),
            journal: Custody::None,
        }
    }

    /// Database `index`, for reading. Every number names one, empty until written to.
    #[inline]
    #[doc(alias = "SELECT")]
    pub fn db(&self, index: u32) -> &Db {
        self.databases.get(&index).unwrap_or(&self.blank)
    }

    /// Database `index`, for writing. A server loads only 0 to 15 unless configured for more.
    #[inline]
    pub fn db_mut(&mut self, index: u32) -> &mut Db {
        if !matches!(self.journal, Custody::None) {
            return self.lend_journal(index);
        }
        self.databases.entry(index).or_insert_with(|| self.blank.blank_like())
    }

    /// The databases that hold keys, with their numbers, in order.
    pub fn databases(&self) -> impl Iterator<Item = (u32, &Db)> {
        self.databases.iter().filter(|(_, db)| db.stored_len() > 0).map(|(index, db)| (*index, db))
    }

    /// How many databases a server has that holds this store: 16, or as many as it uses.
    pub(crate) fn databases_of_a_server(&self) -> u32 {
        self.databases().last().map_or(0, |(index, _)| index.saturating_add(1)).max(16)
    }

    /// Moves a key with its deadline to another database. Returns `false`, and changes nothing, if
    /// it is missing or the other database has a key of that name.
    #[doc(alias = "MOVE")]
    pub fn move_key(&mut self, key: impl AsRef<[u8]>, from_db: u32, to_db: u32) -> bool {
        let key = key.as_ref();
        self.at_one_time(|store| {
            let source = store.db(from_db);
            let found = source.find_live(source.seed.hash(key)).filter(|_| !store.db(to_db).contains(key));
            let Some((place, _)) = found else { return false };
            // An expired key there would stop the move when it is replayed.
            store.db_mut(to_db).remove(key);
            let source = store.db_mut(from_db);
            source.changes += 1;
            source.record(key, Effect::Move(to_db));
            let moved = source.detach(place);
            source.forget(place);
            store.db_mut(to_db).attach_moved(key, moved, Some(from_db), key);
            true
        })
    }

    /// Copies a key with its deadline, replacing any at the destination. Each side is a database
    /// and a name. Returns whether the source exists. A large value is shared, not copied.
    #[doc(alias = "COPY")]
    pub fn copy_key(&mut self, from: (u32, impl AsRef<[u8]>), to: (u32, impl AsRef<[u8]>)) -> bool {
        let from_name = from.1.as_ref();
        let to_name = to.1.as_ref();
        let source = self.db_mut(from.0);
        if from.0 == to.0 {
            return source.copy(from_name, to_name);
        }
        let Some((place, _)) = source.find_live(source.seed.hash(from_name)) else { return false };
        source.record(from_name, Effect::Copy { db: Some(to.0), name: to_name });
        let copied = source.detach(place);
        let destination = self.db_mut(to.0);
        destination.changes += 1;
        destination.attach(to_name, copied);
        true
    }

    /// Exchanges the contents of two databases.
    #[doc(alias = "SWAPDB")]
    pub fn swap_databases(&mut self, one: u32, other: u32) {
        if one == other || self.db(one).stored_len() + self.db(other).stored_len() == 0 {
            return;
        }
        self.db_mut(one).changes += 1;
        if let Some(journal) = self.journal() {
            journal.record(one, &[], Effect::SwapDatabase(other));
            journal.undo.push(one, Undo::Swap(other));
        }
        self.swap_contents(one, other);
    }

    fn swap_contents(&mut self, one: u32, other: u32) {
        let mut taken = self.databases.remove(&one).unwrap_or_else(|| self.blank.blank_like());
        taken.swap_contents(self.databases.entry(other).or_insert_with(|| self.blank.blank_like()));
        self.databases.insert(one, taken);
    }

    /// Removes every key. Function libraries and module state stay.
    #[doc(alias = "FLUSHALL")]
    pub fn clear(&mut self) {
        let filled: Vec<_> = self.databases().map(|(index, _)| index).collect();
        if let Some(journal) = self.journal().filter(|_| !filled.is_empty()) {
            journal.record(0, &[], Effect::ClearAll);
        }
        for index in filled {
            self.db_mut(index).discard_all();
        }
    }

    /// A frozen view of the store as it is now, made in time independent of the number of keys.
    ///
    /// Read, scan or save it on any thread while the store goes on changing. The two share their
    /// memory, and a write copies little more than what it changes. The snapshot's clock stands still, so nothing in it expires.
    ///
    /// ```
    /// let mut store = snapdict::Store::new();
    /// store.db_mut(0).insert("state", "before");
    /// let snapshot = store.snapshot();
    /// store.db_mut(0).insert("state", "after");
    /// let seen = std::thread::spawn(move || snapshot.db(0).get("state").unwrap().map(<[u8]>::to_vec));
    /// assert_eq!(seen.join().unwrap().unwrap(), b"before");
    /// ```
    #[doc(alias = "BGSAVE")]
    pub fn snapshot(&self) -> Snapshot {
        let mut frozen = self.clone();
        frozen.set_clock(self.now());
        frozen.lineage = self.lineage.freeze(self.changes());
        Snapshot(frozen)
    }

    /// Frees expired keys and hash fields, looking at no more than about `limit` of them.
    ///
    /// What has expired is never visible, but keeps its memory until it is written to or swept.
    /// Each call carries on where the last one stopped, so call it now and then with a small limit.
    /// It looks only at keys with deadlines, and only near those that are due.
    pub fn sweep(&mut self, limit: usize) -> Swept {
        self.at_one_time(|store| {
            let mut swept = Swept::default();
            let first = std::mem::take(&mut store.sweep_from);
            let due = store.databases.range(first..).filter(|(_, db)| db.due_at().is_some());
            for index in due.map(|(index, _)| *index).collect::<Vec<_>>() {
                if !store.db_mut(index).sweep(limit, &mut swept) {
                    store.sweep_from = index;
                    return swept;
                }
            }
            Swept { finished_round: true, ..swept }
        })
    }

    /// Whether a [sweep](Self::sweep) may find something.
    pub(crate) fn may_hold_expired(&self) -> bool {
        self.databases.values().any(|db| db.due_at().is_some())
    }

    /// Replaces the clock by which keys expire.
    pub fn set_clock(&mut self, clock: impl Clock) {
        self.share_clock(Arc::new(clock));
    }

    /// Does `work` with the clock standing still.
    #[inline]
    pub(crate) fn at_one_time<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        clock::hold(self, |store| &store.blank.clock, work)
    }

    /// The format of its file, or a newer one if this key needs that.
    pub(crate) fn target_for(&self, key: &KeyRef<'_>) -> Target {
        self.target.raised_to(key.needs())
    }

    pub(crate) fn share_clock(&mut self, clock: Arc<dyn Clock>) {
        self.install_clock(StoreClock::new(clock));
    }

    /// Whether keys and fields expire. They do not while a log is replayed.
    pub(crate) fn set_expiring(&mut self, expires: bool) {
        self.install_clock(self.blank.clock.expiring(expires));
    }

    fn install_clock(&mut self, clock: Arc<StoreClock>) {
        for db in self.databases.values_mut().chain([&mut self.blank]) {
            db.clock = Arc::clone(&clock);
        }
    }

    /// The time on the store's clock.
    pub fn now(&self) -> Timestamp {
        self.blank.now()
    }

    /// The key of its hash function.
    pub fn seed(&self) -> Seed {
        self.blank.seed
    }

    /// A number that rises with each write that changes something. Expiry does not count.
    ///
    /// Remember it when you save, to tell later whether there is anything new.
    pub fn changes(&self) -> u64 {
        self.databases.values().map(|db| db.changes).sum::<u64>() + self.library_changes
    }

    /// Raises the count of [`changes`](Self::changes).
    pub(crate) fn count_changes(&mut self, count: u64) {
        self.db_mut(0).changes += count;
    }

    /// What its file held besides keys, and a save writes again: function libraries, module state,
    /// and fields that this crate does not know.
    pub fn metadata(&self) -> &[Metadata] {
        &self.metadata
    }

    /// What was odd about the file that it was loaded from.
    pub fn load_warnings(&self) -> &Warnings {
        &self.load_warnings
    }

    /// Where the bytes after its file's snapshot start, for a caller that is going to read them.
    pub(crate) fn take_unread_tail(&mut self) -> Option<u64> {
        Arc::make_mut(&mut self.load_warnings).take_trailing_bytes()
    }

    /// The bytes allocated for keys and values, counting in full what snapshots share.
    pub fn memory_bytes(&self) -> usize {
        self.databases.values().map(Db::memory_bytes).sum()
    }

    /// Has the process give its free memory back to the system, after many keys or a snapshot have gone.
    ///
    /// The store frees memory as it goes, but glibc's allocator keeps most of it for reuse. This
    /// takes some milliseconds for each hundred megabytes, and does nothing with other C libraries.
    pub fn release_memory(&self) {
        crate::allocator::release_free_memory();
    }
}

/// A [`Store`] frozen at one moment by [`Store::snapshot`]. It has all of a store's reads and saves.
///
/// To go back to it, clone the store inside and [give that a running clock](Store::set_clock).
#[derive(Debug)]
pub struct Snapshot(Store);

impl Clone for Snapshot {
    fn clone(&self) -> Self {
        self.0.snapshot()
    }
}

impl Deref for Snapshot {
    type Target = Store;

    fn deref(&self) -> &Store {
        &self.0
    }
}
