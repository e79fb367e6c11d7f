//! Checking one value as a server does before it accepts a file.

use crate::dataset::Members;
use crate::dataset::fingerprint::Fingerprinter;
use crate::rdb::{Error, Needs, RawValue};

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
