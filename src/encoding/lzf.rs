//! LZF, with buffers reused from call to call.
//!
//! The `lzf` crate allocates and clears a large table for every string, which dominates the cost
//! of a save. It stays as the oracle in the tests below.

use super::{Fault, ensure};

const MAX_LITERALS: usize = 32;
const MIN_MATCH: usize = 4;
const MAX_MATCH: usize = 264;
const MAX_DISTANCE: usize = 8192;
/// Three input bytes give at most `MAX_MATCH` output bytes.
const MAX_EXPANSION: usize = MAX_MATCH / 3;
/// Spare room after the output, so that short copies can move a fixed number of bytes.
const SLACK: usize = 32;

/// Unpacks `packed` into `room`, whose length only ever grows, and returns the `len` bytes.
pub(crate) fn decompress<'r>(packed: &[u8], len: usize, room: &'r mut Vec<u8>) -> Result<&'r [u8], Fault> {
    const WRONG_SIZE: &str = "LZF data does not unpack to its declared size";
    const CUT: Fault = Fault::Malformed("LZF data ends inside an item");
    ensure(len <= packed.len().saturating_mul(MAX_EXPANSION), WRONG_SIZE)?;
    let needed = len.saturating_add(SLACK);
    if room.len() < needed {
        room.try_reserve_exact(needed - room.len()).map_err(|_| Fault::OutOfMemory(len as u64))?;
        room.resize(needed, 0);
    }
    let out = &mut room[..needed];
    let mut read = 0;
    let mut written = 0;
    while let Some(&control) = packed.get(read) {
        let control = usize::from(control);
        read += 1;
        if control < MAX_LITERALS {
            let run = control + 1;
            ensure(written + run <= len, WRONG_SIZE)?;
            match packed.get(read..read + SLACK) {
                Some(wide) => out[written..written + SLACK].copy_from_slice(wide),
                None => out[written..written + run].copy_from_slice(packed.get(read..read + run).ok_or(CUT)?),
            }
            read += run;
            written += run;
            continue;
        }
        let mut run = (control >> 5) + 2;
        if run == 9 {
            run += usize::from(*packed.get(read).ok_or(CUT)?);
            read += 1;
        }
        let distance = ((control & 31) << 8) + usize::from(*packed.get(read).ok_or(CUT)?) + 1;
        read += 1;
        ensure(distance <= written, "LZF data refers to bytes before its start")?;
        ensure(written + run <= len, WRONG_SIZE)?;
        let from = written - distance;
        if run <= 16 && run <= distance {
            out.copy_within(from..from + 16, written);
        } else if run <= SLACK && run <= distance {
            out.copy_within(from..from + SLACK, written);
        } else {
            copy_overlapping(out, from, written, run);
        }
        written += run;
    }
    ensure(written == len, WRONG_SIZE)?;
    Ok(&out[..len])
}

/// Repeats the bytes between `from` and `to`, doubling the piece copied each time.
fn copy_overlapping(out: &mut [u8], from: usize, mut to: usize, run: usize) {
    let end = to + run;
    while to < end {
        let piece = (to - from).min(end - to);
        out.copy_within(from..from + piece, to);
        to += piece;
    }
}

const TABLE_BITS: u32 = 12;

#[derive(Debug)]
pub(crate) struct Compressor {
    /// Where each four-byte sequence was last seen, counted over all inputs so far.
    seen: Box<[u32; 1 << TABLE_BITS]>,
    /// The count at which the next input starts. It lies out of reach of earlier inputs, so the
    /// table needs no clearing and the output depends on the input alone.
    origin: u32,
    out: Vec<u8>,
}

impl Default for Compressor {
    fn default() -> Self {
        Self { seen: Box::new([0; 1 << TABLE_BITS]), origin: Self::GAP, out: Vec::new() }
    }
}

impl Compressor {
    const GAP: u32 = MAX_DISTANCE as u32 + 1;
    /// What compression must save to pay for its header.
    const LEAST_GAIN: usize = 5;

    /// Returns the packed form, or `None` where that is no smaller.
    pub(crate) fn compress(&mut self, input: &[u8]) -> Option<&[u8]> {
        let span = u32::try_from(input.len()).ok()?.checked_add(Self::GAP)?;
        if self.origin.checked_add(span).is_none() {
            self.seen.fill(0);
            self.origin = Self::GAP;
        }
        let origin = self.origin;
        self.origin = origin.checked_add(span)?;
        let worst = input.len() + input.len() / MAX_LITERALS + 2 * SLACK;
        if self.out.len() < worst {
            self.out.resize(worst, 0);
        }

        let out = &mut self.out[..];
        let mut position = 0;
        let mut literals_from = 0;
        let mut written = 0;
        // A short string has little to gain, so it gets less of a chance.
        let patience = if input.len() < 128 { 3 } else { 6 };
        while let Some(&bytes) = input.get(position..).and_then(<[u8]>::first_chunk) {
            let sequence = u32::from_le_bytes(bytes);
            let here = origin + position as u32;
            let slot = &mut self.seen[(sequence.wrapping_mul(0x9e37_79b1) >> (32 - TABLE_BITS)) as usize];
            let distance = (here - std::mem::replace(slot, here)) as usize;
            if distance > MAX_DISTANCE || input[position - distance..][..MIN_MATCH] != bytes {
                // Stride faster through data that shows no sign of compressing.
                position += 1 + ((position - literals_from) >> patience).min(16);
                continue;
            }
            let mut run = MIN_MATCH
                + common_prefix(&input[position - distance + MIN_MATCH..], &input[position + MIN_MATCH..]);
            while position > literals_from
                && position > distance
                && run < MAX_MATCH
                && input[position - 1] == input[position - 1 - distance]
            {
                position -= 1;
                run += 1;
            }
            written = put_literals(out, written, &input[literals_from..], position - literals_from);
            written = put_match(out, written, run, distance);
            position += run;
            literals_from = position;
        }
        let tail = input.len() - literals_from;
        if written + tail + tail.div_ceil(MAX_LITERALS) + Self::LEAST_GAIN > input.len() {
            return None;
        }
        written = put_literals(out, written, &input[literals_from..], tail);
        Some(&out[..written])
    }
}

/// How many bytes `later` shares with `earlier`, up to what one match can still hold.
#[inline]
fn common_prefix(earlier: &[u8], later: &[u8]) -> usize {
    let later = &later[..later.len().min(MAX_MATCH - MIN_MATCH)];
    let mut shared = 0;
    for (a, b) in earlier.as_chunks::<8>().0.iter().zip(later.as_chunks::<8>().0) {
        let difference = u64::from_le_bytes(*a) ^ u64::from_le_bytes(*b);
        if difference != 0 {
            return shared + difference.trailing_zeros() as usize / 8;
        }
        shared += 8;
    }
    shared + earlier[shared..].iter().zip(&later[shared..]).take_while(|(a, b)| a == b).count()
}

#[inline]
fn put_literals(out: &mut [u8], mut written: usize, mut source: &[u8], mut count: usize) -> usize {
    while count > 0 {
        let run = count.min(MAX_LITERALS);
        out[written] = run as u8 - 1;
        match source.first_chunk::<MAX_LITERALS>() {
            Some(wide) => out[written + 1..][..MAX_LITERALS].copy_from_slice(wide),
            None => out[written + 1..][..run].copy_from_slice(&source[..run]),
        }
        written += run + 1;
        source = &source[run..];
        count -= run;
    }
    written
}

#[inline]
fn put_match(out: &mut [u8], written: usize, run: usize, distance: usize) -> usize {
    let run = run - 2;
    let [high, low] = (distance as u16 - 1).to_be_bytes();
    let long = run >= 7;
    let item = if long { [0xe0 | high, (run - 7) as u8, low] } else { [(run as u8) << 5 | high, low, 0] };
    out[written..written + 3].copy_from_slice(&item);
    written + 2 + usize::from(long)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn samples() -> impl Iterator<Item = Vec<u8>> {
        let mut random = fastrand::Rng::with_seed(1);
        (0..600).map(move |round| {
            let len = random.usize(8..if round % 20 == 0 { 30_000 } else { 700 });
            let alphabet = random.u8(1..);
            let mut sample = Vec::new();
            while sample.len() < len {
                if sample.is_empty() || random.u8(..4) > 0 {
                    sample.push(random.u8(..alphabet));
                } else {
                    let from = random.usize(..sample.len());
                    for index in from..from + random.usize(..300) {
                        sample.push(sample[index]);
                    }
                }
            }
            sample
        })
    }

    #[test]
    fn agrees_with_the_lzf_crate_in_both_directions() {
        let mut compressor = Compressor::default();
        let mut room = Vec::new();
        let mut compressed = 0;
        for sample in samples() {
            if let Some(ours) = compressor.compress(&sample) {
                assert_eq!(::lzf::decompress(ours, sample.len()).unwrap(), sample);
                compressed += 1;
            }
            if let Ok(theirs) = ::lzf::compress(&sample) {
                assert_eq!(decompress(&theirs, sample.len(), &mut room).unwrap(), sample);
            }
        }
        assert!(compressed > 500);
    }

    #[test]
    fn output_does_not_depend_on_earlier_inputs() {
        let mut used = Compressor { origin: u32::MAX - 100_000, ..Compressor::default() };
        for sample in samples() {
            assert_eq!(used.compress(&sample), Compressor::default().compress(&sample));
        }
    }

    #[test]
    fn damage_is_refused() {
        let packed = [0x01, b'a', b'a', 0xe0, 0x0a, 0x00];
        assert_eq!(decompress(&packed, 21, &mut Vec::new()).unwrap(), [b'a'; 21]);
        for (packed, len) in [
            (&packed[..], 20),
            (&packed, 22),
            (&packed[..5], 21),
            (&packed[..2], 2),
            (&[0x20, 0x00], 3),
            (&packed, 1 << 31),
        ] {
            assert!(matches!(decompress(packed, len, &mut Vec::new()), Err(Fault::Malformed(_))));
        }
    }
}
