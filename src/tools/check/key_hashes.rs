//! A quick proof that no key repeats.
//!
//! Looking each key up as it comes costs a cache miss, which is more than decoding it. So a cheap
//! hash of each is only put in a bin, and the bins are sorted at the end. Equal hashes prove
//! nothing: they call for a second reading, with fingerprints that can name the key.

use twox_hash::XxHash3_64;

use crate::Threads;
use crate::parallel::map_in_order;
use crate::rdb::Key;

/// Hashes by their low byte, so that each bin is sorted within the cache.
pub(super) struct KeyHashes(Box<[Vec<u64>; 256]>);

impl KeyHashes {
    pub(super) fn new() -> Self {
        Self(Box::new(std::array::from_fn(|_| Vec::new())))
    }

    #[inline]
    pub(super) fn hash(key: &Key<'_>) -> u64 {
        XxHash3_64::oneshot(key.name).wrapping_add(key.db.into())
    }

    pub(super) fn add(&mut self, hashes: &[u64]) {
        for hash in hashes {
            self.0[usize::from(*hash as u8)].push(*hash);
        }
    }

    /// Whether all the hashes differ.
    pub(super) fn all_differ(mut self, threads: Threads) -> bool {
        let differ = |hashes: &mut Vec<u64>| {
            hashes.sort_unstable();
            hashes.is_sorted_by(|a, b| a < b)
        };
        let jobs = self.0.chunks_mut(16);
        map_in_order(threads, jobs, |bins| bins.iter_mut().all(differ), |clear| clear.then_some(()).ok_or(()))
            .is_ok()
    }
}
