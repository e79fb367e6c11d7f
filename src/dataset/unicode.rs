//! Text as people save it: UTF-8 or UTF-16, with or without a byte-order mark.

use std::io::{self, Read};

/// Reads `input` as UTF-8. UTF-16 is known by its mark, or by an ASCII character at its start.
///
/// A mark comes through as U+FEFF. Broken UTF-16 is [`io::ErrorKind::InvalidData`].
///
/// ```
/// let text = std::io::read_to_string(snapdict::tools::as_utf8(&b"h\0i\0"[..])?)?;
/// assert_eq!(text, "hi");
/// # Ok::<(), std::io::Error>(())
/// ```
pub fn as_utf8<'r>(mut input: impl Read + 'r) -> io::Result<Box<dyn Read + 'r>> {
    let mut opening = Vec::new();
    input.by_ref().take(4).read_to_end(&mut opening)?;
    let unit: fn([u8; 2]) -> u16 = match opening[..] {
        [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] => {
            return Err(invalid("the text is UTF-32; save it as UTF-8"));
        }
        [0xff, 0xfe, ..] | [1..0x80, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..0x80, ..] => u16::from_be_bytes,
        _ => return Ok(Box::new(io::Cursor::new(opening).chain(input))),
    };
    Ok(Box::new(Utf16 { input, unit, undecoded: opening, decoded: io::Cursor::default() }))
}

fn invalid(reason: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, reason)
}

struct Utf16<R> {
    input: R,
    unit: fn([u8; 2]) -> u16,
    undecoded: Vec<u8>,
    decoded: io::Cursor<Vec<u8>>,
}

impl<R: Read> Read for Utf16<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.decoded.position() == self.decoded.get_ref().len() as u64 {
            self.input.by_ref().take(64 << 10).read_to_end(&mut self.undecoded)?;
            // The end may cut a character in two. It waits for the next round, as does an error.
            let units = self.undecoded.as_chunks().0.iter().copied().map(self.unit);
            let text: String = char::decode_utf16(units).map_while(Result::ok).collect();
            if text.is_empty() && !self.undecoded.is_empty() {
                return Err(invalid("the UTF-16 text is damaged or cut short"));
            }
            self.undecoded.drain(..2 * text.encode_utf16().count());
            self.decoded = io::Cursor::new(text.into_bytes());
        }
        self.decoded.read(buffer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8]) -> io::Result<String> {
        io::read_to_string(as_utf8(bytes)?)
    }

    #[test]
    fn surrogate_pairs_survive_wherever_a_read_ends() {
        for start in ["{", "\u{feff}{"] {
            let text = start.to_owned() + &"😀".repeat(40_000);
            for to_bytes in [u16::to_le_bytes, u16::to_be_bytes] {
                let bytes: Vec<_> = text.encode_utf16().flat_map(to_bytes).collect();
                assert!(read(&bytes).unwrap() == text);
                for cut in [1, 2] {
                    assert_eq!(
                        read(&bytes[..bytes.len() - cut]).unwrap_err().kind(),
                        io::ErrorKind::InvalidData
                    );
                }
            }
        }
    }
}
