//! Reading hashes, and how their fields are stored.
//!
//! What is stored under a field's name is its value and a suffix: a zero byte, or a deadline and a
//! one. At the end, a deadline can come and go without moving a long value.

use std::fmt;

use super::iter::Named;
use super::{HashIter, Text};
use crate::encoding::varint;
use crate::rdb::Kind;
use crate::store::collection::View;
use crate::store::{Cursor, Error, Page, Scan};
use crate::time::Timestamp;

pub(in crate::store) struct DeadlineSuffix([u8; 9]);

impl DeadlineSuffix {
    #[inline]
    pub(in crate::store) fn new(deadline: Option<Timestamp>) -> Self {
        let mut suffix = [0; 9];
        if let Some(deadline) = deadline {
            suffix[..8].copy_from_slice(&deadline.as_millis().to_le_bytes());
            suffix[8] = 1;
        }
        Self(suffix)
    }

    #[inline]
    pub(in crate::store) fn as_bytes(&self) -> &[u8] {
        if self.0[8] == 0 { &[0] } else { &self.0 }
    }
}

/// A field's value and deadline, from what is stored under its name.
#[inline]
pub(in crate::store) fn split_deadline(stored: &[u8]) -> (&[u8], Option<Timestamp>) {
    match stored.split_last_chunk::<9>() {
        Some((value, [millis @ .., 1])) => (value, Some(Timestamp::from_millis(i64::from_le_bytes(*millis)))),
        _ => (&stored[..stored.len().saturating_sub(1)], None),
    }
}

/// What starts a field of a packed hash: the size of its name, in one byte or two.
pub(in crate::store) struct NameSize([u8; 2]);

impl NameSize {
    #[inline]
    pub(in crate::store) fn new(name: &[u8]) -> Self {
        Self(varint::short(name.len()))
    }

    #[inline]
    pub(in crate::store) fn as_bytes(&self) -> &[u8] {
        &self.0[..1 + usize::from(self.0[0] >> 7)]
    }
}

/// A deadline as bytes that sort as deadlines do. They start each item in a large hash's index.
pub(in crate::store) fn deadline_bytes(deadline: Timestamp) -> [u8; 8] {
    (deadline.as_millis() ^ i64::MIN).to_be_bytes()
}

fn indexed_deadline(item: &[u8]) -> Option<Timestamp> {
    item.first_chunk().map(|bytes| Timestamp::from_millis(i64::from_be_bytes(*bytes) ^ i64::MIN))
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
    pub(super) fn new(name: &'a [u8], stored: &'a [u8]) -> Self {
        let (value, expires_at) = split_deadline(stored);
        Self { name, value, expires_at }
    }

    /// With no time, every field is.
    #[inline]
    pub(super) fn is_live(&self, now: Option<Timestamp>) -> bool {
        !now.zip(self.expires_at).is_some_and(|(now, deadline)| deadline.has_passed(now))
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
    #[inline]
    pub(in crate::store) fn new(view: View<'a>, now: Option<Timestamp>) -> Self {
        Self { view, now }
    }

    /// All stored fields of a packed hash, and none of one that has a table.
    fn packed_fields(self) -> impl Iterator<Item = Field<'a>> {
        let view = if self.view.table.is_some() { View::empty(self.view.seed) } else { self.view };
        Self::new(view, None).iter()
    }

    /// How many items at the start of a large hash's index have expired.
    fn expired_in_index(self) -> usize {
        let now = self.now.filter(|_| self.view.table.is_some()).map(deadline_bytes);
        now.map_or(0, |now| self.view.items.partition_point(|item| item[..8] < now[..]))
    }

    /// The names of the stored fields that it hides.
    pub(super) fn expired_names(self) -> impl Iterator<Item = &'a [u8]> {
        let packed =
            self.packed_fields().filter(move |field| !field.is_live(self.now)).map(|field| field.name);
        packed.chain(self.view.items.range(..self.expired_in_index()).map(|item| &item[8..]))
    }

    /// Of all stored fields.
    pub(in crate::store) fn earliest_deadline(self) -> Option<Timestamp> {
        match self.view.table {
            Some(_) => self.view.items.get(0).and_then(indexed_deadline),
            None => self.packed_fields().filter_map(|field| field.expires_at).min(),
        }
    }

    /// Of the fields that it shows.
    pub(in crate::store) fn latest_deadline(self) -> Option<Timestamp> {
        let latest = match self.view.table {
            Some(_) => self.view.items.iter().next_back().and_then(indexed_deadline),
            None => self.packed_fields().filter_map(|field| field.expires_at).max(),
        };
        latest.filter(|latest| !self.now.is_some_and(|now| latest.has_passed(now)))
    }

    /// How many fields it has.
    #[doc(alias = "HLEN")]
    pub fn len(self) -> usize {
        match (self.view.table, self.now) {
            (None, Some(_)) => self.iter().count(),
            _ => self.view.len() - self.expired_in_index(),
        }
    }

    /// Whether it has none, which means that the key does not exist.
    pub fn is_empty(self) -> bool {
        if self.view.table.is_some() { self.len() == 0 } else { self.iter().next().is_none() }
    }

    /// The value of a field.
    #[inline]
    #[doc(alias = "HGET")]
    pub fn get(self, name: impl AsRef<[u8]>) -> Option<&'a [u8]> {
        self.field(name).map(|field| field.value)
    }

    /// Whether it has this field.
    #[doc(alias = "HEXISTS")]
    pub fn contains(self, name: impl AsRef<[u8]>) -> bool {
        self.get(name).is_some()
    }

    /// A field with its value and deadline.
    #[inline]
    #[doc(alias = "HTTL")]
    pub fn field(self, name: impl AsRef<[u8]>) -> Option<Field<'a>> {
        let found = self.view.find(Kind::Hash, name.as_ref())?;
        Some(Field::new(found.name, found.stored)).filter(|field| field.is_live(self.now))
    }

    /// The fields, in no particular order.
    #[inline]
    #[doc(alias = "HGETALL")]
    pub fn iter(self) -> HashIter<'a> {
        HashIter { stored: Named::new(self.view), now: self.now }
    }

    /// Some field, chosen at random.
    #[doc(alias = "HRANDFIELD")]
    pub fn random(self) -> Option<Field<'a>> {
        let tried = std::iter::from_fn(|| self.view.table?.random())
            .take(64)
            .map(|entry| Field::new(entry.key, entry.value))
            .find(|field| field.is_live(self.now));
        tried.or_else(|| self.iter().nth(fastrand::choice(0..self.len())?))
    }

    /// One page of a [`Scan`] over the fields.
    #[doc(alias = "HSCAN")]
    pub fn scan(self, cursor: Cursor, scan: &Scan) -> Result<Page<Field<'a>>, Error> {
        scan.collection_page(cursor, self.view, self.iter().map(|field| (field.name, field)), |entry| {
            Some(Field::new(entry.key, entry.value)).filter(|field| field.is_live(self.now))
        })
    }
}

impl<'a> IntoIterator for Hash<'a> {
    type Item = Field<'a>;
    type IntoIter = HashIter<'a>;

    fn into_iter(self) -> HashIter<'a> {
        self.iter()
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
