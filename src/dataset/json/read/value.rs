//! A key's value, from its text.
//!
//! A short one is parsed once and kept. A long one would take several times its length that way, so
//! it is checked once and parsed again for each walk.

use std::collections::{HashMap, HashSet};

use serde::Deserialize;

use super::compound::{self, StreamEntry};
use super::parts::{Halt, Problem, at_column, each_element, each_pair, parse_part};
use super::scalars::{Double, Text};
use crate::Timestamp;
use crate::dataset::fingerprint::Fingerprinter;
use crate::dataset::members::fingerprint;
use crate::dataset::repeats::{Occurrence, RepeatFinder};
use crate::rdb::{Error, ErrorKind, Item, Kind, OwnedValue, StreamFields, StreamId, ValueSource, Visitor};
use crate::text::Quoted;

const LONG_TEXT_BYTES: usize = 1 << 20;

pub(crate) enum Value<'t> {
    Short(OwnedValue),
    /// With its number of items.
    Long(ValueText<'t>, u64),
}

/// The text of a value, which lies within `line`.
pub(crate) struct ValueText<'t> {
    pub(super) line: &'t str,
    pub(super) text: &'t str,
    pub(super) kind: Kind,
    pub(super) field_deadlines: HashMap<Vec<u8>, Timestamp>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with `member` and `score`")]
struct Scored<'t> {
    #[serde(borrow)]
    member: Text<'t>,
    score: Double,
}

impl<'t> ValueText<'t> {
    /// Checks all of it.
    pub(super) fn into_value(self) -> Result<Value<'t>, Problem> {
        let is_long = self.text.len() >= LONG_TEXT_BYTES;
        let has_members = matches!(self.kind, Kind::Set | Kind::SortedSet | Kind::Hash | Kind::Array);
        let mut short = OwnedValue::empty(self.kind);
        let mut long = (is_long && has_members).then(|| (Fingerprinter::new(), RepeatFinder::default()));
        let mut count = 0;
        let mut expiring = 0;
        self.check_each(&mut |item| {
            count += u64::from(!matches!(item, Item::ArrayStart { .. }));
            expiring += usize::from(matches!(item, Item::Field { expires_at: Some(_), .. }));
            match &mut long {
                Some((prints, finder)) => fingerprint(*prints, item)
                    .map_or(Ok(()), |print| finder.add(Occurrence::new(print, count))),
                None if is_long => Ok(()),
                None => short.push(item),
            }
        })?;
        if count == 0 {
            return Err("the value has no elements, and such a key cannot exist; leave the line out".into());
        }
        let mut repeat = if short.check_distinct().is_err() { self.first_repeat()? } else { None };
        if let Some((_, finder)) = long {
            finder
                .finish(|same| repeat = Some(same[1].place.min(repeat.unwrap_or(u64::MAX))))
                .map_err(|error| error.to_string())?;
        }
        if let Some(position) = repeat {
            return Err(format!("{} appears twice", self.name_at(position)?));
        }
        if expiring < self.field_deadlines.len() {
            return Err(format!(
                "{} has a deadline, but is no field of the hash",
                Quoted(&self.stray_deadline()?)
            ));
        }
        Ok(if is_long { Value::Long(self, count) } else { Value::Short(short) })
    }

    /// The position, from 1, of the first member of a short value that has come before.
    fn first_repeat(&self) -> Result<Option<u64>, Problem> {
        let prints = Fingerprinter::new();
        let mut members = Vec::new();
        self.check_each(&mut |item| {
            members.extend(fingerprint(prints, item));
            Ok(())
        })?;
        let mut seen = HashSet::new();
        Ok(members.into_iter().position(|print| !seen.insert(print)).map(|index| index as u64 + 1))
    }

    fn name_at(&self, position: u64) -> Result<String, Problem> {
        let mut name = "an index".to_owned();
        let mut count = 0;
        self.check_each(&mut |item| {
            count += 1;
            if let Item::Element(member) | Item::Scored { member, .. } | Item::Field { name: member, .. } =
                item
                && count == position
            {
                name = Quoted(member).to_string();
            }
            Ok(())
        })?;
        Ok(name)
    }

    fn stray_deadline(&self) -> Result<Vec<u8>, Problem> {
        let mut stray = self.field_deadlines.clone();
        self.check_each(&mut |item| {
            if let Item::Field { name, .. } = item {
                stray.remove(name);
            }
            Ok(())
        })?;
        Ok(stray.into_keys().min().unwrap_or_default())
    }

    fn check_each(&self, visit: &mut Visitor<'_>) -> Result<(), Problem> {
        self.walk(visit).map_err(|halt| match halt {
            Halt::Problem(problem) => problem,
            Halt::Visitor(error) => error.to_string(),
        })
    }

    fn walk(&self, visit: &mut Visitor<'_>) -> Result<(), Halt> {
        let Self { line, text, .. } = *self;
        match self.kind {
            Kind::String => {
                let string = Text::of(text).map_err(|cause| at_column(&cause, line, text, 1))?;
                Ok(visit(Item::String(&string.0))?)
            }
            Kind::List | Kind::Set => {
                each_element(line, text, |element: Text<'_>| Ok(visit(Item::Element(&element.0))?))
            }
            Kind::SortedSet => each_element(line, text, |Scored { member, score }| {
                Ok(visit(Item::Scored { member: &member.0, score: score.0 })?)
            }),
            Kind::Hash => each_pair(line, text, |(name, value): (_, Text<'_>)| {
                let expires_at = self.field_deadlines.get(&*name.0).copied();
                Ok(visit(Item::Field { name: &name.0, value: &value.0, expires_at })?)
            }),
            Kind::Stream => self.walk_stream(visit),
            Kind::Module => {
                let (id, data) = parse_part::<compound::Module>(line, text)?.into_parts()?;
                Ok(visit(Item::Module { id, data: &data })?)
            }
            Kind::Array => {
                Ok(parse_part::<compound::Array>(line, text)?.into_value()?.for_each_item(visit)?)
            }
        }
    }

    fn walk_stream(&self, visit: &mut Visitor<'_>) -> Result<(), Halt> {
        let stream: compound::Stream<'_> = parse_part(self.line, self.text)?;
        let mut len = 0;
        let mut last = StreamId::MIN;
        let mut packed = Vec::new();
        each_element(self.line, stream.entries.get(), |StreamEntry { id, fields }| {
            if len > 0 && id.0 <= last {
                return Err(format!("entry {} follows {last}, but IDs must ascend", id.0).into());
            }
            len += 1;
            last = id.0;
            let fields =
                StreamFields::pack(&mut packed, fields.0.iter().map(|(name, value)| (&name.0, &value.0)));
            Ok(visit(Item::StreamEntry { id: last, fields })?)
        })?;
        Ok(visit(Item::StreamState(&stream.into_state(len, last)?))?)
    }
}

impl ValueSource for Value<'_> {
    fn kind(&self) -> Kind {
        match self {
            Self::Short(value) => value.kind(),
            Self::Long(text, _) => text.kind,
        }
    }

    fn for_each_item(&self, visit: &mut Visitor<'_>) -> Result<(), Error> {
        match self {
            Self::Short(value) => value.for_each_item(visit),
            Self::Long(text, _) => text.walk(visit).map_err(|halt| match halt {
                Halt::Visitor(error) => error,
                Halt::Problem(_) => ErrorKind::Corrupt("text that has been checked no longer parses").into(),
            }),
        }
    }

    fn known_len(&self) -> Option<u64> {
        let Self::Long(text, count) = self else { return None };
        let is_counted =
            matches!(text.kind, Kind::Set | Kind::SortedSet | Kind::Hash) && text.field_deadlines.is_empty();
        is_counted.then_some(*count)
    }
}
