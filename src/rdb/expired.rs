//! What to do with deadlines that have passed.

use std::io;

use super::{Error, Item, Key};
use crate::time::Timestamp;

/// What becomes of keys and hash fields whose deadline has passed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Expired {
    /// They stay as they are, deadline and all.
    #[default]
    Keep,
    /// They are left out, as a server leaves them out when it loads a file.
    Drop,
    /// They lose their deadline, which revives an old backup. Deadlines still ahead stay.
    Persist,
    /// Every deadline, passed or not, moves by the time since the file was saved, so that each key
    /// has as long to live as it had then. It takes a file that says when it was saved.
    Shift,
}

impl Expired {
    /// The key under this policy at `now`, or `None` if it is left out.
    ///
    /// [`Shift`](Self::Shift) changes nothing here, where the time of the save is not known.
    #[inline]
    pub fn apply_to_key(self, key: Key<'_>, now: Timestamp) -> Option<Key<'_>> {
        ExpiryRule::new(self, now, 0).key(key)
    }

    /// The same for an item.
    #[inline]
    pub fn apply_to_item(self, item: Item<'_>, now: Timestamp) -> Option<Item<'_>> {
        ExpiryRule::new(self, now, 0).item(item)
    }

    /// How many milliseconds the deadlines move of a file that was saved at `saved_at`.
    pub(crate) fn shift(self, now: Timestamp, saved_at: Option<Timestamp>) -> Result<i64, Error> {
        match saved_at {
            _ if self != Self::Shift => Ok(0),
            Some(saved_at) => Ok(now.as_millis().saturating_sub(saved_at.as_millis())),
            None => {
                let problem = "the source does not say when it was saved, so its deadlines cannot be shifted";
                Err(io::Error::new(io::ErrorKind::InvalidInput, problem).into())
            }
        }
    }
}

/// A policy with the times that it needs.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ExpiryRule {
    policy: Expired,
    now: Timestamp,
    shift: i64,
}

impl ExpiryRule {
    #[inline]
    pub(crate) fn new(policy: Expired, now: Timestamp, shift: i64) -> Self {
        Self { policy, now, shift }
    }

    #[inline]
    pub(crate) fn key(self, key: Key<'_>) -> Option<Key<'_>> {
        self.deadline(key.expires_at).map(|deadline| key.expiring(deadline))
    }

    #[inline]
    pub(crate) fn item(self, item: Item<'_>) -> Option<Item<'_>> {
        match item {
            Item::Field { name, value, expires_at } => {
                self.deadline(expires_at).map(|expires_at| Item::Field { name, value, expires_at })
            }
            _ => Some(item),
        }
    }

    /// The deadline to go on with, or `None` if what has it is left out.
    #[inline]
    pub(crate) fn deadline(self, deadline: Option<Timestamp>) -> Option<Option<Timestamp>> {
        match (self.policy, deadline) {
            (Expired::Drop, Some(deadline)) if deadline.has_passed(self.now) => None,
            (Expired::Persist, Some(deadline)) if deadline.has_passed(self.now) => Some(None),
            (Expired::Shift, Some(deadline)) => {
                Some(Some(Timestamp::from_millis(deadline.as_millis().saturating_add(self.shift))))
            }
            _ => Some(deadline),
        }
    }
}
