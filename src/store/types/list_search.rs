//! Finding and removing list elements by value.

use std::ops::Range;

use super::{List, ListMut};
use crate::store::End;

impl List<'_> {
    /// The index of the first element that equals `element`.
    #[doc(alias = "LPOS")]
    pub fn position(self, element: impl AsRef<[u8]>) -> Option<usize> {
        self.iter().position(|found| found == element.as_ref())
    }

    /// Those of these indexes at which the element equals `element`.
    pub(crate) fn positions(
        self,
        element: &[u8],
        indexes: Range<usize>,
    ) -> impl DoubleEndedIterator<Item = usize> {
        let start = indexes.start;
        self.range(indexes)
            .enumerate()
            .filter(move |(_, found)| *found == element)
            .map(move |(index, _)| start + index)
    }
}

impl ListMut<'_> {
    /// Removes the first `limit` elements that equal `element`, and returns how many there were.
    ///
    /// ```
    /// let mut store = snapdict::Store::new();
    /// let mut jobs = store.db_mut(0).list_mut("jobs")?;
    /// jobs.extend(["retry", "upload", "retry"]);
    /// assert_eq!(jobs.remove_matches("retry", usize::MAX), 2);
    /// # Ok::<(), snapdict::Error>(())
    /// ```
    #[doc(alias = "LREM")]
    pub fn remove_matches(&mut self, element: impl AsRef<[u8]>, limit: usize) -> usize {
        self.remove_matches_from(End::Front, element.as_ref(), limit)
    }

    /// Like [`remove_matches`](Self::remove_matches), from the back.
    pub fn remove_last_matches(&mut self, element: impl AsRef<[u8]>, limit: usize) -> usize {
        self.remove_matches_from(End::Back, element.as_ref(), limit)
    }

    /// `LTRIM`: removes the elements outside these indexes.
    pub(crate) fn keep_range(&mut self, indexes: Range<usize>) {
        self.remove_range(indexes.end..);
        self.remove_range(..indexes.start);
    }
}
