//! Telling a missing `type` from the shape of the value.

use serde_json::value::RawValue;

use super::parts::{Halt, Problem, each_pair};
use crate::rdb::Kind;

/// The one type that can have this value, which is valid JSON.
pub(super) fn kind_of(value: &str) -> Result<Kind, Problem> {
    let unclear = |choice: &str| Err(format!("missing field `type`, and the value could be {choice}"));
    let Some(elements) = value.strip_prefix('[').map(str::trim_start) else {
        return match value.starts_with('{').then(|| Shape::of(value)) {
            None => Ok(Kind::String),
            Some(Shape { members: 1, has_base64: true, .. }) => unclear("a `string` or a `hash`"),
            Some(Shape { by_member: Some(kind), .. }) => Ok(kind),
            Some(_) => Ok(Kind::Hash),
        };
    };
    let first = serde_json::Deserializer::from_str(elements).into_iter::<&RawValue>().next();
    match first.and_then(Result::ok).map(RawValue::get) {
        Some(pair) if pair.starts_with('[') => Ok(Kind::Hash),
        Some(object) if object.starts_with('{') && !Shape::of(object).has_base64 => Ok(Kind::SortedSet),
        _ => unclear("a `list` or a `set`"),
    }
}

/// What matters about an object.
#[derive(Default)]
struct Shape {
    members: usize,
    has_base64: bool,
    /// The type that some member gives away, being one that no hash can have.
    by_member: Option<Kind>,
}

impl Shape {
    fn of(object: &str) -> Self {
        let mut shape = Self::default();
        let mut module_members = 0;
        let walked = each_pair(object, object, |(name, value): (_, &RawValue)| {
            shape.members += 1;
            match (&*name.0, value.get().as_bytes().first()) {
                (b"base64", _) => shape.has_base64 = true,
                (b"entries", Some(b'[')) => shape.by_member = Some(Kind::Stream),
                (b"elements", Some(b'[')) => shape.by_member = Some(Kind::Array),
                (b"module", Some(b'"')) | (b"version", Some(b'0'..=b'9')) | (b"data", Some(b'{')) => {
                    module_members += 1
                }
                _ => {}
            }
            Ok::<(), Halt>(())
        });
        // A name that does not parse is reported when the value is read as a hash.
        if walked.is_ok() && module_members == 3 && shape.members == 3 {
            shape.by_member = Some(Kind::Module);
        }
        shape
    }
}
