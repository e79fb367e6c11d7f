//! Names that were taken more than once.

use std::fmt;

use crate::text::Quoted;

/// The names that a conversion met more than once.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Conflicts {
    /// How many keys found their name taken.
    pub keys: u64,
    /// The database and name of the first few, unless the source is a pipe that was read only once.
    pub examples: Vec<(u32, Vec<u8>)>,
    /// The function libraries that came with different code. Identical copies are no conflict.
    pub libraries: Vec<Vec<u8>>,
    /// The modules that came with different state.
    pub modules: Vec<String>,
}

impl Conflicts {
    pub(crate) const EXAMPLES: usize = 3;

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
            let keys = format!("{} {}", self.keys, if self.keys == 1 { "key" } else { "keys" });
            parts.push(if self.examples.is_empty() { keys } else { format!("{keys} ({examples})") });
        }
        parts.extend(self.libraries.iter().map(|name| format!("function library {}", Quoted(name))));
        parts.extend(self.modules.iter().map(|name| format!("the state of module `{name}`")));
        out.write_str(&parts.join("; "))
    }
}
