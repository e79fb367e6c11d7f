//! Template hashes (Redis RDB 15), whose field names are stored apart from their values.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Sink;
use super::packed::listpack_entries;
use crate::encoding::cursor::Cursor;
use crate::encoding::rdb_string::Room;
use crate::encoding::{Fault, ensure, listpack};
use crate::rdb::read::input::Input;
use crate::rdb::{Encoding, Item};

type Names = Vec<Vec<u8>>;

/// The field names that a file has defined, by template ID.
pub(in crate::rdb::read) type Templates = BTreeMap<u64, Arc<[Vec<u8>]>>;

pub(in crate::rdb::read) fn template(templates: &Templates, id: u64) -> Result<&[Vec<u8>], Fault> {
    templates
        .get(&id)
        .map(|names| &names[..])
        .ok_or(Fault::Malformed("hash refers to a template that is not defined"))
}

/// A count and that many names.
pub(in crate::rdb::read) fn template_names(cursor: &mut Cursor<'_>) -> Result<Names, Fault> {
    (0..cursor.length()?).map(|_| cursor.string()?.to_vec()).collect::<Result<_, _>>().and_then(in_order)
}

/// The names that a value carries itself, in either of two forms.
pub(in crate::rdb::read) fn inline_template_names(cursor: &mut Cursor<'_>) -> Result<Names, Fault> {
    match cursor.length()? {
        0 => {
            let mut names = Vec::new();
            listpack::walk(&cursor.string()?.to_vec()?, |name| {
                names.push(name.text(&mut itoa::Buffer::new()).to_vec());
                Ok(())
            })?;
            in_order(names)
        }
        1 => template_names(cursor),
        _ => Err(Fault::Malformed("hash template stores its names in an unknown form")),
    }
}

fn in_order(names: Names) -> Result<Names, Fault> {
    ensure(!names.is_empty(), "hash template has no fields")?;
    ensure(
        names.is_sorted_by(|a, b| (a.len(), a) < (b.len(), b)),
        "hash template's fields repeat or are out of order",
    )?;
    Ok(names)
}

pub(super) fn value(
    input: &mut Input<'_>,
    encoding: Encoding,
    templates: &Templates,
    room: &mut Room,
    sink: &mut Sink<'_>,
) -> Result<(), Fault> {
    // No server has confirmed these layouts, and two of them do not stand alone: write a plain hash.
    sink.irregular();
    let inline = matches!(encoding, Encoding::HashTemplate | Encoding::HashTemplateListpack)
        .then(|| input.step(inline_template_names))
        .transpose()?;
    if matches!(encoding, Encoding::HashTemplate | Encoding::HashTemplateRef) {
        let names = match &inline {
            Some(names) => names,
            None => template(templates, input.length()?)?,
        };
        for name in names {
            input.step(|cursor| {
                sink.emit(Item::Field { name, value: cursor.string()?.decode(room)?, expires_at: None })
            })?;
        }
        return Ok(());
    }
    input.step(|cursor| {
        let entries = listpack_entries(cursor.string()?.decode(room)?, sink)?;
        let id = entries
            .first()
            .and_then(|id| id.integer())
            .ok_or(Fault::Malformed("template hash does not start with a template ID"))?;
        let names = inline.as_deref().map_or_else(|| template(templates, id as u64), Ok)?;
        ensure(names.len() == entries.len() - 1, "template hash does not have one value for each field")?;
        let mut digits = itoa::Buffer::new();
        for (name, value) in names.iter().zip(&entries[1..]) {
            sink.emit(Item::Field { name, value: value.text(&mut digits), expires_at: None })?;
        }
        Ok(())
    })
}
