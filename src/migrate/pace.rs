//! Counting the keys of one pass, to report progress and to keep to a rate.

use std::num::NonZeroU64;
use std::time::{Duration, Instant};

use super::{Error, Options, Phase, Progress};

/// Every method that reports progress fails if the job's monitor cancels it.
pub(super) struct Pace<'o> {
    options: &'o Options,
    progress: Progress,
    unreported_bytes: u64,
    /// When the keys so far will have been paid for, under a rate limit.
    paid_at: Instant,
}

impl<'o> Pace<'o> {
    const REPORT_KEYS: u64 = 1024;
    const REPORT_BYTES: u64 = 1 << 20;
    /// Sleeping for less than this is too coarse to be worth it.
    const SHORTEST_PAUSE: Duration = Duration::from_millis(5);
    /// The most that a slow spell may be made up for afterwards.
    const LONGEST_CREDIT: Duration = Duration::from_millis(100);

    pub fn start(
        options: &'o Options,
        phase: Phase,
        keys: u64,
        total_keys: Option<u64>,
    ) -> Result<Self, Error> {
        let progress = Progress { phase, keys, total_keys };
        options.report(&progress)?;
        Ok(Self { options, progress, unreported_bytes: 0, paid_at: Instant::now() })
    }

    pub fn keys(&self) -> u64 {
        self.progress.keys
    }

    /// Counts a key.
    #[inline]
    pub fn count(&mut self, bytes: u64) -> Result<(), Error> {
        self.progress.keys += 1;
        self.unreported_bytes += bytes;
        let is_due = self.progress.keys.is_multiple_of(Self::REPORT_KEYS)
            || self.unreported_bytes >= Self::REPORT_BYTES;
        if is_due { self.report() } else { Ok(()) }
    }

    /// How long to wait, if at all, for this much to have kept to the rate limits.
    #[inline]
    pub fn pause_for(&mut self, keys: u64, bytes: u64) -> Result<Option<Duration>, Error> {
        let cost = |amount: u64, rate: NonZeroU64| Duration::from_secs_f64(amount as f64 / rate.get() as f64);
        let by_keys = self.options.keys_per_second.map(|rate| cost(keys, rate));
        let by_bytes = self.options.bytes_per_second.map(|rate| cost(bytes, rate));
        let Some(cost) = by_keys.max(by_bytes) else { return Ok(None) };
        let now = Instant::now();
        self.paid_at = self.paid_at.max(now.checked_sub(Self::LONGEST_CREDIT).unwrap_or(now)) + cost;
        let pause = self.paid_at.checked_duration_since(now).filter(|pause| *pause >= Self::SHORTEST_PAUSE);
        if pause.is_some() {
            self.report()?;
        }
        Ok(pause)
    }

    /// Counts a key, and waits as the rate limits ask.
    pub fn count_and_wait(&mut self, bytes: u64) -> Result<(), Error> {
        self.count(bytes)?;
        if let Some(pause) = self.pause_for(1, bytes)? {
            std::thread::sleep(pause);
        }
        Ok(())
    }

    /// Reports a count that is kept elsewhere.
    pub fn report_at(&mut self, keys: u64) -> Result<(), Error> {
        self.progress.keys = keys;
        self.report()
    }

    pub fn report(&mut self) -> Result<(), Error> {
        self.unreported_bytes = 0;
        self.options.report(&self.progress)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stricter_limit_sets_the_pause() {
        let pause = |options: &Options, keys, bytes| {
            Pace::start(options, Phase::Copying, 0, None).unwrap().pause_for(keys, bytes).unwrap()
        };
        let mut options = Options::default();
        assert_eq!(pause(&options, 1, 1 << 30), None);
        options.keys_per_second = NonZeroU64::new(1);
        options.bytes_per_second = NonZeroU64::new(10);
        let hours = |keys, bytes| (pause(&options, keys, bytes).unwrap().as_secs_f64() / 3600.0).round();
        assert_eq!([hours(7200, 36_000), hours(3600, 108_000)], [2.0, 3.0]);
    }
}
