//! Strings, lists, sets, sorted sets and hashes as commands, in one pass over their items.

use super::Sink;
use crate::Timestamp;
use crate::rdb::{Error, Format, Item, Kind, LossKind, WriteOptions};
use crate::resp::Command;
use crate::text::push_score;

/// Redis loads later field deadlines from a file, but its commands refuse them.
pub(crate) const LATEST_REDIS_FIELD_DEADLINE: i64 = (1 << 46) - 1;

/// What a server of this format loses of a field's deadline that it gets by command.
pub(crate) fn field_deadline_loss(format: Format, deadline: Timestamp) -> Option<LossKind> {
    if !LossKind::FieldExpiry.is_held_by(format) {
        return Some(LossKind::FieldExpiry);
    }
    let is_too_late = !format.is_valkey() && deadline.as_millis() > LATEST_REDIS_FIELD_DEADLINE;
    is_too_late.then_some(LossKind::DistantFieldExpiry)
}

/// Gathers the elements of one value after another into commands of a bounded size.
pub(crate) struct Elements {
    format: Format,
    now: Timestamp,
    most_arguments: usize,
    most_bytes: usize,
    verb: &'static [u8],
    batch: Command,
    /// The deadline and name of each field in the batch that expires.
    deadlines: Command,
    lost: Option<LossKind>,
}

impl Elements {
    /// A command is sent once it has `most_arguments` or `most_bytes`.
    pub fn new(options: WriteOptions, most_arguments: usize, most_bytes: usize) -> Self {
        Self {
            format: options.target.format(),
            now: options.now,
            most_arguments,
            most_bytes,
            verb: b"",
            batch: Command::default(),
            deadlines: Command::default(),
            lost: None,
        }
    }

    pub fn takes(kind: Kind) -> bool {
        matches!(kind, Kind::String | Kind::List | Kind::Set | Kind::SortedSet | Kind::Hash)
    }

    /// Begins a value, and forgets any that was not finished.
    pub fn start(&mut self, kind: Kind) {
        self.verb = match kind {
            Kind::String => b"SET",
            Kind::List => b"RPUSH",
            Kind::Set => b"SADD",
            Kind::SortedSet => b"ZADD",
            _ if self.format.since(8) => b"HSET",
            _ => b"HMSET",
        };
        self.batch.clear();
        self.deadlines.clear();
        self.lost = None;
    }

    #[inline]
    pub fn add(&mut self, key: &[u8], item: Item<'_>, sink: &mut impl Sink) -> Result<(), Error> {
        match item {
            Item::String(bytes) => return sink.command(&[self.verb, key, bytes]),
            Item::Element(element) => self.push(key, &[element], sink)?,
            Item::Scored { member, score } if member.len() > self.most_bytes => {
                let mut text = Vec::new();
                push_score(&mut text, score);
                self.push(key, &[&text, member], sink)?;
            }
            Item::Scored { member, score } => {
                self.batch.push_score(score);
                self.batch.push(member);
            }
            Item::Field { name, value, expires_at: None } => self.push(key, &[name, value], sink)?,
            Item::Field { name, value, expires_at: Some(deadline) } => {
                self.push_expiring(key, name, value, deadline, sink)?;
            }
            _ => return Err(Item::misplaced()),
        }
        let bytes = self.batch.body().len().max(self.deadlines.body().len());
        if self.batch.count() >= self.most_arguments || bytes >= self.most_bytes {
            self.flush(key, sink)?;
        }
        Ok(())
    }

    /// Ends the value, and returns what the target has lost of it.
    pub fn finish(&mut self, key: &[u8], sink: &mut impl Sink) -> Result<Option<LossKind>, Error> {
        self.flush(key, sink)?;
        Ok(self.lost)
    }

    #[inline]
    fn push(&mut self, key: &[u8], element: &[&[u8]], sink: &mut impl Sink) -> Result<(), Error> {
        // A long element goes alone, which spares copying it.
        if element.iter().any(|part| part.len() > self.most_bytes) {
            self.flush(key, sink)?;
            sink.command(&[&[self.verb, key], element].concat())?;
            return sink.barrier();
        }
        for part in element {
            self.batch.push(part);
        }
        Ok(())
    }

    fn push_expiring(
        &mut self,
        key: &[u8],
        name: &[u8],
        value: &[u8],
        deadline: Timestamp,
        sink: &mut impl Sink,
    ) -> Result<(), Error> {
        let lost = field_deadline_loss(self.format, deadline);
        self.lost = self.lost.or(lost);
        let millis = match lost {
            Some(LossKind::FieldExpiry) if deadline.has_passed(self.now) => return Ok(()),
            Some(LossKind::FieldExpiry) => return self.push(key, &[name, value], sink),
            Some(_) => LATEST_REDIS_FIELD_DEADLINE,
            None => deadline.as_millis().max(1),
        };
        self.push(key, &[name, value], sink)?;
        self.deadlines.push(itoa::Buffer::new().format(millis));
        self.deadlines.push(name);
        Ok(())
    }

    fn flush(&mut self, key: &[u8], sink: &mut impl Sink) -> Result<(), Error> {
        if self.batch.count() > 0 {
            sink.command_with(&[self.verb, key], &self.batch)?;
            self.batch.clear();
            sink.barrier()?;
        }
        if self.deadlines.count() > 0 {
            let mut words = self.deadlines.words();
            while let (Some(millis), Some(name)) = (words.next(), words.next()) {
                sink.command(&[b"HPEXPIREAT", key, millis, b"FIELDS", b"1", name])?;
            }
            drop(words);
            self.deadlines.clear();
        }
        Ok(())
    }
}
