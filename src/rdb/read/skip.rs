//! Finding the end of a value without decoding it.

use super::decode::{
    Templates, array_element, array_start, inline_template_names, stream_state, template, text_score,
};
use super::input::Input;
use super::module::module_item;
use crate::encoding::Fault;
use crate::encoding::cursor::Cursor;
use crate::rdb::Encoding;

#[inline]
pub(super) fn value(input: &mut Input<'_>, encoding: Encoding, templates: &Templates) -> Result<(), Fault> {
    if is_one_string(encoding) { input.step(strings::<1>) } else { compound(input, encoding, templates) }
}

/// Whether a value of this type is stored as one string, and refers to nothing outside itself.
#[inline(always)]
pub(super) fn is_one_string(encoding: Encoding) -> bool {
    matches!(
        encoding,
        Encoding::String
            | Encoding::HashZipmap
            | Encoding::ListZiplist
            | Encoding::SetIntset
            | Encoding::SortedSetZiplist
            | Encoding::HashZiplist
            | Encoding::HashListpack
            | Encoding::SortedSetListpack
            | Encoding::SetListpack
            | Encoding::HashListpackExpiringPreGa
    )
}

fn compound(input: &mut Input<'_>, encoding: Encoding, templates: &Templates) -> Result<(), Fault> {
    if matches!(encoding, Encoding::HashExpiring | Encoding::HashListpackExpiring) {
        input.step(eight_bytes)?;
    }
    match encoding {
        Encoding::List | Encoding::Set | Encoding::ListQuicklist => counted(input, strings::<1>),
        Encoding::Hash => counted(input, strings::<2>),
        Encoding::SortedSet => {
            counted(input, |cursor| strings::<1>(cursor).and_then(|()| eight_bytes(cursor)))
        }
        Encoding::SortedSetText => {
            counted(input, |cursor| strings::<1>(cursor).and_then(|()| text_score(cursor).map(drop)))
        }
        Encoding::ListQuicklist2 => {
            counted(input, |cursor| cursor.length().and_then(|_| strings::<1>(cursor)))
        }
        Encoding::HashExpiring | Encoding::HashExpiringPreGa => {
            counted(input, |cursor| cursor.length().and_then(|_| strings::<2>(cursor)))
        }
        Encoding::HashValkeyExpiring => {
            counted(input, |cursor| strings::<2>(cursor).and_then(|()| eight_bytes(cursor)))
        }
        Encoding::Stream | Encoding::Stream2 | Encoding::Stream3 | Encoding::Stream4 | Encoding::Stream5 => {
            counted(input, strings::<2>)?;
            input.step(|cursor| stream_state(cursor, encoding.stream_version()).map(drop))
        }
        Encoding::Module => {
            input.length()?;
            while input.step(|cursor| module_item(cursor, None))? {}
            Ok(())
        }
        Encoding::Array => {
            let (count, _) = input.step(array_start)?;
            input.repeat(count, |cursor| array_element(cursor).map(drop))
        }
        Encoding::HashTemplateListpack => {
            input.step(|cursor| inline_template_names(cursor).and_then(|_| strings::<1>(cursor)))
        }
        Encoding::HashTemplate => {
            let names = input.step(inline_template_names)?;
            input.repeat(names.len() as u64, strings::<1>)
        }
        Encoding::HashTemplateRef => {
            let count = input.step(|cursor| Ok(template(templates, cursor.length()?)?.len()))?;
            input.repeat(count as u64, strings::<1>)
        }
        _ => input.step(strings::<1>),
    }
}

#[inline(always)]
fn counted(
    input: &mut Input<'_>,
    element: impl FnMut(&mut Cursor<'_>) -> Result<(), Fault>,
) -> Result<(), Fault> {
    let count = input.length()?;
    input.repeat(count, element)
}

#[inline(always)]
fn strings<const COUNT: usize>(cursor: &mut Cursor<'_>) -> Result<(), Fault> {
    for _ in 0..COUNT {
        cursor.string()?;
    }
    Ok(())
}

#[inline(always)]
fn eight_bytes(cursor: &mut Cursor<'_>) -> Result<(), Fault> {
    cursor.take(8).map(drop)
}
