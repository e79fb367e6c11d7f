//! Choosing keys, the same way in every job.

mod content;
mod name_list;
mod names;
mod pattern_index;
mod selected;

use std::ops::RangeInclusive;
use std::path::Path;

pub use self::names::KeyNames;
use self::pattern_index::PatternIndex;
use self::selected::{Depth, FieldPolicy};
pub(crate) use self::selected::{Selected, SelectedRaw, SelectedValue};
use crate::rdb::{Encoding, Entry, Error, ErrorKind, Expired, ExpiryRule, Key, Kind, RawValue, ValueSource};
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
    /// Keys that have one of these names.
    pub names: Option<KeyNames>,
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
    /// Keys that hold any of these texts in a string, element, member, field or value. Case counts.
    pub contains: Vec<Vec<u8>>,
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
    /// Whether a job may replace a file although this filter chose no key. That is usually a slip.
    pub allow_empty: bool,
    prepared: Prepared,
}

#[derive(Clone, Debug, Default)]
struct Prepared {
    patterns: PatternIndex,
    excluded: PatternIndex,
    /// How many milliseconds every deadline moves.
    shift: i64,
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
            names: None,
            size: ANY_SIZE,
            contains: Vec::new(),
            has_expiry: None,
            expires_before: None,
            expires_after: None,
            expired: Expired::Keep,
            now: Timestamp::now(),
            allow_empty: false,
            prepared: Prepared::default(),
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
        names: Some(KeyNames),
        patterns: [Pattern],
        excluded: [Pattern],
        kinds: [Kind],
        slots: [RangeInclusive<u16>],
        size: RangeInclusive<u64>,
        contains: [Vec<u8>],
        has_expiry: Some(bool),
        expires_before: Some(Timestamp),
        expires_after: Some(Timestamp),
        expired: Expired,
        now: Timestamp,
        allow_empty: bool,
    }

    /// Whether it has any test that a key can fail, the expiry policy aside.
    pub fn narrows(&self) -> bool {
        !self.databases.is_empty() || self.narrows_a_database()
    }

    /// Whether it is the filter's doing, as far as can be told, if a job was given so few `keys`: none.
    pub fn chose_nothing(&self, keys: u64) -> bool {
        keys == 0 && (self.narrows() || self.expired == Expired::Drop)
    }

    /// Fails with [`ErrorKind::NothingChosen`] if a job that [chose nothing](Self::chose_nothing) would
    /// replace a file at `output`, unless that is [allowed](#structfield.allow_empty).
    pub fn check_replacing(&self, output: impl AsRef<Path>, keys: u64) -> Result<(), Error> {
        let holds_data = || output.as_ref().metadata().is_ok_and(|file| file.is_file() && file.len() > 0);
        if self.chose_nothing(keys) && !self.allow_empty && holds_data() {
            return Err(Error::from(ErrorKind::NothingChosen).in_file(output));
        }
        Ok(())
    }

    /// Terms that differ if the names, the texts or the shift do, for a migration's checkpoint.
    #[cfg(feature = "migrate")]
    pub(crate) fn checkpoint_terms(&self) -> impl Iterator<Item = String> {
        let names = self.names.as_ref().map(|names| format!("names={:032x}", names.fingerprint()));
        let texts = self.contains.iter().map(|text| format!("contains={}", text.escape_ascii()));
        // Keys that were copied at another time would have moved by another distance.
        let shift =
            (self.expired == Expired::Shift).then(|| format!("expired=shift-to-{}", self.now.as_millis()));
        names.into_iter().chain(texts).chain(shift)
    }

    /// Whether it takes every key of `db` that a server would load.
    pub(crate) fn takes_all_of(&self, db: u32) -> bool {
        any_or_empty(&self.databases, |wanted| *wanted == db) && !self.narrows_a_database()
    }

    /// Whether it takes every key just as it is.
    #[inline(always)]
    pub(crate) fn takes_all(&self) -> bool {
        self.databases.is_empty() && !self.narrows_a_database() && self.expired == Expired::Keep
    }

    #[inline(always)]
    fn narrows_a_database(&self) -> bool {
        self.names.is_some()
            || !self.patterns.is_empty()
            || !self.excluded.is_empty()
            || !self.kinds.is_empty()
            || !self.slots.is_empty()
            || self.tests_values()
            || self.has_expiry.is_some()
            || self.expires_before.or(self.expires_after).is_some()
    }

    #[inline]
    fn tests_values(&self) -> bool {
        self.size != ANY_SIZE || !self.contains.is_empty()
    }

    /// A copy for a job to use on a source that was saved at `saved_at`.
    ///
    /// The public fields can change at any time, so what is worked out from them is kept only in such copies.
    pub(crate) fn prepared(&self, saved_at: Option<Timestamp>) -> Result<Self, Error> {
        let prepared = Prepared {
            patterns: PatternIndex::of(&self.patterns),
            excluded: PatternIndex::of(&self.excluded),
            shift: self.expired.shift(self.now, saved_at)?,
        };
        Ok(Self { prepared, ..self.clone() })
    }

    /// When a source that was saved at `saved_at` counts as saved, once its deadlines have been dealt with.
    pub(crate) fn save_time(&self, saved_at: Option<Timestamp>) -> Option<Timestamp> {
        if self.expired == Expired::Shift { Some(self.now) } else { saved_at }
    }

    /// Whether a key passes the tests that need only its database and name.
    #[inline(always)]
    pub fn takes_name(&self, db: u32, name: &[u8]) -> bool {
        any_or_empty(&self.databases, |wanted| *wanted == db)
            // First of the rest, so that a listed name counts as found whatever they say.
            && self.names.as_ref().is_none_or(|names| names.mark(name))
            && (self.patterns.is_empty() || self.prepared.patterns.any_matches(&self.patterns, name))
            && (self.excluded.is_empty() || !self.prepared.excluded.any_matches(&self.excluded, name))
            && (self.slots.is_empty() || {
                let slot = key_slot(name);
                self.slots.iter().any(|range| range.contains(&slot))
            })
    }

    #[inline]
    pub(crate) fn expiry_rule(&self) -> ExpiryRule {
        ExpiryRule::new(self.expired, self.now, self.prepared.shift)
    }

    /// The key under the expiry policy, if it passes every test but those of its value.
    #[inline(always)]
    pub(crate) fn take_key<'k>(&self, key: Key<'k>, kind: Kind) -> Option<Key<'k>> {
        let deadline = key.expires_at;
        let passes = self.takes_name(key.db, key.name)
            && any_or_empty(&self.kinds, |wanted| *wanted == kind)
            && self.has_expiry.is_none_or(|wanted| wanted == deadline.is_some())
            && self.expires_before.is_none_or(|limit| deadline.is_some_and(|deadline| deadline < limit))
            && self.expires_after.is_none_or(|limit| deadline.is_some_and(|deadline| deadline >= limit));
        self.expiry_rule().key(key).filter(|_| passes)
    }

    /// Whether a value holds any of the texts. A damaged one does, so that the job meets the damage.
    pub(crate) fn takes_content(&self, value: &dyn ValueSource) -> bool {
        self.contains.is_empty() || content::holds_any(value, &self.contains).unwrap_or(true)
    }

    /// The entry as the job should see it, or `None` if the job does not take it.
    #[inline(always)]
    pub(crate) fn select<'r, 'a>(&self, entry: Entry<'r, 'a>) -> Result<Option<Selected<'r, 'a>>, Error> {
        if self.takes_all() {
            let value = SelectedValue { depth: Depth::Unread(entry.value), policy: FieldPolicy(None) };
            return Ok(Some(Selected { key: entry.key, value }));
        }
        let Some(key) = self.take_key(entry.key, entry.value.kind()) else { return Ok(None) };
        let policy = self.field_policy(entry.value.encoding());
        let depth = if self.tests_values() {
            let Some(taken) = self.take_value(entry.value.raw()?) else { return Ok(None) };
            Depth::Raw(taken.raw)
        } else {
            Depth::Unread(entry.value)
        };
        Ok(Some(Selected { key, value: SelectedValue { depth, policy } }))
    }

    /// Like [`select`](Self::select), for a value that is at hand, such as that of a payload.
    #[cfg(feature = "migrate")]
    pub(crate) fn select_raw<'k, 'r>(
        &self,
        key: Key<'k>,
        raw: RawValue<'r>,
    ) -> Option<(Key<'k>, SelectedRaw<'r>)> {
        Some((self.take_key(key, raw.kind())?, self.take_value(raw)?))
    }

    fn take_value<'r>(&self, raw: RawValue<'r>) -> Option<SelectedRaw<'r>> {
        let value = SelectedRaw { policy: self.field_policy(raw.encoding()), raw };
        (self.size.contains(&value.raw.size()) && self.takes_content(&value)).then_some(value)
    }

    #[inline]
    fn field_policy(&self, encoding: Encoding) -> FieldPolicy {
        FieldPolicy(
            (self.expired != Expired::Keep && encoding.has_field_expiry()).then(|| self.expiry_rule()),
        )
    }
}
