//! Ziplists, which listpacks replaced in RDB 10. Read only.

use super::cursor::Cursor;
use super::{Fault, PackedEntry, ensure};

const END: u8 = 0xff;
const HEADER_LEN: usize = 10;
const CUT: &str = "ziplist ends inside an entry";

/// Checks the whole ziplist while passing each entry to `visit`.
#[inline]
pub(crate) fn walk<'a>(
    blob: &'a [u8],
    mut visit: impl FnMut(PackedEntry<'a>) -> Result<(), Fault>,
) -> Result<(), Fault> {
    let Some((header, [body @ .., END])) = blob.split_first_chunk::<HEADER_LEN>() else {
        return Err(Fault::Malformed("ziplist lacks its header or end mark"));
    };
    let mut header = Cursor::new(header);
    ensure(header.u32_le()? as usize == blob.len(), "ziplist declares the wrong size")?;
    let tail_offset = header.u32_le()? as usize;
    let declared = header.u16_le()?;

    let mut cursor = Cursor::new(body);
    let mut count = 0usize;
    let mut previous_size = 0;
    while !cursor.rest().is_empty() {
        let start = cursor;
        visit(next_entry(&mut cursor, previous_size).map_err(|fault| fault.within_blob(CUT))?)?;
        previous_size = cursor.since(start).len();
        count += 1;
    }
    ensure(
        tail_offset == HEADER_LEN + body.len() - previous_size,
        "ziplist declares the wrong offset for its last entry",
    )?;
    ensure(
        declared == u16::MAX || usize::from(declared) == count,
        "ziplist declares the wrong number of entries",
    )
}

#[inline]
fn next_entry<'a>(cursor: &mut Cursor<'a>, previous_size: usize) -> Result<PackedEntry<'a>, Fault> {
    let declared = match cursor.byte()? {
        END => return Err(Fault::Malformed("ziplist has an end mark before its end")),
        0xfe => cursor.u32_le()? as usize,
        short => usize::from(short),
    };
    ensure(declared == previous_size, "ziplist entry gives the wrong size for the one before it")?;
    let len = match cursor.byte()? {
        short @ 0..0x40 => usize::from(short),
        high @ 0x40..0x80 => usize::from(high & 0x3f) << 8 | usize::from(cursor.byte()?),
        0x80..0xc0 => u32::from_be_bytes(cursor.array()?) as usize,
        0xfe => return cursor.signed::<1>().map(PackedEntry::Int),
        0xc0 => return cursor.signed::<2>().map(PackedEntry::Int),
        0xf0 => return cursor.signed::<3>().map(PackedEntry::Int),
        0xd0 => return cursor.signed::<4>().map(PackedEntry::Int),
        0xe0 => return cursor.signed::<8>().map(PackedEntry::Int),
        immediate @ 0xf1..=0xfd => return Ok(PackedEntry::Int(i64::from(immediate - 0xf1))),
        _ => return Err(Fault::Malformed("ziplist entry has an invalid encoding")),
    };
    cursor.take(len).map(PackedEntry::Bytes)
}
