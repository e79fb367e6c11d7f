//! Taking elements from an end, and moving one between keys.

use crate::store::{Db, Error, ListMut, SortedSetMut};

/// An end of a list, or of a sorted set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// Where the first element is, or the lowest score.
    #[doc(alias = "LEFT", alias = "MIN")]
    Front,
    /// Where the last element is, or the highest score.
    #[doc(alias = "RIGHT", alias = "MAX")]
    Back,
}

impl ListMut<'_> {
    #[inline]
    pub(crate) fn pop_at(&mut self, end: End) -> Option<Vec<u8>> {
        match end {
            End::Front => self.pop_front(),
            End::Back => self.pop_back(),
        }
    }

    /// Takes up to `count` elements, the outermost first.
    pub(crate) fn pop_many(&mut self, end: End, count: usize) -> Vec<Vec<u8>> {
        let elements = self.view().iter();
        let len = elements.len();
        let count = count.min(len);
        let (taken, indexes) = match end {
            End::Front => (elements.take(count).map(<[u8]>::to_vec).collect(), 0..count),
            End::Back => (elements.rev().take(count).map(<[u8]>::to_vec).collect(), len - count..len),
        };
        self.remove_range(indexes);
        taken
    }
}

impl SortedSetMut<'_> {
    /// Takes up to `count` members, the outermost first.
    pub(crate) fn pop_many(&mut self, end: End, count: usize) -> Vec<(Vec<u8>, f64)> {
        let members = self.view().iter();
        let len = members.len();
        let count = count.min(len);
        let owned = |(member, score): (&[u8], f64)| (member.to_vec(), score);
        let (taken, ranks) = match end {
            End::Front => (members.take(count).map(owned).collect(), 0..count),
            End::Back => (members.rev().take(count).map(owned).collect(), len - count..len),
        };
        self.remove_range(ranks);
        taken
    }
}

/// The key that some elements came from, and those elements, the outermost first.
type Popped<K, T> = Option<(K, Vec<T>)>;

impl Db {
    /// Takes up to `count` elements from the first of these lists that has any. Returns its key and the
    /// elements, the outermost first.
    #[doc(alias = "LMPOP")]
    pub fn pop_from_lists<K: AsRef<[u8]>>(
        &mut self,
        keys: impl IntoIterator<Item = K>,
        end: End,
        count: usize,
    ) -> Result<Popped<K, Vec<u8>>, Error> {
        self.at_one_time(|db| {
            let Some(key) = keys.into_iter().find(|key| db.contains(key)) else { return Ok(None) };
            let elements = db.list_mut(&key)?.pop_many(end, count);
            Ok(Some((key, elements)))
        })
    }

    /// Like [`pop_from_lists`](Self::pop_from_lists), for members with their scores.
    #[doc(alias = "ZMPOP")]
    pub fn pop_from_sorted_sets<K: AsRef<[u8]>>(
        &mut self,
        keys: impl IntoIterator<Item = K>,
        end: End,
        count: usize,
    ) -> Result<Popped<K, (Vec<u8>, f64)>, Error> {
        self.at_one_time(|db| {
            let Some(key) = keys.into_iter().find(|key| db.contains(key)) else { return Ok(None) };
            let members = db.sorted_set_mut(&key)?.pop_many(end, count);
            Ok(Some((key, members)))
        })
    }

    /// Moves an element from an end of one list to an end of another or the same, and returns it.
    ///
    /// ```
    /// use snapdict::{End, Store};
    ///
    /// let mut store = Store::new();
    /// let db = store.db_mut(0);
    /// db.list_mut("waiting")?.extend(["resize", "upload"]);
    /// let job = db.move_element("waiting", End::Front, "running", End::Back)?;
    /// assert_eq!(job, Some(b"resize".to_vec()));
    /// # Ok::<(), snapdict::Error>(())
    /// ```
    #[doc(alias = "LMOVE", alias = "RPOPLPUSH")]
    pub fn move_element(
        &mut self,
        from: impl AsRef<[u8]>,
        from_end: End,
        to: impl AsRef<[u8]>,
        to_end: End,
    ) -> Result<Option<Vec<u8>>, Error> {
        let from = from.as_ref();
        let to = to.as_ref();
        self.at_one_time(|db| {
            let mut elements = db.list(from)?.iter();
            let outermost = if from_end == End::Front { elements.next() } else { elements.next_back() };
            let Some(element) = outermost.map(<[u8]>::to_vec) else { return Ok(None) };
            if from == to && from_end == to_end {
                return Ok(Some(element));
            }
            // Push first: that is the step that can fail, and a list of one that turns on itself
            // must not be empty in between, or it would lose its deadline.
            db.list_mut(to)?.push_at(to_end, &element);
            Ok(db.list_mut(from)?.pop_at(from_end))
        })
    }

    /// Moves a member from one set to another, and returns whether the first had it.
    #[doc(alias = "SMOVE")]
    pub fn move_member(
        &mut self,
        from: impl AsRef<[u8]>,
        to: impl AsRef<[u8]>,
        member: impl AsRef<[u8]>,
    ) -> Result<bool, Error> {
        let from = from.as_ref();
        let to = to.as_ref();
        self.at_one_time(|db| {
            let source = db.set(from)?;
            if source.is_empty() {
                return Ok(false);
            }
            let present = source.contains(&member);
            db.set(to)?;
            if present && from != to {
                db.set_mut(from)?.remove(&member);
                db.set_mut(to)?.insert(&member);
            }
            Ok(present)
        })
    }
}
