//! Reading one line back.
//!
//! LineMembers come in any order, so the value is first only delimited, and parsed once its type is known.

mod compound;
mod scalars;

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};

use serde::Deserialize;
use serde_json::error::Category;
use serde_json::value::RawValue;

use self::scalars::{Bytes, Double, Pairs, Whole};
use super::FAILURE_MARK;
use crate::Timestamp;
use crate::rdb::{Error, Key, Kind, Metadata, ModulePhase, OwnedField, OwnedValue, check_module_items};
use crate::text::{Escaped, Quoted};

/// What is wrong with a line, fit for a terminal.
type Problem = String;

/// A line whose value has not been parsed yet.
pub(crate) struct Line<'t> {
    text: &'t str,
    members: LineMembers<'t>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct LineMembers<'t> {
    db: Option<Whole<u32>>,
    key: Option<Bytes>,
    #[serde(rename = "type", borrow)]
    kind: Cow<'t, str>,
    expires_at_ms: Option<Whole<i64>>,
    idle_seconds: Option<Whole<u64>>,
    frequency: Option<Whole<u8>>,
    module_data: Option<Bytes>,
    phase: Option<Phase>,
    #[serde(borrow)]
    value: &'t RawValue,
    #[serde(borrow)]
    field_expires_at_ms: Option<&'t RawValue>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Phase {
    BeforeKeys,
    AfterKeys,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with `member` and `score`")]
struct Scored {
    member: Bytes,
    score: Double,
}

/// What a line stands for.
pub(crate) enum Parsed<'l> {
    Key(Key<'l>, OwnedValue),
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
            [b'{', ..] => Ok(Some(Self { text, members: parse_part(text, object)? })),
            [b'[', ..] => {
                Err("expected one object on each line, not an array; `jq -c '.[]'` unwraps it".into())
            }
            _ if object == FAILURE_MARK.trim() => {
                Err("the export that wrote this failed, so it is incomplete".into())
            }
            _ => Err(format!("expected a JSON object, found {}", Quoted(object.as_bytes()))),
        }
    }

    pub(crate) fn name(&self) -> Option<&[u8]> {
        self.members.key.as_ref().map(|name| &name.0[..])
    }

    /// Whether it is plain without its value being parsed that every format holds it.
    pub(crate) fn fits_any_format(&self) -> bool {
        let LineMembers { kind, module_data, field_expires_at_ms, .. } = &self.members;
        matches!(&**kind, "string" | "list" | "set" | "zset" | "hash")
            && module_data.is_none()
            && field_expires_at_ms.is_none()
    }

    pub(crate) fn content(&self) -> Result<Parsed<'_>, Problem> {
        let members = &self.members;
        self.refuse_stray_members()?;
        match &*members.kind {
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
                };
                let value = self.key_value(kind)?;
                check_elements(&value)?;
                Ok(Parsed::Key(key, value))
            }
        }
    }

    /// Fails on a member that some lines have, but not those of this type.
    fn refuse_stray_members(&self) -> Result<(), Problem> {
        let members = &self.members;
        let kind = &*self.members.kind;
        let is_key = !matches!(kind, "function" | "module-state");
        let stray = [
            ("db", members.db.is_some() && !is_key),
            ("key", members.key.is_some() && !is_key),
            ("expires_at_ms", members.expires_at_ms.is_some() && !is_key),
            ("idle_seconds", members.idle_seconds.is_some() && !is_key),
            ("frequency", members.frequency.is_some() && !is_key),
            ("module_data", members.module_data.is_some() && !is_key),
            ("phase", members.phase.is_some() && kind != "module-state"),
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

    fn value<T: Deserialize<'t>>(&self) -> Result<T, Problem> {
        parse_part(self.text, self.members.value.get())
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

    fn key_value(&self, kind: Kind) -> Result<OwnedValue, Problem> {
        let elements =
            || self.value::<Vec<Bytes>>().map(|all| all.into_iter().map(|bytes| bytes.0).collect());
        match kind {
            Kind::String => self.value::<Bytes>().map(|bytes| OwnedValue::String(bytes.0)),
            Kind::List => elements().map(OwnedValue::List),
            Kind::Set => elements().map(OwnedValue::Set),
            Kind::SortedSet => {
                let members = self.value::<Vec<Scored>>()?.into_iter();
                Ok(OwnedValue::SortedSet(members.map(|scored| (scored.member.0, scored.score.0)).collect()))
            }
            Kind::Hash => self.hash(),
            Kind::Stream => self.value::<compound::Stream>()?.into_value(),
            Kind::Module => self
                .value::<compound::Module>()?
                .into_parts()
                .map(|(id, data)| OwnedValue::Module { id, data }),
            Kind::Array => self.value::<compound::Array>()?.into_value(),
        }
    }

    fn hash(&self) -> Result<OwnedValue, Problem> {
        let pairs = self.value::<Pairs<Bytes>>()?.0.into_iter();
        let mut fields: Vec<_> = pairs
            .map(|(name, value)| OwnedField { name: name.0, value: value.0, expires_at: None })
            .collect();
        if let Some(listed) = self.members.field_expires_at_ms {
            let mut deadlines = HashMap::new();
            for (name, millis) in parse_part::<Pairs<Whole<i64>>>(self.text, listed.get())?.0 {
                if deadlines.contains_key(&name.0) {
                    return Err(format!("{} has two deadlines", Quoted(&name.0)));
                }
                deadlines.insert(name.0, Timestamp::from_millis(millis.0));
            }
            for field in &mut fields {
                field.expires_at = deadlines.remove(&field.name);
            }
            if let Some(name) = deadlines.keys().min() {
                return Err(format!("{} has a deadline, but is no field of the hash", Quoted(name)));
            }
        }
        Ok(OwnedValue::Hash(fields))
    }
}

/// Fails on a collection that is empty or repeats a member.
fn check_elements(value: &OwnedValue) -> Result<(), Problem> {
    let is_empty = match value {
        OwnedValue::List(elements) | OwnedValue::Set(elements) => elements.is_empty(),
        OwnedValue::SortedSet(members) => members.is_empty(),
        OwnedValue::Hash(fields) => fields.is_empty(),
        OwnedValue::Array { elements, .. } => elements.is_empty(),
        _ => false,
    };
    if is_empty {
        return Err("the value has no elements, and such a key cannot exist; leave the line out".into());
    }
    value.check_distinct().map_err(|_| {
        let names: Vec<_> = match value {
            OwnedValue::Set(members) => members.iter().collect(),
            OwnedValue::SortedSet(members) => members.iter().map(|(member, _)| member).collect(),
            OwnedValue::Hash(fields) => fields.iter().map(|field| &field.name).collect(),
            _ => Vec::new(),
        };
        let mut seen = HashSet::new();
        let repeat = names.into_iter().find(|name| !seen.insert(*name));
        format!("{} appears twice", repeat.map_or("an index".to_owned(), |name| Quoted(name).to_string()))
    })
}

/// Parses `part`, which lies within `line`.
fn parse_part<'t, T: Deserialize<'t>>(line: &str, part: &'t str) -> Result<T, Problem> {
    serde_json::from_str(part).map_err(|error| {
        if error.classify() == Category::Eof {
            return "the line ends inside its object, which must be whole and on one line".to_owned();
        }
        let message = error.to_string();
        let cause = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
        let column = part.as_ptr().addr() - line.as_ptr().addr() + error.column().max(1);
        format!("{} (column {column})", printable(cause))
    })
}

/// A message that quotes the input, which may be long or hold control characters.
fn printable(message: &str) -> Problem {
    const KEPT: usize = 160;
    match message.as_bytes() {
        bytes if bytes.len() <= 2 * KEPT => Escaped(bytes).to_string(),
        bytes => format!("{}...{}", Escaped(&bytes[..KEPT]), Escaped(&bytes[bytes.len() - KEPT..])),
    }
}
