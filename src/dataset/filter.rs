//! Choosing keys, the same way in every job.

use std::ops::RangeInclusive;

use crate::rdb::{Encoding, Entry, Error, Expired, Item, Key, Kind, RawValue, Value, ValueSource, Visitor};
use crate::setters::setters;
use crate::{Pattern, Timestamp, key_slot};

/// Which keys a job takes. A key must pass every test, and an empty list passes all.
///
/// ```
/// use snapdict::{Pattern, rdb::Kind, tools::Filter};
///
/// let filter = Filter::default().patterns([Pattern::new("user:*")]).kinds([Kind::Hash]);
/// assert!(filter.takes_name(0, b"user:1"));
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Filter {
    /// Keys in any of these databases.
    pub databases: Vec<u32>,
    /// Keys that match any of these.
    pub patterns: Vec<Pattern>,
    /// Keys that match none of these.
    pub excluded: Vec<Pattern>,
    /// Keys of any of these types.
    pub kinds: Vec<Kind>,
    /// Keys in any of these ranges of cluster slots.
    pub slots: Vec<RangeInclusive<u16>>,
    /// Keys whose value takes this many bytes in the file.
    pub size: RangeInclusive<u64>,
    /// Keys that have a deadline, or keys that have none.
    pub has_expiry: Option<bool>,
    /// Keys with a deadline before this time.
    pub expires_before: Option<Timestamp>,
    /// Keys with a deadline at or after this time.
    pub expires_after: Option<Timestamp>,
    /// What becomes of keys and fields that have expired by [`now`](Self::now).
    pub expired: Expired,
    /// The job's clock.
    pub now: Timestamp,
}

pub(crate) const ANY_SIZE: RangeInclusive<u64> = 0..=u64::MAX;

/// Takes every key as it is.
impl Default for Filter {
    fn default() -> Self {
        Self {
            databases: Vec::new(),
            patterns: Vec::new(),
            excluded: Vec::new(),
            kinds: Vec::new(),
            slots: Vec::new(),
            size: ANY_SIZE,
            has_expiry: None,
            expires_before: None,
            expires_after: None,
            expired: Expired::Keep,
            now: Timestamp::now(),
        }
    }
}

#[inline]
fn any_or_empty<T>(choices: &[T], passes: impl FnMut(&T) -> bool) -> bool {
    choices.is_empty() || choices.iter().any(passes)
}

impl Filter {
    setters! {
        databases: [u32],
        patterns: [Pattern],
        excluded: [Pattern],
        kinds: [Kind],
        slots: [RangeInclusive<u16>],
        size: RangeInclusive<u64>,
        has_expiry: Some(bool),
        expires_before: Some(Timestamp),
        expires_after: Some(Timestamp),
        expired: Expired,
        now: Timestamp,
    }

    /// Whether it has any test that a key can fail, the expiry policy aside.
    pub(crate) fn narrows(&self) -> bool {
        !(self.databases.is_empty()
            && self.patterns.is_empty()
            && self.excluded.is_empty()
            && self.kinds.is_empty()
            && self.slots.is_empty()
            && self.size == ANY_SIZE
            && self.has_expiry.is_none()
            && self.expires_before.is_none()
            && self.expires_after.is_none())
    }

    /// Whether a key passes the tests that need only its database and name.
    #[inline]
    pub fn takes_name(&self, db: u32, name: &[u8]) -> bool {
        any_or_empty(&self.databases, |wanted| *wanted == db)
            && any_or_empty(&self.patterns, |pattern| pattern.matches(name))
            && !self.excluded.iter().any(|pattern| pattern.matches(name))
            && (self.slots.is_empty() || {
                let slot = key_slot(name);
                self.slots.iter().any(|range| range.contains(&slot))
            })
    }

    /// Whether it takes every key of `db` that a server would load.
    pub(crate) fn takes_all_of(&self, db: u32) -> bool {
        any_or_empty(&self.databases, |wanted| *wanted == db)
            && self.patterns.is_empty()
            && self.excluded.is_empty()
            && self.kinds.is_empty()
            && self.slots.is_empty()
            && self.size == ANY_SIZE
            && self.has_expiry.is_none()
            && self.expires_before.or(self.expires_after).is_none()
    }

    /// The key under the expiry policy, if it passes every test but that of size.
    #[inline(always)]
    pub(crate) fn take_key<'k>(&self, key: Key<'k>, kind: Kind) -> Option<Key<'k>> {
        let deadline = key.expires_at;
        let passes = any_or_empty(&self.kinds, |wanted| *wanted == kind)
            && self.has_expiry.is_none_or(|wanted| wanted == deadline.is_some())
            && self.expires_before.is_none_or(|limit| deadline.is_some_and(|deadline| deadline < limit))
            && self.expires_after.is_none_or(|limit| deadline.is_some_and(|deadline| deadline >= limit))
            && self.takes_name(key.db, key.name);
        self.expired.apply_to_key(key, self.now).filter(|_| passes)
    }

    /// The entry as the job should see it, or `None` if the job does not take it.
    #[inline(always)]
    pub(crate) fn select<'r, 'a>(&self, entry: Entry<'r, 'a>) -> Result<Option<Selected<'r, 'a>>, Error> {
        let Some(key) = self.take_key(entry.key, entry.value.kind()) else { return Ok(None) };
        let policy = self.field_policy(entry.value.encoding());
        let stage = if self.size == ANY_SIZE {
            Stage::Unread(entry.value)
        } else {
            match entry.value.raw()? {
                raw if self.size.contains(&raw.size()) => Stage::Raw(raw),
                _ => return Ok(None),
            }
        };
        Ok(Some(Selected { key, value: SelectedValue { stage, policy } }))
    }

    /// Like [`select`](Self::select), for a value that is at hand, such as that of a payload.
    #[cfg(feature = "migrate")]
    pub(crate) fn select_raw<'k, 'r>(
        &self,
        key: Key<'k>,
        raw: RawValue<'r>,
    ) -> Option<(Key<'k>, SelectedRaw<'r>)> {
        let key = self.take_key(key, raw.kind()).filter(|_| self.size.contains(&raw.size()))?;
        Some((key, SelectedRaw { policy: self.field_policy(raw.encoding()), raw }))
    }

    #[inline]
    fn field_policy(&self, encoding: Encoding) -> FieldPolicy {
        FieldPolicy(
            (self.expired != Expired::Keep && encoding.has_field_expiry())
                .then_some((self.expired, self.now)),
        )
    }
}

/// The expiry policy, if it can change this value.
#[derive(Clone, Copy, Debug)]
struct FieldPolicy(Option<(Expired, Timestamp)>);

impl FieldPolicy {
    #[inline]
    fn around<E>(
        self,
        mut visit: impl FnMut(Item<'_>) -> Result<(), E>,
    ) -> impl FnMut(Item<'_>) -> Result<(), E> {
        move |item| match self.0 {
            None => visit(item),
            Some((policy, now)) => policy.apply_to_item(item, now).map_or(Ok(()), &mut visit),
        }
    }
}

/// An [`Entry`] that a [`Filter`] took.
#[derive(Debug)]
pub(crate) struct Selected<'r, 'a> {
    /// The key, with the expiry policy applied.
    pub key: Key<'r>,
    /// Its value.
    pub value: SelectedValue<'r, 'a>,
}

/// A [`Value`] under a filter's expiry policy, which can leave a hash with no items.
#[derive(Debug)]
pub(crate) struct SelectedValue<'r, 'a> {
    stage: Stage<'r, 'a>,
    policy: FieldPolicy,
}

#[derive(Debug)]
enum Stage<'r, 'a> {
    Unread(Value<'r, 'a>),
    /// Its end had to be found to test its size.
    Raw(RawValue<'r>),
}

impl<'r> SelectedValue<'r, '_> {
    /// The value's type.
    #[inline]
    pub(crate) fn kind(&self) -> Kind {
        self.encoding().kind()
    }

    /// How the file stores it.
    #[inline]
    pub(crate) fn encoding(&self) -> Encoding {
        match &self.stage {
            Stage::Unread(value) => value.encoding(),
            Stage::Raw(raw) => raw.encoding(),
        }
    }

    /// See [`Value::walk`].
    #[inline]
    pub(crate) fn walk<E: From<Error>>(self, visit: impl FnMut(Item<'_>) -> Result<(), E>) -> Result<u64, E> {
        let visit = self.policy.around(visit);
        match self.stage {
            Stage::Unread(value) => value.walk(visit),
            Stage::Raw(raw) => raw.walk(visit).map(|()| raw.size()),
        }
    }

    /// See [`Value::raw`].
    #[inline]
    pub(crate) fn raw(self) -> Result<SelectedRaw<'r>, Error> {
        let raw = match self.stage {
            Stage::Unread(value) => value.raw()?,
            Stage::Raw(raw) => raw,
        };
        Ok(SelectedRaw { raw, policy: self.policy })
    }
}

/// A [`RawValue`] under a filter's expiry policy, to be written or gone through more than once.
#[derive(Debug)]
pub(crate) struct SelectedRaw<'r> {
    raw: RawValue<'r>,
    policy: FieldPolicy,
}

#[cfg(feature = "migrate")]
impl<'r> SelectedRaw<'r> {
    /// The value as it is stored, without the policy.
    pub(crate) fn stored(&self) -> &RawValue<'r> {
        &self.raw
    }
}

impl ValueSource for SelectedRaw<'_> {
    fn kind(&self) -> Kind {
        self.raw.kind()
    }

    fn for_each_item(&self, visit: &mut Visitor<'_>) -> Result<(), Error> {
        self.raw.walk(self.policy.around(visit))
    }

    fn as_raw(&self) -> Option<&RawValue<'_>> {
        self.policy.0.is_none().then_some(&self.raw)
    }
}
