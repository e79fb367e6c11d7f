//! Finding and removing list elements by value.

use std::ops::Range;

use super::{List, ListMut};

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
        let found: Vec<_> = self.view().positions(element.as_ref(), 0..usize::MAX).take(limit).collect();
        // From the back, so that no removal moves an index that is still to come.
        for &index in found.iter().rev() {
            self.remove_range(index..=index);
        }
        found.len()
    }

    /// Like [`remove_matches`](Self::remove_matches), from the back.
    pub fn remove_last_matches(&mut self, element: impl AsRef<[u8]>, limit: usize) -> usize {
        let found: Vec<_> =
            self.view().positions(element.as_ref(), 0..usize::MAX).rev().take(limit).collect();
        for &index in &found {
            self.remove_range(index..=index);
        }
        found.len()
    }

    /// `LTRIM`: removes the elements outside these indexes.
    pub(crate) fn keep_range(&mut self, indexes: Range<usize>) {
        self.remove_range(indexes.end..);
        self.remove_range(..indexes.start);
    }
}
