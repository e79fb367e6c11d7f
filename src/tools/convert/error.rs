//! Why a conversion stops.

use std::fmt;
use std::path::PathBuf;

use crate::rdb;
use crate::text::{Escaped, Quoted};

/// What stops [`convert`](super::convert) or [`split`](crate::tools::split).
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ConvertError {
    /// Reading or writing failed, a source is damaged, or a loss was refused.
    #[error(transparent)]
    Rdb(#[from] rdb::Error),
    /// Names are taken twice, under [`OnConflict::Fail`](crate::tools::OnConflict::Fail).
    #[error("names are taken more than once: {0}")]
    Conflict(Conflicts),
    /// A split by slots met a key outside database 0.
    #[error("key {} is in database {db}, and a cluster has only database 0", Quoted(.key))]
    #[non_exhaustive]
    NotInDatabaseZero {
        /// The key's database.
        db: u32,
        /// The key.
        key: Vec<u8>,
    },
    /// A split by slots met a key whose slot belongs to no shard.
    #[error("key {} is in slot {slot}, which no shard owns", Quoted(.key))]
    #[non_exhaustive]
    UnownedSlot {
        /// The key's slot.
        slot: u16,
        /// The key.
        key: Vec<u8>,
    },
    /// An output would replace a source that holds more than its snapshot.
    #[error("{}: {bytes} bytes follow the snapshot, and replacing the file would destroy them; in an append-only file they are newer writes", Escaped(.path.as_os_str().as_encoded_bytes()))]
    #[non_exhaustive]
    ReplacesUnread {
        /// The file.
        path: PathBuf,
        /// How many of its bytes were not read.
        bytes: u64,
    },
}

impl ConvertError {
    /// Whether the data is at fault rather than the system, so that trying again cannot help.
    pub fn is_about_data(&self) -> bool {
        match self {
            Self::Rdb(error) => error.is_about_data(),
            _ => true,
        }
    }

    /// Names the source in an error that came from reading it. One from the output has no offset.
    pub(super) fn blaming(self, source: &crate::tools::Source) -> Self {
        match self {
            Self::Rdb(error) if error.offset().is_some() || error.is_about_data() => {
                source.blame(error).into()
            }
            other => other,
        }
    }
}

/// The names that a conversion met more than once.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Conflicts {
    /// How many keys found their name taken.
    pub keys: u64,
    /// The database and name of the first few.
    pub examples: Vec<(u32, Vec<u8>)>,
    /// The function libraries that came with different code. Identical copies are no conflict.
    pub libraries: Vec<Vec<u8>>,
    /// The modules that came with different state.
    pub modules: Vec<String>,
}

impl Conflicts {
    pub(super) const EXAMPLES: usize = 3;

    /// Whether there were none.
    pub fn is_empty(&self) -> bool {
        self.keys == 0 && self.libraries.is_empty() && self.modules.is_empty()
    }
}

impl fmt::Display for Conflicts {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut parts = Vec::new();
        if self.keys > 0 {
            let examples =
                self.examples.iter().map(|(db, name)| format!("{} in database {db}", Quoted(name)));
            let more = (self.keys > self.examples.len() as u64).then(|| "...".to_owned());
            let examples = examples.chain(more).collect::<Vec<_>>().join(", ");
            parts.push(format!("{} {} ({examples})", self.keys, if self.keys == 1 { "key" } else { "keys" }));
        }
        parts.extend(self.libraries.iter().map(|name| format!("function library {}", Quoted(name))));
        parts.extend(self.modules.iter().map(|name| format!("the state of module `{name}`")));
        out.write_str(&parts.join("; "))
    }
}
