//! What to do with deadlines that have passed.

use super::{Item, Key};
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
}

impl Expired {
    /// The key under this policy at `now`, or `None` if it is left out.
    #[inline]
    pub fn apply_to_key(self, key: Key<'_>, now: Timestamp) -> Option<Key<'_>> {
        self.deadline(key.expires_at, now).map(|deadline| key.expiring(deadline))
    }

    /// The item under this policy at `now`, or `None` if it is left out.
    #[inline]
    pub fn apply_to_item(self, item: Item<'_>, now: Timestamp) -> Option<Item<'_>> {
        match item {
            Item::Field { name, value, expires_at } => {
                self.deadline(expires_at, now).map(|expires_at| Item::Field { name, value, expires_at })
            }
            _ => Some(item),
        }
    }

    #[inline]
    pub(crate) fn deadline(self, deadline: Option<Timestamp>, now: Timestamp) -> Option<Option<Timestamp>> {
        match self {
            Self::Drop | Self::Persist if deadline.is_some_and(|deadline| deadline.has_passed(now)) => {
                (self == Self::Persist).then_some(None)
            }
            _ => Some(deadline),
        }
    }
}
