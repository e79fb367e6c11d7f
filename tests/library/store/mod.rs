//! The store.

mod expiry;
mod model;
mod operations;
mod pinned;
mod saving;
mod scans;
mod snapshots;
