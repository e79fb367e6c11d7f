//! Zipmaps, the small hashes of RDB 2 and 3. Read only.

use super::cursor::Cursor;
use super::{Fault, PackedEntry, ensure};

const END: u8 = 0xff;
/// As a length, announces four more bytes. As a count, this or more means "walk to find out".
const LONG: u8 = 0xfe;

/// Checks the whole zipmap while passing fields and values in turn to `visit`.
pub(crate) fn walk<'a>(
    blob: &'a [u8],
    mut visit: impl FnMut(PackedEntry<'a>) -> Result<(), Fault>,
) -> Result<(), Fault> {
    let [declared, body @ .., END] = blob else {
        return Err(Fault::Malformed("zipmap lacks its header or end mark"));
    };
    let mut cursor = Cursor::new(body);
    let mut count = 0usize;
    while !cursor.rest().is_empty() {
        let pair =
            next_pair(&mut cursor).map_err(|fault| fault.within_blob("zipmap ends inside an entry"))?;
        for text in pair {
            visit(PackedEntry::Bytes(text))?;
        }
        count += 1;
    }
    ensure(
        *declared >= LONG || usize::from(*declared) == count,
        "zipmap declares the wrong number of entries",
    )
}

fn next_pair<'a>(cursor: &mut Cursor<'a>) -> Result<[&'a [u8]; 2], Fault> {
    let field_len = length(cursor)?;
    let field = cursor.take(field_len)?;
    let value_len = length(cursor)?;
    let slack = cursor.byte()?;
    let value = cursor.take(value_len)?;
    cursor.take(usize::from(slack))?;
    Ok([field, value])
}

fn length(cursor: &mut Cursor<'_>) -> Result<usize, Fault> {
    match cursor.byte()? {
        END => Err(Fault::Malformed("zipmap has an end mark before its end")),
        LONG => Ok(cursor.u32_le()? as usize),
        short => Ok(usize::from(short)),
    }
}
