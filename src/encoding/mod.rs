//! Byte-level building blocks. Nothing here knows about files, keys or stores.

pub(crate) mod crc64;
pub(crate) mod cursor;
pub(crate) mod distinct;
pub(crate) mod fetch;
pub(crate) mod intset;
pub(crate) mod listpack;
pub(crate) mod listpack_size;
pub(crate) mod lzf;
pub(crate) mod number;
pub(crate) mod pieces;
pub(crate) mod rdb_string;
pub(crate) mod server_limits;
pub(crate) mod text;
pub(crate) mod varint;
pub(crate) mod ziplist;
pub(crate) mod zipmap;

/// Why decoding stopped. Small and free of allocations; the reader adds the offset and key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    /// The bytes ran out. More input may cure it.
    Truncated,
    Malformed(&'static str),
    /// A collection holds one member twice.
    Repeat,
    /// A string claims this many bytes, more than the limit.
    TooLong(u64),
    /// The allocator refused this many bytes.
    OutOfMemory(u64),
    /// The caller asked to stop.
    Stopped,
    /// The progress hook cancelled the job.
    Cancelled,
}

impl Fault {
    /// Inside a blob of known size, running out of bytes is damage that no more input can cure.
    pub(crate) fn within_blob(self, reason: &'static str) -> Self {
        match self {
            Self::Truncated => Self::Malformed(reason),
            other => other,
        }
    }
}

/// Fails with `reason` unless `sound`.
#[inline]
pub(crate) fn ensure(sound: bool, reason: &'static str) -> Result<(), Fault> {
    if sound { Ok(()) } else { Err(Fault::Malformed(reason)) }
}

/// Makes room for `additional` items, turning a refusal by the allocator into an error.
#[inline]
pub(crate) fn reserve<T>(buffer: &mut Vec<T>, additional: usize) -> Result<(), Fault> {
    buffer.try_reserve(additional).map_err(|_| {
        Fault::OutOfMemory(
            (buffer.len().saturating_add(additional) as u64).saturating_mul(size_of::<T>() as u64),
        )
    })
}

/// One entry of a packed blob. An integer stands for its decimal text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum PackedEntry<'a> {
    Int(i64),
    Bytes(&'a [u8]),
}

impl<'a> PackedEntry<'a> {
    /// The one form that equal texts share: integer 1 and text `1` are the same member.
    #[inline]
    pub(crate) fn canonical(self) -> Self {
        match self {
            Self::Bytes(text) => number::parse_integer(text).map_or(self, Self::Int),
            Self::Int(_) => self,
        }
    }

    #[inline]
    pub(crate) fn text<'t>(self, digits: &'t mut itoa::Buffer) -> &'t [u8]
    where
        'a: 't,
    {
        match self {
            Self::Int(value) => digits.format(value).as_bytes(),
            Self::Bytes(text) => text,
        }
    }

    pub(crate) fn integer(self) -> Option<i64> {
        match self.canonical() {
            Self::Int(value) => Some(value),
            Self::Bytes(_) => None,
        }
    }
}
