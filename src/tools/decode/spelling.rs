//! The ways in which people write a payload down.

use std::io;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;

use crate::dataset::unicode::as_utf8;
use crate::encoding::text::{hex_byte, unescape};

/// What `input` could stand for if it is text, likeliest first. The checksum decides.
pub(super) fn readings(input: &[u8]) -> Option<Vec<Vec<u8>>> {
    let text = as_utf8(input).and_then(io::read_to_string).ok()?;
    let text = text.trim_start_matches('\u{feff}').trim();
    if !text.bytes().all(|byte| byte.is_ascii_graphic() || byte.is_ascii_whitespace()) {
        return None;
    }
    let quoted = ['"', '\''].iter().find_map(|quote| text.strip_prefix(*quote)?.strip_suffix(*quote));
    let text = quoted.unwrap_or(text);
    // A payload always needs an escape, since its version ends in a zero byte.
    Some([hex(text), base64(text), unescape(text.as_bytes())].into_iter().flatten().collect())
}

fn without_spaces(text: &str) -> impl Iterator<Item = u8> {
    text.bytes().filter(|byte| !byte.is_ascii_whitespace())
}

fn hex(text: &str) -> Option<Vec<u8>> {
    let digits: Vec<_> = without_spaces(text.strip_prefix("0x").unwrap_or(text)).collect();
    let (pairs, []) = digits.as_chunks() else { return None };
    pairs.iter().map(hex_byte).collect()
}

/// Either alphabet, with or without padding and line breaks.
fn base64(text: &str) -> Option<Vec<u8>> {
    let standard = without_spaces(text.trim_end_matches('=')).map(|letter| match letter {
        b'-' => b'+',
        b'_' => b'/',
        _ => letter,
    });
    STANDARD_NO_PAD.decode(standard.collect::<Vec<_>>()).ok()
}
