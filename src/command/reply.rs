//! Short ways for handlers to build replies.

use std::borrow::Cow;

pub use crate::resp::{Protocol, Reply};
use crate::text::push_score;

impl Reply {
    pub(super) const fn status(text: &'static str) -> Self {
        Self::Status(Cow::Borrowed(text))
    }

    pub(super) fn bulk(bytes: impl AsRef<[u8]>) -> Self {
        Self::Bulk(bytes.as_ref().to_vec())
    }

    pub(super) fn optional(bytes: Option<impl AsRef<[u8]>>) -> Self {
        bytes.map_or(Self::Null, Self::bulk)
    }

    pub(super) fn bulks(items: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        Self::Array(items.into_iter().map(Self::bulk).collect())
    }

    /// A count or a truth value.
    pub(super) fn count(count: impl TryInto<i64>) -> Self {
        Self::Integer(count.try_into().unwrap_or(i64::MAX))
    }

    pub(super) fn properties(pairs: impl IntoIterator<Item = (&'static str, Self)>) -> Self {
        Self::Map(pairs.into_iter().map(|(name, value)| (Self::bulk(name), value)).collect())
    }

    pub(super) fn score_text(score: f64) -> Self {
        let mut text = Vec::new();
        push_score(&mut text, score);
        Self::Bulk(text)
    }

    /// Roughly the memory that it takes.
    pub(super) fn weight(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Bulk(bytes) => bytes.len(),
                Self::Text(text) => text.len(),
                Self::Array(items) | Self::Set(items) => items.iter().map(Self::weight).sum(),
                Self::Map(pairs) => pairs.iter().map(|(name, value)| name.weight() + value.weight()).sum(),
                _ => 0,
            }
    }
}
