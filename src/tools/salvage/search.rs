//! Finding where sound records resume after damage.
//!
//! Nothing in the format marks the start of a record, and a few bytes of noise often parse as one.
//! So an offset counts only if a run of records starts there, each fully valid, under distinct
//! names that look like the file's others.
//!
//! One try can read far before it fails. Tries therefore spend from a budget that grows with each
//! byte passed, and offsets are skipped while it is overdrawn. That keeps the whole search linear
//! even on crafted input, and is more than ordinary damage ever needs.

use std::collections::HashSet;
use std::ops::Range;

use memchr::memmem;

use super::content::{Content, Pass};
use super::names::{KnownNames, NameShape, is_likely_record};
use crate::encoding::cursor::Cursor;
use crate::encoding::rdb_string::Room;
use crate::rdb::tags::{LATEST_REDIS_FIELD_EXPIRY, opcode};
use crate::rdb::{Encoding, Error, ErrorKind, Item, Kind, Reader, Record};

/// The [evidence](KnownNames::evidence) that makes a run.
const EVIDENCE: u32 = 32;
const LONGEST_NAME: usize = 1024;
/// How many bytes tries may read for each byte passed.
const BUDGET_PER_BYTE: i64 = 512;

/// How a record begins.
#[derive(Clone, Copy)]
pub(super) enum Opening {
    Key(NameShape, Encoding),
    Other,
}

pub(super) struct Search<'c> {
    content: &'c Content,
    /// Knows the format, and the hash templates so far.
    pub(super) context: Reader<'static>,
    /// Where the end mark is, if the file closes as a whole one does.
    pub(super) end_mark: Option<usize>,
    pub(super) names: KnownNames,
    pub(super) largest_record: usize,
    budget: i64,
    /// For tries inside records that look sound, which must leave enough for the search after real damage.
    doubting_budget: i64,
}

impl<'c> Search<'c> {
    pub(super) fn new(content: &'c Content, context: Reader<'static>) -> Self {
        let trailer = if context.format().since(5) { 9 } else { 1 };
        let end_mark = content.len().checked_sub(trailer).filter(|at| content[*at] == opcode::EOF);
        let budget = 16 * content.len() as i64 + (16 << 20);
        Self {
            content,
            context,
            end_mark,
            names: KnownNames::default(),
            largest_record: 0,
            budget,
            doubting_budget: budget,
        }
    }

    pub(super) fn reader(&self, from: usize, to: usize, db: u32) -> Reader<'c> {
        self.context.fragment(&self.content[from..to], from as u64, db)
    }

    /// Pays for a read that began at `from` and came to nothing.
    pub(super) fn charge(&mut self, from: usize, to: usize) {
        self.budget -= to.saturating_sub(from) as i64;
    }

    /// The first offset from `at` on where a sound run starts, with the keys before it in `db`.
    ///
    /// Up to `lookalikes` plain string records there may be the fields of a damaged hash.
    pub(super) fn next_run(
        &mut self,
        mut at: usize,
        db: u32,
        mut lookalikes: u64,
        pass: &mut Pass,
    ) -> Option<usize> {
        loop {
            let (start, first_end) = self.first_run(at, self.content.len(), db, pass)?;
            // After a zero, the last two elements of any collection read as a string key too.
            let is_novel = |at| matches!(self.opening(at, db), Some(Opening::Key(shape, _)) if self.names.is_novel(shape));
            let is_doubtful = lookalikes > 0 || is_novel(start) && !is_novel(first_end);
            if !is_doubtful || self.content[start] != Encoding::String.byte() {
                return Some(self.innermost_run(start..first_end, db, pass));
            }
            at = first_end;
            lookalikes = lookalikes.saturating_sub(1);
        }
    }

    /// Whether a run starts at `at`, however odd its first name.
    pub(super) fn is_run(&mut self, at: usize, db: u32) -> bool {
        let budget = self.budget;
        self.try_run(at, db, Opening::Other).inspect(|_| self.budget = budget).is_some()
    }

    /// Where the first run in a range starts, and where its first record ends.
    pub(super) fn first_run(
        &mut self,
        mut at: usize,
        limit: usize,
        db: u32,
        pass: &mut Pass,
    ) -> Option<(usize, usize)> {
        loop {
            let skipped = (-self.budget).max(0) / BUDGET_PER_BYTE;
            self.budget += (skipped + 1) * BUDGET_PER_BYTE;
            at += skipped as usize;
            if at >= limit {
                return None;
            }
            pass.reach(self.content, at).ok()?;
            if let Some(first_end) = self.opening(at, db).and_then(|opening| self.try_run(at, db, opening)) {
                return Some((at, first_end));
            }
            at += 1;
        }
    }

    /// Where to resume, given the first record of a run. One false record may hide another.
    fn innermost_run(&mut self, mut record: Range<usize>, db: u32, pass: &mut Pass) -> usize {
        while let Some(hidden) = self.run_hidden_by(record.clone(), db, pass) {
            let Some((_, end)) = self.first_run(hidden, hidden + 1, db, pass) else { return hidden };
            record = hidden..end;
        }
        record.start
    }

    /// A false record can end just where a true one starts, and so borrow a run. The records that it
    /// jumps over give it away.
    fn run_hidden_by(&mut self, record: Range<usize>, db: u32, pass: &mut Pass) -> Option<usize> {
        // Text inside a damaged value gives convincing names too, so the name alone proves nothing.
        if matches!(self.opening(record.start, db)?, Opening::Key(shape, _) if shape.is_convincing())
            && (!self.has_unchecked_lengths(record.clone(), db)
                || holds_rdb_header(&self.content[record.clone()]))
        {
            return None;
        }
        // A single record there may be this one without its deadline.
        self.run_inside(record, 2, db, pass)
    }

    /// Where two or more keys start inside a record that looks sound, and end with it.
    ///
    /// A damaged length that happens to reach the end of a later record leaves no other trace. Of the
    /// two readings, the one with more sound records is taken.
    pub(super) fn run_swallowed_by(
        &mut self,
        record: Range<usize>,
        db: u32,
        pass: &mut Pass,
    ) -> Option<usize> {
        if !self.has_unchecked_lengths(record.clone(), db) {
            return None;
        }
        let bytes = &self.content[record.clone()];
        // Every record of a damaged file may come here, so most must leave without a try.
        let has_usual_name = |at| match self.opening(at, db) {
            Some(Opening::Key(shape, _)) => self.names.admit(shape) && self.names.has_stem(shape),
            _ => false,
        };
        let format = self.context.format();
        let openings = record
            .clone()
            .zip(bytes)
            .filter(|(_, byte)| **byte < b' ' && Encoding::from_byte(**byte, format).is_some());
        if openings.filter(|(at, _)| has_usual_name(*at)).nth(1).is_none() || holds_rdb_header(bytes) {
            return None;
        }
        std::mem::swap(&mut self.budget, &mut self.doubting_budget);
        let found = self.run_inside(record, 2, db, pass);
        std::mem::swap(&mut self.budget, &mut self.doubting_budget);
        found
    }

    /// A packed or compressed value has checks of its own, which a wrong length would fail.
    fn has_unchecked_lengths(&self, record: Range<usize>, db: u32) -> bool {
        let mut reader = self.reader(record.start, record.end, db);
        let Ok(Some(Record::Key(entry))) = reader.next_record() else { return false };
        match entry.value.encoding() {
            // Integers and compressed strings begin with both top bits set.
            Encoding::String => {
                self.content.get(entry.value.offset() as usize).is_some_and(|first| first >> 6 != 0b11)
            }
            Encoding::List
            | Encoding::Set
            | Encoding::SortedSet
            | Encoding::SortedSetText
            | Encoding::Hash
            | Encoding::HashExpiring
            | Encoding::HashExpiringPreGa
            | Encoding::HashValkeyExpiring => true,
            _ => false,
        }
    }

    /// Where `keys` or more start inside a record and end with it, as when its length is too great.
    pub(super) fn run_inside(
        &mut self,
        record: Range<usize>,
        keys: u64,
        db: u32,
        pass: &mut Pass,
    ) -> Option<usize> {
        let fields = self.fields_that_read_as_keys(record.clone(), db)?;
        let keys = if fields.is_empty() { keys } else { keys.max(2) };
        let mut inner = record.start;
        loop {
            (inner, _) = self.first_run(inner + 1, record.end, db, pass)?;
            let mut reader = self.reader(inner, record.end, db);
            let mut found = 0;
            let mut last_end = inner;
            let is_whole = loop {
                let entry = match reader.next_key() {
                    Ok(Some(entry)) => entry,
                    end => break end.is_ok(),
                };
                let is_field = fields.contains(entry.key.name);
                if is_field && found == 0 || entry.value.raw().is_err() {
                    break false;
                }
                found += u64::from(!is_field);
                last_end = reader.offset() as usize;
            };
            self.charge(inner, reader.offset() as usize);
            let ends_with_it = is_whole && reader.offset() == record.end as u64;
            if found >= keys && (ends_with_it || self.is_only_a_deadline(last_end..record.end)) {
                return Some(inner);
            }
        }
    }

    /// In Redis' hash with field deadlines, a field that has none is byte for byte a string key.
    /// Other records have no such fields. `None` if those of the hash cannot be read.
    fn fields_that_read_as_keys(&self, record: Range<usize>, db: u32) -> Option<HashSet<Vec<u8>>> {
        let mut fields = HashSet::new();
        let mut reader = self.reader(record.start, record.end, db);
        if let Ok(Some(Record::Key(entry))) = reader.next_record()
            && matches!(entry.value.encoding(), Encoding::HashExpiring | Encoding::HashExpiringPreGa)
        {
            let mut note = |item: Item<'_>| {
                if let Item::Field { name, .. } = item {
                    fields.insert(name.to_vec());
                }
                Ok(())
            };
            entry.value.raw().ok()?.walk_with_repeats(&mut note).ok()?;
        }
        Some(fields)
    }

    /// A key reads as well without its deadline, so a false record can end between the two.
    fn is_only_a_deadline(&self, part: Range<usize>) -> bool {
        part.len() == 9 && self.content[part.start] == opcode::EXPIRE_MILLIS
    }

    /// How the record at `at` begins, unless no server would have begun one so.
    #[inline]
    pub(super) fn opening(&self, at: usize, db: u32) -> Option<Opening> {
        let mut cursor = Cursor::new(&self.content[at..]);
        let format = self.context.format();
        // A deadline and a hint come before the type at most.
        for place in 0..3 {
            match cursor.byte().ok()? {
                opcode::EXPIRE_MILLIS if place == 0 => {
                    cursor
                        .signed::<8>()
                        .ok()
                        .filter(|millis| (1..=LATEST_REDIS_FIELD_EXPIRY).contains(millis))?;
                }
                opcode::EXPIRE_SECONDS if place == 0 && !format.since(3) => _ = cursor.take(4).ok()?,
                opcode::IDLE => _ = cursor.length().ok()?,
                opcode::FREQUENCY => _ = cursor.byte().ok()?,
                opcode::AUX | opcode::FUNCTION | opcode::MODULE_AUX if place == 0 => {
                    return Some(Opening::Other);
                }
                opcode::SELECT_DB if place == 0 => {
                    let next = cursor.length().ok().filter(|next| *next >= db.into())?;
                    return (next < 16 || cursor.byte() == Ok(opcode::RESIZE_DB)).then_some(Opening::Other);
                }
                byte => {
                    let encoding = Encoding::from_byte(byte, format)?;
                    let name = cursor.string().ok()?;
                    if name.decoded_len_at_most(0) || !name.decoded_len_at_most(LONGEST_NAME) {
                        return None;
                    }
                    return Some(Opening::Key(
                        NameShape::of(name.decode(&mut Room::default()).ok()?),
                        encoding,
                    ));
                }
            }
        }
        None
    }

    /// Where the first record ends, if a sound run starts at `at`.
    fn try_run(&mut self, at: usize, db: u32, opening: Opening) -> Option<usize> {
        let first = if let Opening::Key(shape, _) = opening { Some(shape) } else { None };
        let len = self.content.len();
        // Most tries on noise have a binary name, and a false length must not send them far.
        let reach = if first.is_some_and(NameShape::is_text) {
            len
        } else {
            (128 << 10).max(8 * self.largest_record)
        };
        let limit = len.min(at.saturating_add(reach));
        let stranger = first.filter(|shape| !self.names.admit(*shape));

        let mut reader = self.reader(at, limit, db);
        let mut run = TrialRun::default();
        let stop = loop {
            match run.extend(&mut reader, &self.names) {
                Ok(()) if run.evidence < EVIDENCE => {}
                stop => break stop,
            }
        };
        let stopped_at = reader.offset() as usize;
        self.charge(at, if matches!(stop, Err(RunEnd::Cut { reread: true })) { limit } else { stopped_at });
        let long_enough = match stop {
            Ok(()) => true,
            Err(RunEnd::Ended) if self.end_mark == stopped_at.checked_sub(1) => true,
            Err(RunEnd::Ended) if stopped_at < len => false,
            Err(RunEnd::Ended | RunEnd::Cut { .. }) => {
                limit == len && self.end_mark.is_none() && run.records >= 2
            }
            Err(RunEnd::Unsound) => false,
        };
        run.first_end.filter(|_| {
            long_enough && stranger.is_none_or(|shape| run.followers.admit(shape) || run.records >= EVIDENCE)
        })
    }
}

/// The records of one try.
#[derive(Default)]
struct TrialRun {
    records: u32,
    evidence: u32,
    first_end: Option<usize>,
    names: Vec<Vec<u8>>,
    /// The names after the first.
    followers: KnownNames,
}

enum RunEnd {
    Ended,
    /// The bytes ran out. A stream's state is read in one piece, so the offset may not show how far.
    Cut {
        reread: bool,
    },
    Unsound,
}

impl TrialRun {
    fn extend(&mut self, reader: &mut Reader<'_>, known: &KnownNames) -> Result<(), RunEnd> {
        let stop = |error: Error, reread| match error.kind() {
            ErrorKind::Truncated => RunEnd::Cut { reread },
            _ => RunEnd::Unsound,
        };
        match reader.next_record().map_err(|error| stop(error, false))?.ok_or(RunEnd::Ended)? {
            Record::Metadata(record) if is_likely_record(&record) => self.evidence += EVIDENCE / 4,
            Record::Key(entry) if !self.names.iter().any(|name| name == entry.key.name) => {
                let kind = entry.value.kind();
                let mut items = 0u64;
                let raw = entry.value.raw().map_err(|error| stop(error, kind == Kind::Stream))?;
                raw.walk(|_| {
                    items += 1;
                    Ok(())
                })
                .map_err(|error| stop(error, false))?;
                if items == 0 {
                    return Err(RunEnd::Unsound);
                }
                let shape = NameShape::of(entry.key.name);
                self.evidence += known.evidence(shape);
                if self.records > 0 {
                    self.followers.learn(shape);
                }
                self.names.push(entry.key.name.to_vec());
            }
            _ => return Err(RunEnd::Unsound),
        }
        self.records += 1;
        self.first_end.get_or_insert(reader.offset() as usize);
        Ok(())
    }
}

/// Whether the bytes hold the start of an RDB file, as a value that is a stored dump does.
pub(super) fn holds_rdb_header(bytes: &[u8]) -> bool {
    [&b"REDIS00"[..], b"VALKEY0"].iter().any(|magic| memmem::find(bytes, magic).is_some())
}
