//! One row for each key.

use super::{Exported, Formatter};
use crate::Timestamp;
use crate::dataset::buffer::Buffer;
use crate::dataset::{MemoryModel, Selected, json};
use crate::rdb::{Error, Target};
use crate::text::Escaped;

pub(super) struct Csv(MemoryModel);

impl Csv {
    pub(super) fn new(target: Target) -> Self {
        Self(MemoryModel::new(target))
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
        let mut memory = self.0.key(&key, encoding);
        let mut exists = false;
        let size = selected.value.walk(|item| {
            exists = true;
            memory.add(&item);
            Ok::<(), Error>(())
        })?;
        if !exists {
            return Ok(false);
        }
        text_cell(out, key.name)?;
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

/// An apostrophe keeps a spreadsheet from taking the text for a formula. Text that begins with an
/// apostrophe gets one too, so that dropping the first always gives the text back.
fn text_cell(out: &mut Buffer<'_>, bytes: &[u8]) -> Result<(), Error> {
    const STARTS_FORMULA: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];
    let escaped;
    let text = match str::from_utf8(bytes) {
        Ok(text) if json::is_plain(bytes) => text,
        _ => {
            escaped = Escaped(bytes).to_string().replace('"', "\"\"");
            &escaped
        }
    };
    out.push(b'"');
    if text.starts_with('\'') || text.trim_start().starts_with(STARTS_FORMULA) {
        out.push(b'\'');
    }
    out.put_long(text.as_bytes())?;
    out.push(b'"');
    Ok(())
}
