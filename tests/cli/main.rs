//! The `snapdict` command, run as a process.
#![allow(clippy::unwrap_used)]

#[path = "../support/mod.rs"]
mod support;

mod check;
mod completions;
mod convert;
mod crafted;
mod diff;
mod exec;
mod export;
mod import;
mod info;
mod limits;
mod migrate;
mod payloads;
mod report;
mod restart;
mod salvage;
#[cfg(unix)]
mod serve;
mod split;
