//! What a migration into a server remembers about single keys.
//!
//! The log is a series of marks, each the low 8 bytes of a fingerprint, little-endian. A mark is
//! written before the command that it is about, so a killed run has left none out.

use std::collections::HashSet;
use std::fs::File;
use std::io::{BufReader, Read, Write};
use std::path::PathBuf;

use super::Checkpoint;
use crate::migrate::Error;
use crate::migrate::view::{KeyDigest, place_fingerprint};

pub(super) const MARK_BYTES: u64 = 8;

/// What tells apart the source's keys that get one name at the destination.
#[derive(Clone, Copy)]
pub(in crate::migrate) struct Provenance {
    pub db: u32,
    /// Which prefix was renamed, counting from 1, or 0 for none.
    pub renaming: u32,
}

impl Provenance {
    pub fn to_ticket(self) -> u64 {
        u64::from(self.renaming) << 32 | u64::from(self.db)
    }

    pub fn from_ticket(ticket: u64) -> Self {
        Self { db: ticket as u32, renaming: (ticket >> 32) as u32 }
    }

    fn mark(self, name: &[u8], key: &KeyDigest) -> u64 {
        key.fingerprint(self.db, name) as u64 ^ u64::from(self.renaming)
    }
}

pub(in crate::migrate) struct Ledger {
    marks: HashSet<u64>,
    log: Option<(File, PathBuf)>,
    will_verify: bool,
}

impl Ledger {
    pub fn open(checkpoint: Option<&mut Checkpoint>, will_verify: bool) -> Result<Self, Error> {
        let log =
            checkpoint.map(|checkpoint| checkpoint.open_log(|len| len - len % MARK_BYTES)).transpose()?;
        let mut marks = HashSet::new();
        if let Some((file, path)) = &log {
            let count = file.metadata().map_err(Error::in_file(path))?.len() / MARK_BYTES;
            let mut reader = BufReader::new(file);
            let mut mark = [0; MARK_BYTES as usize];
            for _ in 0..count {
                reader.read_exact(&mut mark).map_err(Error::in_file(path))?;
                marks.insert(u64::from_le_bytes(mark));
            }
        }
        Ok(Self { marks, log, will_verify })
    }

    /// Notes that the source's key is about to be written with this value.
    pub fn will_write(&mut self, from: Provenance, name: &[u8], key: &KeyDigest) -> Result<(), Error> {
        self.append(from.mark(name, key))
    }

    /// Whether an earlier run may have written the source's key with this value.
    pub fn may_have_written(&self, from: Provenance, name: &[u8], key: &KeyDigest) -> bool {
        self.marks.contains(&from.mark(name, key))
    }

    /// Notes that the source's key was skipped, so that verification does not expect it.
    pub fn excuse(&mut self, db: u32, name: &[u8]) -> Result<(), Error> {
        let mark = place_fingerprint(db, name) as u64;
        self.marks.extend(self.will_verify.then_some(mark));
        self.append(mark)
    }

    /// Takes back an earlier pass's excuse, since the key is being sent again.
    pub fn expect(&mut self, db: u32, name: &[u8]) {
        if self.will_verify && !self.marks.is_empty() {
            self.marks.remove(&(place_fingerprint(db, name) as u64));
        }
    }

    pub fn is_excused(&self, db: u32, name: &[u8]) -> bool {
        !self.marks.is_empty() && self.marks.contains(&(place_fingerprint(db, name) as u64))
    }

    fn append(&mut self, mark: u64) -> Result<(), Error> {
        let Some((file, path)) = &mut self.log else { return Ok(()) };
        file.write_all(&mark.to_le_bytes()).map_err(Error::in_file(path))
    }

    pub fn sync(&self) -> Result<(), Error> {
        let Some((file, path)) = &self.log else { return Ok(()) };
        file.sync_data().map_err(Error::in_file(path))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Timestamp;
    use crate::migrate::view::TargetView;
    use crate::rdb::{Key, OwnedValue, Target};

    #[test]
    fn marks_are_the_same_in_every_release() {
        let view = TargetView::new(Target::default().format(), Timestamp::default());
        let key = Key::new(3, b"cart:7").expiring(Some(Timestamp::from_millis(5)));
        let values = [OwnedValue::String(b"a".to_vec()), OwnedValue::List(vec![b"a".to_vec()])];
        let from = Provenance { db: key.db, renaming: 0 };
        let marks = values.map(|value| from.mark(key.name, &view.digest(&key, &value).unwrap()));
        assert_eq!(
            (place_fingerprint(key.db, key.name) as u64, marks),
            (4826489253298950161, [4626696778469886109, 13958159629157034918])
        );
    }
}
