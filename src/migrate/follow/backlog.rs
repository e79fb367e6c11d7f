//! The names that have changed and are yet to be read, oldest first and each once.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::time::{Duration, Instant};

use crate::migrate::view::place_fingerprint;

/// This many may wait, however few keys there are.
const LEAST_ROOM: usize = 1 << 20;

/// A key of the source that may have changed.
#[derive(Debug, PartialEq, Eq)]
pub(in crate::migrate) struct Change {
    /// `None` stands for every database.
    pub db: Option<u32>,
    pub name: Vec<u8>,
}

impl Change {
    fn fingerprint(&self) -> u128 {
        place_fingerprint(self.db.unwrap_or(u32::MAX), &self.name)
    }
}

#[derive(Debug, Default)]
pub(in crate::migrate) struct Backlog {
    queue: VecDeque<(Instant, Change)>,
    queued: HashSet<u128>,
    /// How many were taken and are not done yet, and since when the first has waited.
    in_hand: Option<(usize, Instant)>,
    /// How many keys there are. If more names wait, going through all keys is less work.
    keys: usize,
    /// Why some changes are not in the queue.
    gap: Option<&'static str>,
    /// For each node that is listened to, a time before which all its changes have been added.
    heard_until: BTreeMap<usize, Instant>,
}

impl Backlog {
    pub fn add(&mut self, change: Change, at: Instant) {
        if self.queue.len() >= LEAST_ROOM.max(self.keys) {
            self.queue = VecDeque::new();
            self.queued = HashSet::new();
            self.lose_track("more names were waiting than there are keys");
        }
        if self.queued.insert(change.fingerprint()) {
            self.queue.push_back((at, change));
        }
    }

    /// Takes the oldest. A name that changes after this is added again, so no write slips past its reading.
    pub fn take(&mut self, most: usize) -> Vec<Change> {
        let count = most.min(self.queue.len());
        self.in_hand = self.queue.front().map(|(since, _)| (count, *since));
        let taken: Vec<_> = self.queue.drain(..count).map(|(_, change)| change).collect();
        for change in &taken {
            self.queued.remove(&change.fingerprint());
        }
        taken
    }

    /// Notes that those last taken have been dealt with.
    pub fn settle(&mut self) {
        self.in_hand = None;
    }

    pub fn len(&self) -> usize {
        self.queue.len() + self.in_hand.map_or(0, |(count, _)| count)
    }

    /// How old a change can be that has not been dealt with.
    pub fn age(&self, now: Instant) -> Duration {
        let oldest = self.in_hand.map(|(_, since)| since).or(self.queue.front().map(|(since, _)| *since));
        let since = oldest.into_iter().chain(self.heard_until.values().copied()).min();
        since.map_or(Duration::ZERO, |since| now.saturating_duration_since(since))
    }

    pub fn allow_for(&mut self, keys: usize) {
        self.keys = keys;
    }

    pub fn lose_track(&mut self, cause: &'static str) {
        self.gap.get_or_insert(cause);
    }

    pub fn has_gap(&self) -> bool {
        self.gap.is_some()
    }

    pub fn take_gap(&mut self) -> Option<&'static str> {
        self.gap.take()
    }

    pub(super) fn hear_until(&mut self, node: usize, time: Instant) {
        self.heard_until.insert(node, time);
    }

    pub(super) fn forget_node(&mut self, node: usize) {
        self.heard_until.remove(&node);
    }

    pub(super) fn has_heard_until(&self, time: Instant) -> bool {
        self.heard_until.values().all(|until| *until >= time)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn change(number: usize) -> Change {
        Change { db: None, name: number.to_le_bytes().to_vec() }
    }

    #[test]
    fn a_name_waits_once_and_again_after_it_is_taken() {
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut backlog = Backlog::default();
        for (second, number) in (0..).zip([1, 2, 1, 3]) {
            backlog.add(change(number), at(second));
        }
        assert_eq!(backlog.take(2), [change(1), change(2)]);
        backlog.add(change(1), at(5));
        assert_eq!((backlog.len(), backlog.age(at(9)).as_secs()), (4, 9));
        backlog.settle();
        assert_eq!((backlog.len(), backlog.age(at(9)).as_secs()), (2, 6));
        assert_eq!(backlog.take(9), [change(3), change(1)]);
    }

    #[test]
    fn names_without_end_become_a_gap() {
        let now = Instant::now();
        let mut backlog = Backlog::default();
        backlog.queue.resize_with(LEAST_ROOM - 1, || (now, Change { db: None, name: Vec::new() }));
        backlog.add(change(1), now);
        assert!(!backlog.has_gap());
        backlog.add(change(2), now);
        assert!(backlog.has_gap() && backlog.len() == 1);
    }
}
