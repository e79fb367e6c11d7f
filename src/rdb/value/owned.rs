//! A whole value in ordinary collections.

use super::{ArrayValue, Item, Kind, ModuleId, StreamFields, StreamId, StreamState, ValueSource, Visitor};
use crate::encoding::distinct::has_repeat;
use crate::encoding::ensure;
use crate::rdb::read::check_module_items;
use crate::rdb::{Error, ErrorKind};
use crate::time::Timestamp;

/// A value that owns its elements: the easy way to look at a small value or to make one up.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum OwnedValue {
    /// A string.
    String(Vec<u8>),
    /// A list, head first.
    List(Vec<Vec<u8>>),
    /// A set.
    Set(Vec<Vec<u8>>),
    /// A sorted set, as members with their scores.
    SortedSet(Vec<(Vec<u8>, f64)>),
    /// A hash.
    Hash(Vec<OwnedField>),
    /// A stream.
    Stream {
        /// Its entries by ascending ID, each with its names and values.
        #[allow(clippy::type_complexity, reason = "plain tuples are the easiest to build and match")]
        entries: Vec<(StreamId, Vec<(Vec<u8>, Vec<u8>)>)>,
        /// The rest of it.
        state: Box<StreamState>,
    },
    /// A module's value.
    Module {
        /// The module's type.
        id: ModuleId,
        /// The module's items as they lie in a file, through their end mark.
        data: Vec<u8>,
    },
    /// A sparse array.
    Array {
        /// The index of the last insert, if there was one.
        last_insert: Option<u64>,
        /// Its indexes and values.
        elements: Vec<(u64, ArrayValue)>,
    },
}

/// A field of an [`OwnedValue::Hash`].
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct OwnedField {
    /// The field's name.
    pub name: Vec<u8>,
    /// Its value.
    pub value: Vec<u8>,
    /// When it expires.
    pub expires_at: Option<Timestamp>,
}

impl OwnedValue {
    /// Copies a value.
    pub fn collect(source: &(impl ValueSource + ?Sized)) -> Result<Self, Error> {
        let mut value = Self::empty(source.kind());
        source.for_each_item(&mut |item| value.push(item))?;
        Ok(value)
    }

    /// A value of this kind with no items yet.
    pub fn empty(kind: Kind) -> Self {
        match kind {
            Kind::String => Self::String(Vec::new()),
            Kind::List => Self::List(Vec::new()),
            Kind::Set => Self::Set(Vec::new()),
            Kind::SortedSet => Self::SortedSet(Vec::new()),
            Kind::Hash => Self::Hash(Vec::new()),
            Kind::Stream => Self::Stream { entries: Vec::new(), state: Box::default() },
            Kind::Module => Self::Module { id: ModuleId::from_bits(0), data: Vec::new() },
            Kind::Array => Self::Array { last_insert: None, elements: Vec::new() },
        }
    }

    /// Adds the next item, which must be one that this kind of value has.
    pub fn push(&mut self, item: Item<'_>) -> Result<(), Error> {
        match (self, item) {
            (Self::String(bytes), Item::String(text)) => text.clone_into(bytes),
            (Self::List(elements) | Self::Set(elements), Item::Element(element)) => {
                elements.push(element.to_vec())
            }
            (Self::SortedSet(members), Item::Scored { member, score }) => {
                members.push((member.to_vec(), score))
            }
            (Self::Hash(fields), Item::Field { name, value, expires_at }) => {
                fields.push(OwnedField { name: name.to_vec(), value: value.to_vec(), expires_at })
            }
            (Self::Stream { entries, .. }, Item::StreamEntry { id, fields }) => entries
                .push((id, fields.iter().map(|(name, value)| (name.to_vec(), value.to_vec())).collect())),
            (Self::Stream { state, .. }, Item::StreamState(read)) => read.clone_into(state),
            (value @ Self::Module { .. }, Item::Module { id, data }) => {
                *value = Self::Module { id, data: data.to_vec() }
            }
            (Self::Array { last_insert, .. }, Item::ArrayStart { last_insert: read }) => *last_insert = read,
            (Self::Array { elements, .. }, Item::ArrayElement { index, value }) => {
                elements.push((index, value.map(<[u8]>::to_vec)))
            }
            _ => return Err(Item::misplaced()),
        }
        Ok(())
    }

    /// Puts in order what has no order of its own, so that equal data compares equal.
    pub fn normalize(&mut self) {
        match self {
            Self::Set(members) => members.sort_unstable(),
            Self::SortedSet(members) => members
                .sort_unstable_by(|a, b| (a.1 + 0.0).total_cmp(&(b.1 + 0.0)).then_with(|| a.0.cmp(&b.0))),
            Self::Hash(fields) => fields.sort_unstable(),
            Self::Array { elements, .. } => elements.sort_by_key(|(index, _)| *index),
            Self::String(_) | Self::List(_) | Self::Stream { .. } | Self::Module { .. } => {}
        }
    }

    /// Fails if a member, field or index appears twice, which a writer does not check.
    pub fn check_distinct(&self) -> Result<(), Error> {
        let repeats = match self {
            Self::Set(members) => has_repeat(members.len(), |index| &members[index][..]),
            Self::SortedSet(members) => has_repeat(members.len(), |index| &members[index].0[..]),
            Self::Hash(fields) => has_repeat(fields.len(), |index| &fields[index].name[..]),
            Self::Array { elements, .. } => has_repeat(elements.len(), |index| {
                crate::encoding::PackedEntry::Int(elements[index].0 as i64)
            }),
            Self::String(_) | Self::List(_) | Self::Stream { .. } | Self::Module { .. } => false,
        };
        if repeats { Err(ErrorKind::RepeatedMember.into()) } else { Ok(()) }
    }
}

impl Item<'_> {
    /// Checks what a writer would refuse in a module's value or an array.
    pub(crate) fn check_opaque(&self) -> Result<(), Error> {
        match self {
            Self::Module { data, .. } => Ok(check_module_items(data)?),
            Self::ArrayElement { index, .. } => Ok(ensure(*index != u64::MAX, "array has an invalid index")?),
            _ => Ok(()),
        }
    }

    /// The error for an item that its value's kind does not have.
    pub(crate) fn misplaced() -> Error {
        ErrorKind::Corrupt("an item does not belong to its kind of value").into()
    }
}

impl ValueSource for OwnedValue {
    fn kind(&self) -> Kind {
        match self {
            Self::String(_) => Kind::String,
            Self::List(_) => Kind::List,
            Self::Set(_) => Kind::Set,
            Self::SortedSet(_) => Kind::SortedSet,
            Self::Hash(_) => Kind::Hash,
            Self::Stream { .. } => Kind::Stream,
            Self::Module { .. } => Kind::Module,
            Self::Array { .. } => Kind::Array,
        }
    }

    fn for_each_item(&self, visit: &mut Visitor<'_>) -> Result<(), Error> {
        match self {
            Self::String(bytes) => visit(Item::String(bytes)),
            Self::List(elements) | Self::Set(elements) => {
                for element in elements {
                    visit(Item::Element(element))?;
                }
                Ok(())
            }
            Self::SortedSet(members) => {
                for (member, score) in members {
                    visit(Item::Scored { member, score: *score })?;
                }
                Ok(())
            }
            Self::Hash(fields) => {
                for field in fields {
                    visit(Item::Field {
                        name: &field.name,
                        value: &field.value,
                        expires_at: field.expires_at,
                    })?;
                }
                Ok(())
            }
            Self::Stream { entries, state } => {
                let mut buffer = Vec::new();
                for (id, fields) in entries {
                    visit(Item::StreamEntry {
                        id: *id,
                        fields: StreamFields::pack(
                            &mut buffer,
                            fields.iter().map(|(name, value)| (name, value)),
                        ),
                    })?;
                }
                visit(Item::StreamState(state))
            }
            Self::Module { id, data } => visit(Item::Module { id: *id, data }),
            Self::Array { last_insert, elements } => {
                visit(Item::ArrayStart { last_insert: *last_insert })?;
                for (index, value) in elements {
                    visit(Item::ArrayElement { index: *index, value: value.map(|bytes| bytes) })?;
                }
                Ok(())
            }
        }
    }
}
