//! Files that are replaced whole or not at all, and locks that keep two writers apart.

mod atomic_file;
mod lock;
mod mapping;
mod sidecar;

pub use atomic_file::AtomicFile;
#[cfg(test)]
pub(crate) use atomic_file::faults;
pub use lock::FileLock;
pub(crate) use mapping::Mapping;
