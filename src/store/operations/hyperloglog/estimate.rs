//! From elements to registers, and from registers to a count.

use super::format::{REGISTERS, Registers};

/// The bits of a hash that are left once it has chosen a register.
const RANK_BITS: usize = 64 - REGISTERS.ilog2() as usize;

/// MurmurHash64A, with the seed that servers use.
fn hash(bytes: &[u8]) -> u64 {
    const MULTIPLIER: u64 = 0xc6a4_a793_5bd1_e995;
    let scramble = |number: u64| (number ^ number >> 47).wrapping_mul(MULTIPLIER);
    let mut hash = 0xadc8_3b19 ^ (bytes.len() as u64).wrapping_mul(MULTIPLIER);
    let (words, rest) = bytes.as_chunks();
    for word in words {
        let word = scramble(u64::from_le_bytes(*word).wrapping_mul(MULTIPLIER));
        hash = (hash ^ word).wrapping_mul(MULTIPLIER);
    }
    if !rest.is_empty() {
        let tail = rest.iter().rev().fold(0, |tail, byte| tail << 8 | u64::from(*byte));
        hash = (hash ^ tail).wrapping_mul(MULTIPLIER);
    }
    hash = scramble(hash);
    hash ^ hash >> 47
}

/// The register that an element falls in, and the value that it raises it to.
pub(super) fn register_of(element: &[u8]) -> (usize, u8) {
    let hash = hash(element);
    let rank_bits = hash >> REGISTERS.ilog2() | 1 << RANK_BITS;
    (hash as usize % REGISTERS, rank_bits.trailing_zeros() as u8 + 1)
}

/// Ertl's estimator, which corrects for the registers that are empty and for those that are full.
pub(super) fn count(registers: &Registers) -> u64 {
    /// 1 / (2 ln 2).
    const ALPHA: f64 = 0.721_347_520_444_481_7;
    let mut histogram = [0u32; 64];
    for value in registers {
        histogram[usize::from(*value)] += 1;
    }
    let histogram = histogram.map(f64::from);
    let all = REGISTERS as f64;
    let mut sum = all * tau((all - histogram[RANK_BITS + 1]) / all);
    for with_value in histogram[1..=RANK_BITS].iter().rev() {
        sum = (sum + with_value) / 2.0;
    }
    sum += all * sigma(histogram[0] / all);
    (ALPHA * all * all / sum).round() as u64
}

/// The correction for the share of registers that are empty.
fn sigma(mut share: f64) -> f64 {
    if share == 1.0 {
        return f64::INFINITY;
    }
    let mut weight = 1.0;
    let mut sum = share;
    loop {
        share *= share;
        let next = sum + share * weight;
        if next == sum {
            return sum;
        }
        sum = next;
        weight *= 2.0;
    }
}

/// The correction for the share of registers that are not full.
fn tau(mut share: f64) -> f64 {
    if share == 0.0 || share == 1.0 {
        return 0.0;
    }
    let mut weight = 1.0;
    let mut sum = 1.0 - share;
    loop {
        share = share.sqrt();
        weight /= 2.0;
        let next = sum - (1.0 - share).powi(2) * weight;
        if next == sum {
            return sum / 3.0;
        }
        sum = next;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hashes_are_those_of_a_server() {
        assert_eq!(hash(b"a"), 0x53d2_470a_9b43_b1a7);
        assert_eq!(hash(b"123456789"), 0x2175_32cb_09f2_a44d);
    }
}
