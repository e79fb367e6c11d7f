//! Bytes as JSON: a string if they are UTF-8, and otherwise `{"base64": "..."}`.

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::dataset::buffer::Buffer;
use crate::encoding::text::steers_terminal;
use crate::rdb::Error;

/// Displays bytes as the JSON Lines export spells them, which is safe on a terminal too.
///
/// ```
/// use snapdict::tools::JsonBytes;
/// assert_eq!(JsonBytes(b"a\n").to_string(), r#""a\n""#);
/// assert_eq!(JsonBytes(b"\xff").to_string(), r#"{"base64":"/w=="}"#);
/// ```
#[derive(Clone, Copy, Debug)]
pub struct JsonBytes<'a>(pub &'a [u8]);

impl fmt::Display for JsonBytes<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = Buffer::unbounded();
        bytes(&mut out, self.0).map_err(|_| fmt::Error)?;
        formatter.write_str(&String::from_utf8_lossy(&out.bytes))
    }
}

/// A long string is written this much at a time. A multiple of three needs no base64 padding.
const PIECE: usize = 3 << 12;

#[inline]
pub(crate) fn bytes(out: &mut Buffer<'_>, bytes: &[u8]) -> Result<(), Error> {
    if bytes.len() > PIECE || !is_plain(bytes) {
        return unusual_bytes(out, bytes);
    }
    out.bytes.reserve(bytes.len() + 2);
    out.push(b'"');
    out.put(bytes);
    out.push(b'"');
    out.drain_if_full()
}

#[inline]
pub(super) fn is_text(bytes: &[u8]) -> bool {
    bytes.is_ascii() || str::from_utf8(bytes).is_ok()
}

/// Sets the top bit of the first byte that is not printable ASCII, or is `"` or `\`. Later bytes
/// may be marked falsely.
#[inline]
fn first_special(word: [u8; 8]) -> u64 {
    const EACH: u64 = u64::from_le_bytes([1; 8]);
    let word = u64::from_le_bytes(word);
    let equal_to = |byte: u8| (word ^ (EACH * u64::from(byte))).wrapping_sub(EACH);
    let outside = word.wrapping_sub(EACH * 0x20) | word.wrapping_add(EACH) | word;
    (outside | equal_to(b'"') | equal_to(b'\\')) & (EACH * 0x80)
}

#[inline]
fn is_plain_byte(byte: u8) -> bool {
    matches!(byte, b' '..=b'~') && byte != b'"' && byte != b'\\'
}

/// Whether the bytes are printable ASCII with no quote or backslash.
#[inline]
pub(crate) fn is_plain(bytes: &[u8]) -> bool {
    match bytes.last_chunk() {
        Some(last) => {
            bytes.as_chunks().0.iter().all(|word| first_special(*word) == 0) && first_special(*last) == 0
        }
        None => bytes.iter().all(|byte| is_plain_byte(*byte)),
    }
}

#[inline(never)]
fn unusual_bytes(out: &mut Buffer<'_>, bytes: &[u8]) -> Result<(), Error> {
    let Ok(mut text) = str::from_utf8(bytes) else { return base64(out, bytes) };
    out.push(b'"');
    while !text.is_empty() {
        let end = (0..=PIECE.min(text.len())).rfind(|end| text.is_char_boundary(*end)).unwrap_or_default();
        escape(&mut out.bytes, &text[..end]);
        text = &text[end..];
        out.drain_if_full()?;
    }
    out.push(b'"');
    Ok(())
}

/// Also escapes what JSON allows and a terminal would act on.
fn escape(out: &mut Vec<u8>, text: &str) {
    let bytes = text.as_bytes();
    let mut at = 0;
    while at < bytes.len() {
        at = copy_ascii(out, bytes, at);
        let Some(character) = text[at..].chars().next() else { return };
        let end = at + character.len_utf8();
        match character {
            '"' | '\\' => out.extend_from_slice(&[b'\\', character as u8]),
            '\n' => out.extend_from_slice(b"\\n"),
            '\r' => out.extend_from_slice(b"\\r"),
            '\t' => out.extend_from_slice(b"\\t"),
            _ if steers_terminal(character) => push_code(out, character),
            _ => out.extend_from_slice(&bytes[at..end]),
        }
        at = end;
    }
}

fn push_code(out: &mut Vec<u8>, character: char) {
    let digit = |place: u32| b"0123456789abcdef"[character as usize >> (4 * place) & 15];
    out.extend_from_slice(&[b'\\', b'u', digit(3), digit(2), digit(1), digit(0)]);
}

/// Appends a character of valid JSON, as an escape if a terminal would act on it.
#[inline]
pub(super) fn push_visible(out: &mut Vec<u8>, character: char) {
    if steers_terminal(character) {
        push_code(out, character);
    } else {
        out.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
    }
}

/// Bytes as a part of a [`document`].
pub(crate) fn value_of(bytes: &[u8]) -> serde_json::Value {
    serde_json::from_str(&JsonBytes(bytes).to_string()).unwrap_or_default()
}

/// Indented JSON and a line ending, with whatever a terminal would act on escaped as in an export.
pub(crate) fn document(value: &serde_json::Value) -> Vec<u8> {
    let mut out = Vec::new();
    for character in format!("{value:#}\n").chars() {
        // A line feed inside a string is already escaped, so this one is layout.
        if character == '\n' { out.push(b'\n') } else { push_visible(&mut out, character) }
    }
    out
}

/// Copies printable ASCII from `at` on, escaping quotes and backslashes, and returns where it ends.
///
/// Values are often JSON themselves, with a quote every few bytes. So this does not branch on
/// them: it always stores a backslash, and steps past it only where one is wanted.
#[inline]
fn copy_ascii(out: &mut Vec<u8>, bytes: &[u8], mut at: usize) -> usize {
    const BLOCK: usize = 16;
    while let Some(block) = bytes[at..].first_chunk::<BLOCK>()
        && block.iter().fold(true, |printable, byte| printable & matches!(byte, b' '..=b'~'))
    {
        let start = out.len();
        out.extend_from_slice(&[b'\\'; 2 * BLOCK]);
        let escaped = &mut out[start..start + 2 * BLOCK];
        let mut len = 0;
        for byte in block {
            len += usize::from((*byte == b'"') | (*byte == b'\\'));
            escaped[len % (2 * BLOCK)] = *byte;
            len += 1;
        }
        out.truncate(start + len);
        at += BLOCK;
    }
    while let Some(&byte @ b' '..=b'~') = bytes.get(at) {
        if !is_plain_byte(byte) {
            out.push(b'\\');
        }
        out.push(byte);
        at += 1;
    }
    at
}

pub(super) fn base64(out: &mut Buffer<'_>, bytes: &[u8]) -> Result<(), Error> {
    out.put(b"{\"base64\":\"");
    for piece in bytes.chunks(PIECE) {
        let start = out.bytes.len();
        out.bytes.resize(start + piece.len().div_ceil(3) * 4, 0);
        STANDARD.encode_slice(piece, &mut out.bytes[start..]).expect("room was made for it");
        out.drain_if_full()?;
    }
    out.put(b"\"}");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_byte_in_any_place_is_noticed() {
        for len in 1..20 {
            for (place, byte) in (0..len).flat_map(|place| (0..=255).map(move |byte| (place, byte))) {
                let mut bytes = vec![b'!'; len];
                bytes[place] = byte;
                assert_eq!(is_plain(&bytes), is_plain_byte(byte), "{bytes:?}");
            }
        }
    }

    #[test]
    fn text_parses_back_and_cannot_steer_a_terminal() {
        let alphabet: Vec<_> = "\"\\\"ab {}\0\n\t\x1b\x7f\u{9b}\u{202e}é漢😀".chars().collect();
        let mut random = fastrand::Rng::with_seed(1);
        for len in (0..300).chain([PIECE, 2 * PIECE]) {
            let letters = random.usize(1..=alphabet.len());
            let text: String = (0..len).map(|_| alphabet[random.usize(..letters)]).collect();
            let json = JsonBytes(text.as_bytes()).to_string();
            assert_eq!(serde_json::from_str::<String>(&json).unwrap(), text);
            assert!(!json.chars().any(steers_terminal));
        }
    }

    #[test]
    fn long_binary_is_one_run_of_base64() {
        let bytes = vec![0xff; 2 * PIECE + 1];
        assert_eq!(JsonBytes(&bytes).to_string(), format!("{{\"base64\":\"{}\"}}", STANDARD.encode(&bytes)));
    }
}
