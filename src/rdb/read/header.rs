//! The start of a file: its format, who wrote it, or what else it may be.

use memchr::memmem;

use crate::encoding::cursor::Cursor;
use crate::rdb::tags::opcode;
use crate::rdb::{BackLength, ErrorKind, Format, Target};
use crate::time::Timestamp;

/// Reads the header from the first bytes of the input.
pub(super) fn format_of(opening: &[u8]) -> Result<Format, ErrorKind> {
    let header = &opening[..opening.len().min(Format::HEADER_LEN)];
    let digits = header.strip_prefix(b"REDIS").or_else(|| header.strip_prefix(b"VALKEY"));
    let Some(digits) = digits.filter(|digits| digits.iter().all(u8::is_ascii_digit)) else {
        let cut_magic = !header.is_empty() && (b"REDIS".starts_with(header) || b"VALKEY".starts_with(header));
        return Err(if cut_magic { ErrorKind::Truncated } else { ErrorKind::NotRdb(what_else(opening)) });
    };
    if header.len() < Format::HEADER_LEN {
        return Err(ErrorKind::Truncated);
    }
    let version = digits.iter().fold(0, |number, digit| number * 10 + u16::from(digit - b'0'));
    let format = Format::from_version(version).ok_or(ErrorKind::UnsupportedVersion(version))?;
    if format.header().as_bytes() != header {
        return Err(ErrorKind::Corrupt("the header pairs one family's name with the other's version"));
    }
    if was_treated_as_text(&opening[Format::HEADER_LEN..]) {
        return Err(ErrorKind::NotRdb(MANGLED));
    }
    Ok(format)
}

/// For a header that is newer than this crate: its version, and the newest known format of its family.
pub(crate) fn newer_version_of(opening: &[u8]) -> Option<(u16, Format)> {
    let Err(ErrorKind::UnsupportedVersion(version)) = format_of(opening) else { return None };
    let newest = if opening.starts_with(b"VALKEY") { Format::VALKEY } else { Format::NEWEST_REDIS };
    (version > newest.version()).then_some((version, newest))
}

pub(crate) const MANGLED: &str = "it was one, but a text-mode transfer or an editor has changed its bytes; copy the original again in binary mode (no `docker exec -t`, `ssh -t` or PowerShell `>`)";

/// Servers open with the opcode `FA`, and soon name a field whose length is the byte of a line
/// feed. Treating the file as text leaves a mark on one or the other.
fn was_treated_as_text(records: &[u8]) -> bool {
    let records = &records[..records.len().min(64)];
    let field = [&b"\x09redis-ver"[..], b"\nvalkey-ver", b"\x0csnapdict-ver"]
        .into_iter()
        .find_map(|name| memmem::find(records, name));
    let opcode_changed =
        field.is_some_and(|at| matches!(&records[..at], b"\xef\xbf\xbd" | b"\xc3\xba" | b"?" | b"z"));
    opcode_changed
        || [&b"\xfa\r\nredis-bits"[..], b"\xfa\r\nvalkey-ver"]
            .iter()
            .any(|mark| memmem::find(records, mark).is_some())
}

fn text_of(opening: &[u8]) -> &[u8] {
    opening.strip_prefix(b"\xef\xbb\xbf").unwrap_or(opening).trim_ascii_start()
}

/// Whether the bytes start as the commands of a log do, perhaps after annotations.
pub(crate) fn looks_like_commands(opening: &[u8]) -> bool {
    let first = opening.split(|byte| *byte == b'\n').find(|line| !line.starts_with(b"#"));
    opening.starts_with(b"#TS:") || matches!(first, Some([b'*', b'0'..=b'9', ..]))
}

pub(crate) fn looks_like_json(opening: &[u8]) -> bool {
    matches!(text_of(opening), [b'{' | b'[', ..] | [0xff, 0xfe, b'{' | b'[', ..])
}

#[cfg(feature = "tools")]
pub(crate) fn looks_like_rdb(opening: &[u8]) -> bool {
    opening.starts_with(b"REDIS0") || opening.starts_with(b"VALKEY0")
}

/// If the bytes open an archive or compressed data, which it is and how to get at its content.
pub(crate) fn packaging_of(opening: &[u8]) -> Option<&'static str> {
    Some(match opening {
        [0x1f, 0x8b, ..]
        | [0x28, 0xb5, 0x2f, 0xfd, ..]
        | [0x04, 0x22, 0x4d, 0x18, ..]
        | [b'V', b'C', b'S', 1, ..] => {
            "it is compressed with gzip, zstd or LZ4; decompress it first, or use `snapdict convert`"
        }
        [b'B', b'Z', b'h', ..] | [0xfd, b'7', b'z', b'X', b'Z', ..] => {
            "it is compressed with bzip2 or xz; pipe it through `bzcat` or `xzcat`"
        }
        [b'P', b'K', 3 | 5, 4 | 6, ..] => "it looks like a zip archive; extract the file from it",
        _ if opening.get(257..262) == Some(b"ustar") && !looks_like_json(opening) => {
            "it looks like a tar archive; extract the file from it"
        }
        _ => return None,
    })
}

fn what_else(opening: &[u8]) -> &'static str {
    if let Some(advice) = packaging_of(opening).filter(|_| !is_payload(opening)) {
        return advice;
    }
    let text = text_of(opening);
    let first_line = text.split(|byte| *byte == b'\n').next().unwrap_or_default();
    match opening {
        [] => "it is empty; check that the save or the copy finished",
        _ if is_payload(opening) => "it looks like a DUMP payload; read it with `snapdict decode`",
        [0xff, 0xfe, b'R' | b'V', 0, ..] | [0xfe, 0xff, 0, b'R' | b'V', ..] => MANGLED,
        _ if text.len() < opening.len() && (text.starts_with(b"REDIS0") || text.starts_with(b"VALKEY0")) => {
            MANGLED
        }
        _ if looks_like_commands(opening) => {
            "it looks like an append-only file of commands, which `Store::open` replays"
        }
        [b'$', b'0'..=b'9' | b'E', ..] | [b'+', b'F', b'U', b'L', b'L', ..] => {
            "it looks like a replication stream; fetch the snapshot alone with `redis-cli --rdb`"
        }
        _ if first_line.starts_with(b"file ") && memmem::find(first_line, b" seq ").is_some() => {
            "it looks like an append-only manifest, which is of use only beside its files; open their directory"
        }
        _ if looks_like_json(opening) => {
            "it looks like JSON; `snapdict import` turns a JSON Lines export into an RDB file"
        }
        _ => "it does not begin with REDIS or VALKEY and a version",
    }
}

/// Whether the bytes end in a checksum of the rest, perhaps with the newline that `redis-cli` adds.
fn is_payload(bytes: &[u8]) -> bool {
    let checks_out = |bytes: &[u8]| {
        bytes.split_last_chunk().is_some_and(|(body, crc)| {
            *crc != [0; 8] && crate::encoding::crc64::checksum(body) == u64::from_le_bytes(*crc)
        })
    };
    checks_out(bytes) || bytes.strip_suffix(b"\n").is_some_and(checks_out)
}

/// The short `AUX` fields that a file opens with.
pub(super) fn opening_fields(records: &[u8]) -> Vec<(String, String)> {
    let mut cursor = Cursor::new(records);
    let mut short_string = move |after_opcode: bool| {
        (!after_opcode || cursor.byte().ok()? == opcode::AUX).then_some(())?;
        let stored = cursor.string().ok().filter(|stored| stored.decoded_len_at_most(1024))?;
        Some(String::from_utf8_lossy(&stored.to_vec().ok()?).into_owned())
    };
    std::iter::from_fn(move || Some((short_string(true)?, short_string(false)?))).collect()
}

/// The save time, if the first fields give one.
pub(super) fn save_time_of(fields: &[(String, String)]) -> Option<Timestamp> {
    let (_, seconds) = fields.iter().find(|(name, _)| name == "ctime")?;
    seconds.parse::<i64>().ok()?.checked_mul(1000).map(Timestamp::from_millis)
}

/// The target that keeps a file's format, refined by the server that its first fields name.
pub(super) fn origin_of(format: Format, fields: &[(String, String)]) -> Target {
    let mut origin = Target::keeping(format);
    for (name, value) in fields {
        let named = match name.as_str() {
            "lp-backlen-fixed" => Some(origin.with_back_length(BackLength::Wide)),
            _ => Target::from_aux(|wanted| (wanted == name).then(|| value.clone())),
        };
        origin = named.filter(|named| named.format() == origin.format()).unwrap_or(origin);
    }
    origin
}
