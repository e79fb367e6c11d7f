//! Commands that rebuild each key. Each is written whole, so a failed export ends between two.

use super::{Exported, Formatter};
use crate::dataset::buffer::Buffer;
use crate::dataset::{Selected, modules};
use crate::rdb::{Error, Format, LossKind, Metadata, WriteOptions};
use crate::resp::rebuild::{Rebuilder, Sink};
use crate::resp::{Command, encode};

pub(super) struct Commands {
    format: Format,
    rebuilder: Rebuilder,
    selected: Option<u32>,
}

impl Commands {
    pub(super) fn new(options: WriteOptions) -> Self {
        Self { format: options.target.format(), rebuilder: Rebuilder::new(options), selected: None }
    }
}

impl Formatter for Commands {
    const FAILURE_MARK: &[u8] = b"*1\r\n$22\r\nSNAPDICT-EXPORT-FAILED\r\n";
    const TAKES_METADATA: bool = true;

    fn key(
        &mut self,
        selected: Selected<'_, '_>,
        out: &mut Buffer<'_>,
        exported: &mut Exported,
    ) -> Result<bool, Error> {
        let Selected { key, value } = selected;
        if self.selected.replace(key.db) != Some(key.db) {
            out.command(&[b"SELECT", itoa::Buffer::new().format(key.db).as_bytes()])?;
        }
        let kind = value.kind();
        if !self.rebuilder.takes_items(&key, kind) {
            return self.rebuilder.key(&key, &value.raw()?, out, &mut exported.losses);
        }
        self.rebuilder.key_from_items(
            &key,
            kind,
            |visit| value.walk(visit).map(drop),
            out,
            &mut exported.losses,
        )
    }

    fn metadata(
        &mut self,
        metadata: &Metadata,
        out: &mut Buffer<'_>,
        exported: &mut Exported,
    ) -> Result<(), Error> {
        match metadata {
            Metadata::Function(source) if LossKind::Functions.is_held_by(self.format) => {
                out.command(&[b"FUNCTION", b"LOAD", b"REPLACE", source])?;
            }
            Metadata::Function(_) => {
                exported.losses.record(LossKind::Functions, metadata.function_name().unwrap_or_default());
            }
            // No command loads it, whatever the target.
            Metadata::ModuleAux { id, data, .. } if !modules::is_empty_state(*id, data) => {
                exported.losses.record(LossKind::ModuleState, id.to_string().as_bytes());
            }
            _ => {}
        }
        Ok(())
    }
}

/// A long word passes through in pieces.
impl Sink for Buffer<'_> {
    #[inline]
    fn command_with(&mut self, words: &[&[u8]], more: &Command) -> Result<(), Error> {
        encode::push_command_header(&mut self.bytes, words.len() + more.count());
        for word in words {
            encode::push_header(&mut self.bytes, b'$', word.len());
            self.put_long(word)?;
            self.put(b"\r\n");
        }
        self.put_long(more.body())
    }
}
