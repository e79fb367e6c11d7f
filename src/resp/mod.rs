//! The wire protocol of Redis and Valkey, which is also the syntax of their append-only files.
//!
//! This is the crate's one encoder and parser of it. Nothing here opens a socket or knows a store.

#![cfg_attr(
    not(all(feature = "migrate", feature = "server")),
    allow(dead_code, unused_imports, reason = "each feature uses its own part")
)]

mod client;
mod command;
pub(crate) mod encode;
mod info;
mod parse;
mod read;
pub(crate) mod rebuild;
mod reply;
mod request;

pub(crate) use client::Client;
pub(crate) use command::Command;
pub(crate) use info::Info;
pub(crate) use parse::{CommandParser, Limits, Malformed, Parsed, Problem};
pub use reply::{Protocol, Reply};
pub use request::read_command;
