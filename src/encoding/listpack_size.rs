//! How many bytes things take in a listpack, without building one.

use super::number::parse_integer;

/// The header and end mark of a listpack.
pub(crate) const LISTPACK_FRAME: u64 = 7;

/// The bytes that an element takes in a listpack.
#[inline]
pub(crate) fn packed(element: &[u8]) -> u64 {
    parse_integer(element).map_or_else(|| packed_text(element.len() as u64), packed_integer)
}

#[inline]
pub(crate) fn packed_text(len: u64) -> u64 {
    len + match len {
        0..64 => 2,
        64..126 => 3,
        126..4096 => 4,
        4096..16_378 => 7,
        _ => 8,
    }
}

#[inline]
pub(crate) fn packed_integer(value: i64) -> u64 {
    match value {
        0..128 => 2,
        -4096..4096 => 3,
        -0x8000..0x8000 => 4,
        -0x80_0000..0x80_0000 => 5,
        -0x8000_0000..0x8000_0000 => 6,
        _ => 10,
    }
}
