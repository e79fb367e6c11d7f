//! The library, through its public API. Needs no server.
#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

#[path = "../support/mod.rs"]
mod support;

mod command;
mod files;
mod logs;
mod persistent;
mod progress;
mod rdb;
mod salvage;
#[cfg(feature = "server")]
mod server;
mod store;
