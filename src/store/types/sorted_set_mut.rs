//! Changing sorted sets.

use std::ops::RangeBounds;

use super::{SortedSet, SortedSetIter};
use crate::sequence::{NewItem, Run, clamp};
use crate::store::Error;
use crate::store::edit::Editor;
use crate::store::journal::Effect;

/// A handle on a sorted set.
#[derive(Debug)]
pub struct SortedSetMut<'a>(Editor<'a>);

impl<'a> SortedSetMut<'a> {
    #[inline]
    pub(in crate::store) fn new(editor: Editor<'a>) -> Self {
        Self(editor)
    }

    /// The sorted set as it is now.
    #[inline]
    pub fn view(&self) -> SortedSet<'_> {
        SortedSet::new(self.0.view())
    }

    /// How many members it has.
    pub fn len(&self) -> usize {
        self.view().len()
    }

    /// Whether it has none.
    pub fn is_empty(&self) -> bool {
        self.view().is_empty()
    }

    /// The score of a member.
    pub fn score(&self, member: impl AsRef<[u8]>) -> Option<f64> {
        self.view().score(member)
    }

    /// How many members come before this one.
    pub fn rank(&self, member: impl AsRef<[u8]>) -> Option<usize> {
        self.view().rank(member)
    }

    /// The members with their scores, by rank.
    pub fn iter(&self) -> SortedSetIter<'_> {
        self.view().iter()
    }

    /// Adds a member or changes its score, and returns the score that it had.
    ///
    /// # Errors
    /// [`Error::NotANumber`] if the score is NaN.
    #[doc(alias = "ZADD")]
    pub fn insert(&mut self, member: impl AsRef<[u8]>, score: f64) -> Result<Option<f64>, Error> {
        self.rescore(member.as_ref(), |_| score).map(|(old, _)| old)
    }

    /// Adds to a member's score, or adds the member with that score. Returns the new score.
    ///
    /// # Errors
    /// [`Error::NotANumber`] if the sum is NaN.
    #[doc(alias = "ZINCRBY")]
    pub fn increment(&mut self, member: impl AsRef<[u8]>, by: f64) -> Result<f64, Error> {
        self.rescore(member.as_ref(), |old| old.map_or(by, |old| old + by)).map(|(_, sum)| sum)
    }

    /// Gives a member the score that `choose` makes of its old one. Returns both.
    #[inline]
    fn rescore(
        &mut self,
        member: &[u8],
        choose: impl FnOnce(Option<f64>) -> f64,
    ) -> Result<(Option<f64>, f64), Error> {
        let old = self.view().find(member);
        let old_score = old.map(|(_, score)| score);
        let score = choose(old_score);
        if score.is_nan() {
            return Err(Error::NotANumber);
        }
        if old_score != Some(score) {
            self.put(member, score, old.map(|(rank, _)| rank));
        }
        Ok((old_score, score))
    }

    fn put(&mut self, member: &[u8], score: f64, old_rank: Option<usize>) {
        let place = self.view().place_of(member, score);
        let removed = old_rank.map_or(place..place, |rank| rank..rank + 1);
        let index = place - usize::from(old_rank.is_some_and(|rank| rank < place));
        let score_bytes = score.to_le_bytes();
        self.0.write(Effect::Score { member, score }, |set| {
            let (more_items, more_bytes) =
                if old_rank.is_some() { (0, 0) } else { (1, score_bytes.len() + member.len()) };
            if !set.stays_packed(more_items, more_bytes) {
                set.set_entry(member, Some(&[&score_bytes]));
            }
            set.splice(removed, Some(NewItem { index, pieces: &[&score_bytes, member], name: Some(member) }));
        });
    }

    /// Removes a member, and returns the score that it had.
    #[doc(alias = "ZREM")]
    pub fn remove(&mut self, member: impl AsRef<[u8]>) -> Option<f64> {
        let member = member.as_ref();
        let (rank, score) = self.view().find(member)?;
        self.0.shrink(Effect::RemoveScored(member), |set| {
            if set.view().table.is_some() {
                set.set_entry(member, None);
            }
            set.splice(rank..rank + 1, None);
        });
        Some(score)
    }

    /// Removes the members with these ranks, and returns how many there were.
    #[doc(alias = "ZREMRANGEBYRANK", alias = "ZREMRANGEBYSCORE")]
    pub fn remove_range(&mut self, ranks: impl RangeBounds<usize>) -> usize {
        let ranks = clamp(ranks, self.view().len());
        if !ranks.is_empty() {
            self.0.shrink(Effect::RemoveRanks(ranks.clone()), |set| {
                if set.view().table.is_some() {
                    let mut members = Run::default();
                    for (member, _) in SortedSet::new(set.view()).range(ranks.clone()) {
                        members.push(&[member]);
                    }
                    for member in members.iter() {
                        set.set_entry(member, None);
                    }
                }
                set.splice(ranks.clone(), None);
            });
        }
        ranks.len()
    }

    /// Takes the member with the lowest score.
    #[doc(alias = "ZPOPMIN")]
    pub fn pop_min(&mut self) -> Option<(Vec<u8>, f64)> {
        self.take(0)
    }

    /// Takes the member with the highest score.
    #[doc(alias = "ZPOPMAX")]
    pub fn pop_max(&mut self) -> Option<(Vec<u8>, f64)> {
        self.take(self.view().len().checked_sub(1)?)
    }

    fn take(&mut self, rank: usize) -> Option<(Vec<u8>, f64)> {
        let taken = self.view().range(rank..).next().map(|(member, score)| (member.to_vec(), score));
        self.remove_range(rank..=rank);
        taken
    }
}

impl<'a> IntoIterator for &'a SortedSetMut<'_> {
    type Item = (&'a [u8], f64);
    type IntoIter = SortedSetIter<'a>;

    fn into_iter(self) -> SortedSetIter<'a> {
        self.iter()
    }
}
