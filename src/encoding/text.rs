//! Showing arbitrary bytes to people.

use std::fmt::{self, Write};

/// Displays bytes so that a terminal treats them as text.
///
/// Readable UTF-8 is kept. Backslashes, control characters, characters that reorder text, and
/// invalid bytes become the escapes that `redis-cli` understands.
///
/// ```
/// use snapdict::text::Escaped;
/// assert_eq!(Escaped(b"caf\xc3\xa9\n\x1b[2J\xff").to_string(), r"café\n\x1b[2J\xff");
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Escaped<'a>(pub &'a [u8]);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hex = |out: &mut fmt::Formatter<'_>, bytes: &[u8]| {
            for byte in bytes {
                write!(out, "\\x{byte:02x}")?;
            }
            Ok(())
        };
        for chunk in self.0.utf8_chunks() {
            for character in chunk.valid().chars() {
                match character {
                    '\\' => out.write_str("\\\\")?,
                    '\n' => out.write_str("\\n")?,
                    '\r' => out.write_str("\\r")?,
                    '\t' => out.write_str("\\t")?,
                    _ if steers_terminal(character) => {
                        hex(out, character.encode_utf8(&mut [0; 4]).as_bytes())?
                    }
                    _ => out.write_char(character)?,
                }
            }
            hex(out, chunk.invalid())?;
        }
        Ok(())
    }
}

pub(crate) fn steers_terminal(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{061c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Displays a name inside a message: [`Escaped`], in backticks, and cut short if long.
#[derive(Clone, Copy, Debug)]
pub struct Quoted<'a>(pub &'a [u8]);

impl Quoted<'_> {
    /// How many bytes of the name are shown.
    pub(crate) const SHOWN: usize = 120;
}

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.split_at_checked(Self::SHOWN) {
            Some((shown, [_, ..])) => write!(out, "`{}`...", Escaped(shown)),
            _ => write!(out, "`{}`", Escaped(self.0)),
        }
    }
}

#[cfg(feature = "tools")]
pub(crate) fn hex_byte(digits: &[u8; 2]) -> Option<u8> {
    digits.iter().try_fold(0, |byte, digit| Some(byte << 4 | char::from(*digit).to_digit(16)? as u8))
}

/// Undoes the escapes of `redis-cli`. Returns `None` if there are none, or one is broken.
#[cfg(feature = "tools")]
pub(crate) fn unescape(mut text: &[u8]) -> Option<Vec<u8>> {
    if !text.contains(&b'\\') {
        return None;
    }
    let mut bytes = Vec::new();
    while let Some(&byte) = text.split_off_first() {
        if byte != b'\\' {
            bytes.push(byte);
            continue;
        }
        bytes.push(match *text.split_off_first()? {
            b'x' => hex_byte(text.split_off(..2)?.first_chunk()?)?,
            b'n' => b'\n',
            b'r' => b'\r',
            b't' => b'\t',
            b'a' => 7,
            b'b' => 8,
            other => other,
        });
    }
    Some(bytes)
}
