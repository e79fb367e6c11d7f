//! Starts real servers, fills them and compares what they hold. It uses none of the library, so
//! that a bug there cannot hide itself.
//!
//! ```ignore
//! let source = Server::start(Release::Redis86);
//! populate(&source, Dataset::full().lossless_for(Release::Valkey81));
//! snapdict!("convert", source.save(), "-o", out, "--target", "valkey-8.1").success();
//! let target = Server::load(Release::Valkey81, &out);
//! assert_same(&Contents::read(&source), &Contents::read(&target));
//! ```

#![allow(dead_code, unused_imports, reason = "a toolbox: not every tool is in use at all times")]

mod client;
mod contents;
mod populate;
mod read;
mod release;
mod server;

pub(crate) use client::call;
pub use contents::{Contents, Key, assert_same};
pub use populate::{Dataset, YEAR_2100_MS, populate, populate_modules};
pub use release::{Module, Release, redis_check_rdb, redis_cli, valkey_check_rdb};
pub use server::{Builder, Server, free_port};
