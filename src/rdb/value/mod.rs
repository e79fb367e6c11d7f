//! Values as they are, whatever their encoding: a kind, and a series of items.

mod module;
mod owned;
mod stream;

use std::fmt;
use std::str::FromStr;

pub use module::ModuleId;
pub use owned::{OwnedField, OwnedValue};
pub use stream::{
    Consumer, Group, Idempotency, ParseStreamIdError, Pending, Producer, StreamFields, StreamId, StreamState,
};

use super::{Error, RawValue};
use crate::time::Timestamp;

/// The type of a value. Bitmaps and HyperLogLogs are strings, and geo sets are sorted sets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Kind {
    /// A string of bytes.
    String,
    /// A list.
    List,
    /// A set.
    Set,
    /// A sorted set.
    SortedSet,
    /// A hash, whose fields may expire.
    Hash,
    /// A stream with its consumer groups.
    Stream,
    /// A value that only a module understands.
    Module,
    /// A sparse array (Redis 8.8).
    Array,
}

impl Kind {
    /// Every kind.
    pub const ALL: &[Self] = &[
        Self::String,
        Self::List,
        Self::Set,
        Self::SortedSet,
        Self::Hash,
        Self::Stream,
        Self::Module,
        Self::Array,
    ];

    /// The name that `TYPE` gives, or `module`.
    pub fn name(self) -> &'static str {
        match self {
            Self::String => "string",
            Self::List => "list",
            Self::Set => "set",
            Self::SortedSet => "zset",
            Self::Hash => "hash",
            Self::Stream => "stream",
            Self::Module => "module",
            Self::Array => "array",
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(self.name())
    }
}

/// The text names no [`Kind`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("unknown type {0:?}: expected string, list, set, zset, hash, stream, module or array")]
pub struct ParseKindError(String);

impl FromStr for Kind {
    type Err = ParseKindError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::ALL
            .iter()
            .copied()
            .find(|kind| kind.name().eq_ignore_ascii_case(text))
            .ok_or_else(|| ParseKindError(text.to_owned()))
    }
}

/// One piece of a value.
///
/// A string or module value is one item. A list, set, sorted set or hash is one item for each
/// element, and only a list's have an order. A stream is its entries and then its state. An array
/// is its start and then its elements.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Item<'a> {
    /// A whole string.
    String(&'a [u8]),
    /// An element of a list, or a member of a set.
    Element(&'a [u8]),
    /// A member of a sorted set.
    Scored {
        /// The member.
        member: &'a [u8],
        /// Its score, which is never NaN.
        score: f64,
    },
    /// A field of a hash.
    Field {
        /// The field's name.
        name: &'a [u8],
        /// Its value.
        value: &'a [u8],
        /// When it expires. The time may have passed.
        expires_at: Option<Timestamp>,
    },
    /// An entry of a stream. IDs ascend.
    StreamEntry {
        /// The entry's ID.
        id: StreamId,
        /// Its fields and values.
        fields: StreamFields<'a>,
    },
    /// All of a stream but its entries.
    StreamState(&'a StreamState),
    /// A whole module value.
    Module {
        /// The module's type.
        id: ModuleId,
        /// The module's items as they lie in the file, through their end mark.
        data: &'a [u8],
    },
    /// The start of an array.
    ArrayStart {
        /// The index of the last insert, if there was one.
        last_insert: Option<u64>,
    },
    /// An element of an array.
    ArrayElement {
        /// The element's index.
        index: u64,
        /// Its value.
        value: ArrayValue<&'a [u8]>,
    },
}

/// The value of an array element. Clients see each as text.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum ArrayValue<B = Vec<u8>> {
    /// Bytes.
    Bytes(B),
    /// An integer.
    Integer(i64),
    /// A floating-point number.
    Double(f64),
}

impl<B: AsRef<[u8]>> ArrayValue<B> {
    fn map<'a, T>(&'a self, convert: impl FnOnce(&'a [u8]) -> T) -> ArrayValue<T> {
        match self {
            Self::Bytes(bytes) => ArrayValue::Bytes(convert(bytes.as_ref())),
            Self::Integer(value) => ArrayValue::Integer(*value),
            Self::Double(value) => ArrayValue::Double(*value),
        }
    }
}

/// What [`ValueSource::for_each_item`] calls with each item.
pub type Visitor<'v> = dyn FnMut(Item<'_>) -> Result<(), Error> + 'v;

/// A value that can be written: one from a file, a payload or a store, an [`OwnedValue`], or yours.
///
/// A writer goes through it once to plan its layout and once to write it, so it holds none of the
/// value itself. It trusts that members do not repeat.
pub trait ValueSource {
    /// The value's type.
    fn kind(&self) -> Kind;

    /// Calls `visit` with each item, the same ones on every call.
    fn for_each_item(&self, visit: &mut Visitor<'_>) -> Result<(), Error>;

    /// The size of a set, a sorted set, or a hash without field deadlines, if known. Saves a pass.
    fn known_len(&self) -> Option<u64> {
        None
    }

    /// The value's bytes in a file or payload, which a writer copies if its target takes them.
    fn as_raw(&self) -> Option<&RawValue<'_>> {
        None
    }
}
