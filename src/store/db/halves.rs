//! Lending a store to two threads, each with the keys in one half of hash space.

use std::collections::BTreeMap;

use triomphe::Arc;

use super::Db;
use crate::store::Store;
use crate::store::record::{Census, Keys};

impl Store {
    /// Calls `work` with a store of the keys in the lower half of hash space, and one of the others.
    ///
    /// It may change nothing but keys, each in its own half. The store must have no journal.
    pub(crate) fn in_halves<T>(&mut self, work: impl FnOnce([&mut Self; 2]) -> T) -> T {
        let databases = std::mem::take(&mut self.databases);
        let mut upper = self.clone();
        self.databases = databases;
        let mut censuses = BTreeMap::new();
        for (index, db) in &mut self.databases {
            // A count for each half would take a look at every key. So both start from that of the whole.
            let census = *censuses.entry(*index).or_insert(db.census());
            let [lower_keys, upper_keys] = db.take_keys().into_halves();
            db.fill(lower_keys, census);
            upper.db_mut(*index).fill(upper_keys, census);
        }
        let outcome = work([self, &mut upper]);
        for (index, half) in upper.databases {
            self.db_mut(index).join(half, censuses.get(&index).copied().unwrap_or_default());
        }
        outcome
    }
}

impl Db {
    fn take_keys(&mut self) -> Keys {
        Arc::unwrap_or_clone(std::mem::take(&mut self.contents.keys))
    }

    /// Takes its upper half back. Both have counted on from `shared`.
    fn join(&mut self, mut upper: Self, shared: Census) {
        let mut census = self.census();
        census.append(upper.census());
        census.subtract(shared);
        let keys = Keys::from_halves(self.take_keys(), upper.take_keys());
        self.fill(keys, census);
        self.changes += upper.changes;
    }
}
