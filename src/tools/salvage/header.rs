//! Telling the format of a file whose header may be damaged.

use memchr::memmem;

use super::content::Content;
use crate::Timestamp;
use crate::encoding::cursor::Cursor;
use crate::rdb::{Error, Family, Format, Reader, Target};

pub(super) struct Header {
    /// The formats that the file may have. There are several only if nothing in it tells.
    pub(super) formats: Vec<Format>,
    pub(super) origin: Target,
    pub(super) saved_at: Option<Timestamp>,
    /// What is wrong with the header.
    pub(super) damage: Option<Error>,
}

impl Header {
    pub(super) fn of(content: &Content) -> Self {
        let opening = &content[..content.len().min(4096)];
        let named = named_writer(opening);
        let known =
            |origin: Target, damage| Self { formats: vec![origin.format()], origin, saved_at: None, damage };
        match (Reader::from_bytes(content), named) {
            // A changed digit can make another valid header. The checksum tells.
            (Ok(reader), Some(named))
                if reader.format() != named.format() && sums_up_as(content, named.format()) =>
            {
                let damage = crate::rdb::ErrorKind::Corrupt("the header names the wrong version").into();
                known(named, Some(damage))
            }
            (Ok(reader), _) => Self {
                formats: vec![reader.format()],
                saved_at: reader.saved_at(),
                ..known(reader.origin(), None)
            },
            (Err(error), Some(named)) => known(named, Some(error)),
            // The newest format of each family reads all the older ones.
            (Err(error), None) => {
                let newest =
                    [Family::Redis, Family::Valkey].map(|family| Target::server(family, u16::MAX, 0));
                let formats = newest.into_iter().flatten().map(Target::format).collect();
                Self { formats, ..known(Target::default(), Some(error)) }
            }
        }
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

fn sums_up_as(content: &Content, format: Format) -> bool {
    content.split_last_chunk().is_some_and(|(body, stored)| {
        content.checksum(format.header().as_bytes(), body.len()) == u64::from_le_bytes(*stored)
    })
}
