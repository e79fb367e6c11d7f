//! Going through all keys that are in doubt, a page at a time, between the batches of changes.
//!
//! A pass scans the source, and then looks at those of our copies that it did not come across. A key
//! that moves or changes meanwhile is named by a feed, or puts its slot in doubt for the next pass.

use super::Mirror;
use crate::key_slot;
use crate::migrate::Error;
use crate::migrate::follow::Change;
use crate::migrate::job::Place;
use crate::migrate::net::stuck_scan;
use crate::migrate::read::Doubt;

pub(super) struct Pass {
    doubt: Doubt,
    /// The nodes and databases that are left, the present one last.
    unscanned: Vec<(usize, u32)>,
    cursor: u64,
    /// Listed once the scan is over.
    unmet: Option<Vec<Place>>,
}

impl Mirror<'_> {
    /// Does one page of work, if there is any, and returns whether there was.
    pub(super) fn go_on_with_pass(&mut self) -> Result<bool, Error> {
        let Some(mut pass) = self.pass.take().or_else(|| self.start_pass()) else { return Ok(false) };
        self.follow.standing().has_compared = false;
        let places = if let Some(&(node, db)) = pass.unscanned.last() {
            match self.scan_page(&mut pass, node, db) {
                Err(error) if error.is_node_gone() => {
                    self.doubt.add(pass.doubt);
                    return self.look_at_source(false).map(|()| true);
                }
                changes => self.places_of(changes?),
            }
        } else {
            let unmet = pass.unmet.get_or_insert_with(|| self.unmet_places(&pass.doubt));
            if unmet.is_empty() {
                return Ok(true);
            }
            unmet.split_off(unmet.len().saturating_sub(self.batch_keys()))
        };
        self.pass = Some(pass);
        self.compare(places).map(|_| true)
    }

    fn start_pass(&mut self) -> Option<Pass> {
        let doubt = Some(std::mem::take(&mut self.doubt)).filter(|doubt| !doubt.is_empty())?;
        self.pass_number = self.pass_number.wrapping_add(1).max(1);
        let scanner = &*self.scanner;
        let is_doubted =
            |db: &&u32| doubt.is_total || !doubt.slots.is_empty() || doubt.databases.contains(db);
        let mut unscanned = Vec::new();
        for shard in &scanner.layout.shards {
            unscanned.extend(scanner.databases.iter().filter(is_doubted).map(|db| (shard.node, *db)));
        }
        unscanned.reverse();
        Some(Pass { doubt, unscanned, cursor: 0, unmet: None })
    }

    fn scan_page(&mut self, pass: &mut Pass, node: usize, db: u32) -> Result<Vec<Change>, Error> {
        let job = self.writer.job;
        let remote = &mut self.scanner.remote;
        let count = remote.most_names(node)?.min(self.scanner.page_keys);
        let (next, mut names) = remote.scan(node, db, pass.cursor, count, job.scan_pattern())?;
        if next != 0 && next == pass.cursor {
            return Err(stuck_scan(remote.name()));
        }
        pass.cursor = next;
        if next == 0 {
            pass.unscanned.pop();
        }
        let takes_all = pass.doubt.is_total || pass.doubt.databases.contains(&db);
        names.retain(|name| {
            (takes_all || pass.doubt.slots.contains(&key_slot(name))) && job.filter.takes_name(db, name)
        });
        Ok(names.into_iter().map(|name| Change { db: Some(db), name }).collect())
    }

    /// The places in doubt that this pass has found no key for.
    fn unmet_places(&self, doubt: &Doubt) -> Vec<Place> {
        let job = self.writer.job;
        let is_doubted = |name: &[u8]| {
            doubt.is_total || job.originals_of(name).iter().any(|name| doubt.slots.contains(&key_slot(name)))
        };
        let unmet = self.writer.copies.iter().filter(|(_, _, copy)| copy.pass != self.pass_number);
        let troubled = self.writer.troubles.keys().map(|(db, name)| (*db, &name[..]));
        let places = unmet.map(|(db, name, _)| (db, name)).chain(troubled);
        places.filter(|(_, name)| is_doubted(name)).map(|(db, name)| (db, name.to_vec())).collect()
    }
}
