//! Listpacks: `u32` size, `u16` count, entries of (encoding, data, back-length), `0xFF`.

use super::cursor::Cursor;
use super::{Fault, PackedEntry, ensure};

const END: u8 = 0xff;
const HEADER_LEN: usize = 6;
const UNKNOWN_COUNT: u16 = u16::MAX;

/// The two spellings of a listpack entry's trailing length, on which servers disagree.
///
/// They differ only for strings of 16,378, 2,097,146 and 268,435,450 bytes. A server refuses the
/// form that is not its own, or crashes on it later.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum BackLength {
    /// With a leading zero byte: Redis up to 8.6 and Valkey 8.
    Wide,
    /// Without it: Valkey 9.1, Redis 8.8 and 8.10.
    Narrow,
}

impl BackLength {
    /// Whether a string of this length gets a back-length on which servers disagree.
    pub(crate) fn is_contested(string_len: usize) -> bool {
        matches!(string_len, 16_378 | 2_097_146 | 268_435_450)
    }

    /// The back-length of an entry of `size` bytes, in the last `len` bytes of the array.
    fn encode(self, size: usize) -> ([u8; 5], usize) {
        let groups = (usize::BITS - size.leading_zeros()).div_ceil(7).min(5) as usize;
        let len = groups + usize::from(self == Self::Wide && Self::is_contested(size.saturating_sub(5)));
        let mut bytes = [28, 21, 14, 7, 0].map(|shift| (size >> shift) as u8 | 0x80);
        bytes[5 - len] &= 0x7f;
        (bytes, len)
    }
}

/// Checks the whole listpack while passing each entry to `visit`.
#[inline]
pub(crate) fn walk<'a>(
    blob: &'a [u8],
    mut visit: impl FnMut(PackedEntry<'a>) -> Result<(), Fault>,
) -> Result<(), Fault> {
    let [s0, s1, s2, s3, c0, c1, body @ .., END] = blob else {
        return Err(Fault::Malformed("listpack lacks its header or end mark"));
    };
    ensure(
        u32::from_le_bytes([*s0, *s1, *s2, *s3]) as usize == blob.len(),
        "listpack declares the wrong size",
    )?;
    let mut cursor = Cursor::new(body);
    let mut count = 0usize;
    while !cursor.rest().is_empty() {
        visit(next_entry(&mut cursor).map_err(|fault| fault.within_blob("listpack ends inside an entry"))?)?;
        count += 1;
    }
    let declared = u16::from_le_bytes([*c0, *c1]);
    ensure(
        declared == UNKNOWN_COUNT || usize::from(declared) == count,
        "listpack declares the wrong number of entries",
    )
}

#[inline(always)]
fn next_entry<'a>(cursor: &mut Cursor<'a>) -> Result<PackedEntry<'a>, Fault> {
    let start = *cursor;
    let entry = match cursor.byte()? {
        small @ 0..0x80 => PackedEntry::Int(i64::from(small)),
        short @ 0x80..0xc0 => PackedEntry::Bytes(cursor.take(usize::from(short & 0x3f))?),
        high @ 0xc0..0xe0 => {
            PackedEntry::Int(i64::from(i16::from_be_bytes([high, cursor.byte()?]) << 3 >> 3))
        }
        high @ 0xe0..0xf0 => {
            let len = usize::from(high & 0x0f) << 8 | usize::from(cursor.byte()?);
            PackedEntry::Bytes(cursor.take(len)?)
        }
        0xf0 => {
            let len = cursor.u32_le()?;
            PackedEntry::Bytes(cursor.take(len as usize)?)
        }
        0xf1 => PackedEntry::Int(cursor.signed::<2>()?),
        0xf2 => PackedEntry::Int(cursor.signed::<3>()?),
        0xf3 => PackedEntry::Int(cursor.signed::<4>()?),
        0xf4 => PackedEntry::Int(cursor.signed::<8>()?),
        _ => return Err(Fault::Malformed("listpack entry has an invalid encoding")),
    };
    let size = cursor.since(start).len();
    let sound = if size < 0x80 {
        usize::from(cursor.byte()?) == size
    } else {
        let form = if cursor.rest().first() == Some(&0) { BackLength::Wide } else { BackLength::Narrow };
        let (expected, len) = form.encode(size);
        *cursor.take(len)? == expected[5 - len..]
    };
    ensure(sound, "listpack entry has a wrong back-length")?;
    Ok(entry)
}

/// Builds one listpack after another in the same buffer.
#[derive(Debug)]
pub(crate) struct Builder {
    bytes: Vec<u8>,
    count: usize,
    form: BackLength,
}

impl Builder {
    pub(crate) fn new(form: BackLength) -> Self {
        Self { bytes: vec![0; HEADER_LEN], count: 0, form }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub(crate) fn clear(&mut self) {
        self.bytes.truncate(HEADER_LEN);
        self.count = 0;
    }

    #[inline]
    pub(crate) fn push(&mut self, entry: PackedEntry<'_>) {
        let out = &mut self.bytes;
        self.count += 1;
        let start = out.len();
        match entry.canonical() {
            PackedEntry::Int(value @ 0..0x80) => out.push(value as u8),
            PackedEntry::Int(value @ -0x1000..0x1000) => {
                out.extend_from_slice(&(value as u16 & 0x1fff | 0xc000).to_be_bytes())
            }
            PackedEntry::Int(value) => {
                let (encoding, width) = match value {
                    -0x8000..0x8000 => (0xf1, 2),
                    -0x80_0000..0x80_0000 => (0xf2, 3),
                    -0x8000_0000..0x8000_0000 => (0xf3, 4),
                    _ => (0xf4, 8),
                };
                out.push(encoding);
                out.extend_from_slice(&value.to_le_bytes()[..width]);
            }
            PackedEntry::Bytes(text) => {
                match text.len() {
                    len @ 0..0x40 => out.push(0x80 | len as u8),
                    len @ 0x40..0x1000 => out.extend_from_slice(&(0xe000 | len as u16).to_be_bytes()),
                    len => {
                        out.push(0xf0);
                        out.extend_from_slice(&(len as u32).to_le_bytes());
                    }
                }
                out.extend_from_slice(text);
            }
        }
        match out.len() - start {
            size @ 0..0x80 => out.push(size as u8),
            size => {
                let (back_length, len) = self.form.encode(size);
                out.extend_from_slice(&back_length[5 - len..]);
            }
        }
    }

    /// Overwrites the first entry, which like `value` must be an integer below 128.
    pub(crate) fn replace_first(&mut self, value: u8) {
        debug_assert!(value < 0x80 && self.bytes[HEADER_LEN] < 0x80);
        self.bytes[HEADER_LEN] = value;
    }

    /// Closes the listpack. Call [`clear`](Self::clear) before building the next.
    pub(crate) fn finish(&mut self) -> &[u8] {
        self.bytes.push(END);
        let size = self.bytes.len() as u32;
        let count = u16::try_from(self.count).unwrap_or(UNKNOWN_COUNT);
        self.bytes[..4].copy_from_slice(&size.to_le_bytes());
        self.bytes[4..HEADER_LEN].copy_from_slice(&count.to_le_bytes());
        &self.bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn build(form: BackLength, entries: &[PackedEntry<'_>]) -> Vec<u8> {
        let mut builder = Builder::new(form);
        for entry in entries {
            builder.push(*entry);
        }
        builder.finish().to_vec()
    }

    fn read(blob: &[u8]) -> Result<Vec<PackedEntry<'_>>, Fault> {
        let mut entries = Vec::new();
        walk(blob, |entry| {
            entries.push(entry);
            Ok(())
        })?;
        Ok(entries)
    }

    #[test]
    fn matches_the_bytes_a_server_wrote() {
        let entries = [
            PackedEntry::Bytes(b"f"),
            PackedEntry::Bytes(b"v"),
            PackedEntry::Bytes(b"n"),
            PackedEntry::Int(1000),
        ];
        assert_eq!(
            build(BackLength::Wide, &entries),
            b"\x13\0\0\0\x04\0\x81f\x02\x81v\x02\x81n\x02\xc3\xe8\x02\xff"
        );
    }

    #[test]
    fn every_width_survives() {
        let text = vec![b'x'; 20_000];
        let integers = (0..63)
            .flat_map(|bits| [(1i64 << bits) - 1, 1 << bits, -(1 << bits), -(1 << bits) - 1])
            .map(PackedEntry::Int);
        let strings = [0, 63, 64, 125, 126, 4095, 4096, 16_377, 16_378, 16_379]
            .map(|len| PackedEntry::Bytes(&text[..len]));
        let entries: Vec<_> = integers.chain(strings).collect();
        for form in [BackLength::Wide, BackLength::Narrow] {
            assert_eq!(read(&build(form, &entries)).unwrap(), entries);
        }
    }

    #[test]
    fn contested_sizes_take_the_form_asked_for() {
        for (len, wide, narrow) in [
            (16_378, &b"x\0\xff\xff\xff"[..], &b"x\x7f\xff\xff"[..]),
            (2_097_146, b"x\0\xff\xff\xff\xff", b"x\x7f\xff\xff\xff"),
        ] {
            let text = vec![b'x'; len];
            assert!(build(BackLength::Wide, &[PackedEntry::Bytes(&text)]).ends_with(wide));
            assert!(build(BackLength::Narrow, &[PackedEntry::Bytes(&text)]).ends_with(narrow));
        }
    }

    #[test]
    fn a_change_to_any_structural_byte_is_refused() {
        let sound = build(BackLength::Wide, &[PackedEntry::Bytes(b"ab")]);
        for index in [0, 4, 6, 9, 10] {
            let mut damaged = sound.clone();
            damaged[index] ^= 1;
            assert!(matches!(read(&damaged), Err(Fault::Malformed(_))), "byte {index}");
        }
    }
}
