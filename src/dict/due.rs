//! Finding the entries whose time has come, without looking at the others.
//!
//! A slot says whether its entry is timed, and a segment knows a time before which none of its
//! entries is due. So the work is that of the timed entries in the segments where one has come
//! due. It needs no index, which would cost each deadline memory and each write time.

use std::ops::Range;

use super::{Attachment, Dict, Entry, HASH_SPACE, NEVER, Place, Segment};
use crate::time::Timestamp;

impl<A: Attachment> Segment<A> {
    fn timed_from(&self, position: u64) -> impl Iterator<Item = Entry<'_, A>> {
        let first = self.seek(position.max(self.prefix.range().start) as u32);
        self.slots[first..].iter().filter(|slot| slot.is_timed()).map(|slot| self.entry(*slot))
    }
}

impl<A: Attachment> Dict<A> {
    /// Takes note of when the entry at `place` is due.
    #[inline]
    pub(crate) fn note_due(&mut self, place: Place) {
        let segment = &mut self.segments[place.segment as usize];
        segment.note_due(place.slot as usize);
        self.due = self.due.min(segment.due);
    }

    /// A time before which no entry is due, or `None` if none is timed.
    #[inline]
    pub(crate) fn earliest_due(&self) -> Option<Timestamp> {
        (self.due != NEVER).then_some(self.due)
    }

    /// Some timed entries from `position` on, by ascending hash. All that are due at `now` are among them.
    pub(crate) fn maybe_due(&self, position: u64, now: Timestamp) -> impl Iterator<Item = Entry<'_, A>> {
        let due = self.segments_from(position).filter(move |segment| segment.due.has_passed(now));
        due.flat_map(move |segment| segment.timed_from(position))
    }

    /// Works out afresh when the segments that end within `range` are due, once it has been dealt with.
    pub(crate) fn review_due(&mut self, range: Range<u64>, now: Timestamp) {
        let mut position = range.start;
        while let Some(index) = self.locate(position) {
            let segment = &mut self.segments[index];
            position = segment.prefix.range().end;
            if position > range.end {
                break;
            }
            if segment.due.has_passed(now) {
                segment.due = segment.timed_from(0).filter_map(|entry| A::due(&entry)).min().unwrap_or(NEVER);
            }
        }
        if range.end == HASH_SPACE {
            self.due = self.segments.iter().map(|segment| segment.due).min().unwrap_or(NEVER);
        }
    }
}
