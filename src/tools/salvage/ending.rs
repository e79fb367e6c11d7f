//! Telling a file's own end mark from a stray byte, and what comes after it.

use super::Checksum;
use super::content::Content;
use crate::rdb::{Format, is_padding, is_sync_mark, looks_like_rdb};

pub(super) struct Ending<'c> {
    pub(super) content: &'c Content,
    /// Where the file starts, and its header as it was saved.
    pub(super) start: usize,
    pub(super) header: &'c [u8],
    pub(super) format: Format,
}

pub(super) enum AfterEnd {
    /// Or only padding.
    Nothing,
    CutChecksum,
    /// Another RDB file, from this offset on.
    File(usize),
    /// Anything else, from this offset on.
    Data(usize),
}

impl Ending<'_> {
    /// What follows the end mark at `at`, or `None` if it is not the file's own. `last_mark` is where
    /// one lies if the content closes as a whole file does.
    pub(super) fn after_end_mark(
        &self,
        at: usize,
        last_mark: Option<usize>,
        is_undamaged: bool,
    ) -> Option<AfterEnd> {
        let end = at + if self.format.since(5) { 9 } else { 1 };
        if last_mark == Some(at) {
            return Some(AfterEnd::Nothing);
        }
        if end > self.content.len() {
            return last_mark.is_none_or(|mark| mark < at).then_some(AfterEnd::CutChecksum);
        }
        if is_padding(&self.content[self.start..], end - self.start) {
            return Some(AfterEnd::Nothing);
        }
        // Other bytes may follow a file, as in an append-only file. Then only its checksum can tell.
        let has_right_checksum = || is_undamaged && self.checksum_after(at) == Checksum::Verified;
        self.file_after(end)
            .map(AfterEnd::File)
            .or_else(|| has_right_checksum().then_some(AfterEnd::Data(end)))
    }

    /// Where a header comes after `end` and any padding.
    fn file_after(&self, end: usize) -> Option<usize> {
        let mark = self.content.get(end..end + 40).filter(|bytes| is_sync_mark(bytes)).map_or(0, <[u8]>::len);
        let filler =
            self.content[end + mark..].iter().take_while(|byte| matches!(byte, 0 | b'\r' | b'\n')).count();
        Some(end + mark + filler).filter(|start| looks_like_rdb(&self.content[*start..]))
    }

    pub(super) fn checksum_after(&self, end_mark: usize) -> Checksum {
        match self.content[end_mark + 1..].first_chunk::<8>() {
            _ if !self.format.since(5) => Checksum::NotWritten,
            None => Checksum::Missing,
            Some([0, 0, 0, 0, 0, 0, 0, 0]) => Checksum::NotWritten,
            Some(_) if self.content.sums_up(self.header, self.start..end_mark + 9) => Checksum::Verified,
            Some(_) => Checksum::Wrong,
        }
    }
}
