//! Cutting a table in two by the top bit of the hash, and joining it again. No entry is copied,
//! unless the table is a single segment.

use super::{Attachment, Dict, Prefix, Segment};

impl<A: Attachment> Dict<A> {
    /// A table of the entries in the lower half of hash space, and one of the others.
    pub(crate) fn into_halves(self) -> [Self; 2] {
        let [lower, upper] = self.segments_by_half();
        let [no_lower, no_upper] = Self::default().segments_by_half();
        [Self::joined(lower, no_upper), Self::joined(no_lower, upper)]
    }

    /// Each table must have entries only in its own half.
    pub(crate) fn from_halves(lower: Self, upper: Self) -> Self {
        let len = lower.len + upper.len;
        let [lower, _] = lower.segments_by_half();
        let [_, upper] = upper.segments_by_half();
        let whole = Self::joined(lower, upper);
        assert_eq!(whole.len, len, "an entry is in the wrong half");
        whole
    }

    fn joined(mut lower: Vec<Segment<A>>, upper: Vec<Segment<A>>) -> Self {
        lower.extend(upper);
        Some(Self::from_segments(lower)).filter(|dict| dict.len > 0).unwrap_or_default()
    }

    fn segments_by_half(self) -> [Vec<Segment<A>>; 2] {
        let halves @ [_, upper] = Prefix::ALL.halves();
        match &self.segments[..] {
            [] => halves.map(|prefix| vec![Segment::from_sorted(prefix, 0, (0, 0), [])]),
            [only] => only.halves().map(|half| vec![half]),
            _ => {
                let (below, above) =
                    self.segments.into_iter().partition(|segment| segment.prefix.first < upper.first);
                [below, above]
            }
        }
    }
}
