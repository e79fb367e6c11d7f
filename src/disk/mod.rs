//! Files that are replaced whole or not at all, and locks that keep two writers apart.

mod access;
mod atomic_file;
mod directory;
mod lock;
mod mapping;
mod removal;
mod sidecar;
#[cfg(test)]
mod simulated;
mod step;
mod system;
mod unfinished;

pub use atomic_file::AtomicFile;
pub(crate) use directory::{Content, Directory, GrowingFile, SystemDirectory};
pub use lock::FileLock;
pub(crate) use mapping::Mapping;
#[cfg(all(unix, feature = "tools"))]
pub(crate) use sidecar::is_at;
#[cfg(test)]
pub(crate) use simulated::{Image, SimulatedDisk, SyncSite, Trouble};
#[cfg(test)]
pub(crate) use step::faults;
pub(crate) use system::server_using;
#[cfg(feature = "tools")]
pub(crate) use unfinished::Unfinished;
