//! Going through a damaged file and noting which parts of it are sound.
//!
//! A damaged length sends the reader astray some way before it fails, so the last few records are
//! held back until those after them have been read.

use std::collections::VecDeque;
use std::ops::Range;

use super::content::{Content, Pass};
use super::ending::{AfterEnd, Ending};
use super::header::Reading;
use super::held::{HeldRecord, Likelihood, RecordKind, SECTOR, holds_zeroed_sector};
use super::names::{NameShape, is_likely_record};
use super::scan_result::{ScanResult, SoundPart};
use super::search::{Opening, Search, holds_rdb_header};
use super::soundness::{ValueChecker, needs_despite_repeats};
use super::{Checksum, Damage};
use crate::encoding::cursor::Cursor;
use crate::progress::{Monitor, Stage};
use crate::rdb::tags::opcode;
use crate::rdb::{Encoding, Error, ErrorKind, Format, Metadata, OWN_SNAPSHOT, Reader, Record};

const HELD_RECORDS: usize = 16;

/// Why a run of records ended.
enum Stop {
    EndMark(usize),
    /// With the database that was selected by then.
    Failed(Error, u32),
    Zeros,
    /// Records still parse, but not as any that a server would write.
    Noise,
}

struct Scan<'c> {
    content: &'c Content,
    ending: Ending<'c>,
    search: Search<'c>,
    /// Then some record is damaged, even if all of them parse.
    has_wrong_checksum: bool,
    checker: ValueChecker,
    pass: Pass,
    held: VecDeque<HeldRecord>,
    /// Where the last whole record ended, and its database.
    reached: (usize, u32),
    findings: ScanResult,
}

/// Reads the file at `start` in one way. The reader that comes back makes fragments of it.
pub(super) fn scan(
    content: &Content,
    start: usize,
    reading: &Reading,
    monitor: &Monitor,
) -> Result<(ScanResult, Reader<'static>), Error> {
    let search = Search::new(content, reading.context.fragment(&[], 0, 0));
    let has_checksum =
        reading.context.format().since(5) && search.end_mark.is_some() && !content.ends_with(&[0; 8]);
    let mut scan = Scan {
        content,
        ending: Ending { content, start, header: &reading.bytes, format: reading.context.format() },
        search,
        has_wrong_checksum: has_checksum && content.checksum_of_all() != 0,
        checker: ValueChecker::new(),
        pass: Pass::new(content, monitor, Stage::Checking),
        held: VecDeque::new(),
        reached: ((start + Format::HEADER_LEN).min(content.len()), 0),
        findings: ScanResult::new(),
    };
    loop {
        let stop = match scan.follow() {
            // A shortage of memory says nothing against the key, so it must not be counted as lost.
            // Nor do the parts of Dragonfly's own snapshot, which are sound and cannot be read.
            Stop::Failed(error, _)
                if !error.is_about_data() || matches!(error.kind(), ErrorKind::NotRdb(OWN_SNAPSHOT)) =>
            {
                return Err(error);
            }
            stop => stop,
        };
        if matches!(stop, Stop::EndMark(at) if scan.ends_at(at)) || !scan.get_past(stop) {
            break;
        }
    }
    match scan.findings.next_file {
        Some(_) => scan.pass.verdict()?,
        None => scan.pass.finish(content)?,
    }
    let mut findings = scan.findings;
    if findings.checksum == Checksum::Verified {
        findings.zeroed.clear();
        if findings.has_gap {
            findings.checksum = Checksum::VerifiedWithGaps;
        } else {
            findings.suspects.clear();
        }
    }
    Ok((findings, scan.search.context))
}

impl Scan<'_> {
    /// Reads records for as long as each shows where the next begins.
    fn follow(&mut self) -> Stop {
        let mut reader = self.search.reader(self.reached.0, self.content.len(), self.reached.1);
        let stop = loop {
            // Zeros parse as an empty key, again and again.
            if self.content[self.reached.0..].starts_with(&[0; 5]) {
                break Stop::Zeros;
            }
            match self.read_record(&mut reader) {
                Ok(Some(mut record)) => {
                    if let Some(hidden) = self.keys_hidden_by(&record) {
                        self.findings.has_gap = true;
                        self.suspect(hidden, record.db);
                        record.range.end = hidden;
                        if let RecordKind::Key(_) = record.what {
                            record.what =
                                RecordKind::Broken(ErrorKind::Corrupt("a length is damaged").into());
                        }
                        reader = reader.fragment(&self.content[hidden..], hidden as u64, record.db);
                    }
                    if record.range.len() >= SECTOR && matches!(record.what, RecordKind::Key(_)) {
                        record.has_zeros = holds_zeroed_sector(self.content, record.range.clone());
                    }
                    self.reached = (record.range.end, record.db);
                    self.search.largest_record = self.search.largest_record.max(record.range.len());
                    if let Err(cancelled) = self.pass.reach(self.content, record.range.end) {
                        break Stop::Failed(cancelled.into(), record.db);
                    }
                    self.held.push_back(record);
                    if self.has_gone_astray() {
                        break Stop::Noise;
                    }
                    self.confirm_all_but(HELD_RECORDS);
                }
                Ok(None) => match reader.offset() as usize {
                    end if end > self.reached.0 && self.content[end - 1] == opcode::EOF => {
                        break Stop::EndMark(end - 1);
                    }
                    end => break Stop::Failed(Error::from(ErrorKind::Truncated).at(end as u64), reader.db()),
                },
                Err(error) => break Stop::Failed(error, reader.db()),
            }
        };
        self.search.charge(self.reached.0, reader.offset() as usize);
        self.search.context = reader.fragment(&[], 0, 0);
        stop
    }

    #[inline]
    fn read_record(&mut self, reader: &mut Reader<'_>) -> Result<Option<HeldRecord>, Error> {
        let (start, likelihood, what) = match reader.next_record()? {
            None => return Ok(None),
            Some(Record::Metadata(record)) if is_likely_record(&record) => {
                (self.reached.0, Likelihood::Likely, RecordKind::Record(record))
            }
            Some(Record::Metadata(record)) => {
                let is_function = matches!(record, Metadata::Function(_));
                let why =
                    if is_function { "a function library has no name" } else { "a record makes no sense" };
                (self.reached.0, Likelihood::Noisy, RecordKind::Broken(ErrorKind::Corrupt(why).into()))
            }
            Some(Record::Key(entry)) => {
                let shape = NameShape::of(entry.key.name);
                let names = &mut self.search.names;
                let likely = names.admit(shape) || names.is_empty() && !shape.is_noisy();
                let what = match self.checker.inspect(&entry.value.raw()?) {
                    Ok(mut needs) => {
                        names.learn(shape);
                        needs.add_key(&entry.key);
                        RecordKind::Key(needs)
                    }
                    Err(error) if !error.is_about_data() => return Err(error.in_key(entry.key.name)),
                    Err(error) => RecordKind::Broken(error.in_key(entry.key.name)),
                };
                let likelihood = match what {
                    _ if likely => Likelihood::Likely,
                    RecordKind::Key(_) if !shape.is_noisy() => Likelihood::Odd,
                    _ => Likelihood::Noisy,
                };
                // A record that came between a deadline and its key has been taken already.
                ((entry.offset as usize).max(self.reached.0), likelihood, what)
            }
        };
        Ok(Some(HeldRecord {
            range: start..reader.offset() as usize,
            db: reader.db(),
            likelihood,
            has_zeros: false,
            what,
        }))
    }

    /// Where the keys start that a damaged record has swallowed, if it has.
    #[inline]
    fn keys_hidden_by(&mut self, record: &HeldRecord) -> Option<usize> {
        let Range { start, end } = record.range;
        let hidden = match record.what {
            RecordKind::Broken(_) => self.search.run_inside(start..end, 1, record.db, &mut self.pass)?,
            // A false name that ends before a zero byte reads as an empty collection, which servers
            // hardly ever write.
            RecordKind::Key(_) if self.checker.found_nothing => {
                self.search.first_run(start + 1, end, record.db, &mut self.pass)?.0
            }
            RecordKind::Key(_) if self.has_wrong_checksum => {
                self.search.run_swallowed_by(start..end, record.db, &mut self.pass)?
            }
            _ => return None,
        };
        self.search.charge(hidden, record.range.end);
        Some(hidden)
    }

    /// Whether the records since the last likely one are noise. If a sound run starts with them, they are not.
    #[inline]
    fn has_gone_astray(&mut self) -> bool {
        let unlikely = || self.held.iter().rev().take_while(|held| held.likelihood != Likelihood::Likely);
        let noisy = unlikely().filter(|held| held.likelihood == Likelihood::Noisy).count();
        let Some(first) = unlikely().last().filter(|_| noisy >= 2) else { return false };
        let is_sound = self.search.is_run(first.range.start, first.db);
        if is_sound {
            for held in &mut self.held {
                held.likelihood = Likelihood::Likely;
            }
        }
        !is_sound
    }

    #[inline]
    fn confirm_all_but(&mut self, kept: usize) {
        while self.held.len() > kept
            && let Some(HeldRecord { range, db, likelihood, has_zeros, what }) = self.held.pop_front()
        {
            if has_zeros {
                self.findings.zeroed.extend(self.name_at(range.start).map(|name| (db, name)));
            }
            if matches!(&what, RecordKind::Broken(error) if matches!(error.kind(), ErrorKind::RepeatedMember))
                && likelihood == Likelihood::Likely
                // Zeros that run on into the next record give repeats too, and those are damage.
                && self.held.front().is_none_or(|next| next.likelihood != Likelihood::Noisy)
                && let Some(needs) = needs_despite_repeats(self.search.reader(range.start, range.end, db))
            {
                self.findings.keys += 1;
                self.findings.needs.append(needs);
                self.findings.sound.push(SoundPart::Repeating { range, db });
                continue;
            }
            let findings = &mut self.findings;
            match what {
                RecordKind::Record(record) => {
                    findings.needs.add_metadata(&record);
                    findings.sound.push(SoundPart::Record(record));
                }
                RecordKind::Broken(error) => {
                    findings.damage.push(Damage::new(range, db, error.key(), error.kind()))
                }
                RecordKind::Key(needs) => {
                    findings.keys += 1;
                    findings.needs.append(needs);
                    match findings.sound.last_mut() {
                        Some(SoundPart::Keys { range: run, db: of })
                            if (run.end, *of) == (range.start, db) =>
                        {
                            run.end = range.end
                        }
                        _ => findings.sound.push(SoundPart::Keys { range, db }),
                    }
                }
            }
        }
    }

    /// Whether the end mark at `at` is the file's own. If so, the scan is complete.
    fn ends_at(&mut self, at: usize) -> bool {
        let is_undamaged = self.findings.damage.is_empty();
        let Some(after) = self.ending.after_end_mark(at, self.search.end_mark, is_undamaged) else {
            return false;
        };
        self.confirm_all_but(0);
        self.findings.checksum = self.ending.checksum_after(at);
        let len = self.content.len();
        match after {
            AfterEnd::Nothing => {}
            AfterEnd::File(start) => self.findings.next_file = Some(start),
            AfterEnd::CutChecksum => {
                self.findings.damage.push(Damage::new(at..len, 0, None, "the file ends inside its checksum"))
            }
            AfterEnd::Data(start) => {
                let why = "they follow the snapshot; in an append-only file they are newer writes";
                self.findings.damage.push(Damage::new(start..len, 0, None, why));
            }
        }
        true
    }

    /// Notes the damage that stopped a run, and returns whether another run follows.
    fn get_past(&mut self, stop: Stop) -> bool {
        let (at, last_db) = self.reached;
        let zeros = matches!(stop, Stop::Zeros);
        let (mut error, selected_db) = match stop {
            Stop::Failed(error, db) => (error, db),
            Stop::Zeros => (ErrorKind::Corrupt("a run of zeros").into(), last_db),
            Stop::Noise => (ErrorKind::Corrupt("the bytes make no sense as keys").into(), last_db),
            Stop::EndMark(_) => (ErrorKind::Corrupt("an end mark comes before the end").into(), last_db),
        };
        let end_mark = self.search.end_mark.filter(|mark| *mark >= at);
        let is_cut = matches!(error.kind(), ErrorKind::Truncated) && end_mark.is_none();
        let opening = self.search.opening(self.past_selection(at), last_db);
        // If the failed record has a likely name, those before it were read in step.
        let named =
            error.key().is_some_and(|name| self.search.names.admit(NameShape::of(name))) && opening.is_some();
        let in_step = named || is_cut;
        let mut lost_key = error.key().filter(|_| in_step).map(<[u8]>::to_vec);

        let mut start = at;
        while !in_step && let Some(last) = self.held.back() {
            let zeroed = zeros && last.range.end == at && self.content[at - 1] == 0;
            if last.likelihood == Likelihood::Likely && !zeroed && !matches!(last.what, RecordKind::Broken(_))
            {
                break;
            }
            self.give_up_last(&mut start, &mut lost_key, &mut error);
        }
        let db = if in_step { selected_db } else { self.held.back().map_or(last_db, |last| last.db) };
        let from = match self.held.back() {
            // The elements of a cut value parsed up to the error.
            _ if is_cut => error.offset().map_or(at, |offset| offset as usize).max(at + 1),
            // The last record may have a damaged length, and cover others.
            Some(last) if !in_step => self.value_at(last.range.start).unwrap_or(last.range.start + 1),
            _ => start + 1,
        };
        let lookalikes = self.fields_like_keys(at, opening);
        let resumed = self.search.next_run(from, db, lookalikes, &mut self.pass);
        let resumed = resumed.filter(|resumed| !(is_cut && holds_rdb_header(&self.content[at..*resumed])));
        if resumed.is_some_and(|resumed| self.held.back().is_some_and(|last| resumed < last.range.end)) {
            self.give_up_last(&mut start, &mut lost_key, &mut error);
            error = ErrorKind::Corrupt("a length is damaged").into();
        } else if !in_step
            && lost_key.is_none()
            && let Some(HeldRecord { range, db, what: RecordKind::Key(_), .. }) = self.held.back()
        {
            self.suspect(range.start, *db);
        }

        self.confirm_all_but(0);
        let end = resumed.or(end_mark).unwrap_or(self.content.len());
        self.findings.damage.push(Damage::new(start..end, db, lost_key.as_deref(), error.kind()));
        match resumed {
            // It may be the end of a value, or have had its deadline in the gap.
            Some(at) => {
                self.findings.has_gap = true;
                self.suspect(at, db);
            }
            None => {
                self.findings.checksum =
                    end_mark.map_or(Checksum::Missing, |mark| self.ending.checksum_after(mark))
            }
        }
        self.reached = (end, db);
        resumed.is_some()
    }

    /// Counts the last record held as part of the damage that begins at `start`.
    fn give_up_last(&mut self, start: &mut usize, lost_key: &mut Option<Vec<u8>>, why: &mut Error) {
        let Some(HeldRecord { range, likelihood, what, .. }) = self.held.pop_back() else { return };
        *start = range.start;
        *lost_key = self
            .name_at(range.start)
            .filter(|_| likelihood == Likelihood::Likely && !matches!(what, RecordKind::Record(_)));
        if let RecordKind::Broken(error) = what {
            *why = error;
        }
    }

    /// `at`, or the offset after it if a database is selected there.
    fn past_selection(&self, at: usize) -> usize {
        let mut cursor = Cursor::new(&self.content[at..]);
        let selects = cursor.byte() == Ok(opcode::SELECT_DB) && cursor.length().is_ok();
        if selects { self.content.len() - cursor.rest().len() } else { at }
    }

    fn name_at(&self, at: usize) -> Option<Vec<u8>> {
        let mut reader = self.search.reader(at, self.content.len(), 0);
        let Ok(Some(Record::Key(entry))) = reader.next_record() else { return None };
        Some(entry.key.name.to_vec())
    }

    /// Where the value starts, if a key's record starts at `at`.
    fn value_at(&self, at: usize) -> Option<usize> {
        let mut reader = self.search.reader(at, self.content.len(), 0);
        let Ok(Some(Record::Key(entry))) = reader.next_record() else { return None };
        Some(entry.value.offset() as usize)
    }

    fn suspect(&mut self, at: usize, db: u32) {
        self.findings.suspects.extend(self.name_at(at).map(|name| (db, name)));
    }

    /// In Redis' hash with field deadlines, a field that has none is byte for byte a string key.
    /// Returns the number of fields if the record at `at` is such a hash.
    fn fields_like_keys(&self, at: usize, opening: Option<Opening>) -> u64 {
        let count = || {
            matches!(opening?, Opening::Key(_, Encoding::HashExpiring)).then_some(())?;
            Cursor::new(self.content.get(self.value_at(at)? + 8..)?).length().ok()
        };
        count().unwrap_or(0)
    }
}
