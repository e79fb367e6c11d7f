//! Versions of the file format.

use std::fmt;

/// A version of the RDB format that this crate reads: Redis 1 to 15, or Valkey 80.
///
/// Redis and Valkey share the versions up to 11. After that the same type numbers mean different
/// things, so Valkey 80 is no superset of RDB 12.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Format(u16);

impl Format {
    pub(crate) const SUPPORTED: &str = "Redis RDB 1 to 15 and Valkey RDB 80";
    pub(crate) const HEADER_LEN: usize = 9;
    pub(crate) const VALKEY: Self = Self(80);
    pub(crate) const NEWEST_REDIS: Self = Self(15);
    /// The last version that both families write.
    pub(crate) const LAST_SHARED: u16 = 11;

    /// The format with this version number, if it is supported.
    pub const fn from_version(version: u16) -> Option<Self> {
        match version {
            1..=15 | 80 => Some(Self(version)),
            _ => None,
        }
    }

    /// The number in a file's header or a payload's footer.
    pub const fn version(self) -> u16 {
        self.0
    }

    /// Whether this is Valkey's own dialect, whose files begin with `VALKEY`.
    pub const fn is_valkey(self) -> bool {
        self.0 >= Self::VALKEY.0
    }

    /// Whether this format has what Redis added in `version`.
    pub(crate) const fn since(self, version: u16) -> bool {
        version <= if self.is_valkey() { Self::LAST_SHARED } else { self.0 }
    }

    pub(crate) fn header(self) -> String {
        if self.is_valkey() { format!("VALKEY{:03}", self.0) } else { format!("REDIS{:04}", self.0) }
    }
}

impl fmt::Display for Format {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}RDB {}", if self.is_valkey() { "Valkey " } else { "" }, self.0)
    }
}
