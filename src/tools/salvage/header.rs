//! Telling the format of a file whose header may be damaged.

use memchr::memmem;

use super::content::Content;
use crate::Timestamp;
use crate::encoding::cursor::Cursor;
use crate::rdb::{Error, ErrorKind, Format, OWN_SNAPSHOT, Reader, Target, newer_version_of};

pub(super) struct Header {
    /// Where it is in the content.
    pub(super) start: usize,
    /// How the file may be read. There are several ways only if nothing in it tells.
    pub(super) readings: Vec<Reading>,
    pub(super) origin: Target,
    pub(super) saved_at: Option<Timestamp>,
    /// The version that it names, if that is newer than this crate.
    pub(super) newer_version: Option<u16>,
    /// What is wrong with the header.
    pub(super) damage: Option<Error>,
}

pub(super) struct Reading {
    /// The header as it was saved, which the checksum covers.
    pub(super) bytes: Vec<u8>,
    /// Makes readers for fragments of the file.
    pub(super) context: Reader<'static>,
}

impl Header {
    pub(super) fn at(content: &Content, start: usize) -> Result<Self, Error> {
        let opening = &content[start..content.len().min(start + (64 << 10))];
        let named = named_writer(&opening[..opening.len().min(4096)]);
        let newer_version = newer_version_of(opening).map(|(version, _)| version);
        let sums_up_as = |format: Format| content.sums_up(format.header().as_bytes(), start..content.len());
        let (origin, formats, damage) = match (Reader::of_stream(opening, true), named) {
            (Err(error), _) if matches!(error.kind(), ErrorKind::NotRdb(OWN_SNAPSHOT)) => return Err(error),
            // A changed digit can make another valid header. The checksum tells.
            (Ok(reader), Some(named))
                if (reader.format() != named.format() || newer_version.is_some())
                    && sums_up_as(named.format()) =>
            {
                (named, vec![named.format()], ErrorKind::Corrupt("the header names the wrong version").into())
            }
            (Ok(reader), _) => {
                let reading = Reading {
                    bytes: opening[..Format::HEADER_LEN].to_vec(),
                    context: reader.fragment(&[], 0, 0),
                };
                return Ok(Self {
                    start,
                    readings: vec![reading],
                    origin: reader.origin(),
                    saved_at: reader.saved_at(),
                    newer_version,
                    damage: None,
                });
            }
            (Err(error), Some(named)) => (named, vec![named.format()], error),
            // The newest format of each family reads all the older ones.
            (Err(error), None) => (Target::default(), vec![Format::NEWEST_REDIS, Format::VALKEY], error),
        };
        let mut readings = Vec::new();
        for format in formats {
            let bytes = format.header().into_bytes();
            let context = Reader::from_bytes(&bytes)?.fragment(&[], 0, 0);
            readings.push(Reading { bytes, context });
        }
        Ok(Self { start, readings, origin, saved_at: None, newer_version: None, damage: Some(damage) })
    }
}

/// The target that the first fields name, wherever they are.
fn named_writer(opening: &[u8]) -> Option<Target> {
    let field = |name: &str| {
        let at = memmem::find(opening, name.as_bytes())? + name.len();
        let value =
            Cursor::new(&opening[at..]).string().ok().filter(|value| value.decoded_len_at_most(64))?;
        String::from_utf8(value.to_vec().ok()?).ok()
    };
    Target::from_aux(field)
}
