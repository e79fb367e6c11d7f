//! A HyperLogLog as the string that servers keep.
//!
//! ```text
//! string = "HYLL", u8 encoding, 3 zero bytes, u64le cached count (bit 63: stale), 16384 registers
//! dense  = 6 bits for each register, lowest bits first
//! sparse = runs: 00nnnnnn n+1 zeros | 01nnnnnn nnnnnnnn n+1 zeros | 1vvvvvnn n+1 registers of v+1
//! ```

use std::ops::Range;

use crate::store::Error;

pub(super) const REGISTERS: usize = 1 << 14;
pub(super) type Registers = [u8; REGISTERS];

const MAGIC: &[u8] = b"HYLL";
const ENCODING_AT: usize = 4;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
pub(super) const COUNT_AT: usize = 8;
/// The byte and the bit that mark the cached count as stale.
pub(super) const STALE_AT: usize = 15;
pub(super) const STALE: u8 = 0x80;
const HEADER_LEN: usize = 16;
const DENSE_LEN: usize = HEADER_LEN + REGISTERS * 6 / 8;

/// The default of a server's `hll-sparse-max-bytes`.
const MAX_SPARSE_LEN: usize = 3000;
const MAX_SPARSE_VALUE: u8 = 32;
const MAX_VALUE_RUN: usize = 4;

/// Registers of one value, in the sparse encoding.
#[derive(Clone, Copy)]
struct Run {
    value: u8,
    len: usize,
}

impl Run {
    /// The run at offset `at`, and the offset after it.
    fn read(string: &[u8], at: usize) -> Option<(Self, usize)> {
        let first = *string.get(at)?;
        let low = usize::from(first & 0x3f);
        Some(match first >> 6 {
            0 => (Self { value: 0, len: low + 1 }, at + 1),
            1 => (Self { value: 0, len: (low << 8 | usize::from(*string.get(at + 1)?)) + 1 }, at + 2),
            _ => (Self { value: (first >> 2 & 0x1f) + 1, len: (low & 3) + 1 }, at + 1),
        })
    }

    fn write(self, out: &mut Vec<u8>) {
        let Some(more) = self.len.checked_sub(1) else { return };
        match self.value {
            0 if more < 64 => out.push(more as u8),
            0 => out.extend([0x40 | (more >> 8) as u8, more as u8]),
            value => out.push(0x80 | (value - 1) << 2 | more as u8),
        }
    }
}

/// Each run of a sparse string, with where it lies.
fn runs(string: &[u8]) -> impl Iterator<Item = (Run, Range<usize>)> {
    let mut at = HEADER_LEN;
    std::iter::from_fn(move || {
        let (run, end) = Run::read(string, at)?;
        Some((run, std::mem::replace(&mut at, end)..end))
    })
}

/// One with all registers at zero.
pub(super) fn empty() -> Vec<u8> {
    let mut string = MAGIC.to_vec();
    string.resize(HEADER_LEN, 0);
    string[ENCODING_AT] = SPARSE;
    Run { value: 0, len: REGISTERS }.write(&mut string);
    string
}

/// The other functions take only strings that have passed this.
pub(super) fn check(string: &[u8]) -> Result<&[u8], Error> {
    match string
        .get(..HEADER_LEN)
        .filter(|header| header.starts_with(MAGIC))
        .map(|header| header[ENCODING_AT])
    {
        Some(DENSE) if string.len() == DENSE_LEN => Ok(string),
        Some(SPARSE) => {
            let mut covered = 0;
            let mut end = HEADER_LEN;
            for (run, place) in runs(string) {
                covered += run.len;
                end = place.end;
            }
            if covered == REGISTERS && end == string.len() {
                Ok(string)
            } else {
                Err(Error::DamagedHyperLogLog)
            }
        }
        _ => Err(Error::NotAHyperLogLog),
    }
}

pub(super) fn is_dense(string: &[u8]) -> bool {
    string[ENCODING_AT] == DENSE
}

pub(super) fn cached_count(string: &[u8]) -> Option<u64> {
    let bytes = string[COUNT_AT..].first_chunk()?;
    (string[STALE_AT] & STALE == 0).then(|| u64::from_le_bytes(*bytes))
}

/// A register of a dense string, in the one or two bytes that hold it.
struct Window {
    offset: usize,
    shift: usize,
    bits: u16,
}

impl Window {
    fn of(string: &[u8], index: usize) -> Self {
        let offset = HEADER_LEN + index * 6 / 8;
        let bits = u16::from_le_bytes([string[offset], string.get(offset + 1).copied().unwrap_or(0)]);
        Self { offset, shift: index * 6 % 8, bits }
    }

    fn value(&self) -> u8 {
        (self.bits >> self.shift & 0x3f) as u8
    }
}

/// Bytes to write over a string.
pub(super) struct Patch {
    pub(super) offset: usize,
    bytes: [u8; 2],
    len: usize,
}

impl Patch {
    pub(super) fn bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

/// What raises a register of a dense string to `value`, unless it is that high already.
pub(super) fn dense_patch(string: &[u8], index: usize, value: u8) -> Option<Patch> {
    let window = Window::of(string, index);
    let bits = window.bits & !(0x3f << window.shift) | u16::from(value) << window.shift;
    let len = (window.shift + 6).div_ceil(8);
    (window.value() < value).then(|| Patch { offset: window.offset, bytes: bits.to_le_bytes(), len })
}

/// Raises each of `registers` to what the string has for it.
pub(super) fn merge_into(registers: &mut Registers, string: &[u8]) {
    if is_dense(string) {
        for (index, register) in registers.iter_mut().enumerate() {
            *register = Window::of(string, index).value().max(*register);
        }
        return;
    }
    let mut first = 0;
    for (run, _) in runs(string) {
        if run.value > 0 {
            for register in &mut registers[first..first + run.len] {
                *register = run.value.max(*register);
            }
        }
        first += run.len;
    }
}

pub(super) fn make_dense(string: &mut Vec<u8>) {
    if is_dense(string) {
        return;
    }
    let mut registers = [0; REGISTERS];
    merge_into(&mut registers, string);
    string.truncate(HEADER_LEN);
    string[ENCODING_AT] = DENSE;
    for four in registers.as_chunks::<4>().0 {
        let bits = four.iter().rev().fold(0u32, |bits, value| bits << 6 | u32::from(*value));
        string.extend_from_slice(&bits.to_le_bytes()[..3]);
    }
}

/// Raises a register to `value`, and returns whether it was lower. The bytes come out as a server's do.
pub(super) fn raise(string: &mut Vec<u8>, index: usize, value: u8) -> bool {
    if !is_dense(string)
        && let Some(raised) = raise_sparse(string, index, value)
    {
        return raised;
    }
    make_dense(string);
    let Some(patch) = dense_patch(string, index, value) else { return false };
    string[patch.offset..][..patch.len].copy_from_slice(patch.bytes());
    true
}

/// `None` if the string has to become dense for it.
fn raise_sparse(string: &mut Vec<u8>, index: usize, value: u8) -> Option<bool> {
    if value > MAX_SPARSE_VALUE {
        return None;
    }
    let mut before = index;
    let mut previous = HEADER_LEN;
    let (run, place) = runs(string).find(|(run, place)| {
        let holds_it = before < run.len;
        if !holds_it {
            before -= run.len;
            previous = place.start;
        }
        holds_it
    })?;
    if run.value >= value {
        return Some(false);
    }
    let mut pieces = Vec::new();
    for piece in [Run { len: before, ..run }, Run { value, len: 1 }, Run { len: run.len - before - 1, ..run }]
    {
        piece.write(&mut pieces);
    }
    if pieces.len() > place.len() && string.len() + pieces.len() - place.len() > MAX_SPARSE_LEN {
        return None;
    }
    string.splice(place, pieces);
    join_runs(string, previous);
    Some(true)
}

/// Servers tidy up for just five steps, from the run before the one that was split.
fn join_runs(string: &mut Vec<u8>, mut at: usize) {
    for _ in 0..5 {
        let Some((run, end)) = Run::read(string, at) else { return };
        match Run::read(string, end) {
            Some((next, _))
                if run.value > 0 && next.value == run.value && run.len + next.len <= MAX_VALUE_RUN =>
            {
                // The length is in the lowest bits.
                string[at] += next.len as u8;
                string.remove(end);
            }
            _ => at = end,
        }
    }
}
