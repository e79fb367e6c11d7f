//! The store.

mod expiry;
mod model;
mod operations;
mod pinned;
mod properties;
mod saving;
mod scans;
mod snapshots;
