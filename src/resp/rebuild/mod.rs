//! A value as the commands that build it on a target.
//!
//! Ordinary commands work across versions and families, so `RESTORE` is kept for what they cannot
//! express: module values, arrays, module data on a key, and a few states of a stream.
//! A [`Rebuilder`] replaces whole keys. [`Elements`] and [`StreamPlan`] are its parts, for a caller
//! that builds a value under another name.

mod elements;
mod stand_ins;
mod stream;

pub(crate) use elements::{Elements, LATEST_REDIS_FIELD_DEADLINE, field_deadline_loss};
pub(crate) use stream::StreamPlan;

use super::{Command, encode};
use crate::Timestamp;
use crate::rdb::{Error, Key, Kind, LossKind, Losses, PayloadEncoder, ValueSource, Visitor, WriteOptions};

/// Where the commands go.
pub(crate) trait Sink {
    /// Takes one command: `words`, and then the words of `more`.
    fn command_with(&mut self, words: &[&[u8]], more: &Command) -> Result<(), Error>;

    fn command(&mut self, words: &[&[u8]]) -> Result<(), Error> {
        self.command_with(words, &Command::default())
    }

    /// The commands so far must run before those to come. A sink that keeps order need do nothing.
    ///
    /// Between two barriers, a wrong order changes nothing, or else shows in the value's length.
    fn barrier(&mut self) -> Result<(), Error> {
        Ok(())
    }
}

impl Sink for Vec<u8> {
    fn command_with(&mut self, words: &[&[u8]], more: &Command) -> Result<(), Error> {
        encode::push_command_header(self, words.len() + more.count());
        for word in words {
            encode::push_argument(self, word);
        }
        self.extend_from_slice(more.body());
        Ok(())
    }
}

/// Writes keys as commands that replace any key of the same name, in the selected database.
///
/// What the target cannot hold is left out and counted in `losses`, for the caller to judge.
pub(crate) struct Rebuilder {
    options: WriteOptions,
    elements: Elements,
}

impl Rebuilder {
    /// Commands are kept small, so that none holds a server up.
    const BATCH_ARGUMENTS: usize = 1000;
    const BATCH_BYTES: usize = 64 << 10;

    pub fn new(options: WriteOptions) -> Self {
        let elements = Elements::new(options, Self::BATCH_ARGUMENTS, Self::BATCH_BYTES);
        Self { options: options.allow_loss(true), elements }
    }

    /// Writes a key with its deadline, and returns whether anything of it was left to write.
    pub fn key(
        &mut self,
        key: &Key<'_>,
        value: &dyn ValueSource,
        sink: &mut impl Sink,
        losses: &mut Losses,
    ) -> Result<bool, Error> {
        if self.takes_items(key, value.kind()) {
            return self.key_from_items(key, value.kind(), |visit| value.for_each_item(visit), sink, losses);
        }
        let plan = match value.kind() {
            Kind::Stream if self.holds(LossKind::Streams) && !self.keeps_module_data(key) => {
                StreamPlan::with_commands(value, self.options.target)?
            }
            _ => None,
        };
        let exists = match plan {
            Some(plan) => {
                sink.command(&[b"DEL", key.name])?;
                plan.write(key.name, value, sink)?;
                for lost in plan.losses().chain(key.module_data.map(|_| LossKind::KeyModuleData)) {
                    losses.record(lost, key.name);
                }
                true
            }
            None => self.restore(key, value, sink, losses)?,
        };
        finish(key, exists, sink, losses)
    }

    /// Whether one pass over the key's items is enough, so that it need not be in memory.
    pub fn takes_items(&self, key: &Key<'_>, kind: Kind) -> bool {
        Elements::takes(kind) && !self.keeps_module_data(key)
    }

    /// As [`key`](Self::key), for one that [`takes_items`](Self::takes_items). `walk` visits them.
    pub fn key_from_items(
        &mut self,
        key: &Key<'_>,
        kind: Kind,
        walk: impl FnOnce(&mut Visitor<'_>) -> Result<(), Error>,
        sink: &mut impl Sink,
        losses: &mut Losses,
    ) -> Result<bool, Error> {
        let mut exists = false;
        self.elements.start(kind);
        walk(&mut |item| {
            if !exists && kind != Kind::String {
                sink.command(&[b"DEL", key.name])?;
            }
            exists = true;
            self.elements.add(key.name, item, sink)
        })?;
        let lost = self.elements.finish(key.name, sink)?;
        for lost in lost.into_iter().chain(key.module_data.map(|_| LossKind::KeyModuleData)) {
            losses.record(lost, key.name);
        }
        finish(key, exists, sink, losses)
    }

    fn restore(
        &self,
        key: &Key<'_>,
        value: &dyn ValueSource,
        sink: &mut impl Sink,
        losses: &mut Losses,
    ) -> Result<bool, Error> {
        let mut encoder = PayloadEncoder::new(self.options);
        let payload = encoder.encode(key, value)?;
        let exists = payload.is_some();
        if let Some(payload) = payload {
            sink.command(&[b"RESTORE", key.name, b"0", payload, b"REPLACE"])?;
        }
        losses.append(encoder.take_losses());
        Ok(exists)
    }

    fn keeps_module_data(&self, key: &Key<'_>) -> bool {
        key.module_data.is_some() && self.holds(LossKind::KeyModuleData)
    }

    fn holds(&self, need: LossKind) -> bool {
        need.is_held_by(self.options.target.format())
    }
}

/// Deals with what a key has besides its value, if it `exists`, and returns that.
fn finish(key: &Key<'_>, exists: bool, sink: &mut impl Sink, losses: &mut Losses) -> Result<bool, Error> {
    if !exists {
        return Ok(false);
    }
    if let Some(deadline) = key.expires_at {
        expire(key.name, deadline, sink)?;
    }
    if key.idle_seconds.is_some() || key.frequency.is_some() {
        losses.record(LossKind::EvictionHints, key.name);
    }
    if let Some(lost) = key.lost {
        losses.record(lost, key.name);
    }
    Ok(true)
}

/// Gives a key its deadline. Some servers crash on a negative one.
pub(crate) fn expire(name: &[u8], deadline: Timestamp, sink: &mut impl Sink) -> Result<(), Error> {
    let millis = deadline.as_millis().max(0);
    sink.barrier()?;
    sink.command(&[b"PEXPIREAT", name, itoa::Buffer::new().format(millis).as_bytes()])
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rdb::{OwnedField, OwnedValue};
    use crate::resp::{CommandParser, Limits, Parsed};

    /// The commands for a hash whose one field has this deadline, and what they lose.
    fn rebuilt(target: &str, deadline: i64) -> (Vec<String>, Vec<LossKind>) {
        let expires_at = Some(Timestamp::from_millis(deadline));
        let field = OwnedField { name: b"f".to_vec(), value: b"v".to_vec(), expires_at };
        let options = WriteOptions::new(target.parse().unwrap()).now(Timestamp::from_millis(100));
        let mut wire = Vec::new();
        let mut losses = Losses::default();
        let value = OwnedValue::Hash(vec![field]);
        Rebuilder::new(options).key(&Key::new(0, b"k"), &value, &mut wire, &mut losses).unwrap();

        let mut parser = CommandParser::default();
        let mut commands = Vec::new();
        let mut rest = &wire[..];
        while let Parsed::Whole(len) = parser.parse(rest, Limits { arguments: 9, bytes: 99 }).unwrap() {
            let words: Vec<_> = parser.ranges().iter().map(|range| &rest[range.clone()]).collect();
            commands.push(String::from_utf8(words.join(&b' ')).unwrap());
            rest = &rest[len..];
        }
        (commands, losses.data().map(|loss| loss.kind).collect())
    }

    #[test]
    fn a_field_deadline_is_one_that_the_target_takes() {
        let cases = [
            ("redis-7.4", 1 << 47, Some((1i64 << 46) - 1), Some(LossKind::DistantFieldExpiry)),
            ("valkey-9.1", 1 << 47, Some(1 << 47), None),
            ("redis-7.4", -5, Some(1), None),
            ("redis-6.2", 500, None, Some(LossKind::FieldExpiry)),
        ];
        for (target, deadline, sent, lost) in cases {
            let mut expected = vec!["DEL k".to_owned(), "HSET k f v".to_owned()];
            expected.extend(sent.map(|millis| format!("HPEXPIREAT k {millis} FIELDS 1 f")));
            assert_eq!(rebuilt(target, deadline), (expected, Vec::from_iter(lost)));
        }
        assert_eq!(rebuilt("redis-6.2", 50).0, ["DEL k"]);
    }
}
