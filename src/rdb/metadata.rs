//! The records of a file that are not keys.

use super::ModuleId;
use super::read::is_fork_field;

/// A record that belongs to the file as a whole.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Metadata {
    /// A named field, such as `redis-ver` or `ctime`.
    Aux {
        /// The field's name.
        name: Vec<u8>,
        /// Its value, with numbers as decimal text.
        value: Vec<u8>,
    },
    /// The source code of a function library, which begins `#!lua name=...`.
    Function(Vec<u8>),
    /// State of a module that belongs to no key, such as the definition of a search index.
    ModuleAux {
        /// The module's type.
        id: ModuleId,
        /// Whether it must be loaded before or after the keys.
        phase: ModulePhase,
        /// The module's items as they lie in the file, through their end mark.
        data: Vec<u8>,
    },
    /// How many keys of a database follow. Only a hint, and possibly wrong.
    SizeHint {
        /// The database.
        db: u32,
        /// The number of keys.
        keys: u64,
        /// How many of them expire.
        expiring: u64,
    },
    /// A Valkey cluster node was importing these slots, so their keys may be incomplete.
    #[non_exhaustive]
    SlotImport {
        /// The first and last slot of each range.
        ranges: Vec<(u64, u64)>,
    },
}

/// When a module's own state is loaded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ModulePhase {
    /// Before any key.
    BeforeKeys = 1,
    /// After all keys.
    AfterKeys = 2,
}

impl Metadata {
    /// The `AUX` field in which this crate records its version.
    pub(crate) const WRITER_FIELD: &str = "snapdict-ver";
    /// The `AUX` field in which this crate records the target that a file was written for.
    pub(crate) const TARGET_FIELD: &str = "snapdict-target";

    /// Whether the record stays true when the file is rewritten.
    ///
    /// Records about one save or one node do not: the writer's version, sizes, slot counts, and the
    /// replication position, from which a server would otherwise resume with changed data.
    pub fn outlives_rewrite(&self) -> bool {
        const OF_ONE_SAVE: [&str; 12] = [
            "redis-ver",
            "valkey-ver",
            "redis-bits",
            "ctime",
            "used-mem",
            "aof-preamble",
            "aof-base",
            "slot-info",
            "cluster-asm-task",
            "lp-backlen-fixed",
            Metadata::WRITER_FIELD,
            Metadata::TARGET_FIELD,
        ];
        match self {
            Self::Aux { name, .. } => {
                !name.starts_with(b"repl-")
                    && !is_fork_field(name)
                    && !OF_ONE_SAVE.iter().any(|known| known.as_bytes() == name)
            }
            Self::Function(_) | Self::ModuleAux { .. } => true,
            Self::SizeHint { .. } | Self::SlotImport { .. } => false,
        }
    }

    /// The name that a function library gives itself in its first line.
    pub fn function_name(&self) -> Option<&[u8]> {
        let Self::Function(source) = self else { return None };
        let first_line = source.split(|byte| *byte == b'\n').next()?;
        first_line.split(u8::is_ascii_whitespace).find_map(|word| {
            without_quotes(word)
                .split_at_checked(5)
                .filter(|(label, _)| label.eq_ignore_ascii_case(b"name="))
                .map(|(_, name)| without_quotes(name))
        })
    }
}

/// Servers read a library's first line as they read a typed command.
fn without_quotes(word: &[u8]) -> &[u8] {
    match word {
        [open @ (b'"' | b'\''), inside @ .., close] if open == close => inside,
        _ => word,
    }
}
