//! One row for each key.

use super::{Exported, Formatter};
use crate::Timestamp;
use crate::dataset::buffer::Buffer;
use crate::dataset::csv_text::{CsvText, cell, needs_guard};
use crate::dataset::{MemoryModel, Selected, json};
use crate::rdb::{Error, Target};

pub(super) struct Csv {
    model: MemoryModel,
    is_raw: bool,
}

impl Csv {
    pub(super) fn new(target: Target, is_raw: bool) -> Self {
        Self { model: MemoryModel::new(target), is_raw }
    }
}

impl Formatter for Csv {
    // The name comes first: its quote then opens a cell even where `;` is the separator.
    const HEADER: &[u8] =
        b"key,db,type,encoding,elements,size_bytes,memory_bytes,expires_at_ms,idle_seconds,frequency\n";

    fn key(
        &mut self,
        selected: Selected<'_, '_>,
        out: &mut Buffer<'_>,
        _: &mut Exported,
    ) -> Result<bool, Error> {
        let key = selected.key;
        let encoding = selected.value.encoding();
        let mut memory = self.model.key(&key, encoding);
        let mut exists = false;
        let size = selected.value.walk(|item| {
            exists = true;
            memory.add(&item);
            Ok::<(), Error>(())
        })?;
        if !exists {
            return Ok(false);
        }
        text_cell(out, key.name, self.is_raw)?;
        number_cell(out, Some(key.db));
        for word in [encoding.kind().name(), encoding.name()] {
            out.push(b',');
            out.put(word.as_bytes());
        }
        for count in [memory.elements(), size, memory.bytes()] {
            number_cell(out, Some(count));
        }
        number_cell(out, key.expires_at.map(Timestamp::as_millis));
        number_cell(out, key.idle_seconds);
        number_cell(out, key.frequency);
        out.push(b'\n');
        Ok(true)
    }
}

fn number_cell(out: &mut Buffer<'_>, number: Option<impl itoa::Integer>) {
    out.push(b',');
    if let Some(number) = number {
        out.integer(number);
    }
}

fn text_cell(out: &mut Buffer<'_>, bytes: &[u8], is_raw: bool) -> Result<(), Error> {
    match str::from_utf8(bytes) {
        Ok(text) if json::is_plain(bytes) && !needs_guard(text) => {
            out.push(b'"');
            out.put_long(bytes)?;
            out.push(b'"');
            Ok(())
        }
        Ok(text) if is_raw => out.put_long(cell(text).as_bytes()),
        _ => out.put_long(CsvText(bytes).to_string().as_bytes()),
    }
}
