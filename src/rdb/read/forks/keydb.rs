//! KeyDB's records, as its source of April 2024 writes them.
//!
//! ```text
//! key = [deadline] [hints] [AUX stamp] type name value (AUX member, AUX deadline)...
//! ```

use std::collections::HashMap;

use crate::encoding::cursor::Cursor;
use crate::encoding::number::parse_integer;
use crate::encoding::rdb_string::Stored;
use crate::encoding::{Fault, ensure};
use crate::rdb::Encoding;
use crate::rdb::read::input::Input;
use crate::rdb::tags::opcode;
use crate::time::Timestamp;

/// The type of a `KEYDB.CRON` job.
pub(super) const CRON_JOB: u8 = 64;
pub(super) const CRON_NAME: &str = "KeyDBcron";

const STAMP_FIELD: &str = "mvcc-tstamp";
pub(in crate::rdb::read) const MEMBER_FIELD: &str = "keydb-subexpire-key";
const DEADLINE_FIELD: &str = "keydb-subexpire-when";
pub(super) const FIELDS: [&str; 3] = [STAMP_FIELD, MEMBER_FIELD, DEADLINE_FIELD];

/// How the first of a member's two records begins.
pub(super) const MEMBER_MARK: &[u8] = b"\xfa\x13keydb-subexpire-key";

/// The types whose members can have deadlines.
pub(super) const COLLECTIONS: [Encoding; 7] = [
    Encoding::Hash,
    Encoding::HashZiplist,
    Encoding::Set,
    Encoding::SetIntset,
    Encoding::SortedSet,
    Encoding::SortedSetText,
    Encoding::SortedSetZiplist,
];

/// KeyDB gives its own release as `redis-ver`, and Redis never had these.
pub(super) fn is_own_version(version: &str) -> bool {
    version.starts_with("5.3.") || version.starts_with("6.3.")
}

/// A build from git says 255.255.255, as one of Redis does.
pub(super) fn may_be_own_version(version: &str) -> bool {
    is_own_version(version) || version == "255.255.255"
}

/// After the opcode of an `AUX` field: steps over it if it is the next key's replication stamp.
pub(in crate::rdb::read) fn skip_stamp(cursor: &mut Cursor<'_>) -> Result<bool, Fault> {
    let mut ahead = *cursor;
    let is_stamp = matches!(ahead.string()?, Stored::Plain(name) if name == STAMP_FIELD.as_bytes());
    if is_stamp {
        ahead.string()?;
        *cursor = ahead;
    }
    Ok(is_stamp)
}

/// A script, a start and an interval, and then its keys and its arguments.
pub(super) fn skip_cron_job(cursor: &mut Cursor<'_>) -> Result<(), Fault> {
    cursor.string()?;
    cursor.take(16)?;
    for _keys_or_arguments in 0..2 {
        for _ in 0..cursor.length()? {
            cursor.string()?;
        }
    }
    Ok(())
}

/// Reads the deadlines that follow a collection, by member.
pub(super) fn member_deadlines(input: &mut Input<'_>) -> Result<HashMap<Vec<u8>, Timestamp>, Fault> {
    let mut deadlines = HashMap::new();
    while member_follows(input)? {
        let (member, deadline) = input.step(member_deadline)?;
        deadlines.insert(member, deadline);
    }
    Ok(deadlines)
}

#[inline]
pub(super) fn member_follows(input: &mut Input<'_>) -> Result<bool, Fault> {
    let peeked = input.step(|cursor| match cursor.rest() {
        rest if rest.starts_with(MEMBER_MARK) => Ok(true),
        // The window may end inside the mark.
        rest if MEMBER_MARK.starts_with(rest) => Err(Fault::Truncated),
        _ => Ok(false),
    });
    // If the input really ends there, that is for the next record to report.
    if peeked == Err(Fault::Truncated) { Ok(false) } else { peeked }
}

fn member_deadline(cursor: &mut Cursor<'_>) -> Result<(Vec<u8>, Timestamp), Fault> {
    const UNPAIRED: &str = "a member that KeyDB lets expire has no valid deadline";
    cursor.take(MEMBER_MARK.len())?;
    let member = cursor.string()?.to_vec()?;
    ensure(cursor.byte()? == opcode::AUX, UNPAIRED)?;
    ensure(cursor.string()?.to_vec()? == DEADLINE_FIELD.as_bytes(), UNPAIRED)?;
    let millis = parse_integer(&cursor.string()?.to_vec()?).ok_or(Fault::Malformed(UNPAIRED))?;
    Ok((member, Timestamp::from_millis(millis)))
}

/// The name under which the deadline of a member with a NUL byte is saved: all before that byte.
pub(super) fn cut_name(member: &[u8]) -> Option<&[u8]> {
    memchr::memchr(0, member).map(|end| &member[..end])
}
