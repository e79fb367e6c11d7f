//! Lists.

use std::fmt;
use std::ops::RangeBounds;

use super::Text;
use crate::sequence::{Sequence, clamp};
use crate::store::Error;
use crate::store::collection::View;
use crate::store::editor::Editor;

/// A view of a list. Reaching any index takes logarithmic time.
#[derive(Clone, Copy)]
pub struct List<'a>(Sequence<'a>);

impl<'a> List<'a> {
    pub(in crate::store) fn new(view: View<'a>) -> Self {
        Self(view.items)
    }

    /// How many elements it has.
    #[doc(alias = "LLEN")]
    pub fn len(self) -> usize {
        self.0.len()
    }

    /// Whether it has none, which means that the key does not exist.
    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// The element at `index`, counted from the front.
    #[doc(alias = "LINDEX")]
    pub fn get(self, index: usize) -> Option<&'a [u8]> {
        self.0.get(index)
    }

    /// The elements, from the front.
    pub fn iter(self) -> impl DoubleEndedIterator<Item = &'a [u8]> + ExactSizeIterator + Clone {
        self.0.iter()
    }

    /// The elements at these indexes, as far as there are any.
    #[doc(alias = "LRANGE")]
    pub fn range<R: RangeBounds<usize>>(
        self,
        indexes: R,
    ) -> impl DoubleEndedIterator<Item = &'a [u8]> + ExactSizeIterator + Clone + use<'a, R> {
        self.0.range(indexes)
    }
}

impl fmt::Debug for List<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_list().entries(self.iter().map(Text)).finish()
    }
}

/// A handle on a list. The database has the changes once it is dropped.
///
/// ```
/// let mut store = snapdict::Store::new();
/// let mut jobs = store.db_mut(0).list_mut("jobs")?;
/// jobs.extend(["resize", "upload"]);
/// jobs.push_front("scan");
/// assert_eq!(jobs.pop_back(), Some(b"upload".to_vec()));
/// assert_eq!(jobs.view().len(), 2);
/// # Ok::<(), snapdict::Error>(())
/// ```
#[derive(Debug)]
pub struct ListMut<'a>(Editor<'a>);

impl<'a> ListMut<'a> {
    pub(in crate::store) fn new(editor: Editor<'a>) -> Self {
        Self(editor)
    }

    /// The list as it is now.
    pub fn view(&self) -> List<'_> {
        List::new(self.0.view())
    }

    /// Adds an element at the front.
    #[doc(alias = "LPUSH")]
    pub fn push_front(&mut self, element: impl AsRef<[u8]>) {
        self.0.change().0.items.insert(0, &[element.as_ref()]);
    }

    /// Adds an element at the back.
    #[doc(alias = "RPUSH")]
    pub fn push_back(&mut self, element: impl AsRef<[u8]>) {
        self.0.change().0.items.push(&[element.as_ref()]);
    }

    /// Takes the first element.
    #[doc(alias = "LPOP")]
    pub fn pop_front(&mut self) -> Option<Vec<u8>> {
        self.remove(0)
    }

    /// Takes the last element.
    #[doc(alias = "RPOP")]
    pub fn pop_back(&mut self) -> Option<Vec<u8>> {
        self.remove(self.view().len().checked_sub(1)?)
    }

    /// Adds an element so that it has `index`.
    ///
    /// # Errors
    /// [`Error::IndexOutOfRange`] if `index` is past the length.
    #[doc(alias = "LINSERT")]
    pub fn insert(&mut self, index: usize, element: impl AsRef<[u8]>) -> Result<(), Error> {
        if index > self.view().len() {
            return Err(Error::IndexOutOfRange);
        }
        self.0.change().0.items.insert(index, &[element.as_ref()]);
        Ok(())
    }

    /// Replaces the element at `index`.
    ///
    /// # Errors
    /// [`Error::IndexOutOfRange`] if there is none.
    #[doc(alias = "LSET")]
    pub fn set(&mut self, index: usize, element: impl AsRef<[u8]>) -> Result<(), Error> {
        if self.remove_range(index..=index) == 0 {
            Err(Error::IndexOutOfRange)
        } else {
            self.insert(index, element)
        }
    }

    /// Takes the element at `index`.
    pub fn remove(&mut self, index: usize) -> Option<Vec<u8>> {
        let element = self.view().get(index)?.to_vec();
        self.remove_range(index..=index);
        Some(element)
    }

    /// Removes the elements at these indexes, and returns how many there were.
    #[doc(alias = "LTRIM")]
    pub fn remove_range(&mut self, indexes: impl RangeBounds<usize>) -> usize {
        let indexes = clamp(indexes, self.view().len());
        if !indexes.is_empty() {
            self.0.change().0.items.remove(indexes.clone());
        }
        indexes.len()
    }
}

/// Adds at the back.
impl<E: AsRef<[u8]>> Extend<E> for ListMut<'_> {
    fn extend<I: IntoIterator<Item = E>>(&mut self, elements: I) {
        elements.into_iter().for_each(|element| self.push_back(element));
    }
}
