//! Files that are replaced whole or not at all, and locks that keep two writers apart.

mod atomic_file;
mod lock;
mod mapping;
mod sidecar;
mod unfinished;

pub use atomic_file::AtomicFile;
#[cfg(test)]
pub(crate) use atomic_file::faults;
pub use lock::FileLock;
pub(crate) use mapping::Mapping;
#[cfg(all(unix, feature = "tools"))]
pub(crate) use sidecar::is_at;
#[cfg(feature = "tools")]
pub(crate) use unfinished::Unfinished;
