//! Writing scores as commands do: under conditions, and as the whole of a new sorted set.

use std::ops::Range;

use crate::store::{Db, Error, SortedSetMut};

/// A condition on storing a score.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ScoreIf {
    /// Only if the member is new.
    #[doc(alias = "NX")]
    Missing,
    /// Only if the member is there.
    #[doc(alias = "XX")]
    Present,
    /// Only if the member is new, or the score is higher than its present one.
    #[doc(alias = "GT")]
    Higher,
    /// Only if the member is new, or the score is lower than its present one.
    #[doc(alias = "LT")]
    Lower,
}

impl ScoreIf {
    /// NaN passes the comparisons, so that the write then reports it.
    fn forbids(self, current: Option<f64>, new: f64) -> bool {
        match self {
            Self::Missing => current.is_some(),
            Self::Present => current.is_none(),
            Self::Higher => current.is_some_and(|current| new <= current),
            Self::Lower => current.is_some_and(|current| new >= current),
        }
    }
}

/// A write of a score that its conditions allowed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ScoreUpdate {
    pub(crate) old: Option<f64>,
    pub(crate) new: f64,
}

/// Valkey keeps the sign of a zero only in a large set, so nothing can rely on it.
fn without_negative_zero(score: f64) -> f64 {
    score + 0.0
}

impl SortedSetMut<'_> {
    /// Like [`insert`](Self::insert) if `condition` holds. Returns whether it did.
    ///
    /// ```
    /// use snapdict::{ScoreIf, Store};
    ///
    /// let mut store = Store::new();
    /// let mut best = store.db_mut(0).sorted_set_mut("best")?;
    /// assert!(best.insert_if("ada", 97.0, ScoreIf::Higher)?);
    /// assert!(!best.insert_if("ada", 80.0, ScoreIf::Higher)?);
    /// # Ok::<(), snapdict::Error>(())
    /// ```
    pub fn insert_if(
        &mut self,
        member: impl AsRef<[u8]>,
        score: f64,
        condition: ScoreIf,
    ) -> Result<bool, Error> {
        if score.is_nan() {
            return Err(Error::NotANumber);
        }
        let allowed = !condition.forbids(self.view().score(&member), score);
        if allowed {
            self.insert(member, score)?;
        }
        Ok(allowed)
    }

    /// `ZADD` of one member, unless one of the conditions fails.
    #[inline]
    pub(crate) fn insert_if_all(
        &mut self,
        member: &[u8],
        score: f64,
        conditions: &[ScoreIf],
    ) -> Result<Option<ScoreUpdate>, Error> {
        if conditions.iter().any(|condition| condition.forbids(self.view().score(member), score)) {
            return Ok(None);
        }
        let old = self.insert(member, without_negative_zero(score))?;
        Ok(Some(ScoreUpdate { old, new: score }))
    }

    /// `ZADD INCR`. Returns the sum, unless one of the conditions fails for it.
    #[inline]
    pub(crate) fn increment_if_all(
        &mut self,
        member: &[u8],
        by: f64,
        conditions: &[ScoreIf],
    ) -> Result<Option<f64>, Error> {
        // Only adding a zero can give -0.
        if conditions.is_empty() && by != 0.0 {
            return self.increment(member, by).map(Some);
        }
        let sum = self.view().score(member).map_or(by, |old| old + by);
        Ok(self.insert_if_all(member, sum, conditions)?.map(|update| update.new))
    }
}

/// Members that no longer borrow from the database, so that they can be written to it.
pub(super) fn owned<'a>(members: impl IntoIterator<Item = (&'a [u8], f64)>) -> Vec<(Vec<u8>, f64)> {
    members.into_iter().map(|(member, score)| (member.to_vec(), score)).collect()
}

impl Db {
    /// Makes `key` a sorted set of exactly these members, of which none repeats or scores NaN.
    /// Returns their number. It is a step of an operation that has fixed the time.
    pub(super) fn replace_with_sorted_set(
        &mut self,
        key: &[u8],
        members: &[(Vec<u8>, f64)],
    ) -> Result<usize, Error> {
        self.remove(key);
        let mut set = self.sorted_set_mut(key)?;
        for (member, score) in members {
            set.insert(member, without_negative_zero(*score))?;
        }
        Ok(members.len())
    }

    /// `ZRANGESTORE`: replaces `to` with these ranks of the sorted set `from`, and returns their number.
    pub(crate) fn copy_ranks(&mut self, from: &[u8], ranks: Range<usize>, to: &[u8]) -> Result<usize, Error> {
        self.at_one_time(|db| {
            let members = owned(db.sorted_set(from)?.range(ranks));
            db.replace_with_sorted_set(to, &members)
        })
    }
}
