//! A key in a store, with its value.

use std::fmt;

use super::collection::View;
use super::record::{self, Flags, Header, KeyEntry, Large, StreamData};
use super::{Error, Field, Hash, List, Set, SortedSet, Stream};
use crate::dict::Seed;
use crate::encoding::text::Escaped;
use crate::rdb::{self, Item, Key, Kind, ModuleId, OwnedValue, ValueSource, Visitor};
use crate::time::Timestamp;

/// A key that a lookup or a scan has found. It is a [`ValueSource`], so it can be written anywhere.
#[derive(Clone, Copy)]
pub struct KeyRef<'a> {
    pub(super) key: Key<'a>,
    pub(super) flags: Flags,
    pub(super) payload: &'a [u8],
    pub(super) large: Option<&'a triomphe::Arc<Large>>,
    seed: &'a Seed,
    /// The time by which expired fields are hidden, or `None` to show all that is stored.
    pub(super) now: Option<Timestamp>,
}

/// The value of a [`KeyRef`].
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum ValueRef<'a> {
    /// A string.
    String(&'a [u8]),
    /// A list.
    List(List<'a>),
    /// A set.
    Set(Set<'a>),
    /// A sorted set.
    SortedSet(SortedSet<'a>),
    /// A hash.
    Hash(Hash<'a>),
    /// A stream.
    Stream(Stream<'a>),
    /// A module's value or an array, which the store keeps without interpreting it.
    Opaque(&'a OwnedValue),
}

impl<'a> KeyRef<'a> {
    /// The key as it is stored, whether or not it has expired.
    #[inline(always)]
    pub(super) fn stored(entry: &KeyEntry<'a>, seed: &'a Seed) -> Self {
        let (key, mut payload) = record::parse(entry);
        if let Some(Large::String(bytes)) = entry.attachment.map(|large| &**large) {
            payload = bytes;
        }
        Self { key, flags: Flags::of(entry.value), payload, large: entry.attachment, seed, now: None }
    }

    /// The key as callers see it, unless it or all of its fields have expired.
    #[inline(always)]
    pub(super) fn live(mut self, now: impl FnOnce() -> Timestamp) -> Option<Self> {
        if !self.flags.depends_on_time() {
            return Some(self);
        }
        let now = now();
        self.now = self.flags.has_field_expiry().then_some(now);
        let expired = self.key.expires_at.is_some_and(|deadline| deadline.has_passed(now))
            || (self.now.is_some() && self.hash().is_empty());
        (!expired).then_some(self)
    }

    /// The key's name.
    #[inline]
    pub fn name(&self) -> &'a [u8] {
        self.key.name
    }

    /// The type of its value.
    #[inline]
    pub fn kind(&self) -> Kind {
        self.flags.kind()
    }

    /// The module type, if its value is a module's.
    pub fn module(&self) -> Option<ModuleId> {
        match self.value() {
            ValueRef::Opaque(OwnedValue::Module { id, .. }) => Some(*id),
            _ => None,
        }
    }

    /// When it expires.
    #[inline]
    #[doc(alias = "PEXPIRETIME")]
    pub fn expires_at(&self) -> Option<Timestamp> {
        self.key.expires_at
    }

    /// The idle time that came with it from a file or `RESTORE`. A write or a touch clears it.
    pub fn idle_seconds(&self) -> Option<u64> {
        self.key.idle_seconds
    }

    /// The use counter that came with it from a file or `RESTORE`. The store does not count uses.
    pub fn frequency(&self) -> Option<u8> {
        self.key.frequency
    }

    /// Its name, deadline and hints, for writing it to database `db` of a file.
    #[inline]
    pub fn to_key(&self, db: u32) -> Key<'a> {
        let mut key = self.key;
        key.db = db;
        key
    }

    /// The bytes that it takes in this store.
    #[doc(alias = "MEMORY USAGE")]
    pub fn memory_bytes(&self) -> usize {
        const SLOT_AND_SIZES: usize = 13;
        let deadline = self.key.expires_at.map_or(0, |deadline| size_of_val(&deadline));
        SLOT_AND_SIZES + self.key.name.len() + deadline + self.value_bytes()
    }

    pub(super) fn value_bytes(&self) -> usize {
        self.large.map_or(self.payload.len(), |large| large.memory_bytes())
    }

    /// What a record of it starts with.
    pub(super) fn header(&self) -> Header {
        Header::new(&self.key, self.kind(), self.flags.has_field_expiry())
    }

    /// Its value.
    #[inline]
    pub fn value(&self) -> ValueRef<'a> {
        match (self.kind(), self.large.map(|large| &**large)) {
            (_, Some(Large::Opaque(value))) => ValueRef::Opaque(value),
            (Kind::String, _) => ValueRef::String(self.payload),
            (Kind::List, _) => ValueRef::List(List::new(self.view())),
            (Kind::Set, _) => ValueRef::Set(Set::new(self.view())),
            (Kind::SortedSet, _) => ValueRef::SortedSet(SortedSet::new(self.view())),
            (Kind::Hash, _) => ValueRef::Hash(self.hash()),
            _ => ValueRef::Stream(self.stream()),
        }
    }

    #[inline]
    pub(super) fn expect(self, expected: Kind) -> Result<Self, Error> {
        if self.kind() == expected {
            Ok(self)
        } else {
            Err(Error::WrongType { expected, found: self.kind() })
        }
    }

    #[inline]
    pub(super) fn view(&self) -> View<'a> {
        record::view_of(self.payload, self.large, self.seed)
    }

    #[inline]
    pub(super) fn hash(&self) -> Hash<'a> {
        Hash::new(self.view(), self.now)
    }

    pub(super) fn stream(&self) -> Stream<'a> {
        Stream::new(self.stream_data())
    }

    pub(super) fn stream_data(&self) -> Option<&'a StreamData> {
        self.large.and_then(|large| if let Large::Stream(data) = &**large { Some(data) } else { None })
    }

    /// Whether `TYPE` would answer `name`, in any case.
    pub(super) fn has_type_name(&self, name: &[u8]) -> bool {
        self.kind().name().as_bytes().eq_ignore_ascii_case(name)
            || self.module().is_some_and(|id| id.to_string().as_bytes().eq_ignore_ascii_case(name))
    }
}

#[inline]
fn visit_all<'a>(items: impl Iterator<Item = Item<'a>>, visit: &mut Visitor<'_>) -> Result<(), rdb::Error> {
    for item in items {
        visit(item)?;
    }
    Ok(())
}

impl ValueSource for KeyRef<'_> {
    fn kind(&self) -> Kind {
        self.flags.kind()
    }

    fn for_each_item(&self, visit: &mut Visitor<'_>) -> Result<(), rdb::Error> {
        match self.value() {
            ValueRef::String(bytes) => visit(Item::String(bytes)),
            ValueRef::List(list) => visit_all(list.iter().map(Item::Element), visit),
            ValueRef::Set(set) => visit_all(set.iter().map(Item::Element), visit),
            // Highest score first, which a server loads fastest.
            ValueRef::SortedSet(set) => {
                visit_all(set.iter().rev().map(|(member, score)| Item::Scored { member, score }), visit)
            }
            ValueRef::Hash(hash) => {
                let fields = hash.iter().map(|Field { name, value, expires_at }| Item::Field {
                    name,
                    value,
                    expires_at,
                });
                visit_all(fields, visit)
            }
            ValueRef::Stream(stream) => {
                visit_all(stream.iter().map(|(id, fields)| Item::StreamEntry { id, fields }), visit)?;
                visit(Item::StreamState(stream.state()))
            }
            ValueRef::Opaque(value) => value.for_each_item(visit),
        }
    }

    fn known_len(&self) -> Option<u64> {
        match self.value() {
            ValueRef::Set(set) => Some(set.len() as u64),
            ValueRef::SortedSet(set) => Some(set.len() as u64),
            ValueRef::Hash(hash) if !self.flags.has_field_expiry() => Some(hash.len() as u64),
            _ => None,
        }
    }
}

impl fmt::Debug for KeyRef<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = format_args!("\"{}\"", Escaped(self.name()));
        out.debug_struct("KeyRef")
            .field("name", &name)
            .field("kind", &self.kind())
            .field("expires_at", &self.expires_at())
            .finish_non_exhaustive()
    }
}
