//! A store that owns its files.
//!
//! | File | Job |
//! |---|---|
//! | `handle`, `options` | What callers see |
//! | `shared`, `batch` | The lock on the store, and writes that are all or nothing |
//! | `directory` | The form with a log: opening and recovery, commits, syncs, rewrites |
//! | `file` | The form with one file |
//! | `keeper` | The thread that sweeps, syncs, and starts saves and rewrites |
//! | `commands` | Redis commands on either form |

mod batch;
mod commands;
mod directory;
mod file;
mod handle;
mod keeper;
mod options;
mod shared;
#[cfg(test)]
mod tests;

#[cfg(feature = "server")]
pub(crate) use batch::{Batch, Finished};
#[cfg(feature = "server")]
pub(crate) use commands::refusal_of;
pub use handle::PersistentStore;
pub use options::{Fsync, PersistentOptions, StoreEvent};
