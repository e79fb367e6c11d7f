//! Undoing the two kinds of damage that the checksum can prove undone.
//!
//! The checksum is linear, and over a whole file, its own bytes included, it is zero. What it is
//! instead depends only on what was changed, which is enough to find one bit.

use std::collections::HashMap;
use std::io::{self, Read};

use memchr::{memchr_iter, memmem};

use super::content::Content;
use super::{Repair, SalvageOptions};
use crate::dataset::Source;
use crate::rdb::{Error, is_sync_mark};
use crate::tools::{CheckOptions, check};

/// The repaired content, if a repair gives a file that passes [`check`] with its checksum verified.
pub(super) fn attempt(
    source: &Source,
    content: &Content,
    options: &SalvageOptions,
) -> Result<Option<(Repair, Content)>, Error> {
    let checking = CheckOptions { monitor: options.monitor.clone(), ..CheckOptions::default() };
    let prove = |repair, bytes: &mut dyn Read| {
        let (repaired, _) = source.with_content(bytes)?;
        match check(&repaired, &checking) {
            Ok(checked) if checked.checksum.is_some() => Ok(Some((repair, Content::of(&repaired)?.0))),
            Err(error) if !error.is_about_data() => Err(error),
            _ => Ok(None),
        }
    };
    let remainder = content.checksum_of_all();
    if remainder == 0 {
        return Ok(None);
    }
    if has_only_crlf(content)
        && let Some(proved) = prove(Repair::LineEndings, &mut WithoutReturns { rest: content, line: &[] })?
    {
        return Ok(Some(proved));
    }
    // Zeros after the checksum leave the sum as it is, and a sync's end mark does not.
    let text_end = content.trim_ascii_end().len();
    let (end, remainder) = match text_end.checked_sub(40).filter(|end| is_sync_mark(&content[*end..text_end]))
    {
        Some(end) => (end, content.checksum(&[], 0..end)),
        None => (content.len(), remainder),
    };
    let Some(bit) = flipped_bit(remainder, end as u64 * 8) else { return Ok(None) };
    let at = (bit / 8) as usize;
    let mended = [content[at] ^ 1 << (bit % 8)];
    let repair = Repair::FlippedBit { offset: bit / 8, bit: (bit % 8) as u8 };
    prove(repair, &mut content[..at].chain(&mended[..]).chain(&content[at + 1..]))
}

/// Whether there are line feeds, and each follows a carriage return.
fn has_only_crlf(content: &[u8]) -> bool {
    let mut feeds = memchr_iter(b'\n', content).peekable();
    feeds.peek().is_some() && feeds.all(|at| content[..at].ends_with(b"\r"))
}

/// Reads the bytes with each CRLF as LF.
struct WithoutReturns<'c> {
    line: &'c [u8],
    rest: &'c [u8],
}

impl Read for WithoutReturns<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() && !(self.line.is_empty() && self.rest.is_empty()) {
            if self.line.is_empty() {
                let end = memmem::find(self.rest, b"\r\n").unwrap_or(self.rest.len());
                self.line = &self.rest[..end];
                self.rest = self.rest.get(end + 1..).unwrap_or_default();
            }
            filled += self.line.read(&mut buffer[filled..])?;
        }
        Ok(filled)
    }
}

/// CRC-64/REDIS, with its bits in reverse order.
const POLYNOMIAL: u64 = 0x95ac_9329_ac4b_c9b5;

/// The sum after one more bit of zero.
fn forward(sum: u64) -> u64 {
    sum >> 1 ^ if sum & 1 == 1 { POLYNOMIAL } else { 0 }
}

fn backward(sum: u64) -> u64 {
    if sum >> 63 == 1 { (sum ^ POLYNOMIAL) << 1 | 1 } else { sum << 1 }
}

/// Which of `bits` bits, if flipped alone, gives a sum of `remainder`.
///
/// A bit that is `n` from the end gives what 1 becomes in `n` steps. Rather than take them all, this
/// keeps the first few thousand results, and goes back from `remainder` in strides of that many.
fn flipped_bit(mut remainder: u64, bits: u64) -> Option<u64> {
    let stride = bits.isqrt() + 1;
    let results = std::iter::successors(Some(forward(1)), |sum| Some(forward(*sum)));
    let steps_to: HashMap<u64, u64> = results.zip(1..=stride).collect();
    let stride_back: [u64; 64] =
        std::array::from_fn(|bit| (0..stride).fold(1 << bit, |sum, _| backward(sum)));
    for strides in 0..stride {
        if let Some(steps) = steps_to.get(&remainder) {
            return bits.checked_sub(strides * stride + steps);
        }
        remainder =
            (0..64).filter(|bit| remainder >> bit & 1 == 1).fold(0, |sum, bit| sum ^ stride_back[bit]);
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::encoding::crc64::checksum;

    #[test]
    fn every_single_bit_is_found_and_no_pair() {
        let mut file = b"some bytes, and then their checksum".to_vec();
        file.extend(checksum(&file).to_le_bytes());
        let bits = file.len() as u64 * 8;
        for bit in 0..bits {
            let mut damaged = file.clone();
            damaged[bit as usize / 8] ^= 1 << (bit % 8);
            assert_eq!(flipped_bit(checksum(&damaged), bits), Some(bit));
            damaged[(bit as usize / 8 + 5) % file.len()] ^= 4;
            assert_eq!(flipped_bit(checksum(&damaged), bits), None);
        }
    }
}
