//! Finding our keys at the destination anew: after a kill, or after it has gone back to an earlier state.
//!
//! A key is ours if the history has its name with its value.

use std::collections::BTreeSet;

use super::copies::{Copies, KeyCopy, name_mark};
use super::writer::Writer;
use crate::key_slot;
use crate::migrate::net::{Fetched, Layout, stuck_scan};
use crate::migrate::to_server::watch::Watch;
use crate::migrate::{Error, ErrorKind};
use crate::text::Quoted;

const PAGE_KEYS: u64 = 1000;
/// The history is read through twice for this many names.
const NAMES_AT_ONCE: usize = 1 << 20;
const MOST_PASSES: usize = 10;

/// Which keys to look for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Adoption {
    Present,
    /// Also those that we have removed, since a replica or an old save may have brought them back.
    WithRemoved,
}

impl Adoption {
    /// For a destination that had this `identity` and these `marks` when our keys were last known.
    pub fn after(watch: &Watch, identity: &BTreeSet<String>, marks: &BTreeSet<String>) -> Self {
        if watch.continues(identity, marks) { Self::Present } else { Self::WithRemoved }
    }
}

impl Writer<'_> {
    pub fn adopt(&mut self, adoption: Adoption) -> Result<(), Error> {
        self.copies = Copies::default();
        self.troubles.clear();
        self.history.commit()?;
        self.to.remove_temporary()?;
        let remote = &mut self.to.remote;
        remote.refresh_statuses()?;
        let wanted = self.job.filter.databases.iter().map(|db| self.job.destination_of(*db));
        let databases = remote.databases(&Vec::from_iter(wanted))?;
        let mut before = Layout::read(remote, &databases, false)?;
        // As in a source, a key can be missed only if its slot moves during a pass.
        let mut suspects: Option<BTreeSet<u16>> = None;
        for _ in 0..MOST_PASSES {
            let is_whole = match self.adopt_from(&before, &databases, suspects.as_ref(), adoption) {
                Err(error) if error.is_node_gone() => false,
                outcome => outcome.map(|()| true)?,
            };
            let after = Layout::read(&mut self.to.remote, &databases, false)?;
            if is_whole {
                let mut unsettled = before.unsettled_until(&after);
                unsettled.retain(|slot| suspects.as_ref().is_none_or(|slots| slots.contains(slot)));
                if unsettled.is_empty() || suspects.is_some() && before.is_same_as(&after) {
                    if adoption == Adoption::WithRemoved {
                        self.note_what_is_forgotten(after.keys());
                    }
                    return Ok(());
                }
                suspects = Some(unsettled);
            }
            before = after;
        }
        let cause = "our keys could not be found there: slots kept moving, or the server kept going away";
        Err(Error::new(ErrorKind::Unstable, format!("{}: {cause}", self.to.remote.name())))
    }

    fn adopt_from(
        &mut self,
        layout: &Layout,
        databases: &[u32],
        slots: Option<&BTreeSet<u16>>,
        adoption: Adoption,
    ) -> Result<(), Error> {
        for db in databases.iter().copied() {
            let mut names = Vec::new();
            for node in layout.shards.iter().map(|shard| shard.node) {
                let mut cursor = 0;
                loop {
                    let (next, page) = self.to.remote.scan(node, db, cursor, PAGE_KEYS, None)?;
                    if next != 0 && next == cursor {
                        return Err(stuck_scan(self.to.remote.name()));
                    }
                    let is_wanted =
                        |name: &Vec<u8>| slots.is_none_or(|slots| slots.contains(&key_slot(name)));
                    names.extend(page.into_iter().filter(is_wanted));
                    if names.len() >= NAMES_AT_ONCE {
                        self.adopt_names(db, std::mem::take(&mut names), adoption)?;
                    }
                    self.pace.report()?;
                    cursor = next;
                    if cursor == 0 {
                        break;
                    }
                }
            }
            self.adopt_names(db, names, adoption)?;
        }
        Ok(())
    }

    fn adopt_names(&mut self, db: u32, mut names: Vec<Vec<u8>>, adoption: Adoption) -> Result<(), Error> {
        // Other clients' keys are not even read.
        let marks = names.iter().map(|name| name_mark(db, name));
        let known = match adoption {
            Adoption::Present => self.history.in_force(marks)?,
            Adoption::WithRemoved => self.history.known(marks)?,
        };
        names.retain(|name| known.contains(&name_mark(db, name)));
        let view = self.to.planner.view();
        let mut found = Vec::new();
        let mut unreadable = None;
        self.to.remote.fetch(db, &names, |index, fetched| {
            match fetched {
                Fetched::Found(dump) => {
                    found.extend(KeyCopy::of_dump(view, db, &names[index], &dump).map(|copy| (index, copy)));
                    self.pace.count_and_wait(dump.payload.len() as u64)?;
                }
                Fetched::Absent => {}
                Fetched::Unreadable(why) => unreadable = Some((index, why)),
            }
            Ok(())
        })?;
        if let Some((index, why)) = unreadable {
            let name = Quoted(&names[index]);
            let message =
                format!("{}: key {name} may be ours, and cannot be read: {why}", self.to.remote.name());
            return Err(Error::new(ErrorKind::Refused, message));
        }
        let known = self.history.known(found.iter().map(|(_, copy)| copy.mark))?;
        for (index, copy) in found.into_iter().filter(|(_, copy)| known.contains(&copy.mark)) {
            self.copies.insert(db, &names[index], copy);
            if adoption == Adoption::WithRemoved {
                self.history.add(name_mark(db, &names[index]));
            }
        }
        self.history.commit()
    }

    fn note_what_is_forgotten(&mut self, keys: Option<u64>) {
        if self.history.may_have_forgotten() && keys.is_none_or(|keys| keys > self.copies.len() as u64) {
            self.to.summary.note(
                "the destination has keys that are not known as ours; if it has gone back by millions of \
                 writes, some may be keys that the source has deleted since",
            );
        }
    }
}
