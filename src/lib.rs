//! A persistent, embedded store of Redis data types whose files are Redis's own, and the tools that follow from that.
//!
//! ```
//! use snapdict::{Cursor, PersistentStore, Scan};
//!
//! # let directory = tempfile::tempdir()?;
//! # std::env::set_current_dir(&directory)?;
//! let store = PersistentStore::open("state")?;
//! store.write(|store| {
//!     for id in 0..100 {
//!         store.db_mut(0).hash_mut(format!("user:{id}"))?.insert("plan", "free");
//!     }
//!     Ok(())
//! })?;
//!
//! // Scan part of the keys, and stop. Redis and Valkey can start on the directory.
//! let snapshot = store.snapshot();
//! let first = snapshot.db(0).scan(Cursor::START, &Scan::new().count(30))?;
//! let cursor = first.next.expect("more keys follow");
//! store.close()?;
//!
//! // In this process or another, the cursor carries on: each key comes exactly once.
//! let snapshot = PersistentStore::open("state")?.snapshot();
//! let rest = snapshot.db(0).scan(cursor, &Scan::new().count(1000))?;
//! assert_eq!(first.items.len() + rest.items.len(), 100);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! | To | Start at | Feature |
//! |---|---|---|
//! | keep data safe on disk, and share it between threads | [`PersistentStore`] | |
//! | work with data in memory, scan, snapshot and save it | [`Store`], [`Db`], [`Scan`] | |
//! | store and read serde types | `Db::insert_json`, `Db::get_json` | `serde` |
//! | read or write files and `DUMP` payloads key by key | [`rdb`] | |
//! | run Redis commands on a store | [`command`] | |
//! | check, export, convert, compare or salvage files | `tools` | `tools` |
//! | move data between files, servers and clusters | `migrate` | `migrate` |
//! | let Redis clients connect to a store | `server` | `server` |
//!
//! All features are on by default, with `cli` for the `snapdict` command. With
//! `default-features = false` the crate has no command-line, network or async dependency.

mod allocator;
pub mod command;
#[cfg(feature = "tools")]
mod dataset;
mod dict;
mod disk;
mod encoding;
mod glob;
mod log;
mod parallel;
mod persistent;
pub mod progress;
pub mod rdb;
mod resp;
mod sequence;
mod setters;
mod slot;
mod store;
mod time;

#[cfg(feature = "migrate")]
pub mod migrate;
#[cfg(feature = "server")]
pub mod server;
#[cfg(feature = "tools")]
pub mod tools;

/// Numbers as Redis spells them, and bytes as people should see them.
pub mod text {
    pub use crate::encoding::number::{parse_integer, parse_score, push_score};
    pub use crate::encoding::text::{Escaped, Quoted};
}

pub use dict::Seed;
pub use disk::{AtomicFile, FileLock};
pub use glob::Pattern;
pub use parallel::Threads;
pub use persistent::{Fsync, PersistentOptions, PersistentStore, StoreEvent};
pub use progress::Progress;
pub use rdb::{Kind, StreamId};
pub use slot::{SLOT_COUNT, key_slot};
pub use store::{
    Aggregate, BitField, BitOp, Claim, Claimed, Combine, Cursor, Db, End, Error, ExpireIf, Expiry, Field,
    GeoSearch, Hash, HashIter, HashMut, InsertIf, KeyRef, Library, LibraryPolicy, List, ListIter, ListMut,
    LoadOptions, Location, Overflow, Page, Place, RestoreOptions, Result, SaveOptions, Saved, Scan, ScoreIf,
    Set, SetIter, SetMut, Snapshot, Sort, SortedSet, SortedSetIter, SortedSetMut, Store, Stream, StreamIter,
    StreamMut, Swept, Ttl, Until, ValueRef,
};
pub use time::{Clock, ManualClock, SystemClock, Timestamp};

/// Runs the examples in the manual as tests.
#[cfg(doctest)]
#[doc = concat!(include_str!("../README.md"), include_str!("../docs/embed.md"), include_str!("../docs/types.md"))]
struct Manual;
