//! Looking at both sides now and then, and going on after what has befallen them.

use std::time::Instant;

use super::Mirror;
use super::adopt::Adoption;
use super::copies::name_mark;
use crate::key_slot;
use crate::migrate::checkpoint::Followed;
use crate::migrate::{Error, ErrorKind};

impl Mirror<'_> {
    /// Puts in doubt whatever may have changed unreported, once every node is listened to.
    pub(super) fn look_at_source(&mut self, thorough: bool) -> Result<(), Error> {
        let scanner = &mut *self.scanner;
        // The state is spoken of first, so that nobody sees the gap closed and takes all for well.
        if self.follow.backlog().has_gap() {
            self.follow.standing().has_compared = false;
        }
        let gap = self.follow.backlog().take_gap();
        let looked_at = Instant::now();
        let mut doubt = scanner.look_again(self.writer.job, self.source_looked_at, thorough)?;
        self.source_looked_at = looked_at;
        self.removals_unchecked = 0;
        if let Some(cause) = gap {
            scanner.note(format!("{cause}, so all keys were compared"));
        }
        doubt.is_total |= self.listeners.align(&mut scanner.remote, &scanner.layout)? || gap.is_some();
        if !doubt.is_empty() {
            self.follow.standing().has_compared = false;
        }
        self.doubt.add(doubt);
        Ok(())
    }

    pub(super) fn look_at_destination(&mut self) -> Result<(), Error> {
        let to = &mut *self.writer.to;
        to.watch.look(&mut to.remote)?;
        to.watch.note_standbys(&mut to.remote);
        let owners = to.remote.router.topology.owners();
        if owners != self.slot_owners {
            let earlier = std::mem::replace(&mut self.slot_owners, owners.to_vec());
            self.mend_moved_deadlines(&earlier)?;
        }
        let copies = &self.writer.copies;
        if self.writer.history.is_long(2 * copies.len()) {
            let in_use = copies.iter().flat_map(|(db, name, copy)| [name_mark(db, name), copy.mark]);
            self.writer.history.trim(in_use.chain(self.libraries.loaded.iter().copied()))?;
        }
        Ok(())
    }

    /// `MIGRATE` carries the time that a key has left, so its deadline slips as its slot moves.
    fn mend_moved_deadlines(&mut self, earlier: &[Option<usize>]) -> Result<(), Error> {
        let has_moved = |name: &[u8]| {
            let slot = usize::from(key_slot(name));
            earlier.get(slot) != self.slot_owners.get(slot)
        };
        let moved =
            self.writer.copies.iter().filter(|(_, name, copy)| copy.expires_at.is_some() && has_moved(name));
        let places: Vec<_> = moved.map(|(db, name, _)| (db, name.to_vec())).collect();
        for (db, name) in &places {
            if let Some(copy) = self.writer.copies.get(*db, name) {
                copy.outdate();
            }
        }
        self.compare(places).map(drop)
    }

    /// Goes on after an error that means that the destination may have lost or regained keys.
    pub(super) fn recover(&mut self, error: Error) -> Result<(), Error> {
        let to = &mut *self.writer.to;
        if error.is_node_gone() {
            // The step that it cut short may have had keys in hand.
            self.doubt.is_total = true;
        } else {
            if !error.is_destination_changed() && error.kind() != ErrorKind::ReadOnly {
                return Err(error);
            }
            let has_turned = to.remote.turn_to_successor()?;
            if !error.is_destination_changed() && !has_turned {
                return Err(error);
            }
            self.follow.standing().has_compared = false;
            let identity = to.watch.identity(&to.remote);
            let marks = to.watch.marks();
            to.watch.start_again(&mut to.remote)?;
            to.watch.note_standbys(&mut to.remote);
            to.summary.note(if has_turned {
                format!(
                    "the destination was demoted, so all keys were compared with {}",
                    to.remote.router.topology.address(0)
                )
            } else {
                format!("{error}; all keys were compared")
            });
            self.slot_owners = to.remote.router.topology.owners().to_vec();
            self.adoption = self.adoption.max(Some(Adoption::after(&to.watch, &identity, &marks)));
            self.doubt.is_total = true;
        }
        self.pass = None;
        self.writer.discard();
        self.follow.backlog().settle();
        self.look_at_source(false)?;
        self.save_checkpoint()
    }

    pub(super) fn save_checkpoint(&mut self) -> Result<(), Error> {
        let to = &mut *self.writer.to;
        let Some(checkpoint) = &mut to.checkpoint else { return Ok(()) };
        checkpoint.state.followed = Some(Followed {
            source: self.scanner.remote.name().to_owned(),
            destination: to.remote.name().to_owned(),
            shards: self.scanner.shard_marks(),
            relatives: self.scanner.relatives.clone(),
            destination_replicas: to.watch.replicas(),
            marks: self.writer.history.lasting_len(),
        });
        // Until the keys that have come back are found, a later run must look for them too.
        if self.adoption != Some(Adoption::WithRemoved) {
            checkpoint.state.destination = to.watch.identity(&to.remote);
            checkpoint.state.destination_marks = to.watch.marks();
        }
        checkpoint.save()
    }
}
