//! The keys that the destination has from us, each with enough to tell whether it is still the same.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use crate::Timestamp;
use crate::migrate::Error;
use crate::migrate::net::Dump;
use crate::migrate::to_server::ownership::lasting;
use crate::migrate::view::{KeyDigest, TargetView, place_fingerprint};
use crate::rdb::{Item, Key, Kind, OwnedValue, Payload, RawValue, ValueSource};

/// No HyperLogLog takes more.
const LARGEST_SKETCH: u64 = 32 << 10;

/// Which changes to a key no feed may report.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Silence {
    None,
    /// Those to a stream's groups.
    Always,
    /// Those by a module, and the count that `PFCOUNT` stores. Tracking has them, and events do not.
    WithoutTracking,
}

/// One state of one key.
#[derive(Clone, Copy, Debug)]
pub(super) struct KeyCopy {
    /// Stands for its place and value, but for all that a server may change by itself. It is stored
    /// in checkpoints, so how it is made never changes.
    pub mark: u64,
    /// Differs if anything else in the value does.
    detail: u64,
    pub expires_at: Option<Timestamp>,
    pub silence: Silence,
    has_field_deadlines: bool,
    is_module: bool,
    /// Whether all its fields have deadlines.
    can_drain: bool,
    pub is_split: bool,
    /// The number of the last pass during which it was compared with the source.
    pub pass: u32,
}

/// The mark of a name that we have written to.
pub(super) fn name_mark(db: u32, name: &[u8]) -> u64 {
    place_fingerprint(db, name) as u64
}

/// A HyperLogLog without the count that reading it stores, if the string is one.
fn registers(string: &dyn ValueSource) -> Result<Option<OwnedValue>, Error> {
    const COUNT: Range<usize> = 8..16;
    let mut sketch = None;
    string.for_each_item(&mut |item| {
        if let Item::String(bytes @ [b'H', b'Y', b'L', b'L', ..]) = item
            && let Some(registers) = bytes.get(COUNT.end..)
        {
            sketch = Some(OwnedValue::String([&bytes[..COUNT.start], registers].concat()));
        }
        Ok(())
    })?;
    Ok(sketch)
}

impl KeyCopy {
    /// Of a key in the destination's database `db`, whose `value` is `stored` under the filter's policy.
    pub fn of(
        view: TargetView,
        db: u32,
        key: &Key<'_>,
        value: &dyn ValueSource,
        stored: &RawValue<'_>,
    ) -> Result<Self, Error> {
        let kind = stored.kind();
        let sketch =
            if kind == Kind::String && stored.size() <= LARGEST_SKETCH { registers(value)? } else { None };
        let silence = match kind {
            Kind::Stream => Silence::Always,
            Kind::Module => Silence::WithoutTracking,
            _ if sketch.is_some() => Silence::WithoutTracking,
            _ => Silence::None,
        };
        let has_field_deadlines = stored.encoding().has_field_expiry();
        let digest = if kind == Kind::Module {
            // A module's bytes are not stable, so only the name tells that the value is ours.
            KeyDigest { value: None, expires_at: Some(Timestamp::from_millis(0)) }
        } else {
            let value = sketch.as_ref().map_or(value, |sketch| sketch);
            KeyDigest { expires_at: None, ..lasting(view).digest(key, value)? }
        };
        let has_detail = has_field_deadlines || silence != Silence::None;
        let bytes = stored.as_bytes().filter(|_| has_detail);
        Ok(Self {
            mark: digest.fingerprint(db, key.name) as u64,
            detail: bytes.map_or(0, |bytes| place_fingerprint(0, bytes) as u64),
            expires_at: key.expires_at,
            silence,
            has_field_deadlines,
            is_module: kind == Kind::Module,
            can_drain: has_field_deadlines && digest.value.is_none(),
            is_split: false,
            pass: 0,
        })
    }

    /// Of a key as the destination gives it, if that can be read.
    pub fn of_dump(view: TargetView, db: u32, name: &[u8], dump: &Dump) -> Option<Self> {
        let Payload { value, module_data, .. } = Payload::parse(&dump.payload).ok()?;
        let key = Key { module_data, ..Key::new(db, name).expiring(dump.expires_at) };
        Self::of(view, db, &key, &value, &value).ok()
    }

    pub fn is_same_as(&self, other: &Self) -> bool {
        (self.mark, self.detail, self.expires_at) == (other.mark, other.detail, other.expires_at)
    }

    /// Whether only a write can have turned it into `later`. Expiry, idle consumers and `PFCOUNT` change details.
    pub fn was_written_to_be(&self, later: &Self) -> bool {
        (self.mark, self.expires_at) != (later.mark, later.expires_at)
            || self.is_module && self.detail != later.detail
    }

    /// Whether a server may have removed it by itself at `now`.
    pub fn may_have_expired(&self, now: Timestamp) -> bool {
        self.can_drain || self.expires_at.is_some_and(|deadline| deadline.has_passed(now))
    }

    pub fn is_permanent(&self) -> bool {
        self.expires_at.is_none() && !self.has_field_deadlines
    }

    /// Has it sent again when it is next compared.
    pub fn outdate(&mut self) {
        self.detail = !self.detail.wrapping_add(1);
    }
}

/// How many copies never expire, and how many have no deadline but perhaps those of fields.
#[derive(Clone, Copy, Default)]
pub(super) struct Census {
    pub permanent: u64,
    pub without_deadline: u64,
}

/// By their database and name at the destination.
#[derive(Default)]
pub(super) struct Copies(BTreeMap<u32, HashMap<Box<[u8]>, KeyCopy>>);

impl Copies {
    pub fn len(&self) -> usize {
        self.0.values().map(HashMap::len).sum()
    }

    pub fn get(&mut self, db: u32, name: &[u8]) -> Option<&mut KeyCopy> {
        self.0.get_mut(&db)?.get_mut(name)
    }

    /// Returns whether it replaces another.
    pub fn insert(&mut self, db: u32, name: &[u8], copy: KeyCopy) -> bool {
        if let Some(earlier) = self.get(db, name) {
            *earlier = copy;
            return true;
        }
        self.0.entry(db).or_default().insert(name.into(), copy);
        false
    }

    /// Returns whether it was there.
    pub fn remove(&mut self, db: u32, name: &[u8]) -> bool {
        self.0.get_mut(&db).and_then(|copies| copies.remove(name)).is_some()
    }

    pub fn census(&self) -> Census {
        let mut census = Census::default();
        for copy in self.0.values().flat_map(HashMap::values) {
            census.permanent += u64::from(copy.is_permanent());
            census.without_deadline += u64::from(copy.expires_at.is_none());
        }
        census
    }

    pub fn iter(&self) -> impl Iterator<Item = (u32, &[u8], &KeyCopy)> {
        self.0.iter().flat_map(|(db, copies)| copies.iter().map(|(name, copy)| (*db, &name[..], copy)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rdb::{PayloadEncoder, Target, WriteOptions};

    fn copy_of(value: &OwnedValue, deadline: Option<i64>) -> KeyCopy {
        let mut encoder = PayloadEncoder::new(WriteOptions::new(Target::default()));
        let payload = encoder.encode(&Key::default(), value).unwrap().unwrap().to_vec();
        let view = TargetView::new(Target::default().format(), Timestamp::default());
        let dump = Dump { payload, expires_at: deadline.map(Timestamp::from_millis) };
        KeyCopy::of_dump(view, 3, b"cart:7", &dump).unwrap()
    }

    #[test]
    fn marks_are_the_same_in_every_release() {
        let values = [
            OwnedValue::String(b"a".to_vec()),
            OwnedValue::List(vec![b"a".to_vec()]),
            OwnedValue::String(b"HYLL....12345678r".to_vec()),
        ];
        assert_eq!(
            values.map(|value| copy_of(&value, Some(5)).mark),
            [17699576468095296264, 10291327832154876926, 9242821486423686247]
        );
    }

    #[test]
    fn a_deadline_or_a_stored_count_changes_the_copy_and_not_its_mark() {
        let string = |text: &str, deadline| copy_of(&OwnedValue::String(text.into()), deadline);
        let compare = |a: KeyCopy, b: KeyCopy| (a.mark == b.mark, a.is_same_as(&b), a.was_written_to_be(&b));
        let sketch = string("HYLL....12345678r", None);
        assert_eq!(compare(sketch, sketch), (true, true, false));
        assert_eq!(compare(sketch, string("HYLL....12345678r", Some(5))), (true, false, true));
        assert_eq!(compare(sketch, string("HYLL....00000000r", None)), (true, false, false));
        assert_eq!(compare(sketch, string("HYLL....12345678s", None)), (false, false, true));
    }
}
