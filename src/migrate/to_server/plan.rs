//! Deciding how each key travels, and noting what that loses.

use super::pieces::Pieces;
use super::restore::{self, SMALL_COMMAND_BYTES};
use crate::Timestamp;
use crate::dataset::{MemoryModel, OnConflict, SelectedRaw, modules};
use crate::migrate::net::{Clock, Command, Remote};
use crate::migrate::view::{TargetView, any_item};
use crate::migrate::{Error, Options, Reason};
use crate::rdb::{
    BackLength, Family, Item, Key, Kind, LossKind, Losses, PayloadEncoder, Target, ValueSource, WriteOptions,
};

const FIELD_NEEDS: [LossKind; 2] = [LossKind::FieldExpiry, LossKind::DistantFieldExpiry];
const STREAM_NEEDS: [LossKind; 5] = [
    LossKind::StreamCounters,
    LossKind::ConsumerActiveTime,
    LossKind::IdempotencyRecords,
    LossKind::IdempotencyCounters,
    LossKind::UnownedPendingEntries,
];

pub(super) enum Delivery {
    Skip(Reason),
    Restore(Command),
    Split(Pieces),
}

pub(super) struct Planner {
    options: WriteOptions,
    encoder: PayloadEncoder,
    /// The longest argument that the destination takes.
    limit: u64,
    replaces: bool,
    /// Whether the destination is known to want the target's form of listpack back-length.
    is_back_length_known: bool,
    clock: Clock,
    /// How many milliseconds it is ahead of the source's, if that is enough to matter.
    clock_lead: Option<i64>,
    memory_model: MemoryModel,
    losses: Losses,
    has_lost_data: bool,
    spare: Vec<Command>,
}

impl Planner {
    pub fn new(
        options: &Options,
        target: Target,
        remote: &mut Remote,
        source_clock: Clock,
    ) -> Result<Self, Error> {
        let write_options = WriteOptions::new(target).allow_loss(true).now(remote.now());
        let agrees = |server: &Target| is_confirmed(*server) && server.back_length() == target.back_length();
        Ok(Self {
            options: write_options,
            encoder: PayloadEncoder::new(write_options),
            limit: options.max_bulk_len.map_or_else(|| remote.max_bulk_len(), |limit| Ok(limit.get()))?,
            replaces: options.on_conflict == OnConflict::Replace,
            is_back_length_known: remote.targets().is_some_and(|servers| servers.iter().all(agrees)),
            clock: remote.clock,
            clock_lead: remote.clock.lead_over(source_clock),
            memory_model: MemoryModel::new(target),
            losses: Losses::default(),
            has_lost_data: false,
            spare: Vec::new(),
        })
    }

    pub fn target(&self) -> Target {
        self.options.target
    }

    pub fn view(&self) -> TargetView {
        TargetView::new(self.target().format(), self.options.now)
    }

    pub fn lose(&mut self, kind: LossKind, name: &[u8]) {
        self.losses.record(kind, name);
        self.has_lost_data |= kind.is_data();
    }

    pub fn has_lost_data(&self) -> bool {
        self.has_lost_data
    }

    pub fn take_losses(&mut self) -> Losses {
        self.has_lost_data = false;
        std::mem::take(&mut self.losses)
    }

    /// Whether planning the key could find a loss, which takes far less work than planning it.
    #[inline]
    pub fn may_lose(&self, key: &Key<'_>, value: &SelectedRaw<'_>) -> bool {
        let stored = value.stored();
        let view = self.view();
        let lacks = |need: &LossKind| need.is_held_by(stored.format()) && !view.holds(*need);
        stored.size() > self.limit / 4
            || key.module_data.is_some()
            || key.lost.is_some()
            || stored.kind() == Kind::Module
            || self.clock_lead.is_some() && (key.expires_at.is_some() || stored.encoding().has_field_expiry())
            || !view.holds_kind(stored.kind())
            || stored.kind() == Kind::Stream && STREAM_NEEDS.iter().any(lacks)
            || stored.encoding().has_field_expiry() && FIELD_NEEDS.iter().any(lacks)
    }

    /// Takes back a command that is done with, to spare the next one an allocation.
    #[inline]
    pub fn recycle(&mut self, command: Command) {
        if command.capacity() == SMALL_COMMAND_BYTES {
            self.spare.push(command);
        }
    }

    /// About how much memory the key would take at the destination.
    pub fn memory(&self, key: &Key<'_>, value: &SelectedRaw<'_>) -> Result<u64, Error> {
        let mut memory = self.memory_model.key(key, value.stored().encoding());
        value.for_each_item(&mut |item| {
            memory.add(&item);
            Ok(())
        })?;
        Ok(memory.bytes())
    }

    /// Whether the key or a field of it is alive by the source's clock, and not by the destination's.
    #[cold]
    fn expires_early(&self, key: &Key<'_>, value: &SelectedRaw<'_>, lead: i64) -> Result<bool, Error> {
        let now = self.clock.now();
        let at_source = Timestamp::from_millis(now.as_millis().saturating_sub(lead));
        let is_between = |deadline: Timestamp| deadline.has_passed(now) && !deadline.has_passed(at_source);
        if let Some(deadline) = key.expires_at.filter(|deadline| deadline.has_passed(now)) {
            return Ok(is_between(deadline));
        }
        let has_deadlines = value.stored().encoding().has_field_expiry();
        let is_early =
            |item: Item<'_>| matches!(item, Item::Field { expires_at: Some(at), .. } if is_between(at));
        Ok(has_deadlines && any_item(value, is_early)?)
    }

    #[inline]
    pub fn plan(&mut self, key: &Key<'_>, value: &SelectedRaw<'_>) -> Result<Delivery, Error> {
        if let Some(lead) = self.clock_lead
            && self.expires_early(key, value, lead)?
        {
            self.lose(LossKind::EarlyExpiry, key.name);
        }
        let has_rules = |item: Item<'_>| matches!(item, Item::Module { id, data } if modules::has_compaction_rules(id, data));
        if value.kind() == Kind::Module && any_item(value, has_rules)? {
            self.lose(LossKind::CompactionRules, key.name);
        }
        if key.expires_at.is_some_and(|deadline| deadline.has_passed(self.clock.now())) {
            return Ok(Delivery::Skip(Reason::Expired));
        }
        let has_deadlines = value.stored().encoding().has_field_expiry();
        // Some servers refuse a payload whose fields have all expired.
        let living;
        let size = value.stored().size();
        let mut value: &dyn ValueSource = value;
        if has_deadlines && self.view().holds(LossKind::FieldExpiry) {
            living = self.view().as_of(self.clock.now()).on(value);
            value = &living;
        }
        let is_doubtful = value.kind() == Kind::Stream
            && !self.is_back_length_known
            && any_item(value, has_contested_length)?;
        if size <= self.limit && !is_doubtful || !self.view().holds_kind(value.kind()) {
            let plan = match self.encoder.encode(key, value)? {
                None if has_deadlines => Some(Delivery::Skip(Reason::Expired)),
                None => Some(Delivery::Skip(Reason::NotHeld)),
                Some(payload) if payload.len() as u64 > self.limit => None,
                Some(payload) => {
                    Some(Delivery::Restore(restore::command(key, payload, self.replaces, &mut self.spare)))
                }
            };
            let losses = self.encoder.take_losses();
            if let Some(plan) = plan {
                self.add(losses);
                return Ok(plan);
            }
        }
        let Some(pieces) = Pieces::plan(key, value, self.options, self.limit)? else {
            self.lose(LossKind::OversizedValues, key.name);
            return Ok(Delivery::Skip(Reason::NotHeld));
        };
        for lost in &pieces.lost {
            self.lose(*lost, key.name);
        }
        Ok(Delivery::Split(pieces))
    }

    #[inline]
    fn add(&mut self, losses: Losses) {
        if !losses.is_empty() {
            self.has_lost_data |= losses.data().next().is_some();
            self.losses.append(losses);
        }
    }
}

/// Whether real servers of this release have shown which back-length they want.
fn is_confirmed(server: Target) -> bool {
    match (server.family(), server.release()) {
        (Some(Family::Redis), Some(release)) => release <= (8, 6),
        (Some(Family::Valkey), Some(release)) => release <= (8, 1) || release == (9, 1),
        _ => false,
    }
}

/// The wrong back-length can crash a server, so in doubt such a stream is sent with `XADD`.
fn has_contested_length(item: Item<'_>) -> bool {
    let Item::StreamEntry { fields, .. } = item else { return false };
    fields.iter().flat_map(<[_; 2]>::from).any(|text| BackLength::is_contested(text.len()))
}
