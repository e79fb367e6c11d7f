//! Telling a file that was treated as text. Its every record may be changed and still parse.

use memchr::{memchr_iter, memmem};

use crate::encoding::crc64::Crc64;
use crate::rdb::{Error, ErrorKind, MANGLED};

/// Fails with the reader's diagnosis if a text-mode transfer has been over the whole file.
pub(super) fn refuse_mangled(content: &[u8], header_damage: Option<&Error>) -> Result<(), Error> {
    let is_marked = header_damage.is_some_and(|error| matches!(error.kind(), ErrorKind::NotRdb(MANGLED)));
    if is_marked && !has_untouched_field(content) || sums_up_without_returns(content) {
        return Err(ErrorKind::NotRdb(MANGLED).into());
    }
    Ok(())
}

/// A high byte and a bare line feed that came through show that a mark before them is local damage.
fn has_untouched_field(content: &[u8]) -> bool {
    let opening = &content[..content.len().min(128)];
    [b"\xfa\nredis-bits", b"\xfa\nvalkey-ver"].iter().any(|field| memmem::find(opening, *field).is_some())
}

/// Whether every line feed follows a carriage return, and the checksum is right without those.
fn sums_up_without_returns(content: &[u8]) -> bool {
    let mut sum = Crc64::new();
    let mut start = 0;
    for feed in memchr_iter(b'\n', content) {
        let Some(line) = content[start..feed].strip_suffix(b"\r") else { return false };
        sum.update(line);
        start = feed;
    }
    let Some((last, rest)) = content[start..].split_last().filter(|_| start > 0) else { return false };
    // Data that ends in its own CRC sums to zero. Some tools end the last line with a return too.
    sum.update(rest);
    let ended_early = *last == b'\r' && sum.value() == 0;
    sum.update(&[*last]);
    ended_early || sum.value() == 0
}
