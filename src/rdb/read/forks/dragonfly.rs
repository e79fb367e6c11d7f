//! Dragonfly's records, from its source of August 2026. No file of its own has confirmed them.

use std::ops::RangeInclusive;

use crate::encoding::cursor::Cursor;
use crate::encoding::number::parse_integer;
use crate::encoding::rdb_string::{Room, Stored};
use crate::encoding::{Fault, ensure};
use crate::rdb::read::input::Input;
use crate::rdb::{Encoding, ErrorKind};
use crate::time::Timestamp;

pub(super) const JSON: u8 = 30;
pub(super) const EXPIRING_HASH: u8 = 31;
pub(super) const EXPIRING_SET: u8 = 32;
const BLOOM: u8 = 33;
const BLOOM_IN_PIECES: u8 = 34;
const COUNT_MIN: u8 = 35;
const TOP_K: u8 = 36;
const CUCKOO: u8 = 37;
pub(super) const TYPES: RangeInclusive<u8> = JSON..=CUCKOO;

/// Until July 2023, JSON had the number that Redis gave to this type.
pub(super) const OLD_JSON: Encoding = Encoding::SetListpack;

/// The opcode for the next key's flags: never to evict it, and memcached's.
pub(in crate::rdb::read) const KEY_FLAGS: u8 = 220;

pub(super) const VERSION_FIELD: &str = "df-ver";
pub(super) const FIELDS: [&str; 3] = [VERSION_FIELD, "snapshot-id", "table-mem"];

pub(crate) const OWN_SNAPSHOT: &str = "it is one part of a snapshot in Dragonfly's own .dfs format; load the snapshot in Dragonfly and run SAVE RDB, which writes all keys to one .rdb file";

/// Whether an `AUX` field of this name shows that the file is a `.dfs` shard or summary.
pub(in crate::rdb::read) fn marks_own_snapshot(field: &[u8]) -> bool {
    matches!(field, b"shard-id" | b"shard-count")
}

/// Its files end on a block's edge, with whatever its buffer held.
pub(in crate::rdb::read) fn is_padding(bytes: u64, file_size: u64) -> bool {
    const BLOCK: u64 = 4096;
    bytes < BLOCK && file_size.is_multiple_of(BLOCK)
}

/// These are not RedisBloom's layouts, so they cannot be converted.
pub(super) fn name_of_type(type_byte: u8) -> Option<&'static str> {
    match type_byte {
        BLOOM | BLOOM_IN_PIECES => Some("DFLYbloom"),
        COUNT_MIN => Some("DFLY-cmsk"),
        TOP_K => Some("DFLY-topk"),
        CUCKOO => Some("DFLYcucko"),
        _ => None,
    }
}

/// Reads the body of [`KEY_FLAGS`], and returns whether any is set.
pub(in crate::rdb::read) fn key_flags(cursor: &mut Cursor<'_>) -> Result<bool, Fault> {
    const HAS_MEMCACHED_FLAGS: u32 = 2;
    let mask = cursor.u32_le()?;
    if mask & HAS_MEMCACHED_FLAGS != 0 {
        cursor.u32_le()?;
    }
    Ok(mask != 0)
}

/// Steps over the body of an opcode that holds no data, or returns `false` if `opcode` is none.
pub(in crate::rdb::read) fn skip_opcode(opcode: u8, cursor: &mut Cursor<'_>) -> Result<bool, Fault> {
    const END_OF_SYNC: u8 = 200;
    const JOURNAL_OFFSET: u8 = 211;
    const VECTOR_GRAPH: u8 = 222;
    const DOCUMENT_NUMBERS: u8 = 223;
    match opcode {
        END_OF_SYNC | JOURNAL_OFFSET => skip_bytes(cursor, 8)?,
        VECTOR_GRAPH => {
            let _name = cursor.string()?;
            let _entry_node = cursor.length()?;
            for _ in 0..cursor.length()? {
                let _ids = cursor.take(12)?;
                for _level in 0..=cursor.u32_le()? {
                    let links = cursor.u32_le()?;
                    skip_bytes(cursor, 4 * u64::from(links))?;
                }
            }
        }
        DOCUMENT_NUMBERS => {
            let _shard = cursor.length()?;
            let _index = cursor.string()?;
            for _ in 0..cursor.length()? {
                cursor.string()?;
                cursor.length()?;
            }
        }
        _ => return Ok(false),
    }
    Ok(true)
}

/// Why reading ends at an opcode that holds data in a form of Dragonfly's own.
pub(in crate::rdb::read) fn refusal_of(opcode: u8) -> Option<ErrorKind> {
    match opcode {
        // Blocks of zstd or LZ4, and the pieces of a large value.
        201 | 202 | 224 => Some(ErrorKind::NotRdb(OWN_SNAPSHOT)),
        210 => Some(ErrorKind::NotRdb(
            "it is Dragonfly's replication stream, with writes in it; run SAVE RDB in Dragonfly",
        )),
        _ => None,
    }
}

/// Whether the value of an [`OLD_JSON`] type is JSON. A listpack begins with its own size.
pub(super) fn is_old_json(mut value: Cursor<'_>) -> Result<bool, Fault> {
    let mut room = Room::default();
    let bytes = value.string()?.decode(&mut room)?;
    let is_listpack =
        bytes.first_chunk().is_some_and(|size| u32::from_le_bytes(*size) as usize == bytes.len());
    Ok(!is_listpack && str::from_utf8(bytes).is_ok())
}

/// The deadline of a field or member: -1 for none, or else seconds since February 2023.
pub(super) fn deadline(stored: Stored<'_>) -> Result<Option<Timestamp>, Fault> {
    const EPOCH_SECONDS: i64 = 1_675_209_600;
    let seconds = parse_integer(stored.decode(&mut Room::default())?);
    let seconds = seconds.filter(|seconds| (-1..=u32::MAX.into()).contains(seconds));
    let seconds = seconds.ok_or(Fault::Malformed("a member has an invalid deadline"))?;
    Ok((seconds != -1).then(|| Timestamp::from_millis((EPOCH_SECONDS + seconds) * 1000)))
}

pub(super) fn skip_value(input: &mut Input<'_>, type_byte: u8) -> Result<(), Fault> {
    match type_byte {
        JSON => input.step(|cursor| skip_strings(cursor, 1)),
        EXPIRING_HASH | EXPIRING_SET => {
            let count = input.length()?;
            input.repeat(count, |cursor| skip_strings(cursor, if type_byte == EXPIRING_HASH { 3 } else { 2 }))
        }
        _ => input.step(|cursor| skip_sketch(cursor, type_byte)),
    }
}

fn skip_sketch(cursor: &mut Cursor<'_>, type_byte: u8) -> Result<(), Fault> {
    match type_byte {
        BLOOM | BLOOM_IN_PIECES => {
            ensure(cursor.length()? == 0, "a Bloom filter has unknown options")?;
            let _growth_and_error_rate = cursor.take(16)?;
            skip_lengths(cursor, 3)?;
            for _ in 0..cursor.length()? {
                let _hash_count = cursor.length()?;
                if type_byte == BLOOM { skip_strings(cursor, 1)? } else { skip_pieces(cursor)? }
            }
        }
        COUNT_MIN => {
            let width = cursor.length()?;
            let depth = cursor.length()?;
            let _total = cursor.length()?;
            skip_bytes(cursor, width.saturating_mul(depth).saturating_mul(8))?;
        }
        TOP_K => {
            ensure(cursor.length()? == 0, "a top-k sketch has unknown options")?;
            skip_lengths(cursor, 3)?;
            let _decay = cursor.take(8)?;
            for _ in 0..cursor.length()? {
                cursor.string()?;
                cursor.length()?;
            }
            let counters = cursor.length()?;
            skip_bytes(cursor, counters)?;
        }
        _ => {
            skip_lengths(cursor, 6)?;
            for _ in 0..cursor.length()? {
                skip_pieces(cursor)?;
            }
        }
    }
    Ok(())
}

/// A total, and then runs of bytes until it is reached.
fn skip_pieces(cursor: &mut Cursor<'_>) -> Result<(), Fault> {
    let mut left = cursor.length()?;
    while left > 0 {
        let piece = cursor.length()?;
        ensure((1..=left).contains(&piece), "a filter has a piece of the wrong size")?;
        skip_bytes(cursor, piece)?;
        left -= piece;
    }
    Ok(())
}

fn skip_bytes(cursor: &mut Cursor<'_>, count: u64) -> Result<(), Fault> {
    cursor.take(usize::try_from(count).map_err(|_| Fault::TooLong(count))?).map(drop)
}

fn skip_strings(cursor: &mut Cursor<'_>, count: usize) -> Result<(), Fault> {
    for _ in 0..count {
        cursor.string()?;
    }
    Ok(())
}

fn skip_lengths(cursor: &mut Cursor<'_>, count: usize) -> Result<(), Fault> {
    for _ in 0..count {
        cursor.length()?;
    }
    Ok(())
}
