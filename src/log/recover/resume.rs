//! Finding the first commit after damage.
//!
//! In our own logs that is the next announcement, which says where it is and has a checksum. A
//! server's log has no such mark, so the next thing that reads as commands has to do.

use std::io;
use std::ops::Range;

use memchr::memmem;

use super::Keys;
use crate::command::key_names;
use crate::disk::Content;
use crate::log::announcement;
use crate::log::tail::SERVERS_SELECT;
use crate::resp::{CommandParser, Limits, Parsed};
use crate::text::parse_integer;

/// How much is searched at a time. It starts small, since the next commit is usually near.
const FIRST_WINDOW: usize = 4 << 10;
const WINDOW: usize = 1 << 20;
/// More than the count and the name of any command take.
const HEAD_BYTES: usize = 64;

pub(super) struct Fault {
    /// Where the faulty commit starts, and the command of it at which reading stopped.
    pub(super) commit: u64,
    pub(super) command: u64,
    /// Whether the last sound commit is announced, or else whether there is none in the file.
    pub(super) follows_ours: bool,
    pub(super) is_first: bool,
    pub(super) shift: u64,
    pub(super) no_server_before: u64,
}

/// Where to go on, which is past the start of the faulty commit and at most the end of the file.
pub(super) fn after(content: &Content, fault: &Fault) -> io::Result<u64> {
    let from = fault.commit + 1;
    let next_announced = |chunk: &[u8], offset| {
        Ok(announcement::found_in(chunk, offset, fault.shift)
            .map(|place| place.offset)
            .find(|at| *at >= from))
    };
    let is_ours = fault.follows_ours
        || (fault.is_first && next_announced(&content.read_at(from, WINDOW)?, from)?.is_some());
    if is_ours {
        if let Some(next) = search(content, from, next_announced)? {
            return Ok(next);
        }
        // A server may have gone on with the log. The damage may even be in its first command.
        let server =
            |chunk: &[u8], offset| Ok(memmem::find(chunk, SERVERS_SELECT).map(|at| offset + at as u64));
        let opening = content.read_at(fault.commit, announcement::LONGEST)?;
        let is_announced =
            memmem::find(&opening, b"PING").or(memmem::find(&opening, announcement::OPENING)).is_some();
        if is_announced {
            return Ok(search(content, from.max(fault.no_server_before), server)?.unwrap_or(content.len()));
        }
    }
    let next_command = |chunk: &[u8], offset| {
        let mut starts = memchr::memchr_iter(b'*', chunk).filter(|at| starts_command(&chunk[*at..]));
        Ok(starts.next().map(|at| offset + at as u64))
    };
    match search(content, from.max(fault.command + 1), next_command)? {
        Some(next) => past_broken_transaction(content, next),
        None => Ok(content.len()),
    }
}

/// The first thing that `find` finds from `offset` on.
fn search(
    content: &Content,
    mut offset: u64,
    find: impl Fn(&[u8], u64) -> io::Result<Option<u64>>,
) -> io::Result<Option<u64>> {
    let mut window = FIRST_WINDOW;
    while offset < content.len() {
        if let Some(found) = find(&content.read_at(offset, window + announcement::LONGEST)?, offset)? {
            return Ok(Some(found));
        }
        offset += window as u64;
        window = WINDOW.min(2 * window);
    }
    Ok(None)
}

/// Whether the bytes start with a count and a word that could be a command's name.
fn starts_command(bytes: &[u8]) -> bool {
    let head = &bytes[..bytes.len().min(HEAD_BYTES)];
    let mut parser = CommandParser::default();
    let is_name = |name: &[u8]| {
        name.len() >= 3 && name.iter().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(byte))
    };
    parser.parse(head, Limits { arguments: i32::MAX as usize, bytes: usize::MAX }).is_ok()
        && parser.ranges().first().is_some_and(|name| is_name(&head[name.clone()]))
}

/// The command at the start of `bytes`, and its length.
fn command_in(bytes: &[u8]) -> Option<(Vec<&[u8]>, usize)> {
    let mut parser = CommandParser::default();
    let Ok(Parsed::Whole(len)) = parser.parse(bytes, Limits { arguments: bytes.len(), bytes: bytes.len() })
    else {
        return None;
    };
    Some((parser.ranges().iter().map(|word| &bytes[word.clone()]).collect(), len))
}

/// If an `EXEC` comes soon after `offset` and before any `MULTI`, the commands up to it have lost
/// the start of their transaction. They go with it.
fn past_broken_transaction(content: &Content, offset: u64) -> io::Result<u64> {
    for window in [FIRST_WINDOW, WINDOW] {
        let ahead = content.read_at(offset, window)?;
        let mut at = 0;
        while let Some((words, len)) = command_in(&ahead[at..]) {
            at += len;
            match words[..] {
                [name] if name.eq_ignore_ascii_case(b"exec") => return Ok(offset + at as u64),
                [name] if name.eq_ignore_ascii_case(b"multi") => return Ok(offset),
                _ => {}
            }
        }
        // A timestamp or more damage ends the search. Only the end of the window calls for a wider one.
        let limits = Limits { arguments: usize::MAX, bytes: usize::MAX };
        if CommandParser::default().parse(&ahead[at..], limits).is_err() {
            break;
        }
    }
    Ok(offset)
}

/// Reads what it can of a gap that starts in database `db`. Returns the database that is likely to
/// be selected after it, and the keys that it names.
pub(super) fn glean(content: &Content, gap: Range<u64>, mut db: u32) -> io::Result<(u32, Keys)> {
    /// Only so much of a command is looked at, which keeps the time in proportion to the gap.
    const COMMAND_BYTES: usize = 4 << 10;
    const MOST_KEYS: usize = 100;
    let mut keys = Vec::new();
    for offset in gap.clone().step_by(WINDOW) {
        let chunk =
            content.read_at(offset, (gap.end - offset).min((WINDOW + COMMAND_BYTES) as u64) as usize)?;
        for at in memchr::memchr_iter(b'*', &chunk).take_while(|at| *at < WINDOW) {
            let Some((words, _)) = command_in(&chunk[at..chunk.len().min(at + COMMAND_BYTES)]) else {
                continue;
            };
            match words[..] {
                [name, number] if name.eq_ignore_ascii_case(b"select") => {
                    db = parse_integer(number).and_then(|number| number.try_into().ok()).unwrap_or(db);
                }
                _ => {
                    let named =
                        key_names(&words).unwrap_or_default().into_iter().map(|key| (db, key.to_vec()));
                    keys.extend(named.take(MOST_KEYS - keys.len()));
                }
            }
        }
    }
    Ok((db, keys))
}
