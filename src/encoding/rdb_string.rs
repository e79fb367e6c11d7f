//! The two primitives of the RDB format: lengths, and strings in plain, integer or LZF form.

use super::cursor::Cursor;
use super::{Fault, lzf, number};

/// The longest string read or written, after decompression. Servers stop at 512 MiB by default.
pub const MAX_STRING_LEN: u64 = u32::MAX as u64;

const LEN_32: u8 = 0x80;
const LEN_64: u8 = 0x81;
const INT_8: u8 = 0xc0;
const INT_16: u8 = 0xc1;
const INT_32: u8 = 0xc2;
const LZF: u8 = 0xc3;

/// A string as it lies in the input.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Stored<'a> {
    Plain(&'a [u8]),
    Int(i32),
    Lzf { packed: &'a [u8], len: u32 },
}

/// Room to decode one string in, reused from one to the next.
#[derive(Default)]
pub(crate) struct Room {
    digits: itoa::Buffer,
    unpacked: Vec<u8>,
}

impl Room {
    /// Gives back memory that one unusually large string needed.
    pub(crate) fn trim(&mut self) {
        if self.unpacked.len() > 1 << 20 {
            self.unpacked = Vec::new();
        }
    }
}

impl<'a> Stored<'a> {
    #[inline]
    pub(crate) fn decode<'r>(self, room: &'r mut Room) -> Result<&'r [u8], Fault>
    where
        'a: 'r,
    {
        match self {
            Self::Plain(bytes) => Ok(bytes),
            Self::Int(value) => Ok(room.digits.format(value).as_bytes()),
            Self::Lzf { packed, len } => lzf::decompress(packed, len as usize, &mut room.unpacked),
        }
    }

    pub(crate) fn decoded_len_at_most(self, limit: usize) -> bool {
        match self {
            Self::Plain(bytes) => bytes.len() <= limit,
            Self::Int(_) => true,
            Self::Lzf { len, .. } => len as usize <= limit,
        }
    }

    pub(crate) fn to_vec(self) -> Result<Vec<u8>, Fault> {
        let mut room = Room::default();
        let mut owned = Vec::new();
        let bytes = self.decode(&mut room)?;
        super::reserve(&mut owned, bytes.len())?;
        owned.extend_from_slice(bytes);
        Ok(owned)
    }
}

impl<'a> Cursor<'a> {
    #[inline]
    pub(crate) fn length(&mut self) -> Result<u64, Fault> {
        let first = self.byte()?;
        self.length_after(first)
    }

    #[inline]
    fn length_after(&mut self, first: u8) -> Result<u64, Fault> {
        match first {
            0..0x40 => Ok(u64::from(first)),
            0x40..0x80 => Ok(u64::from(first & 0x3f) << 8 | u64::from(self.byte()?)),
            LEN_32 => Ok(u64::from(u32::from_be_bytes(self.array()?))),
            LEN_64 => Ok(u64::from_be_bytes(self.array()?)),
            _ => Err(Fault::Malformed("a length starts with an invalid byte")),
        }
    }

    #[inline(always)]
    pub(crate) fn string(&mut self) -> Result<Stored<'a>, Fault> {
        match self.byte()? {
            len @ 0..0x40 => self.take(usize::from(len)).map(Stored::Plain),
            INT_8 => Ok(Stored::Int(self.signed::<1>()? as i32)),
            INT_16 => Ok(Stored::Int(self.signed::<2>()? as i32)),
            INT_32 => Ok(Stored::Int(self.signed::<4>()? as i32)),
            LZF => {
                let packed_len = string_len(self.length()?)?;
                let len = string_len(self.length()?)?;
                Ok(Stored::Lzf { packed: self.take(packed_len as usize)?, len })
            }
            first => {
                let len = string_len(self.length_after(first)?)?;
                self.take(len as usize).map(Stored::Plain)
            }
        }
    }
}

#[inline]
fn string_len(claimed: u64) -> Result<u32, Fault> {
    u32::try_from(claimed).map_err(|_| Fault::TooLong(claimed))
}

#[inline]
pub(crate) fn put_length(out: &mut Vec<u8>, len: u64) {
    match len {
        0..0x40 => out.push(len as u8),
        0x40..0x4000 => out.extend_from_slice(&(len as u16 | 0x4000).to_be_bytes()),
        0x4000..=0xffff_ffff => {
            out.push(LEN_32);
            out.extend_from_slice(&(len as u32).to_be_bytes());
        }
        _ => {
            out.push(LEN_64);
            out.extend_from_slice(&len.to_be_bytes());
        }
    }
}

/// Writes each string in its shortest form.
#[derive(Debug)]
pub(crate) struct StringEncoder {
    compressor: Option<lzf::Compressor>,
}

impl StringEncoder {
    /// Below this, LZF seldom pays for its header.
    const SHORTEST_COMPRESSED: usize = 33;

    pub(crate) fn new(compress: bool) -> Self {
        Self { compressor: compress.then(lzf::Compressor::default) }
    }

    /// Appends the start of the string to `out`, and returns the bytes that must follow it.
    #[inline]
    pub(crate) fn begin<'s>(&'s mut self, out: &mut Vec<u8>, bytes: &'s [u8]) -> Result<&'s [u8], Fault> {
        let len = u64::from(string_len(bytes.len() as u64)?);
        if len <= 11 {
            if let Some(value) = number::parse_integer(bytes).and_then(|value| i32::try_from(value).ok()) {
                let (form, width) = match value {
                    -0x80..0x80 => (INT_8, 1),
                    -0x8000..0x8000 => (INT_16, 2),
                    _ => (INT_32, 4),
                };
                out.push(form);
                out.extend_from_slice(&value.to_le_bytes()[..width]);
                return Ok(&[]);
            }
        } else if bytes.len() >= Self::SHORTEST_COMPRESSED
            && let Some(packed) = self.compressor.as_mut().and_then(|lzf| lzf.compress(bytes))
        {
            out.push(LZF);
            put_length(out, packed.len() as u64);
            put_length(out, len);
            return Ok(packed);
        }
        put_length(out, len);
        Ok(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lengths_survive_at_each_width() {
        for len in [0, 63, 64, 16383, 16384, u64::from(u32::MAX), 1 << 32, u64::MAX] {
            let mut out = Vec::new();
            put_length(&mut out, len);
            let mut cursor = Cursor::new(&out);
            assert_eq!(cursor.length(), Ok(len));
            assert!(cursor.rest().is_empty());
        }
    }

    #[test]
    fn strings_survive_in_each_form() {
        let long = "ab".repeat(400);
        for (text, size) in [
            ("", 1),
            ("-128", 2),
            ("128", 3),
            ("-2147483648", 5),
            ("2147483648", 11),
            ("007", 4),
            (&long, 19),
        ] {
            let mut out = Vec::new();
            let body = StringEncoder::new(true).begin(&mut out, text.as_bytes()).unwrap().to_vec();
            out.extend(body);
            assert!(out.len() <= size, "{text}: {}", out.len());
            assert_eq!(Cursor::new(&out).string().unwrap().to_vec().unwrap(), text.as_bytes());
        }
    }
}
