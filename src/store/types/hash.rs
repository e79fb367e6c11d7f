//! Reading hashes, and how their fields are stored.
//!
//! A stored value is a tag and then the value. The tag is a zero byte, or a one and a deadline.

use std::fmt;

use super::Text;
use crate::dict::Entry;
use crate::store::collection::{Table, View};
use crate::store::{Cursor, Error, Page, Scan};
use crate::time::Timestamp;

pub(in crate::store) struct FieldTag([u8; 9]);

impl FieldTag {
    #[inline]
    pub(in crate::store) fn new(deadline: Option<Timestamp>) -> Self {
        let mut tag = [0; 9];
        if let Some(deadline) = deadline {
            tag[0] = 1;
            tag[1..].copy_from_slice(&deadline.as_millis().to_le_bytes());
        }
        Self(tag)
    }

    #[inline]
    pub(in crate::store) fn as_bytes(&self) -> &[u8] {
        if self.0[0] == 0 { &[0] } else { &self.0 }
    }
}

#[inline]
pub(in crate::store) fn split_tagged(stored: &[u8]) -> (Option<Timestamp>, &[u8]) {
    match stored.split_first_chunk::<9>() {
        Some(([1, millis @ ..], value)) => (Some(Timestamp::from_millis(i64::from_le_bytes(*millis))), value),
        _ => (None, stored.get(1..).unwrap_or_default()),
    }
}

/// A deadline as bytes that sort as deadlines do. They start each item in a large hash's index.
pub(in crate::store) fn deadline_bytes(deadline: Timestamp) -> [u8; 8] {
    (deadline.as_millis() ^ i64::MIN).to_be_bytes()
}

/// Whether any stored field has a deadline.
pub(in crate::store) fn has_field_expiry(view: View<'_>) -> bool {
    Hash::new(view, None).latest_deadline().is_some()
}

/// A field of a [`Hash`](struct@Hash).
#[derive(Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Field<'a> {
    /// The field's name.
    pub name: &'a [u8],
    /// Its value.
    pub value: &'a [u8],
    /// When it expires.
    pub expires_at: Option<Timestamp>,
}

impl<'a> Field<'a> {
    #[inline]
    fn new(name: &'a [u8], stored: &'a [u8]) -> Self {
        let (expires_at, value) = split_tagged(stored);
        Self { name, value, expires_at }
    }

    #[inline]
    fn of_entry(entry: Entry<'a, ()>) -> Self {
        Self::new(entry.key, entry.value)
    }
}

/// A view of a hash. Fields that had expired when the view was made are not in it.
#[derive(Clone, Copy)]
pub struct Hash<'a> {
    view: View<'a>,
    /// `None` hides nothing.
    now: Option<Timestamp>,
}

impl<'a> Hash<'a> {
    pub(in crate::store) fn new(view: View<'a>, now: Option<Timestamp>) -> Self {
        Self { view, now }
    }

    #[inline]
    fn shows(self, field: &Field<'_>) -> bool {
        !self.now.zip(field.expires_at).is_some_and(|(now, deadline)| deadline.has_passed(now))
    }

    /// All stored fields of a hash that has no table, and none of one that has.
    #[inline]
    pub(super) fn small_fields(self) -> impl Iterator<Item = Field<'a>> + Clone {
        let mut items = self.view.items.range(..if self.view.table.is_some() { 0 } else { usize::MAX });
        std::iter::from_fn(move || Some(Field::new(items.next()?, items.next()?)))
    }

    /// How many items at the start of a large hash's index have expired.
    pub(super) fn expired_in_index(self) -> usize {
        self.now.map_or(0, |now| self.view.items.partition_point(|item| item[..8] < deadline_bytes(now)[..]))
    }

    pub(in crate::store) fn latest_deadline(self) -> Option<Timestamp> {
        match self.view.table {
            Some(_) => self.field(&self.view.items.iter().next_back()?[8..])?.expires_at,
            None => self.iter().filter_map(|field| field.expires_at).max(),
        }
    }

    /// How many fields it has.
    #[doc(alias = "HLEN")]
    pub fn len(self) -> usize {
        match (self.view.table, self.now) {
            (Some(table), _) => table.len() - self.expired_in_index(),
            (None, Some(_)) => self.iter().count(),
            (None, None) => self.view.items.len() / 2,
        }
    }

    /// Whether it has none, which means that the key does not exist.
    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// The value of a field.
    #[doc(alias = "HGET")]
    pub fn get(self, name: impl AsRef<[u8]>) -> Option<&'a [u8]> {
        self.field(name).map(|field| field.value)
    }

    /// A field with its value and deadline.
    #[doc(alias = "HEXISTS", alias = "HTTL")]
    pub fn field(self, name: impl AsRef<[u8]>) -> Option<Field<'a>> {
        let found = match self.view.table {
            Some(table) => table.get(self.view.seed.hash(name.as_ref())).map(Field::of_entry),
            None => self.small_fields().find(|field| field.name == name.as_ref()),
        };
        found.filter(|field| self.shows(field))
    }

    /// The fields, in no particular order.
    #[doc(alias = "HGETALL")]
    pub fn iter(self) -> impl Iterator<Item = Field<'a>> + Clone {
        let large = self.view.table.into_iter().flat_map(Table::iter).map(Field::of_entry);
        self.small_fields().chain(large).filter(move |field| self.shows(field))
    }

    /// Some field, chosen at random.
    #[doc(alias = "HRANDFIELD")]
    pub fn random(self) -> Option<Field<'a>> {
        let tried = std::iter::from_fn(|| self.view.table?.random())
            .take(64)
            .map(Field::of_entry)
            .find(|field| self.shows(field));
        tried.or_else(|| self.iter().nth(fastrand::choice(0..self.len())?))
    }

    /// One page of a [`Scan`] over the fields.
    #[doc(alias = "HSCAN")]
    pub fn scan(self, cursor: Cursor, scan: &Scan) -> Result<Page<Field<'a>>, Error> {
        let small = self.small_fields().filter(|field| self.shows(field)).map(|field| (field.name, field));
        scan.collection_page(cursor, self.view, small, |entry| {
            Some(Field::of_entry(entry)).filter(|field| self.shows(field))
        })
    }
}

impl fmt::Debug for Hash<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_map().entries(self.iter().map(|field| (Text(field.name), Text(field.value)))).finish()
    }
}

impl fmt::Debug for Field<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Field")
            .field("name", &Text(self.name))
            .field("value", &Text(self.value))
            .field("expires_at", &self.expires_at)
            .finish()
    }
}
