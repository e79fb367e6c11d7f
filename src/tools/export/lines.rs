//! JSON Lines, and names alone.

use std::io::Write;

use super::{Exported, Formatter};
use crate::dataset::buffer::Buffer;
use crate::dataset::{Selected, json};
use crate::rdb::{Error, Metadata};
use crate::text::Escaped;

pub(super) struct JsonLines;

impl Formatter for JsonLines {
    const FAILURE_MARK: &[u8] = json::FAILURE_MARK.as_bytes();
    const TAKES_METADATA: bool = true;

    #[inline]
    fn key(
        &mut self,
        selected: Selected<'_, '_>,
        out: &mut Buffer<'_>,
        exported: &mut Exported,
    ) -> Result<bool, Error> {
        if let Some(lost) = selected.key.lost {
            exported.losses.record(lost, selected.key.name);
        }
        json::write::key_line(out, selected)
    }

    fn metadata(&mut self, metadata: &Metadata, out: &mut Buffer<'_>, _: &mut Exported) -> Result<(), Error> {
        json::write::metadata_line(out, metadata)
    }
}

pub(super) struct Names {
    pub(super) escape: bool,
}

impl Formatter for Names {
    fn key(
        &mut self,
        selected: Selected<'_, '_>,
        out: &mut Buffer<'_>,
        exported: &mut Exported,
    ) -> Result<bool, Error> {
        let name = selected.key.name;
        let mut exists = false;
        selected.value.walk(|_| {
            exists = true;
            Ok::<(), Error>(())
        })?;
        if !exists {
            return Ok(false);
        }
        if json::is_plain(name) {
            out.put_long(name)?;
        } else if self.escape {
            write!(out.bytes, "{}", Escaped(name))?;
        } else {
            exported.multiline_names += u64::from(name.contains(&b'\n'));
            out.put_long(name)?;
        }
        out.push(b'\n');
        Ok(true)
    }
}
