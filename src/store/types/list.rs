//! Lists.

use std::fmt;
use std::ops::{Range, RangeBounds};

use super::{ListIter, Text};
use crate::sequence::{NewItem, Sequence, clamp};
use crate::store::collection::View;
use crate::store::edit::Editor;
use crate::store::journal::Effect;
use crate::store::{End, Error};

/// A view of a list. Reaching any index takes logarithmic time.
#[derive(Clone, Copy)]
pub struct List<'a>(Sequence<'a>);

impl<'a> List<'a> {
    #[inline]
    pub(in crate::store) fn new(view: View<'a>) -> Self {
        Self(view.items)
    }

    /// How many elements it has.
    #[inline]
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
    pub fn iter(self) -> ListIter<'a> {
        ListIter(self.0.iter())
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

impl<'a> IntoIterator for List<'a> {
    type Item = &'a [u8];
    type IntoIter = ListIter<'a>;

    fn into_iter(self) -> ListIter<'a> {
        self.iter()
    }
}

impl fmt::Debug for List<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_list().entries(self.iter().map(Text)).finish()
    }
}

/// A handle on a list.
///
/// ```
/// let mut store = snapdict::Store::new();
/// let mut jobs = store.db_mut(0).list_mut("jobs")?;
/// jobs.extend(["resize", "upload"]);
/// jobs.push_front("scan");
/// assert_eq!(jobs.pop_back(), Some(b"upload".to_vec()));
/// assert_eq!(jobs.len(), 2);
/// # Ok::<(), snapdict::Error>(())
/// ```
#[derive(Debug)]
pub struct ListMut<'a>(Editor<'a>);

impl<'a> ListMut<'a> {
    #[inline]
    pub(in crate::store) fn new(editor: Editor<'a>) -> Self {
        Self(editor)
    }

    /// The list as it is now.
    #[inline]
    pub fn view(&self) -> List<'_> {
        List::new(self.0.view())
    }

    /// How many elements it has.
    pub fn len(&self) -> usize {
        self.view().len()
    }

    /// Whether it has none.
    pub fn is_empty(&self) -> bool {
        self.view().is_empty()
    }

    /// The element at `index`, counted from the front.
    pub fn get(&self, index: usize) -> Option<&[u8]> {
        self.view().get(index)
    }

    /// The elements, from the front.
    pub fn iter(&self) -> ListIter<'_> {
        self.view().iter()
    }

    /// Adds an element at the front.
    #[doc(alias = "LPUSH")]
    pub fn push_front(&mut self, element: impl AsRef<[u8]>) {
        self.push_at(End::Front, element.as_ref());
    }

    /// Adds an element at the back.
    #[doc(alias = "RPUSH")]
    pub fn push_back(&mut self, element: impl AsRef<[u8]>) {
        self.push_at(End::Back, element.as_ref());
    }

    pub(crate) fn push_at(&mut self, end: End, element: &[u8]) {
        let index = if end == End::Front { 0 } else { self.len() };
        self.put(Effect::Push(end, element), index..index, element);
    }

    /// Puts `element` in the place of those at `indexes`.
    #[inline(always)]
    fn put(&mut self, effect: Effect<'_>, indexes: Range<usize>, element: &[u8]) {
        self.0.write(effect, |list| {
            list.stays_packed(1 - indexes.len(), element.len());
            let added = NewItem { index: indexes.start, pieces: &[element], name: None };
            list.splice(indexes, Some(added));
        });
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
        let element = element.as_ref();
        match self.get(index) {
            _ if index == 0 => self.push_front(element),
            Some(next) => {
                let next = if self.0.db().is_logged() { next.to_vec() } else { Vec::new() };
                self.put(Effect::InsertElement { index, element, next: &next }, index..index, element);
            }
            None if index == self.len() => self.push_back(element),
            None => return Err(Error::IndexOutOfRange),
        }
        Ok(())
    }

    /// Replaces the element at `index`.
    ///
    /// # Errors
    /// [`Error::IndexOutOfRange`] if there is none.
    #[doc(alias = "LSET")]
    pub fn set(&mut self, index: usize, element: impl AsRef<[u8]>) -> Result<(), Error> {
        if index >= self.len() {
            return Err(Error::IndexOutOfRange);
        }
        let element = element.as_ref();
        self.put(Effect::SetElement { index, element }, index..index + 1, element);
        Ok(())
    }

    /// Takes the element at `index`.
    pub fn remove(&mut self, index: usize) -> Option<Vec<u8>> {
        let list = self.view();
        let element = list.get(index)?.to_vec();
        let len = list.len();
        self.cut(index..index + 1, len);
        Some(element)
    }

    /// Removes the elements at these indexes, and returns how many there were.
    #[doc(alias = "LTRIM")]
    pub fn remove_range(&mut self, indexes: impl RangeBounds<usize>) -> usize {
        let len = self.len();
        let indexes = clamp(indexes, len);
        if !indexes.is_empty() {
            self.cut(indexes.clone(), len);
        }
        indexes.len()
    }

    fn cut(&mut self, indexes: Range<usize>, len: usize) {
        self.0.shrink(Effect::RemoveElements { indexes: indexes.clone(), len }, |list| {
            list.splice(indexes, None)
        });
    }

    /// Removes the `limit` elements nearest to an end that equal `element`, and returns how many there were.
    pub(super) fn remove_matches_from(&mut self, from: End, element: &[u8], limit: usize) -> usize {
        let matches = self.view().positions(element, 0..usize::MAX);
        let mut found: Vec<_> = match from {
            End::Front => matches.take(limit).collect(),
            End::Back => matches.rev().take(limit).collect(),
        };
        // From the back, so that no removal moves an index that is still to come.
        if from == End::Front {
            found.reverse();
        }
        if !found.is_empty() {
            self.0.shrink(Effect::RemoveMatches { element, count: found.len(), from }, |list| {
                for &index in &found {
                    list.splice(index..index + 1, None);
                }
            });
        }
        found.len()
    }
}

/// Adds at the back.
impl<E: AsRef<[u8]>> Extend<E> for ListMut<'_> {
    fn extend<I: IntoIterator<Item = E>>(&mut self, elements: I) {
        for element in elements {
            self.push_back(element);
        }
    }
}

impl<'a> IntoIterator for &'a ListMut<'_> {
    type Item = &'a [u8];
    type IntoIter = ListIter<'a>;

    fn into_iter(self) -> ListIter<'a> {
        self.iter()
    }
}
