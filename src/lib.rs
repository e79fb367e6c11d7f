//! An embedded store whose file is an RDB file.

mod disk;
mod encoding;
mod glob;
mod parallel;
pub mod rdb;
mod slot;
mod time;

#[cfg(feature = "tools")]
pub mod tools;

/// Numbers as Redis spells them, and bytes as people should see them.
pub mod text {
    pub use crate::encoding::number::{parse_integer, parse_score, push_score};
    pub use crate::encoding::text::{Escaped, Quoted};
}

pub use disk::{AtomicFile, FileLock};
pub use glob::Pattern;
pub use parallel::Threads;
pub use slot::{SLOT_COUNT, key_slot};
pub use time::{Clock, ManualClock, SystemClock, Timestamp};
