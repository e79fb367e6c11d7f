//! A server's clock, which is the one that expires its keys.

use super::{Reply, ReplyExt};
use crate::Timestamp;

/// How many milliseconds the clocks of a server's nodes are ahead of ours. The default is our own.
#[derive(Clone, Copy, Debug, Default)]
pub(in crate::migrate) struct Clock {
    /// The node that is furthest ahead is at least this far.
    least_lead: i64,
    /// The node that is furthest behind is at most this far.
    most_lead: i64,
}

impl Clock {
    /// Clocks that are closer than this count as the same.
    const TOLERANCE_MILLIS: i64 = 2000;

    /// The clock of a node that showed `millis` at some time since `asked_at`.
    pub(super) fn read(millis: i64, asked_at: Timestamp) -> Self {
        Self {
            least_lead: millis.saturating_sub(Timestamp::now().as_millis()),
            most_lead: millis.saturating_sub(asked_at.as_millis()),
        }
    }

    pub(super) fn with(self, other: Self) -> Self {
        Self {
            least_lead: self.least_lead.max(other.least_lead),
            most_lead: self.most_lead.min(other.most_lead),
        }
    }

    /// A time that some node has surely reached.
    #[inline]
    pub fn now(self) -> Timestamp {
        self.at(Timestamp::now())
    }

    /// The same, for when our clock shows `ours`.
    #[inline]
    pub fn at(self, ours: Timestamp) -> Timestamp {
        Timestamp::from_millis(ours.as_millis().saturating_add(self.least_lead))
    }

    /// The same, but `ours` itself unless the clocks differ by enough to matter.
    pub fn in_place_of(self, ours: Timestamp) -> Timestamp {
        let differs = Self::default().lead_over(self).or(self.lead_over(Self::default())).is_some();
        if differs { self.at(ours) } else { ours }
    }

    /// By how many milliseconds our reading of it may be off.
    pub(super) fn doubt(self) -> i64 {
        self.most_lead.abs_diff(self.least_lead).min(1 << 40) as i64
    }

    /// How many milliseconds it is surely ahead of `other`, if that is enough to matter.
    pub fn lead_over(self, other: Self) -> Option<i64> {
        Some(self.least_lead.saturating_sub(other.most_lead)).filter(|lead| *lead > Self::TOLERANCE_MILLIS)
    }
}

/// The milliseconds in a reply to `TIME`.
pub(super) fn millis_in(reply: &Reply) -> Option<i64> {
    let [seconds, micros] = reply.items()? else { return None };
    seconds.integer()?.checked_mul(1000)?.checked_add(micros.integer()? / 1000)
}
