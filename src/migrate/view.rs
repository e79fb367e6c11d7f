//! Seeing a value as a destination holds it, and telling values apart by digest.

use super::Reason;
use crate::Timestamp;
use crate::dataset::digest::{Digest, Digester};
use crate::dataset::fingerprint::Fingerprinter;
use crate::dataset::modules::Outline;
use crate::rdb::{
    Error, Format, Idempotency, Item, Key, Kind, LossKind, Payload, StreamState, ValueSource, Visitor,
};
use crate::resp::rebuild::LATEST_REDIS_FIELD_DEADLINE;

/// Checkpoints store fingerprints, so their key never changes.
const FINGERPRINTS: Fingerprinter = Fingerprinter::with_key([0x736e_6170_6469_6374, 0x6d69_6772_6174_6531]);

/// The fingerprint of a key's place.
#[inline]
pub(super) fn place_fingerprint(db: u32, name: &[u8]) -> u128 {
    FINGERPRINTS.of(db.into(), name)
}

/// Whether any item of the value passes `test`.
pub(super) fn any_item(value: &dyn ValueSource, test: impl Fn(Item<'_>) -> bool) -> Result<bool, Error> {
    let mut found = false;
    value.for_each_item(&mut |item| {
        found = found || test(item);
        Ok(())
    })?;
    Ok(found)
}

/// What a destination keeps of the values that it is given.
#[derive(Clone, Copy)]
pub(super) struct TargetView {
    format: Format,
    /// Where field deadlines are lost, the fields that had expired by this time are too.
    written_at: Timestamp,
    /// Where they are kept, the fields that expire before this time are left out.
    horizon: Option<Timestamp>,
}

/// A key, for comparing with another.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct KeyDigest {
    /// `None` for a value of which nothing is left.
    pub value: Option<(Kind, Digest)>,
    pub expires_at: Option<Timestamp>,
}

impl TargetView {
    pub fn new(format: Format, written_at: Timestamp) -> Self {
        Self { format, written_at, horizon: None }
    }

    /// The same, without the fields that expire before `horizon`.
    #[must_use]
    pub fn as_of(self, horizon: Timestamp) -> Self {
        Self { horizon: Some(horizon), ..self }
    }

    pub fn holds(self, need: LossKind) -> bool {
        need.is_held_by(self.format)
    }

    pub fn holds_kind(self, kind: Kind) -> bool {
        LossKind::of_kind(kind).is_none_or(|need| self.holds(need))
    }

    pub fn on(self, value: &dyn ValueSource) -> ViewedValue<'_> {
        ViewedValue { view: self, value }
    }

    pub fn digest(self, key: &Key<'_>, value: &dyn ValueSource) -> Result<KeyDigest, Error> {
        let kind = value.kind();
        let digest = if self.holds_kind(kind) {
            let module_data = key.module_data.filter(|_| self.holds(LossKind::KeyModuleData));
            let mut digester = Digester::new(FINGERPRINTS, kind);
            self.on(value).for_each_item(&mut |item| digester.add(self.with_reachable_deadline(item)))?;
            digester.finish(module_data)
        } else {
            None
        };
        let expires_at = key.expires_at.map(|deadline| deadline.max(Timestamp::from_millis(0)));
        Ok(KeyDigest { value: digest.map(|digest| (kind, digest)), expires_at })
    }

    pub fn digest_of_payload(
        self,
        payload: &[u8],
        expires_at: Option<Timestamp>,
    ) -> Result<KeyDigest, Error> {
        let payload = Payload::parse(payload)?;
        self.digest(&Key { module_data: payload.module_data, expires_at, ..Key::default() }, &payload.value)
    }

    /// Redis has one latest field deadline for payloads and an earlier one for commands. A later one
    /// is a reported loss either way, so they all compare as the same.
    fn with_reachable_deadline(self, mut item: Item<'_>) -> Item<'_> {
        if let Item::Field { expires_at: Some(deadline), .. } = &mut item
            && !self.holds(LossKind::DistantFieldExpiry)
        {
            *deadline = Timestamp::from_millis(deadline.as_millis().min(LATEST_REDIS_FIELD_DEADLINE));
        }
        item
    }

    fn stream_state(self, state: &StreamState) -> StreamState {
        let mut state = state.clone();
        if !self.holds(LossKind::IdempotencyRecords) {
            state.idempotency = Idempotency::default();
        } else if self.horizon.is_some() {
            // A server ages these out by itself.
            state.idempotency.producers.clear();
        }
        if !self.holds(LossKind::UnownedPendingEntries) {
            let pending = state.groups.iter_mut().flat_map(|group| &mut group.pending);
            for entry in pending {
                entry.consumer.get_or_insert(0);
            }
        }
        state
    }
}

impl KeyDigest {
    /// How it differs from `expected`, if it does. Their deadlines may be `slack` milliseconds apart.
    pub fn difference_from(&self, expected: &Self, slack: i64) -> Option<Reason> {
        let has_same_deadline = match (self.expires_at, expected.expires_at) {
            (Some(a), Some(b)) => a.as_millis().abs_diff(b.as_millis()) <= slack.unsigned_abs(),
            (a, b) => a == b,
        };
        if self.value != expected.value && !self.outlines(expected).is_some_and(|(a, b)| a.may_equal(b)) {
            Some(Reason::DifferentValue)
        } else if !has_same_deadline {
            Some(Reason::DifferentDeadline)
        } else {
            (self.value != expected.value).then_some(Reason::UnstableBytes)
        }
    }

    /// Whether it equals `expected`, or does in all that can be compared, and that is much.
    pub fn looks_like(&self, expected: &Self, slack: i64) -> bool {
        match self.difference_from(expected, slack) {
            Some(Reason::UnstableBytes) => self.outlines(expected).is_some_and(|(a, b)| a.closely_matches(b)),
            difference => difference.is_none(),
        }
    }

    fn outlines(&self, other: &Self) -> Option<(Outline, Outline)> {
        let of = |key: &Self| key.value.and_then(|(kind, digest)| digest.outline(kind));
        of(self).zip(of(other))
    }

    /// A fingerprint of all of it, and of the place that it came from.
    pub fn fingerprint(&self, db: u32, name: &[u8]) -> u128 {
        let [low, high] = self.value.map_or([0; 2], |(_, digest)| digest.value);
        let deadline = self.expires_at.map_or(-1, Timestamp::as_millis) as u64;
        FINGERPRINTS
            .of(place_fingerprint(db, name), [low, high, deadline].map(u64::to_le_bytes).as_flattened())
    }
}

/// A value through a [`TargetView`].
pub(super) struct ViewedValue<'v> {
    view: TargetView,
    value: &'v dyn ValueSource,
}

impl ValueSource for ViewedValue<'_> {
    fn kind(&self) -> Kind {
        self.value.kind()
    }

    fn for_each_item(&self, visit: &mut Visitor<'_>) -> Result<(), Error> {
        let TargetView { written_at, horizon, .. } = self.view;
        let keeps_deadlines = self.view.holds(LossKind::FieldExpiry);
        let cutoff = if keeps_deadlines { horizon } else { Some(written_at) };
        self.value.for_each_item(&mut |item| match item {
            Item::Field { expires_at: Some(deadline), .. }
                if cutoff.is_some_and(|at| deadline.has_passed(at)) =>
            {
                Ok(())
            }
            Item::Field { name, value, .. } if !keeps_deadlines => {
                visit(Item::Field { name, value, expires_at: None })
            }
            Item::Module { id, .. } if crate::rdb::is_fork_type(id) => Ok(()),
            Item::StreamState(state) => visit(Item::StreamState(&self.view.stream_state(state))),
            _ => visit(item),
        })
    }
}
