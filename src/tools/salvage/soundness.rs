//! Checking one value as a server does before it accepts a file.

use crate::rdb::{Encoding, Error, ErrorKind, Item, Needs, RawValue};
use crate::tools::fingerprint::Fingerprinter;

pub(super) struct Inspector {
    fingerprinter: Fingerprinter,
    members: Vec<u128>,
    /// Whether the last value was an empty collection.
    pub(super) found_nothing: bool,
}

impl Inspector {
    pub(super) fn new() -> Self {
        Self { fingerprinter: Fingerprinter::new(), members: Vec::new(), found_nothing: false }
    }

    /// What the value needs of a format, if it is sound.
    #[inline]
    pub(super) fn inspect(&mut self, value: &RawValue<'_>) -> Result<Needs, Error> {
        // The reader notices repeats in packed values only, and one changed byte can make one.
        let unpacked = matches!(
            value.encoding(),
            Encoding::Set
                | Encoding::Hash
                | Encoding::SortedSet
                | Encoding::SortedSetText
                | Encoding::HashExpiring
                | Encoding::HashExpiringPreGa
                | Encoding::HashValkeyExpiring
        );
        self.members.clear();
        self.found_nothing = true;
        let mut needs = Needs::default();
        value.walk(|item| {
            self.found_nothing = false;
            needs.add_item(&item);
            if let Item::Element(member) | Item::Scored { member, .. } | Item::Field { name: member, .. } =
                item
                && unpacked
            {
                self.members.push(self.fingerprinter.of(0, member));
            }
            Ok::<(), Error>(())
        })?;
        self.members.sort_unstable();
        if self.members.is_sorted_by(|a, b| a < b) {
            Ok(needs)
        } else {
            Err(ErrorKind::RepeatedMember.into())
        }
    }
}
