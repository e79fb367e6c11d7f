//! Going through a table by ascending hash.

use std::ops::Range;

use super::segment::{Segment, Slot};
use super::{Dict, Entry};

#[derive(Clone, Debug)]
pub(crate) struct Iter<'a, A> {
    dict: &'a Dict<A>,
    current: Option<&'a Segment<A>>,
    slots: std::slice::Iter<'a, Slot>,
    end: u64,
}

impl<'a, A: Clone> Iter<'a, A> {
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
            .map(|index| &*self.dict.segments[index]);
        if let Some(segment) = self.current {
            let from_home = &segment.slots[segment.home(position as u32)..];
            self.slots =
                from_home[from_home.iter().take_while(|slot| slot.hash < position as u32).count()..].iter();
        }
    }
}

impl<'a, A: Clone> Iterator for Iter<'a, A> {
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
