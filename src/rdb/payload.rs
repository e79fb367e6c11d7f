//! The frame of `DUMP` and `RESTORE`: a type, a value, a version and a checksum.

use std::io;

use super::read::key_module_data;
use super::tags::opcode;
use super::write::{Encoder, Output};
use super::{Encoding, Error, ErrorKind, Format, Key, Losses, RawValue, ValueSource, WriteOptions};
use crate::encoding::crc64;
use crate::encoding::cursor::Cursor;

/// A `DUMP` payload whose version and checksum are right.
///
/// ```
/// use snapdict::rdb::{OwnedValue, Payload};
///
/// let payload = Payload::parse(b"\x00\x02hi\x50\x00\x60\x41\x56\x79\x10\x63\x7c\xe0")?;
/// assert_eq!(payload.format.version(), 80);
/// assert_eq!(OwnedValue::collect(&payload.value)?, OwnedValue::String(b"hi".to_vec()));
/// # Ok::<(), snapdict::rdb::Error>(())
/// ```
#[derive(Debug)]
#[non_exhaustive]
pub struct Payload<'a> {
    /// The format that its footer names.
    pub format: Format,
    /// What modules attached to the key: see [`Key::module_data`].
    pub module_data: Option<&'a [u8]>,
    /// The value, which is checked in depth when it is walked or written.
    pub value: RawValue<'a>,
}

impl<'a> Payload<'a> {
    /// Checks the footer and finds the value. Like servers, ignores spare bytes between the two,
    /// and takes a type that is newer than the version in the footer.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        let (body, format) = split_footer(bytes)?;
        let mut cursor = Cursor::new(body);
        let mut module_data = None;
        if body.first() == Some(&opcode::REDIS_KEY_META) && format.since(13) {
            module_data = Some(
                cursor
                    .byte()
                    .and_then(|_| key_module_data(&mut cursor))
                    .map_err(|fault| Error::from(fault).at(0))?,
            );
        }
        let offset = (body.len() - cursor.rest().len()) as u64;
        let byte = cursor.byte().map_err(|fault| Error::from(fault).at(offset))?;
        let delimit = |(encoding, format)| RawValue::delimit(cursor.rest(), offset + 1, encoding, format);
        let value = match Encoding::from_byte(byte, format) {
            Some(encoding) => delimit((encoding, format))?,
            None => {
                // Where the families disagree about the type, the layout that fills the payload is meant.
                let readings = Encoding::later_meanings(byte, format).map(delimit);
                let fills = |value: &RawValue<'_>| value.size() == cursor.rest().len() as u64;
                let best = readings.min_by_key(|value| (!value.as_ref().is_ok_and(fills), value.is_err()));
                best.unwrap_or_else(|| {
                    Err(Error::from(ErrorKind::UnsupportedType { byte, format }).at(offset))
                })?
            }
        };
        Ok(Self { format, module_data, value })
    }
}

/// Checks the version and the checksum, and gives what comes before them.
pub(super) fn split_footer(bytes: &[u8]) -> Result<(&[u8], Format), Error> {
    let Some((summed @ [body @ .., low, high], stored)) = bytes.split_last_chunk() else {
        return Err(Error::from(ErrorKind::Truncated).at(0));
    };
    let stored = u64::from_le_bytes(*stored);
    let computed = crc64::checksum(summed);
    if stored != computed {
        return Err(Error::from(ErrorKind::Checksum { stored, computed }).at(summed.len() as u64));
    }
    let version = u16::from_le_bytes([*low, *high]);
    let format = Format::from_version(version)
        .ok_or_else(|| Error::from(ErrorKind::UnsupportedVersion(version)).at(body.len() as u64))?;
    Ok((body, format))
}

pub(super) fn push_footer(payload: &mut Vec<u8>, format: Format) {
    payload.extend_from_slice(&format.version().to_le_bytes());
    payload.extend_from_slice(&crc64::checksum(payload).to_le_bytes());
}

/// Makes payloads for one target, reusing its buffers.
#[derive(Debug)]
pub struct PayloadEncoder {
    encoder: Encoder,
    out: Output<io::Sink>,
}

impl PayloadEncoder {
    /// An encoder with these settings.
    pub fn new(options: WriteOptions) -> Self {
        Self { encoder: Encoder::new(options), out: Output::in_memory(options.compress) }
    }

    /// The payload for a value, or `None` for an empty collection or a type that the target lacks.
    ///
    /// Of `key`, only the module data goes into a payload. Its name labels losses and errors.
    ///
    /// # Errors
    /// [`ErrorKind::Loss`] if the target cannot hold all of it and that is not allowed.
    pub fn encode(&mut self, key: &Key<'_>, value: &dyn ValueSource) -> Result<Option<&[u8]>, Error> {
        let written = self.write(key, value).map_err(|error| error.in_key(key.name))?;
        if !self.encoder.planner.options.allow_loss && self.encoder.planner.losses.data().next().is_some() {
            return Err(ErrorKind::Loss(self.take_losses()).into());
        }
        Ok(written.then_some(&self.out.bytes.buffer))
    }

    fn write(&mut self, key: &Key<'_>, value: &dyn ValueSource) -> Result<bool, Error> {
        let encoder = &mut self.encoder;
        let out = &mut self.out;
        out.bytes.buffer.clear();
        let Some(plan) = encoder.planner.plan(key.name, value)? else { return Ok(false) };
        if let Some(data) = encoder.planner.module_data(key)? {
            out.byte(opcode::REDIS_KEY_META);
            out.fixed(data);
        }
        out.byte(plan.encoding.byte());
        encoder.write(&plan, value, out)?;
        push_footer(&mut out.bytes.buffer, encoder.planner.options.target.format());
        Ok(true)
    }

    /// Takes what the payloads since the last call have left out.
    pub fn take_losses(&mut self) -> Losses {
        std::mem::take(&mut self.encoder.planner.losses)
    }
}
