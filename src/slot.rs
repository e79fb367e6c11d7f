//! Cluster hash slots.

use crc::{CRC_16_XMODEM, Crc};

/// The number of hash slots in a cluster.
pub const SLOT_COUNT: u16 = 16384;

/// The cluster slot of a key, as `CLUSTER KEYSLOT` gives it.
///
/// Only the hash tag counts if there is one: the bytes between the first `{` and the next `}`.
///
/// ```
/// assert_eq!(snapdict::key_slot("foo"), 12182);
/// assert_eq!(snapdict::key_slot("x{foo}{b}"), 12182);
/// assert_eq!(snapdict::key_slot("a{}{foo}"), 700);
/// assert_eq!(snapdict::key_slot("{{foo}}"), 13308);
/// ```
pub fn key_slot(key: impl AsRef<[u8]>) -> u16 {
    static XMODEM: Crc<u16> = Crc::<u16>::new(&CRC_16_XMODEM);
    let key = key.as_ref();
    XMODEM.checksum(hash_tag(key).unwrap_or(key)) % SLOT_COUNT
}

fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let after_brace = &key[memchr::memchr(b'{', key)? + 1..];
    Some(&after_brace[..memchr::memchr(b'}', after_brace)?]).filter(|tag| !tag.is_empty())
}
