//! Going through a table by ascending hash.

use std::ops::Range;

use super::{Attachment, Dict, Entry, Segment, Slot};

#[derive(Clone, Debug)]
pub(crate) struct Iter<'a, A> {
    dict: &'a Dict<A>,
    current: Option<&'a Segment<A>>,
    slots: std::slice::Iter<'a, Slot>,
    end: u64,
}

impl<'a, A: Attachment> Iter<'a, A> {
    pub(super) fn new(dict: &'a Dict<A>, range: Range<u64>) -> Self {
        let mut iter = Self { dict, current: None, slots: [].iter(), end: range.end };
        iter.seek(range.start);
        iter
    }

    fn seek(&mut self, position: u64) {
        self.current = self
            .dict
            .locate(position)
            .filter(|_| position < self.end)
            .map(|index| &self.dict.segments[index]);
        if let Some(segment) = self.current {
            self.slots = segment.slots[segment.seek(position as u32)..].iter();
        }
    }
}

impl<'a, A: Attachment> Iterator for Iter<'a, A> {
    type Item = Entry<'a, A>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let segment = self.current?;
            match self.slots.find(|slot| !slot.is_empty()) {
                Some(slot) if u64::from(slot.hash) < self.end => return Some(segment.entry(*slot)),
                Some(_) => self.current = None,
                None => self.seek(segment.prefix.range().end),
            }
        }
    }
}
