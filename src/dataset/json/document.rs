//! The documents of the JSON module, whose value is one string of JSON.

use serde_json::Value;
use serde_json::value::RawValue;

use super::text::push_visible;
use crate::encoding::rdb_string::put_length;
use crate::rdb::tags::module_item;
use crate::rdb::{ModuleId, module_strings};

/// The text of a module value, if it is a valid document.
pub(crate) fn document_in(id: ModuleId, data: &[u8]) -> Option<String> {
    // Version 2 has more items after the text. Earlier ones saved a tree.
    if ![ModuleId::JSON, ModuleId::from_bits(ModuleId::JSON.to_bits() - 1)].contains(&id) {
        return None;
    }
    let mut text = None;
    module_strings(data, |string| _ = text.get_or_insert_with(|| string.to_vec())).ok()?;
    String::from_utf8(text?).ok().filter(|text| serde_json::from_str::<&RawValue>(text).is_ok())
}

/// The data of a [`ModuleId::JSON`] value.
pub(super) fn module_data_of(document: &str) -> Vec<u8> {
    let mut data = Vec::new();
    put_length(&mut data, module_item::STRING);
    put_length(&mut data, document.len() as u64);
    data.extend_from_slice(document.as_bytes());
    put_length(&mut data, module_item::END);
    data
}

/// Appends a valid document on one line, with whatever a terminal would act on escaped.
pub(super) fn push_on_one_line(out: &mut Vec<u8>, document: &str) {
    for character in document.chars() {
        // Inside a string these would be escaped, so they are layout.
        if !matches!(character, '\n' | '\r' | '\t') {
            push_visible(out, character);
        }
    }
}

/// Whether two documents say the same, once a tool such as `jq` has respelled one.
pub(super) fn mean_the_same(one: &str, other: &str) -> bool {
    let mut respelled = Vec::new();
    push_on_one_line(&mut respelled, one);
    respelled.trim_ascii() == other.as_bytes()
        || matches!((serde_json::from_str(one), serde_json::from_str(other)), (Ok(one), Ok(other)) if are_equal(&one, &other))
}

fn are_equal(one: &Value, other: &Value) -> bool {
    match (one, other) {
        (Value::Number(one), Value::Number(other)) => one.as_f64() == other.as_f64(),
        (Value::Array(one), Value::Array(other)) => {
            one.len() == other.len() && one.iter().zip(other).all(|(one, other)| are_equal(one, other))
        }
        (Value::Object(one), Value::Object(other)) => {
            one.len() == other.len()
                && one.iter().all(|(name, one)| other.get(name).is_some_and(|other| are_equal(one, other)))
        }
        _ => one == other,
    }
}
