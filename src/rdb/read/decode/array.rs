//! Sparse arrays (Redis RDB 14).

use super::Sink;
use crate::encoding::cursor::Cursor;
use crate::encoding::rdb_string::{Room, Stored};
use crate::encoding::{Fault, ensure};
use crate::rdb::read::input::Input;
use crate::rdb::tags::array_item;
use crate::rdb::{ArrayValue, Item};

/// The number of elements, and the index of the last insert.
pub(in crate::rdb::read) fn array_start(cursor: &mut Cursor<'_>) -> Result<(u64, Option<u64>), Fault> {
    let count = cursor.length()?;
    let flag = cursor.length()?;
    ensure(count > 0, "array has no elements")?;
    ensure(flag <= 1, "array has an invalid flag")?;
    Ok((count, (flag == 1).then(|| cursor.length()).transpose()?))
}

pub(in crate::rdb::read) fn array_element<'a>(
    cursor: &mut Cursor<'a>,
) -> Result<(u64, ArrayValue<Stored<'a>>), Fault> {
    let index = cursor.length()?;
    ensure(index != u64::MAX, "array has an invalid index")?;
    let value = match cursor.length()? {
        array_item::STRING => ArrayValue::Bytes(cursor.string()?),
        array_item::SHORT_STRING => {
            let stored = cursor.string()?;
            ensure(
                stored.decoded_len_at_most(array_item::LONGEST_SHORT_STRING),
                "array has a short string that is too long",
            )?;
            ArrayValue::Bytes(stored)
        }
        array_item::INTEGER => ArrayValue::Integer(cursor.signed::<8>()?),
        array_item::DOUBLE => ArrayValue::Double(f64::from_le_bytes(cursor.array()?)),
        _ => return Err(Fault::Malformed("array has an element of an unknown type")),
    };
    Ok((index, value))
}

pub(super) fn value(input: &mut Input<'_>, room: &mut Room, sink: &mut Sink<'_>) -> Result<(), Fault> {
    let (count, last_insert) = input.step(array_start)?;
    sink.emit(Item::ArrayStart { last_insert })?;
    input.repeat(count, |cursor| {
        let (index, stored) = array_element(cursor)?;
        let value = match stored {
            ArrayValue::Bytes(stored) => ArrayValue::Bytes(stored.decode(room)?),
            ArrayValue::Integer(value) => ArrayValue::Integer(value),
            ArrayValue::Double(value) => ArrayValue::Double(value),
        };
        sink.emit(Item::ArrayElement { index, value })
    })
}
