//! Noticing a repeated member of a large collection.

use crate::dataset::fingerprint::Fingerprinter;
use crate::dataset::repeats::{Occurrence, RepeatFinder};
use crate::rdb::{Encoding, Error, ErrorKind, Item, RawValue, ValueSource};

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
        self.0.extend(fingerprint(fingerprinter, item));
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

/// The same search in a fixed amount of memory, with a temporary file for a very large collection.
pub(crate) fn check_members_in_fixed_memory(
    prints: Fingerprinter,
    value: &dyn ValueSource,
) -> Result<(), Error> {
    let mut finder = RepeatFinder::default();
    value.for_each_item(&mut |item| {
        fingerprint(prints, item).map_or(Ok(()), |print| finder.add(Occurrence::new(print, 0)))
    })?;
    let mut repeats = false;
    finder.finish(|_| repeats = true)?;
    if repeats { Err(ErrorKind::RepeatedMember.into()) } else { Ok(()) }
}

/// The fingerprint of what must not repeat in an item of a set, sorted set, hash or array.
#[inline(always)]
pub(crate) fn fingerprint(prints: Fingerprinter, item: Item<'_>) -> Option<u128> {
    match item {
        Item::Element(member) | Item::Scored { member, .. } | Item::Field { name: member, .. } => {
            Some(prints.of(0, member))
        }
        Item::ArrayElement { index, .. } => Some(prints.of(0, &index.to_le_bytes())),
        _ => None,
    }
}
