//! Deciding how a value is laid out for the target, and noting what that loses.

use super::nodes::{ListNodes, StreamNodes};
use super::options::WriteOptions;
use crate::encoding::ensure;
use crate::rdb::read::{check_key_module_data, check_module_items, is_fork_type};
use crate::rdb::tags::LATEST_REDIS_FIELD_EXPIRY;
use crate::rdb::{
    Encoding, Error, ErrorKind, Item, Key, Kind, LossKind, Losses, RawValue, StreamId, ValueSource,
};
use crate::time::Timestamp;

/// How one value is to be written.
pub(in crate::rdb) struct ValuePlan {
    pub(in crate::rdb) encoding: Encoding,
    /// Whether the source's own bytes are copied.
    pub(super) copy: bool,
    /// The count that opens the value: of elements, or of nodes.
    pub(super) count: u64,
    pub(super) earliest_deadline: Timestamp,
}

impl ValuePlan {
    fn new(encoding: Encoding, count: u64) -> Self {
        Self { encoding, copy: false, count, earliest_deadline: Timestamp::default() }
    }
}

/// Plans values for one target, and keeps count of what they lose.
#[derive(Debug)]
pub(in crate::rdb) struct Planner {
    pub(in crate::rdb) options: WriteOptions,
    pub(in crate::rdb) losses: Losses,
}

impl Planner {
    /// Returns `None` for a value that is not written: an empty one, or one the target cannot hold.
    #[inline]
    pub(in crate::rdb) fn plan(
        &mut self,
        name: &[u8],
        value: &dyn ValueSource,
    ) -> Result<Option<ValuePlan>, Error> {
        if value.kind() == Kind::Module && is_of_fork(value)? {
            self.losses.record(LossKind::ForkValues, name);
            return Ok(None);
        }
        if let Some(raw) = value.as_raw().filter(|raw| self.takes_encoding_of(raw))
            && raw.check_portable()?
        {
            return Ok(Some(ValuePlan { copy: true, ..ValuePlan::new(raw.encoding(), 0) }));
        }
        match value.kind() {
            Kind::String => Ok(Some(ValuePlan::new(Encoding::String, 1))),
            _ => self.plan_collection(name, value),
        }
    }

    fn takes_encoding_of(&self, raw: &RawValue<'_>) -> bool {
        let format = self.options.target.format();
        // From RDB 8 on a length may be stored in 64 bits, which older servers misread.
        let lengths_fit = format.since(8) || !raw.format().since(8);
        lengths_fit
            && raw.encoding().exists_in(format)
            && !matches!(raw.encoding(), Encoding::HashExpiringPreGa | Encoding::HashListpackExpiringPreGa)
    }

    fn plan_collection(&mut self, name: &[u8], value: &dyn ValueSource) -> Result<Option<ValuePlan>, Error> {
        let format = self.options.target.format();
        if LossKind::of_kind(value.kind()).is_some_and(|need| !self.holds(need, name)) {
            return Ok(None);
        }
        let plan = match value.kind() {
            Kind::Stream => return self.plan_stream(name, value).map(Some),
            Kind::List if format.since(10) => {
                let mut nodes = ListNodes::default();
                ValuePlan::new(
                    Encoding::ListQuicklist2,
                    count(value, |item| {
                        Ok(matches!(item, Item::Element(element) if nodes.opens_node(element)))
                    })?,
                )
            }
            Kind::Hash if value.known_len().is_none() => self.plan_hash(name, value)?,
            Kind::Module => ValuePlan::new(
                Encoding::Module,
                count(value, |item| {
                    if let Item::Module { data, .. } = item {
                        Ok(check_module_items(data).map(|()| true)?)
                    } else {
                        Ok(false)
                    }
                })?,
            ),
            Kind::Array => ValuePlan::new(
                Encoding::Array,
                count(value, |item| Ok(matches!(item, Item::ArrayElement { .. })))?,
            ),
            kind => {
                let encoding = match kind {
                    Kind::List => Encoding::List,
                    Kind::Set => Encoding::Set,
                    Kind::Hash => Encoding::Hash,
                    _ if format.since(8) => Encoding::SortedSet,
                    _ => Encoding::SortedSetText,
                };
                ValuePlan::new(encoding, value.known_len().map_or_else(|| count(value, |_| Ok(true)), Ok)?)
            }
        };
        if plan.count > u32::MAX.into() && !format.since(8) {
            return Err(ErrorKind::LimitExceeded {
                what: "a collection size",
                found: plan.count,
                limit: u32::MAX.into(),
            }
            .into());
        }
        Ok((plan.count > 0).then_some(plan))
    }

    fn plan_hash(&mut self, name: &[u8], value: &dyn ValueSource) -> Result<ValuePlan, Error> {
        let mut range = None;
        let mut expired = 0;
        let len = count(value, |item| {
            if let Item::Field { expires_at: Some(deadline), .. } = item {
                let (earliest, latest) = range.unwrap_or((deadline, deadline));
                range = Some((earliest.min(deadline), latest.max(deadline)));
                expired += u64::from(deadline.has_passed(self.options.now));
            }
            Ok(true)
        })?;
        let Some((earliest, latest)) = range else { return Ok(ValuePlan::new(Encoding::Hash, len)) };
        if !self.holds(LossKind::FieldExpiry, name) {
            return Ok(ValuePlan::new(Encoding::Hash, len - expired));
        }
        if self.options.target.format().is_valkey() {
            return Ok(ValuePlan::new(Encoding::HashValkeyExpiring, len));
        }
        if latest.as_millis() > LATEST_REDIS_FIELD_EXPIRY {
            self.holds(LossKind::DistantFieldExpiry, name);
        }
        Ok(ValuePlan {
            earliest_deadline: redis_deadline(earliest),
            ..ValuePlan::new(Encoding::HashExpiring, len)
        })
    }

    fn plan_stream(&mut self, name: &[u8], value: &dyn ValueSource) -> Result<ValuePlan, Error> {
        let mut nodes = StreamNodes::default();
        let mut len = 0;
        let mut last = None::<StreamId>;
        let mut ended = false;
        let count = count(value, |item| match item {
            Item::StreamEntry { id, fields } if !ended => {
                ensure(last.replace(id) < Some(id), "stream entries repeat or are out of order")?;
                len += 1;
                Ok(nodes.opens_node(fields))
            }
            Item::StreamState(state) if !ended => {
                state.validate()?;
                ended = true;
                for need in LossKind::of_stream(state, len) {
                    _ = self.holds(need, name);
                }
                Ok(false)
            }
            _ => Err(Item::misplaced()),
        })?;
        ensure(ended, "stream lacks its state")?;
        let newest =
            Encoding::STREAMS.into_iter().rfind(|encoding| encoding.exists_in(self.options.target.format()));
        Ok(ValuePlan::new(newest.unwrap_or(Encoding::Stream), count))
    }

    /// The key's module data, if it has some and the target holds it. Notes what else of the key is lost.
    #[inline]
    pub(in crate::rdb) fn module_data<'k>(&mut self, key: &Key<'k>) -> Result<Option<&'k [u8]>, Error> {
        if let Some(lost) = key.lost {
            self.losses.record(lost, key.name);
        }
        let held = key.module_data.filter(|_| self.holds(LossKind::KeyModuleData, key.name));
        held.map(check_key_module_data).transpose()?;
        Ok(held)
    }

    /// Whether the target holds `need`. If not, that is counted as a loss in `name`.
    pub(super) fn holds(&mut self, need: LossKind, name: &[u8]) -> bool {
        let held = need.is_held_by(self.options.target.format());
        if !held {
            self.losses.record(need, name);
        }
        held
    }
}

/// The nearest deadline that Redis' layout can hold, where zero would mean none.
pub(super) fn redis_deadline(deadline: Timestamp) -> Timestamp {
    Timestamp::from_millis(deadline.as_millis().clamp(1, LATEST_REDIS_FIELD_EXPIRY))
}

/// Whether a module value stands in for a fork's own type.
fn is_of_fork(value: &dyn ValueSource) -> Result<bool, Error> {
    if let Some(raw) = value.as_raw() {
        return Ok(raw.module_id()?.is_some_and(is_fork_type));
    }
    Ok(count(value, |item| Ok(matches!(item, Item::Module { id, .. } if is_fork_type(id))))? > 0)
}

fn count(
    value: &dyn ValueSource,
    mut counts: impl FnMut(Item<'_>) -> Result<bool, Error>,
) -> Result<u64, Error> {
    let mut total = 0;
    value.for_each_item(&mut |item| counts(item).map(|counted| total += u64::from(counted)))?;
    Ok(total)
}
