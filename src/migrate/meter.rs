//! Counting the keys of one pass, to report progress and to keep to a rate.

use std::num::NonZeroU64;
use std::time::{Duration, Instant};

use super::{Options, Phase, Progress};

pub(super) struct Meter<'o> {
    options: &'o Options,
    progress: Progress,
    unreported_bytes: u64,
    /// When the keys so far will have been paid for, under a rate limit.
    paid_at: Instant,
}

impl<'o> Meter<'o> {
    const REPORT_KEYS: u64 = 1024;
    const REPORT_BYTES: u64 = 1 << 20;
    /// Sleeping for less than this is too coarse to be worth it.
    const SHORTEST_PAUSE: Duration = Duration::from_millis(5);
    /// The most that a slow spell may be made up for afterwards.
    const LONGEST_CREDIT: Duration = Duration::from_millis(100);

    pub fn start(options: &'o Options, phase: Phase, keys: u64, total_keys: Option<u64>) -> Self {
        let progress = Progress { phase, keys, total_keys };
        options.observer.tell(&progress);
        Self { options, progress, unreported_bytes: 0, paid_at: Instant::now() }
    }

    pub fn keys(&self) -> u64 {
        self.progress.keys
    }

    /// Counts a key.
    #[inline]
    pub fn count(&mut self, bytes: u64) {
        self.progress.keys += 1;
        self.unreported_bytes += bytes;
        if self.progress.keys.is_multiple_of(Self::REPORT_KEYS) || self.unreported_bytes >= Self::REPORT_BYTES
        {
            self.report();
        }
    }

    /// How long to wait, if at all, for this much to have kept to the rate limits.
    #[inline]
    pub fn pause_for(&mut self, keys: u64, bytes: u64) -> Option<Duration> {
        let cost = |amount: u64, rate: NonZeroU64| Duration::from_secs_f64(amount as f64 / rate.get() as f64);
        let by_keys = self.options.keys_per_second.map(|rate| cost(keys, rate));
        let cost = by_keys.max(self.options.bytes_per_second.map(|rate| cost(bytes, rate)))?;
        let now = Instant::now();
        self.paid_at = self.paid_at.max(now.checked_sub(Self::LONGEST_CREDIT).unwrap_or(now)) + cost;
        let pause =
            self.paid_at.checked_duration_since(now).filter(|pause| *pause >= Self::SHORTEST_PAUSE)?;
        self.report();
        Some(pause)
    }

    /// Counts a key, and waits as the rate limits ask.
    pub fn count_and_wait(&mut self, bytes: u64) {
        self.count(bytes);
        self.pause_for(1, bytes).into_iter().for_each(std::thread::sleep);
    }

    fn report(&mut self) {
        self.unreported_bytes = 0;
        self.options.observer.tell(&self.progress);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stricter_limit_sets_the_pause() {
        let mut options = Options::default();
        assert_eq!(Meter::start(&options, Phase::Copying, 0, None).pause_for(1, 1 << 30), None);
        (options.keys_per_second, options.bytes_per_second) = (NonZeroU64::new(1), NonZeroU64::new(10));
        let hours = |keys, bytes| {
            let pause = Meter::start(&options, Phase::Copying, 0, None).pause_for(keys, bytes);
            (pause.unwrap().as_secs_f64() / 3600.0).round()
        };
        assert_eq!([hours(7200, 36_000), hours(3600, 108_000)], [2.0, 3.0]);
    }
}
