//! Reading one line back.
//!
//! Members come in any order, so the value is first only delimited, and parsed once its type is known.

mod compound;
mod inference;
mod parts;
mod scalars;
mod value;

use std::borrow::Cow;
use std::collections::HashMap;

use serde::Deserialize;
use serde_json::value::RawValue;

use self::parts::{Problem, parse_part, printable};
pub(crate) use self::scalars::Bytes;
use self::scalars::{Pairs, Text, Whole};
pub(crate) use self::value::Value;
use self::value::ValueText;
use super::FAILURE_MARK;
use super::document::{document_in, mean_the_same, module_data_of};
use crate::Timestamp;
use crate::rdb::{Error, Key, Kind, Metadata, ModuleId, ModulePhase, OwnedValue, check_module_items};
use crate::text::Quoted;

const MISSING_VALUE: &str = "missing field `value`";

/// A line whose value has not been parsed yet.
pub(crate) struct Line<'t> {
    text: &'t str,
    /// The type that it gives, or else that its value implies.
    kind: Result<Cow<'t, str>, Problem>,
    members: LineMembers<'t>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct LineMembers<'t> {
    db: Option<Whole<u32>>,
    #[serde(borrow)]
    key: Option<Text<'t>>,
    #[serde(rename = "type", borrow)]
    kind: Option<Given<'t>>,
    expires_at_ms: Option<Whole<i64>>,
    idle_seconds: Option<Whole<u64>>,
    frequency: Option<Whole<u8>>,
    module_data: Option<Bytes>,
    phase: Option<Phase>,
    #[serde(borrow)]
    value: Option<&'t RawValue>,
    #[serde(borrow)]
    json: Option<&'t RawValue>,
    #[serde(borrow)]
    field_expires_at_ms: Option<&'t RawValue>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Phase {
    BeforeKeys,
    AfterKeys,
}

/// A string that is borrowed where it can be, which serde does not do inside an `Option`.
#[derive(Deserialize)]
#[serde(transparent)]
struct Given<'t>(#[serde(borrow)] Cow<'t, str>);

/// What a line stands for.
pub(crate) enum Parsed<'l> {
    Key {
        key: Key<'l>,
        value: Value<'l>,
        /// Whether a deadline looks like seconds where milliseconds belong.
        may_be_in_seconds: bool,
    },
    Metadata(Metadata),
}

impl<'t> Line<'t> {
    /// Returns `None` for a blank line.
    pub(crate) fn parse(bytes: &'t [u8]) -> Result<Option<Self>, Problem> {
        if bytes.starts_with(b"REDIS0") || bytes.starts_with(b"VALKEY0") {
            return Err("this is an RDB file and not JSON Lines; `snapdict convert` rewrites those".into());
        }
        let text = str::from_utf8(bytes).map_err(|error| {
            let column = error.valid_up_to() + 1;
            format!("the text is not UTF-8 at column {column}; save the file as UTF-8 or UTF-16")
        })?;
        // Files that were joined have a byte-order mark in the middle, and DOS ends one with ^Z.
        let object =
            text.trim_matches(|edge: char| edge.is_whitespace() || matches!(edge, '\u{feff}' | '\x1a'));
        match object.as_bytes() {
            [] => Ok(None),
            [b'{'] => Err("the object must be on one line; `jq -c .` puts it there".into()),
            [b'{', ..] => Ok(Some(Self::new(text, parse_part(text, object)?))),
            [b'[', ..] => {
                Err("expected one object on each line, not an array; `jq -c '.[]'` unwraps it".into())
            }
            _ if object == FAILURE_MARK.trim() => {
                Err("the export that wrote this failed, so it is incomplete".into())
            }
            _ => Err(format!("expected a JSON object, found {}", Quoted(object.as_bytes()))),
        }
    }

    fn new(text: &'t str, members: LineMembers<'t>) -> Self {
        let kind = match (&members.kind, members.value) {
            (Some(Given(kind)), _) => Ok(kind.clone()),
            (None, _) if members.json.is_some() => Ok(Kind::Module.name().into()),
            (None, _) if members.field_expires_at_ms.is_some() => Ok(Kind::Hash.name().into()),
            (None, Some(value)) => inference::kind_of(value.get()).map(|kind| kind.name().into()),
            (None, None) => Err(MISSING_VALUE.to_owned()),
        };
        Self { text, kind, members }
    }

    pub(crate) fn name(&self) -> Option<&[u8]> {
        self.members.key.as_ref().map(|name| &*name.0)
    }

    /// Whether it is plain without its value being parsed that every format holds it.
    pub(crate) fn fits_any_format(&self) -> bool {
        matches!(self.kind.as_deref(), Ok("string" | "list" | "set" | "zset" | "hash"))
            && self.members.module_data.is_none()
            && self.members.field_expires_at_ms.is_none()
    }

    pub(crate) fn content(&self) -> Result<Parsed<'_>, Problem> {
        let members = &self.members;
        let kind = self.kind.as_deref()?;
        self.refuse_stray_members(kind)?;
        match kind {
            "function" => self.function().map(Parsed::Metadata),
            "module-state" => self.module_state().map(Parsed::Metadata),
            kind => {
                let kind = kind.parse::<Kind>().map_err(|error| printable(&error.to_string()))?;
                let key = Key {
                    db: members.db.map_or(0, |db| db.0),
                    name: self.name().ok_or("missing field `key`")?,
                    expires_at: members.expires_at_ms.map(|millis| Timestamp::from_millis(millis.0)),
                    idle_seconds: members.idle_seconds.map(|seconds| seconds.0),
                    frequency: members.frequency.map(|counter| counter.0),
                    module_data: members.module_data.as_ref().map(|data| &data.0[..]),
                    lost: None,
                };
                let field_deadlines = self.field_deadlines()?;
                let may_be_in_seconds =
                    field_deadlines.values().chain(&key.expires_at).any(looks_like_seconds);
                let value = match members.json {
                    Some(document) => Value::Short(self.json_module_value(document.get())?),
                    None => ValueText { line: self.text, text: self.value_text()?, kind, field_deadlines }
                        .into_value()?,
                };
                Ok(Parsed::Key { key, value, may_be_in_seconds })
            }
        }
    }

    /// Fails on a member that some lines have, but not those of this type.
    fn refuse_stray_members(&self, kind: &str) -> Result<(), Problem> {
        let members = &self.members;
        let is_key = !matches!(kind, "function" | "module-state");
        let stray = [
            ("db", members.db.is_some() && !is_key),
            ("key", members.key.is_some() && !is_key),
            ("expires_at_ms", members.expires_at_ms.is_some() && !is_key),
            ("idle_seconds", members.idle_seconds.is_some() && !is_key),
            ("frequency", members.frequency.is_some() && !is_key),
            ("module_data", members.module_data.is_some() && !is_key),
            ("phase", members.phase.is_some() && kind != "module-state"),
            ("json", members.json.is_some() && !kind.eq_ignore_ascii_case("module")),
            (
                "field_expires_at_ms",
                members.field_expires_at_ms.is_some() && !kind.eq_ignore_ascii_case("hash"),
            ),
        ];
        match stray.iter().find(|(_, is_stray)| *is_stray) {
            Some((name, _)) => Err(format!("`{name}` does not go with the type {}", Quoted(kind.as_bytes()))),
            None => Ok(()),
        }
    }

    fn value_text(&self) -> Result<&'t str, Problem> {
        Ok(self.members.value.ok_or(MISSING_VALUE)?.get())
    }

    fn value<T: Deserialize<'t>>(&self) -> Result<T, Problem> {
        parse_part(self.text, self.value_text()?)
    }

    fn function(&self) -> Result<Metadata, Problem> {
        let function = Metadata::Function(self.value::<Bytes>()?.0);
        function.function_name().ok_or("a function library must begin like `#!lua name=mylib`")?;
        Ok(function)
    }

    fn module_state(&self) -> Result<Metadata, Problem> {
        let (id, data) = self.value::<compound::Module>()?.into_parts()?;
        check_module_items(&data).map_err(|fault| Error::from(fault).to_string())?;
        let phase = match self.members.phase.ok_or("missing field `phase`")? {
            Phase::BeforeKeys => ModulePhase::BeforeKeys,
            Phase::AfterKeys => ModulePhase::AfterKeys,
        };
        Ok(Metadata::ModuleAux { id, phase, data })
    }

    /// The lossless form wins, but an edit of the readable one must not vanish without a word.
    fn json_module_value(&self, document: &str) -> Result<OwnedValue, Problem> {
        if self.members.value.is_none() {
            return Ok(OwnedValue::Module { id: ModuleId::JSON, data: module_data_of(document) });
        }
        let (id, data) = self.value::<compound::Module>()?.into_parts()?;
        if !document_in(id, &data).is_some_and(|saved| mean_the_same(&saved, document)) {
            return Err(
                "`json` and `value` hold different documents; remove the one that is not meant".into()
            );
        }
        Ok(OwnedValue::Module { id, data })
    }

    fn field_deadlines(&self) -> Result<HashMap<Vec<u8>, Timestamp>, Problem> {
        let mut deadlines = HashMap::new();
        let Some(listed) = self.members.field_expires_at_ms else { return Ok(deadlines) };
        for (name, millis) in parse_part::<Pairs<Whole<i64>>>(self.text, listed.get())?.0 {
            if deadlines.contains_key(&name.0) {
                return Err(format!("{} has two deadlines", Quoted(&name.0)));
            }
            deadlines.insert(name.0, Timestamp::from_millis(millis.0));
        }
        Ok(deadlines)
    }
}

/// As milliseconds these lie between 1970 and 1973, and as seconds between 2001 and 5138.
fn looks_like_seconds(deadline: &Timestamp) -> bool {
    (1_000_000_000..100_000_000_000).contains(&deadline.as_millis())
}
