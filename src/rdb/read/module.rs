//! Module data, whose items are tagged so that they can be delimited without the module.

use crate::encoding::cursor::Cursor;
use crate::encoding::rdb_string::Room;
use crate::encoding::{Fault, ensure};
use crate::rdb::tags::module_item;

/// Steps over one item, and returns whether more follow. With `room`, unpacks a string to check it.
pub(super) fn module_item(cursor: &mut Cursor<'_>, room: Option<&mut Room>) -> Result<bool, Fault> {
    match cursor.length()? {
        module_item::END => return Ok(false),
        module_item::SIGNED | module_item::UNSIGNED => drop(cursor.length()?),
        module_item::FLOAT => drop(cursor.take(4)?),
        module_item::DOUBLE => drop(cursor.take(8)?),
        module_item::STRING => {
            let stored = cursor.string()?;
            room.map(|room| stored.decode(room)).transpose()?;
        }
        _ => return Err(Fault::Malformed("module data has an item of an unknown type")),
    }
    Ok(true)
}

/// Checks a series of items through its end mark, and returns its bytes.
pub(super) fn module_items<'a>(cursor: &mut Cursor<'a>) -> Result<&'a [u8], Fault> {
    let start = *cursor;
    let mut room = Room::default();
    while module_item(cursor, Some(&mut room))? {}
    Ok(cursor.since(start))
}

/// Checks the body of a `KEY_META` record, and returns its bytes.
pub(in crate::rdb) fn key_module_data<'a>(cursor: &mut Cursor<'a>) -> Result<&'a [u8], Fault> {
    let start = *cursor;
    for _ in 0..cursor.length()? {
        let _class = cursor.u32_le()?;
        module_items(cursor)?;
    }
    Ok(cursor.since(start))
}

/// Checks that a caller's `data` is exactly one series of items.
pub(crate) fn check_module_items(data: &[u8]) -> Result<(), Fault> {
    check_whole(module_items(&mut Cursor::new(data)), data)
}

/// Checks that a caller's `data` is exactly the body of one `KEY_META` record.
pub(in crate::rdb) fn check_key_module_data(data: &[u8]) -> Result<(), Fault> {
    check_whole(key_module_data(&mut Cursor::new(data)), data)
}

fn check_whole(parsed: Result<&[u8], Fault>, data: &[u8]) -> Result<(), Fault> {
    let parsed = parsed.map_err(|fault| fault.within_blob("module data lacks its end mark"))?;
    ensure(parsed.len() == data.len(), "module data goes on after its end mark")
}

/// Passes checked module items to `visit` piece by piece, the same however their strings are stored.
#[cfg(feature = "tools")]
pub(crate) fn plain_module_items(data: &[u8], mut visit: impl FnMut(&[u8])) -> Result<(), Fault> {
    let mut cursor = Cursor::new(data);
    let mut room = Room::default();
    loop {
        let mut item = cursor;
        if !module_item(&mut cursor, None)? {
            return Ok(());
        }
        let tag = item.length()?;
        visit(&[tag as u8]);
        match tag {
            module_item::STRING => visit(item.string()?.decode(&mut room)?),
            module_item::SIGNED | module_item::UNSIGNED => visit(&item.length()?.to_le_bytes()),
            _ => visit(cursor.since(item)),
        }
    }
}

/// Passes the strings among checked module items to `visit`.
#[cfg(feature = "tools")]
pub(crate) fn module_strings(data: &[u8], mut visit: impl FnMut(&[u8])) -> Result<(), Fault> {
    let mut tag = None;
    plain_module_items(data, |piece| match tag.take() {
        None => tag = piece.first().copied().map(u64::from),
        Some(module_item::STRING) => visit(piece),
        Some(_) => {}
    })
}
