//! Noticing a repeated member of a large collection.

use crate::dataset::fingerprint::Fingerprinter;
use crate::rdb::{Encoding, Error, ErrorKind, Item, RawValue};

/// The fingerprints of one collection's members.
#[derive(Default)]
pub(crate) struct Members(Vec<u128>);

impl Members {
    /// The reader finds the repeats in every other encoding.
    pub(crate) fn may_repeat_in(encoding: Encoding) -> bool {
        matches!(
            encoding,
            Encoding::Set
                | Encoding::SortedSet
                | Encoding::SortedSetText
                | Encoding::Hash
                | Encoding::HashExpiring
                | Encoding::HashExpiringPreGa
                | Encoding::HashValkeyExpiring
                | Encoding::Array
        )
    }

    #[inline]
    pub(crate) fn push(&mut self, fingerprinter: Fingerprinter, item: Item<'_>) {
        match item {
            Item::Element(member) | Item::Scored { member, .. } | Item::Field { name: member, .. } => {
                self.0.push(fingerprinter.of(0, member))
            }
            Item::ArrayElement { index, .. } => self.0.push(index.into()),
            _ => {}
        }
    }

    /// Fails if a member came twice, and makes ready for the next collection.
    pub(crate) fn finish(&mut self) -> Result<(), Error> {
        self.0.sort_unstable();
        let distinct = self.0.is_sorted_by(|a, b| a < b);
        self.0.clear();
        if distinct { Ok(()) } else { Err(ErrorKind::RepeatedMember.into()) }
    }

    /// Validates one value in full.
    pub(crate) fn check(value: &RawValue<'_>) -> Result<(), Error> {
        let fingerprinter = Fingerprinter::new();
        let mut members = Self::default();
        let unchecked = Self::may_repeat_in(value.encoding());
        value.walk(|item| {
            if unchecked {
                members.push(fingerprinter, item);
            }
            Ok::<(), Error>(())
        })?;
        members.finish()
    }
}
