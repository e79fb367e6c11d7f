//! One module for each family of commands, with its rows of the table.
//!
//! A handler gets the command's words with their number already checked. It reads arguments and
//! looks at keys in the order that Valkey does, since that decides which of two errors a client sees.

mod bit_fields;
mod bits;
mod catalogue;
mod connection;
mod databases;
mod expiry;
mod field_expiry;
mod functions;
mod geo;
mod geo_search;
mod hashes;
mod hyperloglog;
mod info;
mod keys;
mod lists;
pub(super) mod logged;
mod migrate;
mod objects;
mod payloads;
mod random;
mod scans;
mod sets;
mod sort;
mod sorted_algebra;
mod sorted_ranges;
mod sorted_sets;
mod stream_appends;
mod stream_groups;
mod stream_info;
mod stream_reads;
mod streams;
mod strings;
mod subsequence;
mod transactions;

use super::Command;

/// The rows, under the names that servers give their groups.
pub(super) const GROUPS: &[(&str, &[Command])] = &[
    ("generic", keys::COMMANDS),
    ("generic", expiry::COMMANDS),
    ("generic", scans::COMMANDS),
    ("generic", payloads::COMMANDS),
    ("generic", migrate::COMMANDS),
    ("generic", objects::COMMANDS),
    ("generic", sort::COMMANDS),
    ("string", strings::COMMANDS),
    ("string", subsequence::COMMANDS),
    ("bitmap", bits::COMMANDS),
    ("bitmap", bit_fields::COMMANDS),
    ("hyperloglog", hyperloglog::COMMANDS),
    ("list", lists::COMMANDS),
    ("set", sets::COMMANDS),
    ("hash", hashes::COMMANDS),
    ("hash", field_expiry::COMMANDS),
    ("sorted-set", sorted_sets::COMMANDS),
    ("sorted-set", sorted_ranges::COMMANDS),
    ("sorted-set", sorted_algebra::COMMANDS),
    ("geo", geo::COMMANDS),
    ("geo", geo_search::COMMANDS),
    ("stream", streams::COMMANDS),
    ("stream", stream_appends::COMMANDS),
    ("stream", stream_groups::COMMANDS),
    ("stream", stream_reads::COMMANDS),
    ("stream", stream_info::COMMANDS),
    ("scripting", functions::COMMANDS),
    ("transactions", transactions::COMMANDS),
    ("server", databases::COMMANDS),
    ("server", info::COMMANDS),
    ("server", catalogue::COMMANDS),
    ("connection", connection::COMMANDS),
];

/// What nearly every handler needs.
mod prelude {
    pub(super) use crate::command::arguments::*;
    pub(super) use crate::command::context::Context;
    pub(super) use crate::command::refusal::*;
    pub(super) use crate::command::table::{Role, Words};
    pub(super) use crate::command::{Command, Reply};
}
