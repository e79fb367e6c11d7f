//! Cutting text into runs of whole lines, for other threads to parse.

use std::io::{self, Read};

use super::ImportError;
use crate::dataset::unicode::as_utf8;
use crate::rdb::{looks_like_rdb, packaging_of};

const CHUNK_BYTES: u64 = 256 << 10;

pub(super) struct Chunk {
    first_line: u64,
    bytes: Vec<u8>,
}

impl Chunk {
    /// Whether it has a line so long that no other chunk should be in memory beside it.
    pub(super) fn is_long(&self) -> bool {
        self.bytes.len() > 4 << 20
    }

    /// A better account of a fault in it, if it opens some other kind of file.
    pub(super) fn wrong_kind_of_file(&self) -> Option<ImportError> {
        let opening = Some(&self.bytes).filter(|_| self.first_line == 1)?;
        let rdb =
            looks_like_rdb(opening).then_some("it is an RDB file already; `snapdict convert` rewrites one");
        let advice = rdb.or_else(|| packaging_of(opening))?;
        Some(ImportError::at(1, None, format_args!("not JSON Lines: {advice}")))
    }

    /// Each line with its number. A carriage return separates objects too, but is not counted.
    pub(super) fn lines(&self) -> impl Iterator<Item = (u64, &[u8])> {
        let mut start = 0;
        let mut number = self.first_line;
        memchr::memchr2_iter(b'\n', b'\r', &self.bytes).chain([self.bytes.len()]).map(move |end| {
            let line = (number, &self.bytes[start..end]);
            number += u64::from(self.bytes.get(end) == Some(&b'\n'));
            start = end + 1;
            line
        })
    }
}

/// The chunks of `input` in UTF-8. A failed read is the last item.
pub(super) fn chunks<'r>(
    input: impl Read + 'r,
) -> io::Result<impl Iterator<Item = Result<Chunk, ImportError>>> {
    let mut text = Some(as_utf8(input)?);
    let mut pending = Vec::new();
    let mut first_line = 1;
    let line_feeds = |bytes: &[u8]| memchr::memchr_iter(b'\n', bytes).count() as u64;
    Ok(std::iter::from_fn(move || {
        let end = loop {
            let searched = pending.len();
            match text.as_mut()?.take(CHUNK_BYTES).read_to_end(&mut pending) {
                Ok(0) => {
                    text = None;
                    break searched;
                }
                Ok(_) => match memchr::memrchr(b'\n', &pending[searched..]) {
                    Some(last) => break searched + last + 1,
                    None => continue,
                },
                Err(error) => {
                    text = None;
                    return Some(Err(match error.kind() {
                        io::ErrorKind::InvalidData => {
                            ImportError::at(first_line + line_feeds(&pending), None, error)
                        }
                        _ => ImportError::Rdb(error.into()),
                    }));
                }
            }
        };
        let rest = pending.split_off(end);
        let chunk = Chunk { first_line, bytes: std::mem::replace(&mut pending, rest) };
        first_line += line_feeds(&chunk.bytes);
        Some(Ok(chunk))
    }))
}
