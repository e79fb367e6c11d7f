//! Deadlines, as callers set and see them.

use std::time::{Duration, SystemTime};

use crate::time::Timestamp;

/// When a key or field that is being written expires.
///
/// Wherever one is wanted, a [`Duration`], an `Option<Duration>`, a [`Timestamp`] or a [`SystemTime`] will do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Expiry {
    /// It does not.
    #[default]
    Never,
    /// When the one that it replaces would have.
    #[doc(alias = "KEEPTTL")]
    Keep,
    /// At this time.
    At(Timestamp),
    /// This long from now.
    In(Duration),
}

impl From<Timestamp> for Expiry {
    fn from(deadline: Timestamp) -> Self {
        Self::At(deadline)
    }
}

impl From<SystemTime> for Expiry {
    fn from(deadline: SystemTime) -> Self {
        Self::At(deadline.into())
    }
}

impl From<Duration> for Expiry {
    fn from(lifetime: Duration) -> Self {
        Self::In(lifetime)
    }
}

/// `None` is [`Never`](Expiry::Never).
// A second conversion from an `Option` would leave the type of a bare `None` ambiguous.
impl From<Option<Duration>> for Expiry {
    fn from(lifetime: Option<Duration>) -> Self {
        lifetime.map_or(Self::Never, Self::In)
    }
}

/// What an [`Expiry`] comes to at some moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Lifetime {
    /// It lives until this deadline, or for ever.
    Until(Option<Timestamp>),
    /// The deadline is not ahead, so the write is a removal.
    Over,
}

impl Expiry {
    /// The clock and the `current` deadline are asked for only if they matter.
    #[inline]
    pub(super) fn resolve(
        self,
        now: impl FnOnce() -> Timestamp,
        current: impl FnOnce() -> Option<Timestamp>,
    ) -> Lifetime {
        let (deadline, now) = match self {
            Self::Never => return Lifetime::Until(None),
            Self::Keep => return Lifetime::Until(current()),
            Self::At(deadline) => (deadline, now()),
            Self::In(lifetime) => {
                let now = now();
                (now + lifetime, now)
            }
        };
        if deadline > now { Lifetime::Until(Some(deadline)) } else { Lifetime::Over }
    }
}

/// A condition on changing a deadline. Having none counts as expiring last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ExpireIf {
    /// Only if there is no deadline yet.
    #[doc(alias = "NX")]
    Unset,
    /// Only if there is one.
    #[doc(alias = "XX")]
    Set,
    /// Only if the new one is later.
    #[doc(alias = "GT")]
    Later,
    /// Only if the new one is earlier.
    #[doc(alias = "LT")]
    Earlier,
}

impl ExpireIf {
    /// Whether the `current` deadline may become `new`.
    pub fn allows(self, current: Option<Timestamp>, new: Timestamp) -> bool {
        match self {
            Self::Unset => current.is_none(),
            Self::Set => current.is_some(),
            Self::Later => current.is_some_and(|current| new > current),
            Self::Earlier => current.is_none_or(|current| new < current),
        }
    }
}

/// How long a key has left.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ttl {
    /// The key does not exist.
    Missing,
    /// It does not expire.
    Forever,
    /// It expires after this long.
    Left(Duration),
}
