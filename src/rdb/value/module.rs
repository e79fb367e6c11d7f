//! The identity of a module's data type.

use std::fmt;

const ALPHABET: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
const NAME_LEN: usize = 9;
const VERSION_BITS: u32 = 10;

/// A module's data type: a name of nine characters and an encoding version.
///
/// ```
/// let id = snapdict::rdb::ModuleId::from_bits(0x45E2_5238_DF91_2C03);
/// assert_eq!((id.to_string().as_str(), id.version()), ("ReJSON-RL", 3));
/// assert_eq!(snapdict::rdb::ModuleId::new("ReJSON-RL", 3), Some(id));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ModuleId(u64);

impl ModuleId {
    /// `ReJSON-RL` version 3, whose value is one string of JSON.
    pub(crate) const JSON: Self = Self(0x45E2_5238_DF91_2C03);

    /// The type with this name and version, if both are valid.
    pub fn new(name: &str, version: u16) -> Option<Self> {
        let letters = name.bytes().try_fold(0, |bits, letter| {
            Some(bits << 6 | ALPHABET.iter().position(|known| *known == letter)? as u64)
        })?;
        (name.len() == NAME_LEN && version >> VERSION_BITS == 0)
            .then_some(Self(letters << VERSION_BITS | u64::from(version)))
    }

    /// The type that a file stores as `bits`.
    pub const fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    /// The number that a file stores.
    pub const fn to_bits(self) -> u64 {
        self.0
    }

    /// The version of the module's encoding.
    pub const fn version(self) -> u16 {
        (self.0 % (1 << VERSION_BITS)) as u16
    }
}

/// Shows the name, which is what `TYPE` answers.
impl fmt::Display for ModuleId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name: String = (1..=NAME_LEN)
            .map(|place| char::from(ALPHABET[(self.0 >> (64 - 6 * place)) as usize % 64]))
            .collect();
        out.pad(&name)
    }
}
