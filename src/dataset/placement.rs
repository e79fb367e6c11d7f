//! Where keys go in a destination, and what happens when the place is taken.

use std::collections::BTreeMap;

/// What to do with a key whose name is already taken in its database.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnConflict {
    /// The job fails.
    #[default]
    Fail,
    /// The key that was there first stays.
    Skip,
    /// The later key takes its place.
    Replace,
}

/// New numbers for databases. Any that it does not name keeps its number.
///
/// Moves do not chain, so two of them can swap a pair of databases.
///
/// ```
/// let map: snapdict::tools::DatabaseMap = [(0, 1), (1, 0)].into_iter().collect();
/// assert_eq!([0, 1, 2].map(|db| map.apply(db)), [1, 0, 2]);
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DatabaseMap(BTreeMap<u32, u32>);

impl DatabaseMap {
    /// Sends the keys of database `from` to `to`, and returns where they were sent before.
    pub fn insert(&mut self, from: u32, to: u32) -> Option<u32> {
        self.0.insert(from, to)
    }

    /// Each database that it names, with its new number.
    pub fn moves(&self) -> impl Iterator<Item = (u32, u32)> {
        self.0.iter().map(|(from, to)| (*from, *to))
    }

    /// The database that the keys of `db` go to.
    #[inline]
    pub fn apply(&self, db: u32) -> u32 {
        self.0.get(&db).copied().unwrap_or(db)
    }

    /// Whether the keys of another database could end up in the same one as those of `db`.
    pub(crate) fn merges(&self, db: u32) -> bool {
        let to = self.apply(db);
        self.0.keys().chain([&to]).any(|other| *other != db && self.apply(*other) == to)
    }

    pub(crate) fn merges_any(&self) -> bool {
        self.0.keys().any(|db| self.merges(*db))
    }
}

/// From pairs of a database and its new number.
impl FromIterator<(u32, u32)> for DatabaseMap {
    fn from_iter<I: IntoIterator<Item = (u32, u32)>>(moves: I) -> Self {
        Self(moves.into_iter().collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_databases_that_share_a_destination_merge() {
        let map: DatabaseMap = [(0, 1), (1, 0), (2, 3), (5, 5)].into_iter().collect();
        assert_eq!([0, 1, 2, 3, 4, 5].map(|db| map.merges(db)), [false, false, true, true, false, false]);
    }
}
