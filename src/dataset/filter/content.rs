//! Looking for a text inside a value.

use memchr::memmem;

use crate::rdb::{ArrayValue, Error, ErrorKind, Item, ValueSource, module_strings};
use crate::text::push_score;

/// Whether any one string of the value holds any of the `texts`. It reads no further than the first.
pub(super) fn holds_any(value: &dyn ValueSource, texts: &[Vec<u8>]) -> Result<bool, Error> {
    let holds = |bytes: &[u8]| texts.iter().any(|text| memmem::find(bytes, text).is_some());
    let mut found = false;
    let walked = value.for_each_item(&mut |item| {
        match item {
            Item::String(bytes)
            | Item::Element(bytes)
            | Item::Scored { member: bytes, .. }
            | Item::ArrayElement { value: ArrayValue::Bytes(bytes), .. } => found = holds(bytes),
            Item::Field { name, value, .. } => found = holds(name) || holds(value),
            Item::StreamEntry { fields, .. } => {
                found = fields.iter().any(|(name, value)| holds(name) || holds(value))
            }
            Item::Module { data, .. } => module_strings(data, |string| found |= holds(string))?,
            Item::ArrayElement { value: ArrayValue::Integer(number), .. } => {
                found = holds(number.to_string().as_bytes())
            }
            Item::ArrayElement { value: ArrayValue::Double(number), .. } => {
                let mut text = Vec::new();
                push_score(&mut text, number);
                found = holds(&text);
            }
            Item::StreamState(_) | Item::ArrayStart { .. } => {}
        }
        if found { Err(ErrorKind::Stopped.into()) } else { Ok(()) }
    });
    if found { Ok(true) } else { walked.map(|()| false) }
}
