//! A commit of ours that a crash left unfinished, and after which a server has gone on.
//!
//! The server cuts what is torn and keeps the announcement, so the checksum no longer fits.

use std::io;

use super::announcement::{EXEC, MULTI};
use super::commits::Commits;
use super::tail::{Fault, SERVERS_SELECT};

pub(super) enum Takeover {
    /// None of our commands is left, so all that follows is the server's.
    Clean,
    /// Most servers cut only the torn command of a transaction, and write on inside it from this offset.
    Entangled(u64),
    /// No server has written before the place where the commit should end.
    None,
    /// Its commands cannot be read.
    Unknown,
}

/// Looks through `records`, which start after an announcement whose commit should end at `end`.
///
/// It goes by whole commands, since a value may hold anything.
pub(super) fn find(mut records: Commits<'_>, end: u64) -> io::Result<Takeover> {
    let mut has_ours = false;
    let mut in_transaction = false;
    let select = loop {
        let offset = records.offset();
        let record = match records.next_record()? {
            Ok(record) if record.starts_with(SERVERS_SELECT) => break offset,
            Ok(record) => record,
            Err(Fault::CutShort(_)) => return Ok(Takeover::None),
            Err(_) => return Ok(Takeover::Unknown),
        };
        // The server may start with a timestamp and a MULTI of its own.
        let is_opening = record == MULTI || record.starts_with(b"#TS:");
        if offset >= end && !is_opening {
            return Ok(Takeover::None);
        }
        in_transaction |= record == MULTI;
        has_ours |= !is_opening;
    };
    // Without an EXEC, the server's writes would pass for a torn transaction.
    while in_transaction && !has_ours {
        let Ok(record) = records.next_record()? else { break };
        in_transaction = record != EXEC;
    }
    Ok(if has_ours || in_transaction { Takeover::Entangled(select) } else { Takeover::Clean })
}
