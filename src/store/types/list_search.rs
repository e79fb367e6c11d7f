//! Finding and removing list elements by value.

use super::{List, ListMut};

impl List<'_> {
    /// The index of the first element that equals `element`.
    #[doc(alias = "LPOS")]
    pub fn position(self, element: impl AsRef<[u8]>) -> Option<usize> {
        self.iter().position(|found| found == element.as_ref())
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
        let found: Vec<_> = matches(self.view(), element.as_ref()).take(limit).collect();
        found.into_iter().rev().map(|index| self.remove_range(index..=index)).sum()
    }

    /// Like [`remove_matches`](Self::remove_matches), from the back.
    pub fn remove_last_matches(&mut self, element: impl AsRef<[u8]>, limit: usize) -> usize {
        let found: Vec<_> = matches(self.view(), element.as_ref()).rev().take(limit).collect();
        found.into_iter().map(|index| self.remove_range(index..=index)).sum()
    }
}

fn matches(list: List<'_>, element: &[u8]) -> impl DoubleEndedIterator<Item = usize> {
    list.iter().enumerate().filter(move |(_, found)| *found == element).map(|(index, _)| index)
}
