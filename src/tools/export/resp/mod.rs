//! Commands that rebuild each key.
//!
//! Ordinary commands work across versions and families, so `RESTORE` is kept for what they cannot
//! express: module values, arrays, module data on a key, and a few states of a stream.

mod stream;
mod wire;

use self::wire::{Elements, command};
use super::{Exported, Formatter};
use crate::Timestamp;
use crate::dataset::buffer::Buffer;
use crate::dataset::{Selected, SelectedValue};
use crate::rdb::{
    Error, Item, Key, Kind, LossKind, Losses, Metadata, PayloadEncoder, ValueSource, WriteOptions,
};
use crate::text::push_score;

/// Redis loads later field deadlines from a file, but its commands refuse them.
const LATEST_REDIS_FIELD_DEADLINE: i64 = (1 << 46) - 1;

pub(super) struct Commands {
    options: WriteOptions,
    selected: Option<u32>,
    elements: Elements,
    score: Vec<u8>,
}

impl Formatter for Commands {
    const FAILURE_MARK: &[u8] = b"*1\r\n$22\r\nSNAPDICT-EXPORT-FAILED\r\n";
    const TAKES_METADATA: bool = true;

    fn key(
        &mut self,
        selected: Selected<'_, '_>,
        out: &mut Buffer<'_>,
        tally: &mut Exported,
    ) -> Result<bool, Error> {
        let (Selected { key, value }, losses) = (selected, &mut tally.losses);
        if self.selected.replace(key.db) != Some(key.db) {
            command(out, &[b"SELECT", itoa::Buffer::new().format(key.db).as_bytes()])?;
        }
        let has_module_data =
            key.module_data.is_some() && self.holds(LossKind::KeyModuleData, key.name, losses);
        let plain_key = if has_module_data { key } else { Key::new(key.db, key.name) };
        let exists = match value.kind() {
            kind if has_module_data || matches!(kind, Kind::Module | Kind::Array) => {
                self.restore(&plain_key, &value.raw()?, out, losses)?
            }
            Kind::Stream => self.stream(&plain_key, &value.raw()?, out, losses)?,
            _ => self.plain_value(key.name, value, out, losses)?,
        };
        if let Some(deadline) = key.expires_at.filter(|_| exists) {
            let millis = deadline.as_millis().max(0);
            command(out, &[b"PEXPIREAT", key.name, itoa::Buffer::new().format(millis).as_bytes()])?;
        }
        if exists && (key.idle_seconds.is_some() || key.frequency.is_some()) {
            losses.record(LossKind::EvictionHints, key.name);
        }
        Ok(exists)
    }

    fn metadata(
        &mut self,
        metadata: &Metadata,
        out: &mut Buffer<'_>,
        tally: &mut Exported,
    ) -> Result<(), Error> {
        let name = metadata.function_name().unwrap_or_default();
        match metadata {
            Metadata::Function(source) if self.holds(LossKind::Functions, name, &mut tally.losses) => {
                command(out, &[b"FUNCTION", b"LOAD", b"REPLACE", source])?
            }
            // No command loads it, whatever the target.
            Metadata::ModuleAux { id, .. } => {
                tally.losses.record(LossKind::ModuleState, id.to_string().as_bytes())
            }
            _ => {}
        }
        Ok(())
    }
}

impl Commands {
    pub(super) fn new(options: WriteOptions) -> Self {
        // Losses are gathered here and judged at the end.
        Self {
            options: options.allow_loss(true),
            selected: None,
            elements: Elements::new(),
            score: Vec::new(),
        }
    }

    /// Whether the target holds `need`. If not, that is counted as a loss in `name`.
    fn holds(&self, need: LossKind, name: &[u8], losses: &mut Losses) -> bool {
        let held = need.is_held_by(self.options.target.format());
        if !held {
            losses.record(need, name);
        }
        held
    }

    fn restore(
        &self,
        key: &Key<'_>,
        value: &dyn ValueSource,
        out: &mut Buffer<'_>,
        losses: &mut Losses,
    ) -> Result<bool, Error> {
        let mut encoder = PayloadEncoder::new(self.options);
        let payload = encoder.encode(key, value)?;
        let written = payload.map(|payload| command(out, &[b"RESTORE", key.name, b"0", payload, b"REPLACE"]));
        losses.append(encoder.take_losses());
        written.transpose().map(|written| written.is_some())
    }

    fn stream(
        &self,
        key: &Key<'_>,
        value: &dyn ValueSource,
        out: &mut Buffer<'_>,
        losses: &mut Losses,
    ) -> Result<bool, Error> {
        if !self.holds(LossKind::Streams, key.name, losses) {
            return Ok(false);
        }
        match stream::Plan::new(value, self.options.target)? {
            Some(plan) => plan.write(key.name, value, out, losses).map(|()| true),
            None => self.restore(key, value, out, losses),
        }
    }

    fn plain_value(
        &mut self,
        name: &[u8],
        value: SelectedValue<'_, '_>,
        out: &mut Buffer<'_>,
        losses: &mut Losses,
    ) -> Result<bool, Error> {
        let format = self.options.target.format();
        let verb: &[u8] = match value.kind() {
            Kind::String => b"SET",
            Kind::List => b"RPUSH",
            Kind::Set => b"SADD",
            Kind::SortedSet => b"ZADD",
            _ if format.since(8) => b"HSET",
            _ => b"HMSET",
        };
        let (head, mut exists, mut lost) = ([verb, name], false, None);
        value.walk(|item| {
            if !std::mem::replace(&mut exists, true) && !matches!(item, Item::String(_)) {
                command(out, &[b"DEL", name])?;
            }
            match item {
                Item::String(bytes) => command(out, &[verb, name, bytes]),
                Item::Element(element) => self.elements.add(out, head, &[element]),
                Item::Scored { member, score } => {
                    self.score.clear();
                    push_score(&mut self.score, score);
                    self.elements.add(out, head, &[&self.score, member])
                }
                Item::Field { name, value, expires_at: None } => self.elements.add(out, head, &[name, value]),
                Item::Field { name, value, expires_at: Some(deadline) } => {
                    lost = self.expiring_field(head, [name, value], deadline, out)?.or(lost);
                    Ok(())
                }
                _ => Err(Item::misplaced()),
            }
        })?;
        self.elements.flush(out, head)?;
        lost.into_iter().for_each(|kind| losses.record(kind, name));
        Ok(exists)
    }

    /// Returns what the target loses of the deadline.
    fn expiring_field(
        &mut self,
        head @ [verb, key]: [&[u8]; 2],
        field @ [name, value]: [&[u8]; 2],
        deadline: Timestamp,
        out: &mut Buffer<'_>,
    ) -> Result<Option<LossKind>, Error> {
        let format = self.options.target.format();
        if !LossKind::FieldExpiry.is_held_by(format) {
            if !deadline.has_passed(self.options.now) {
                self.elements.add(out, head, &field)?;
            }
            return Ok(Some(LossKind::FieldExpiry));
        }
        let latest = if format.is_valkey() { i64::MAX } else { LATEST_REDIS_FIELD_DEADLINE };
        let millis = deadline.as_millis().clamp(1, latest);
        command(out, &[verb, key, name, value])?;
        command(
            out,
            &[b"HPEXPIREAT", key, itoa::Buffer::new().format(millis).as_bytes(), b"FIELDS", b"1", name],
        )?;
        Ok((deadline.as_millis() > latest).then_some(LossKind::DistantFieldExpiry))
    }
}
