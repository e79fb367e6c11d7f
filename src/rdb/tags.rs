//! The opcodes and type numbers that the reader and the writer share.

use super::{Format, Kind};

pub(crate) mod opcode {
    pub(crate) const EOF: u8 = 255;
    pub(crate) const SELECT_DB: u8 = 254;
    pub(crate) const EXPIRE_SECONDS: u8 = 253;
    pub(crate) const EXPIRE_MILLIS: u8 = 252;
    pub(crate) const RESIZE_DB: u8 = 251;
    pub(crate) const AUX: u8 = 250;
    pub(crate) const FREQUENCY: u8 = 249;
    pub(crate) const IDLE: u8 = 248;
    pub(crate) const MODULE_AUX: u8 = 247;
    pub(crate) const FUNCTION_PRE_GA: u8 = 246;
    pub(crate) const FUNCTION: u8 = 245;
    pub(crate) const SLOT_INFO: u8 = 244;
    pub(crate) const REDIS_KEY_META: u8 = 243;
    pub(crate) const VALKEY_SLOT_IMPORT: u8 = 243;
    pub(crate) const REDIS_HASH_TEMPLATE: u8 = 242;
    pub(crate) const ENTERPRISE_SLOT_COUNT: u8 = 121;
    pub(crate) const ENTERPRISE_RAM_LRU: u8 = 107;
}

/// What a node of a [`Encoding::ListQuicklist2`] holds.
pub(crate) mod container {
    pub(crate) const PLAIN: u64 = 1;
    pub(crate) const PACKED: u64 = 2;
}

/// The flags of a record in a stream node.
pub(crate) mod stream_flag {
    pub(crate) const DELETED: i64 = 1;
    pub(crate) const SAME_FIELDS: i64 = 2;
}

/// The tags of a module's items.
pub(crate) mod module_item {
    pub(crate) const END: u64 = 0;
    pub(crate) const SIGNED: u64 = 1;
    pub(crate) const UNSIGNED: u64 = 2;
    pub(crate) const FLOAT: u64 = 3;
    pub(crate) const DOUBLE: u64 = 4;
    pub(crate) const STRING: u64 = 5;
}

/// The tags of an array's elements.
pub(crate) mod array_item {
    pub(crate) const STRING: u64 = 0;
    pub(crate) const INTEGER: u64 = 1;
    pub(crate) const DOUBLE: u64 = 2;
    pub(crate) const SHORT_STRING: u64 = 3;
    pub(crate) const LONGEST_SHORT_STRING: usize = 7;
}

/// The latest field deadline that Redis loads. Valkey takes any.
pub(crate) const LATEST_REDIS_FIELD_EXPIRY: i64 = (1 << 48) - 1;

macro_rules! encodings {
    ($($variant:ident = $byte:literal, $since:literal, $kind:ident, $name:literal;)*) => {
        /// How a value is laid out in a file or payload.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[non_exhaustive]
        pub enum Encoding {
            $(#[doc = concat!("Type ", $byte, ", from RDB ", $since, " on: `", $name, "`.")] $variant,)*
            /// Type 22 of Valkey RDB 80: `hashtable-ttl`.
            HashValkeyExpiring,
        }

        impl Encoding {
            #[inline]
            fn from_redis_byte(byte: u8) -> Option<Self> {
                match byte {
                    $($byte => Some(Self::$variant),)*
                    _ => None,
                }
            }

            /// Type number, first version, kind and name.
            #[inline]
            fn facts(self) -> (u8, u16, Kind, &'static str) {
                match self {
                    $(Self::$variant => ($byte, $since, Kind::$kind, $name),)*
                    Self::HashValkeyExpiring => (22, 80, Kind::Hash, "hashtable-ttl"),
                }
            }
        }
    };
}

encodings! {
    String = 0, 1, String, "string";
    List = 1, 1, List, "linkedlist";
    Set = 2, 1, Set, "hashtable";
    SortedSetText = 3, 1, SortedSet, "skiplist";
    Hash = 4, 1, Hash, "hashtable";
    SortedSet = 5, 8, SortedSet, "skiplist";
    Module = 7, 8, Module, "module";
    HashZipmap = 9, 2, Hash, "zipmap";
    ListZiplist = 10, 2, List, "ziplist";
    SetIntset = 11, 2, Set, "intset";
    SortedSetZiplist = 12, 2, SortedSet, "ziplist";
    HashZiplist = 13, 4, Hash, "ziplist";
    ListQuicklist = 14, 7, List, "quicklist";
    Stream = 15, 9, Stream, "stream";
    HashListpack = 16, 10, Hash, "listpack";
    SortedSetListpack = 17, 10, SortedSet, "listpack";
    ListQuicklist2 = 18, 10, List, "quicklist";
    Stream2 = 19, 10, Stream, "stream";
    SetListpack = 20, 11, Set, "listpack";
    Stream3 = 21, 11, Stream, "stream";
    HashExpiringPreGa = 22, 12, Hash, "hashtable-ttl";
    HashListpackExpiringPreGa = 23, 12, Hash, "listpack-ttl";
    HashExpiring = 24, 12, Hash, "hashtable-ttl";
    HashListpackExpiring = 25, 12, Hash, "listpack-ttl";
    Stream4 = 26, 13, Stream, "stream";
    Stream5 = 27, 14, Stream, "stream";
    Array = 28, 14, Array, "array";
    HashTemplateListpack = 29, 15, Hash, "template-listpack";
    HashTemplateListpackRef = 30, 15, Hash, "template-listpack";
    HashTemplate = 31, 15, Hash, "template";
    HashTemplateRef = 32, 15, Hash, "template";
}

impl Encoding {
    /// Like servers, accepts a shared type under any version. A later number must belong to the
    /// format, since forks give those numbers other meanings.
    #[inline]
    pub(crate) fn from_byte(byte: u8, format: Format) -> Option<Self> {
        if byte == Self::HashValkeyExpiring.byte() && format.is_valkey() {
            return Some(Self::HashValkeyExpiring);
        }
        Self::from_redis_byte(byte)
            .filter(|encoding| byte <= Self::Stream3.byte() || encoding.exists_in(format))
    }

    /// What a type may be in a payload whose version is too low for it, each with a format that has it.
    pub(crate) fn later_meanings(byte: u8, stamped: Format) -> impl Iterator<Item = (Self, Format)> {
        let is_shared = !stamped.is_valkey() && !stamped.since(Format::LAST_SHARED + 1);
        let in_valkey = Self::from_byte(byte, Format::VALKEY).filter(|_| is_shared);
        // Dragonfly stamps version 9 on types of its own from 30 up.
        let in_redis = Self::from_redis_byte(byte)
            .filter(|_| !stamped.is_valkey() && (byte < 30 || stamped.version() != 9));
        let in_redis =
            in_redis.and_then(|encoding| Some((encoding, Format::from_version(encoding.facts().1)?)));
        in_valkey.map(|encoding| (encoding, Format::VALKEY)).into_iter().chain(in_redis)
    }

    /// The type number.
    #[inline]
    pub fn byte(self) -> u8 {
        self.facts().0
    }

    /// What kind of value it holds.
    #[inline]
    pub fn kind(self) -> Kind {
        self.facts().2
    }

    /// A name in the manner of `OBJECT ENCODING`, such as `listpack`.
    pub fn name(self) -> &'static str {
        self.facts().3
    }

    /// Whether it is one of the hash layouts whose fields can have deadlines.
    pub fn has_field_expiry(self) -> bool {
        (Self::HashExpiringPreGa.byte()..=Self::HashListpackExpiring.byte()).contains(&self.byte())
    }

    pub(crate) fn exists_in(self, format: Format) -> bool {
        if self == Self::HashValkeyExpiring { format.is_valkey() } else { format.since(self.facts().1) }
    }

    /// Which of the five stream layouts this is, or 0 for another kind.
    pub(crate) fn stream_version(self) -> u8 {
        Self::STREAMS.iter().position(|stream| *stream == self).map_or(0, |index| index as u8 + 1)
    }

    pub(crate) const STREAMS: [Self; 5] =
        [Self::Stream, Self::Stream2, Self::Stream3, Self::Stream4, Self::Stream5];
}
