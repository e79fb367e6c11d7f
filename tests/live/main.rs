//! Tests against real servers: `cargo test --test live`.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod convert;
mod crash;
mod export;
mod harness;
mod harness_test;
mod logs;
mod memory;
mod migrate;
mod persistent;
mod serve;
mod store;
#[path = "../support/mod.rs"]
mod support;
