//! A commit of ours that a crash left unfinished, and after which a server has gone on.
//!
//! The server cuts what is torn and keeps the announcement, so the checksum no longer fits.

use std::io;

use super::announcement::{EXEC, MULTI};
use super::commits::Commits;
use super::tail::SERVERS_SELECT;

pub(super) enum Takeover {
    /// None of our commands is left, so all that follows is the server's.
    Clean,
    /// Most servers cut only the torn command of a transaction, and write on inside it.
    Entangled,
}

/// Looks through `records`, which start after an announcement whose commit should end at `end`.
///
/// It goes by whole commands, since a value may hold anything.
pub(super) fn find(mut records: Commits<'_>, end: u64) -> io::Result<Option<Takeover>> {
    let mut has_ours = false;
    let mut in_transaction = false;
    // The server may start with a timestamp and a MULTI of its own.
    let mut is_within = true;
    loop {
        let Some(record) = records.next_record()? else { return Ok(None) };
        if record.starts_with(SERVERS_SELECT) {
            break;
        }
        let is_opening = record == MULTI || record.starts_with(b"#TS:");
        if !is_within && !is_opening {
            return Ok(None);
        }
        in_transaction |= record == MULTI;
        has_ours |= !is_opening;
        is_within = records.offset() < end;
    }
    // Without an EXEC, the server's writes would pass for a torn transaction.
    while in_transaction && !has_ours {
        let Some(record) = records.next_record()? else { break };
        in_transaction = record != EXEC;
    }
    Ok(Some(if has_ours || in_transaction { Takeover::Entangled } else { Takeover::Clean }))
}
