//! Removing many keys at once.

use crate::glob::Pattern;
use crate::store::{Db, KeyRef};

impl Db {
    /// Removes the keys whose names match a glob [`Pattern`], and returns how many there were.
    pub fn remove_matching(&mut self, pattern: impl AsRef<[u8]>) -> usize {
        let pattern = Pattern::new(pattern);
        self.retain(|key| !pattern.matches(key.name()))
    }

    /// Removes the keys that `keep` does not accept, and returns how many there were.
    ///
    /// It asks about every key before it removes any.
    ///
    /// ```
    /// let mut store = snapdict::Store::new();
    /// let db = store.db_mut(0);
    /// db.insert("plan", "free");
    /// db.insert_with("session:9", "ada", std::time::Duration::from_secs(60));
    /// assert_eq!(db.retain(|key| key.expires_at().is_none()), 1);
    /// ```
    pub fn retain(&mut self, mut keep: impl FnMut(KeyRef<'_>) -> bool) -> usize {
        self.at_one_time(|db| {
            // One buffer for all names, since there may be millions.
            let mut names = Vec::new();
            let mut ends = Vec::new();
            for key in db.iter().filter(|key| !keep(*key)) {
                names.extend_from_slice(key.name());
                ends.push(names.len());
            }
            let mut start = 0;
            for &end in &ends {
                db.remove(&names[start..end]);
                start = end;
            }
            ends.len()
        })
    }
}
