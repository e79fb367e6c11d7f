//! The keyed hash that orders a table. It is part of the stored format: cursors depend on it.

use std::fmt;

use siphasher::sip::SipHasher13;

/// The secret key of a store's hash function, which fixes the order of its scans.
///
/// A new store draws one at random and saves it with its data. Stores that share a seed accept
/// each other's cursors. Whoever knows it can choose keys that collide and slow the store down.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Seed([u8; 16]);

/// A key with its hash.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Hashed<'k> {
    pub(crate) hash: u32,
    pub(crate) key: &'k [u8],
}

impl Seed {
    /// A seed from the system's source of randomness.
    pub fn random() -> Self {
        let mut bytes = [0; 16];
        if getrandom::fill(&mut bytes).is_err() {
            // Weaker, but a store still works on a system that has no such source.
            fastrand::fill(&mut bytes);
        }
        Self(bytes)
    }

    /// The seed with these bytes.
    pub const fn from_bytes(bytes: [u8; 16]) -> Self {
        Self(bytes)
    }

    /// Its bytes.
    pub const fn to_bytes(self) -> [u8; 16] {
        self.0
    }

    /// SipHash-1-3 of `bytes`.
    #[inline]
    pub(crate) fn hash64(&self, bytes: &[u8]) -> u64 {
        SipHasher13::new_with_key(&self.0).hash(bytes)
    }

    /// Tables use the top 32 bits.
    #[inline]
    pub(crate) fn hash<'k>(&self, key: &'k [u8]) -> Hashed<'k> {
        Hashed { hash: (self.hash64(key) >> 32) as u32, key }
    }
}

impl fmt::Debug for Seed {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Seed(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Key 00..0f and messages 00, 01, ..., as in the vectors that come with SipHash.
    #[test]
    fn the_hash_is_siphash_1_3() {
        let counting: [u8; 16] = std::array::from_fn(|index| index as u8);
        let seed = Seed::from_bytes(counting);
        assert_eq!(seed.hash64(&[]), 0xabac_0158_050f_c4dc);
        assert_eq!(seed.hash64(&counting[..1]), 0xc9f4_9bf3_7d57_ca93);
        assert_eq!(seed.hash(&[]).hash, 0xabac_0158);
    }
}
