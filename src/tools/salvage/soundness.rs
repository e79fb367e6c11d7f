//! Checking one value as a server does before it accepts a file.

use crate::dataset::Members;
use crate::dataset::fingerprint::{Fingerprinter, KeySet};
use crate::dataset::members::fingerprint;
use crate::rdb::{Error, ExpiryRule, Item, Kind, Needs, RawValue, Reader, ValueSource, Visitor};

pub(super) struct ValueChecker {
    fingerprinter: Fingerprinter,
    members: Members,
    /// Whether the last value was an empty collection.
    pub(super) found_nothing: bool,
}

impl ValueChecker {
    pub(super) fn new() -> Self {
        Self { fingerprinter: Fingerprinter::new(), members: Members::default(), found_nothing: false }
    }

    /// What the value needs of a format, if it is sound.
    #[inline]
    pub(super) fn inspect(&mut self, value: &RawValue<'_>) -> Result<Needs, Error> {
        // The reader notices repeats in packed values only, and one changed byte can make one.
        let unchecked = Members::may_repeat_in(value.encoding());
        let mut members = std::mem::take(&mut self.members);
        let mut needs = Needs::default();
        self.found_nothing = true;
        value.walk(|item| {
            self.found_nothing = false;
            needs.add_item(&item);
            if unchecked {
                members.push(self.fingerprinter, item);
            }
            Ok::<(), Error>(())
        })?;
        members.finish()?;
        self.members = members;
        Ok(needs)
    }
}

/// What the one key of `reader` needs of a format, if nothing is wrong with it but a repeated member.
pub(super) fn needs_despite_repeats(mut reader: Reader<'_>) -> Option<Needs> {
    let entry = reader.next_key().ok()??;
    let mut needs = Needs::default();
    needs.add_key(&entry.key);
    let mut note = |item: Item<'_>| {
        needs.add_item(&item);
        Ok(())
    };
    entry.value.raw().ok()?.walk_with_repeats(&mut note).ok()?;
    Some(needs)
}

/// A collection with only the first of each member, under an expiry policy.
pub(super) struct WithoutRepeats<'r> {
    pub(super) value: RawValue<'r>,
    pub(super) rule: ExpiryRule,
}

impl ValueSource for WithoutRepeats<'_> {
    fn kind(&self) -> Kind {
        self.value.kind()
    }

    fn for_each_item(&self, visit: &mut Visitor<'_>) -> Result<(), Error> {
        let prints = Fingerprinter::new();
        let mut seen = KeySet::new();
        self.value.walk_with_repeats(&mut |item| {
            let is_first = fingerprint(prints, item).is_none_or(|print| seen.insert(print));
            self.rule.item(item).filter(|_| is_first).map_or(Ok(()), &mut *visit)
        })
    }
}
