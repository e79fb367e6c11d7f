//! Short byte strings: comparing them, and storing them from pieces so that nobody has to join those first.

/// `one == other`, without the call that would cost a short name more than the comparison.
#[inline(always)]
pub(crate) fn are_equal(one: &[u8], other: &[u8]) -> bool {
    fn ends_are_equal<const N: usize>(one: &[u8], other: &[u8]) -> bool {
        (one.first_chunk::<N>() == other.first_chunk()) & (one.last_chunk::<N>() == other.last_chunk())
    }
    one.len() == other.len()
        && match one.len() {
            4..8 => ends_are_equal::<4>(one, other),
            8..=16 => ends_are_equal::<8>(one, other),
            _ => one == other,
        }
}

#[inline]
pub(crate) fn total_len(pieces: &[&[u8]]) -> usize {
    pieces.iter().map(|piece| piece.len()).sum()
}

/// Copies `N` to twice `N` bytes without a call.
#[inline(always)]
fn copy_ends<const N: usize>(to: &mut [u8], from: &[u8]) {
    let last = from.len() - N;
    to[..N].copy_from_slice(&from[..N]);
    to[last..][..N].copy_from_slice(&from[last..]);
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
            _ if (8..=16).contains(&piece.len()) => copy_ends::<8>(filled, piece),
            _ if (4..8).contains(&piece.len()) => copy_ends::<4>(filled, piece),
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
