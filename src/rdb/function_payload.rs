//! The payload of `FUNCTION DUMP`: each library as a file holds it, and the footer of any payload.

use super::payload::{push_footer, split_footer};
use super::tags::opcode;
use super::{Error, ErrorKind, Format, Metadata};
use crate::encoding::cursor::Cursor;
use crate::encoding::rdb_string::put_length;

pub(crate) fn encode<'a>(sources: impl Iterator<Item = &'a [u8]>, format: Format) -> Vec<u8> {
    let mut payload = Vec::new();
    for source in sources {
        payload.push(opcode::FUNCTION);
        put_length(&mut payload, source.len() as u64);
        payload.extend_from_slice(source);
    }
    push_footer(&mut payload, format);
    payload
}

/// Each record is a [`Metadata::Function`].
pub(crate) fn decode(payload: &[u8]) -> Result<Vec<Metadata>, Error> {
    let (body, format) = split_footer(payload)?;
    let mut cursor = Cursor::new(body);
    let mut libraries = Vec::new();
    while let Ok(byte) = cursor.byte() {
        let offset = (body.len() - cursor.rest().len() - 1) as u64;
        if byte != opcode::FUNCTION {
            return Err(Error::from(ErrorKind::UnsupportedType { byte, format }).at(offset));
        }
        let source = cursor.string().and_then(|source| source.to_vec());
        libraries.push(Metadata::Function(source.map_err(|fault| Error::from(fault).at(offset))?));
    }
    Ok(libraries)
}
