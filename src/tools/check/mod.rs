//! Validating a whole file.

use super::Source;
use super::fingerprint::{Fingerprinter, KeyRun, KeySet};
use super::fold::fold_records;
use crate::Threads;
use crate::rdb::{Encoding, Error, ErrorKind, Format, Item, RawValue, Record, Warnings};

/// What [`check`] found in a sound file.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Checked {
    /// The file's format.
    pub format: Format,
    /// How many keys it holds, expired ones included.
    pub keys: u64,
    /// The verified checksum, or `None` if the file was written without one.
    pub checksum: Option<u64>,
    /// What is odd about it.
    pub warnings: Warnings,
}

/// Decodes every value, verifies the checksum, and looks for repeated keys and members.
///
/// It holds no value: only 16 to 32 bytes for each key, and 16 for each member of the collection
/// at hand.
///
/// ```
/// use snapdict::{Threads, tools::{Source, check}};
///
/// let checked = check(&Source::file("fixtures/redis-7.4-lfu.rdb"), Threads::default())?;
/// assert_eq!(checked.keys, 3);
/// # Ok::<(), snapdict::rdb::Error>(())
/// ```
///
/// # Errors
/// The first fault, with its offset and key.
pub fn check(source: &Source, threads: Threads) -> Result<Checked, Error> {
    let (fingerprinter, mut seen) = (Fingerprinter::new(), KeySet::new());
    let add = |(keys, members): &mut (KeyRun, Members), record: Record<'_, '_>| {
        let Record::Key(entry) = record else { return Ok(()) };
        let (unchecked, mut exists) = (Members::may_repeat_in(entry.value.encoding()), false);
        entry.value.walk(|item| {
            exists = true;
            if unchecked {
                members.push(fingerprinter, item);
            }
            Ok::<(), Error>(())
        })?;
        if unchecked {
            members.finish().map_err(|error| error.at(entry.offset).in_key(entry.key.name))?;
        }
        if exists {
            keys.push(fingerprinter, &entry.key, entry.offset);
        }
        Ok(())
    };
    let mut reader = fold_records(source, threads, add, |(keys, _)| {
        seen.add(&keys).map_err(|(offset, name)| Error::from(ErrorKind::RepeatedKey).at(offset).in_key(name))
    })?;
    Ok(Checked {
        format: reader.format(),
        keys: seen.len(),
        checksum: reader.checksum(),
        warnings: reader.take_warnings(),
    })
}

/// The fingerprints of one collection's members.
#[derive(Default)]
pub(super) struct Members(Vec<u128>);

impl Members {
    /// The reader finds the repeats in every other encoding.
    fn may_repeat_in(encoding: Encoding) -> bool {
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
    fn push(&mut self, fingerprinter: Fingerprinter, item: Item<'_>) {
        match item {
            Item::Element(member) | Item::Scored { member, .. } | Item::Field { name: member, .. } => {
                self.0.push(fingerprinter.of(0, member))
            }
            Item::ArrayElement { index, .. } => self.0.push(index.into()),
            _ => {}
        }
    }

    /// Fails if a member came twice, and makes ready for the next collection.
    fn finish(&mut self) -> Result<(), Error> {
        self.0.sort_unstable();
        let distinct = self.0.is_sorted_by(|a, b| a < b);
        self.0.clear();
        if distinct { Ok(()) } else { Err(ErrorKind::RepeatedMember.into()) }
    }

    /// Validates one value in full.
    pub(super) fn check(value: &RawValue<'_>) -> Result<(), Error> {
        let (fingerprinter, mut members) = (Fingerprinter::new(), Self::default());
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
