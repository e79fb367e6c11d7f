//! The forms in which people save a list of key names.

use std::io::{self, Read};

use serde::Deserialize;

use crate::dataset::csv_text::without_guard;
use crate::dataset::json::read::Bytes;
use crate::dataset::unicode::as_utf8;
use crate::encoding::text::unescape;
use crate::rdb::{looks_like_rdb, packaging_of};

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// Takes a name as it is given, and what else it may mean.
type Add<'a> = dyn FnMut(&[u8], Option<&[u8]>) -> io::Result<()> + 'a;

pub(super) fn read(input: impl Read, add: &mut Add<'_>) -> io::Result<()> {
    let mut bytes = Vec::new();
    as_utf8(input)?.read_to_end(&mut bytes)?;
    let text = bytes.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&bytes);
    // Some of the marks of an archive are plain letters, which could begin a name.
    let archive = packaging_of(text).filter(|_| str::from_utf8(text).is_err());
    if let Some(what) = archive.or(looks_like_rdb(text).then_some("it is an RDB file")) {
        return Err(io::Error::new(io::ErrorKind::InvalidData, format!("not a list of names: {what}")));
    }
    if let Ok(names) = serde_json::from_slice::<Vec<Bytes>>(text) {
        for name in names {
            add(&name.0, None)?;
        }
        return Ok(());
    }
    // Excel's line that names the separator.
    let rows = match text.strip_prefix(b"sep=") {
        Some([_, rest @ ..]) if rest.starts_with(b"\r") || rest.starts_with(b"\n") => rest,
        _ => text,
    };
    match key_column(rows) {
        Some((separator, column)) => read_table(rows, separator, column, add),
        None => read_lines(text, add),
    }
}

fn read_lines(text: &[u8], add: &mut Add<'_>) -> io::Result<()> {
    for line in text.split(|byte| matches!(byte, b'\n' | b'\r')) {
        // Files that were joined have a mark in the middle, and DOS ends one with ^Z.
        let line = line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line);
        if !matches!(line.trim_ascii(), [] | [0x1a]) {
            add(line, tidied(line).as_deref())?;
        }
    }
    Ok(())
}

/// The name that a line shows, if it is dressed up in any way.
fn tidied(line: &[u8]) -> Option<Vec<u8>> {
    #[derive(Deserialize)]
    struct Exported {
        key: Bytes,
    }
    let trimmed = str::from_utf8(line).map_or(line.trim_ascii(), |line| line.trim().as_bytes());
    let digits = trimmed.iter().take_while(|byte| byte.is_ascii_digit()).count();
    let unnumbered = trimmed[digits..].strip_prefix(b") ").filter(|_| digits > 0).unwrap_or(trimmed);
    match unnumbered {
        [b'"', inside @ .., b'"'] => unescape(inside).or_else(|| Some(without_doubled_quotes(inside))),
        [b'\'', inside @ .., b'\''] => Some(inside.to_vec()),
        [b'{', b'"', ..] if serde_json::from_slice::<Exported>(unnumbered).is_ok() => {
            serde_json::from_slice::<Exported>(unnumbered).ok().map(|line| line.key.0)
        }
        _ => as_exported(unnumbered).or_else(|| (unnumbered.len() < line.len()).then(|| unnumbered.to_vec())),
    }
}

/// The name that an export would have escaped to this text. `App\Models\User` is no such text.
fn as_exported(text: &[u8]) -> Option<Vec<u8>> {
    unescape(text).filter(|name| crate::text::Escaped(name).to_string().as_bytes() == text)
}

fn without_doubled_quotes(mut cell: &[u8]) -> Vec<u8> {
    let mut name = Vec::new();
    while let [byte, rest @ ..] = cell {
        name.push(*byte);
        cell = rest.strip_prefix(b"\"").filter(|_| *byte == b'"').unwrap_or(rest);
    }
    name
}

fn table(text: &[u8], separator: u8) -> csv::Reader<&[u8]> {
    csv::ReaderBuilder::new().delimiter(separator).flexible(true).from_reader(text)
}

/// The separator of a table of several columns, and which of them is headed `key`.
fn key_column(text: &[u8]) -> Option<(u8, usize)> {
    let first_line = text.trim_ascii_start().split(|byte| matches!(byte, b'\n' | b'\r')).next()?;
    [b',', b';', b'\t'].into_iter().find_map(|separator| {
        let headings = table(first_line, separator).byte_headers().ok()?.clone();
        let column = headings.iter().position(|heading| heading.trim_ascii().eq_ignore_ascii_case(b"key"))?;
        (headings.len() > 1).then_some((separator, column))
    })
}

fn read_table(text: &[u8], separator: u8, column: usize, add: &mut Add<'_>) -> io::Result<()> {
    for row in table(text, separator).byte_records() {
        let row = row?;
        // A spreadsheet saves its empty rows too. Beside other cells, a blank one is a name.
        let is_filled = row.iter().any(|cell| !cell.trim_ascii().is_empty());
        if let Some(cell) = row.get(column).filter(|_| is_filled) {
            let name = without_guard(cell);
            let trimmed =
                (1..name.len()).contains(&name.trim_ascii().len()).then(|| name.trim_ascii().to_vec());
            add(name, as_exported(name).or(trimmed).as_deref())?;
        }
    }
    Ok(())
}
