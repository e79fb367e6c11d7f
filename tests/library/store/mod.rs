//! The store.

mod costs;
mod data_logic;
mod expiry;
mod first_guesses;
mod model;
mod more_types;
mod operations;
mod pinned;
mod properties;
mod saving;
mod scans;
mod snapshots;
