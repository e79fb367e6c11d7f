//! The small shapes that values are made of.

use std::borrow::Cow;
use std::fmt;
use std::marker::PhantomData;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::Deserialize;
use serde::de::{Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use crate::rdb::StreamId;
use crate::text::parse_score;

/// A string or `{"base64": "..."}`. A number or a boolean stands for its own spelling.
pub(super) struct Text<'t>(pub(super) Cow<'t, [u8]>);

impl<'de: 't, 't> Deserialize<'de> for Text<'t> {
    #[inline]
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // Only the text as it stands keeps `1.50` and a number of thirty digits as they are.
        Self::of(<&RawValue>::deserialize(deserializer)?.get()).map_err(D::Error::custom)
    }
}

impl<'t> Text<'t> {
    /// From one valid JSON value.
    #[inline]
    pub(super) fn of(json: &'t str) -> Result<Self, String> {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields, expecting = "a string or {\"base64\": \"...\"}")]
        struct Binary<'t> {
            #[serde(borrow)]
            base64: Cow<'t, str>,
        }
        Ok(Self(match json.as_bytes() {
            [b'"', plain @ .., b'"'] if memchr::memchr(b'\\', plain).is_none() => plain.into(),
            [b'"', ..] => {
                serde_json::from_str::<String>(json).map_err(|error| cause_of(&error))?.into_bytes().into()
            }
            [b'{', ..] => {
                let binary: Binary<'_> = serde_json::from_str(json).map_err(|error| cause_of(&error))?;
                STANDARD.decode(&*binary.base64).map_err(|error| format!("bad base64: {error}"))?.into()
            }
            [b'[' | b'n', ..] => return Err(r#"expected a string or {"base64": "..."}"#.to_owned()),
            spelled => spelled.into(),
        }))
    }
}

/// An error's message without its position.
pub(super) fn cause_of(error: &serde_json::Error) -> String {
    let message = error.to_string();
    message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause).to_owned()
}

/// A [`Text`] that owns its bytes.
pub(crate) struct Bytes(pub(crate) Vec<u8>);

impl<'de> Deserialize<'de> for Bytes {
    #[inline]
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Text::deserialize(deserializer).map(|text| Self(text.0.into_owned()))
    }
}

/// `{name: value, ...}` or `[[name, value], ...]`, in order and with any repeats.
pub(super) struct Pairs<T>(pub(super) Vec<(Bytes, T)>);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Pairs<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(PairsVisitor(PhantomData)).map(Self)
    }
}

struct PairsVisitor<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> Visitor<'de> for PairsVisitor<T> {
    type Value = Vec<(Bytes, T)>;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("an object or a list of [name, value] pairs")
    }

    fn visit_map<M: MapAccess<'de>>(self, mut map: M) -> Result<Self::Value, M::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect()
    }

    fn visit_seq<S: SeqAccess<'de>>(self, mut pairs: S) -> Result<Self::Value, S::Error> {
        std::iter::from_fn(|| pairs.next_element().transpose()).collect()
    }
}

/// A number, or the name of one that JSON lacks. It is parsed from its text, to the last bit.
pub(super) struct Double(pub(super) f64);

impl<'de> Deserialize<'de> for Double {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let number = match <&RawValue>::deserialize(deserializer)?.get() {
            r#""inf""# | r#""+inf""# => Some(f64::INFINITY),
            r#""-inf""# => Some(f64::NEG_INFINITY),
            r#""nan""# => Some(f64::NAN),
            text => parse_score(text.as_bytes()).filter(|number| number.is_finite()),
        };
        number.map(Self).ok_or_else(|| D::Error::custom(r#"expected a number, "inf" or "-inf""#))
    }
}

/// A stream ID as a string.
#[derive(Clone, Copy, Default, Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Id(pub(super) StreamId);

impl TryFrom<String> for Id {
    type Error = crate::rdb::ParseStreamIdError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse().map(Self)
    }
}

/// An integer, which may be spelled `5.0` as long as that is exact. Data frames turn a column with
/// gaps into floating point.
#[derive(Clone, Copy)]
pub(super) struct Whole<T>(pub(super) T);

impl<'de, T: TryFrom<i128>> Deserialize<'de> for Whole<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        const INEXACT: f64 = (1u64 << 53) as f64;
        let text = <&RawValue>::deserialize(deserializer)?.get();
        let exact =
            || parse_score(text.as_bytes()).filter(|number| number.fract() == 0.0 && number.abs() < INEXACT);
        let number = text.parse::<i128>().ok().or_else(|| exact().map(|number| number as i128));
        let number =
            number.ok_or_else(|| D::Error::custom(format_args!("expected a whole number, found {text}")))?;
        T::try_from(number).map(Self).map_err(|_| D::Error::custom(format_args!("{number} is out of range")))
    }
}
