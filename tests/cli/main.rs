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
mod exec_formats;
mod export;
mod filters;
mod forks;
mod import;
mod info;
#[cfg(unix)]
mod interrupt;
mod limits;
mod logs;
mod migrate;
mod mistakes;
mod outputs;
mod payloads;
mod persistent;
mod repeats;
mod report;
mod restart;
mod salvage;
#[cfg(unix)]
mod serve;
mod split;
mod wrappers;
