//! Byte strings that are given in pieces, so that nobody has to join them first.

#[inline]
pub(crate) fn total_len(pieces: &[&[u8]]) -> usize {
    pieces.iter().map(|piece| piece.len()).sum()
}

/// Writes `pieces` at the start of `room`.
#[inline]
pub(crate) fn put_pieces(mut room: &mut [u8], pieces: &[&[u8]]) {
    for piece in pieces {
        let (filled, rest) = room.split_at_mut(piece.len());
        match piece {
            // Flags and tags are one byte, and not worth a call.
            [] => {}
            [byte] => filled[0] = *byte,
            _ => filled.copy_from_slice(piece),
        }
        room = rest;
    }
}

#[inline]
pub(crate) fn push_pieces(out: &mut Vec<u8>, pieces: &[&[u8]]) {
    for piece in pieces {
        match piece {
            [] => {}
            [byte] => out.push(*byte),
            _ => out.extend_from_slice(piece),
        }
    }
}
