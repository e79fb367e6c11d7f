//! Putting off the next reading of a large key, so that one which changes all the time takes a small
//! share of the source's time.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crate::migrate::job::Place;

/// A payload under this size is read as often as it changes.
pub(super) const LARGE_BYTES: usize = 16 << 10;
/// A key rests for this many times as long as it took to read.
const REST_FACTOR: u32 = 20;
/// No server takes longer than this for a byte. The rest of a slow reading is the network's.
const MOST_FOR_A_BYTE: Duration = Duration::from_micros(1);

#[derive(Default)]
pub(super) struct Holds {
    holds: HashMap<Place, Hold>,
    /// How many keys were changing faster than they are read at the last look, and what they cost together.
    hot_keys: u32,
    hot_cost: Duration,
}

struct Hold {
    until: Instant,
    cost: Duration,
    has_changed: bool,
}

impl Holds {
    /// Notes that a key of `bytes` took so long to read.
    pub fn add(&mut self, place: Place, bytes: usize, took: Duration, now: Instant) {
        let cost = took.min(MOST_FOR_A_BYTE.saturating_mul(bytes.try_into().unwrap_or(u32::MAX)));
        // Several such keys share one allowance, but a giant does not hold back the lesser ones.
        let shared = cost.saturating_mul(self.hot_keys).min(self.hot_cost).max(cost);
        self.holds.insert(place, Hold { until: now + shared * REST_FACTOR, cost, has_changed: false });
    }

    /// Whether the key has to wait. If so it turns up in [`take_due`](Self::take_due).
    pub fn defer(&mut self, place: &Place) -> bool {
        !self.holds.is_empty() && self.holds.get_mut(place).map(|hold| hold.has_changed = true).is_some()
    }

    /// Ends the holds that are over by `now`, or all, and returns those of their keys that have changed.
    pub fn take_due(&mut self, now: Option<Instant>) -> Vec<Place> {
        let hot = || self.holds.values().filter(|hold| hold.has_changed);
        self.hot_keys = hot().count().try_into().unwrap_or(u32::MAX);
        self.hot_cost = hot().map(|hold| hold.cost).sum();
        let over = self.holds.extract_if(|_, hold| now.is_none_or(|now| hold.until <= now));
        over.filter(|(_, hold)| hold.has_changed).map(|(place, _)| place).collect()
    }

    /// How many keys have changed and wait.
    pub fn deferred(&self) -> usize {
        self.holds.values().filter(|hold| hold.has_changed).count()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of a simulated hour that goes on keys which cost so many milliseconds and always change.
    fn share_of_time(costs: &[u64]) -> f64 {
        let start = Instant::now();
        let mut holds = Holds::default();
        let mut now = start;
        let mut busy = Duration::ZERO;
        while now - start < Duration::from_secs(3600) {
            holds.take_due(Some(now));
            for (db, millis) in (0..).zip(costs) {
                if !holds.defer(&(db, Vec::new())) {
                    let took = Duration::from_millis(*millis);
                    busy += took;
                    now += took;
                    holds.add((db, Vec::new()), 100 << 20, took, now);
                }
            }
            now += Duration::from_millis(200);
        }
        busy.div_duration_f64(now - start)
    }

    #[test]
    fn keys_that_always_change_take_under_a_tenth_of_the_time() {
        for costs in [&[800][..], &[100; 8], &[2000, 20, 20, 20]] {
            assert!((0.03..0.1).contains(&share_of_time(costs)), "{costs:?}: {}", share_of_time(costs));
        }
    }

    #[test]
    fn only_a_key_that_has_changed_comes_back() {
        let now = Instant::now();
        let mut holds = Holds::default();
        for db in [1, 2] {
            holds.add((db, Vec::new()), LARGE_BYTES, Duration::from_secs(9), now);
        }
        assert!(holds.defer(&(1, Vec::new())) && !holds.defer(&(3, Vec::new())));
        assert_eq!((holds.take_due(Some(now)), holds.deferred()), (vec![], 1));
        assert_eq!(holds.take_due(Some(now + Duration::from_secs(1))), [(1, Vec::new())]);
    }
}
