//! LEB128 sizes for buffers that this crate builds itself. Never used on outside data.

#[inline]
pub(crate) fn put(out: &mut Vec<u8>, mut value: usize) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

/// A size below 16,384. The second byte counts only if the first has its top bit set.
#[inline]
pub(crate) fn short(value: usize) -> [u8; 2] {
    if value < 0x80 { [value as u8, 0] } else { [value as u8 | 0x80, (value >> 7) as u8] }
}

/// Reads a size from the front of `bytes` and steps past it.
#[inline]
pub(crate) fn take(bytes: &mut &[u8]) -> usize {
    let mut value = 0;
    let mut shift = 0;
    while let Some(&byte) = bytes.split_off_first() {
        value |= usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            break;
        }
        shift += 7;
    }
    value
}

#[inline]
pub(crate) fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put(out, bytes.len());
    out.extend_from_slice(bytes);
}

#[inline]
pub(crate) fn take_bytes<'a>(bytes: &mut &'a [u8]) -> &'a [u8] {
    let len = take(bytes);
    let (taken, rest) = bytes.split_at(len);
    *bytes = rest;
    taken
}
