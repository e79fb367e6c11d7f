//! What a followed migration has written, so that it can tell its own keys from those of others.
//!
//! It is needed after a kill, and when the destination goes back to an earlier state. The layout is
//! the ledger's: marks of 8 bytes, each stored before the command that it is about. A mark with its bits
//! inverted retracts it. They stay on disk, in the checkpoint's log or else in a temporary file, since they
//! grow with the writes.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, SeekFrom, Write};
use std::path::PathBuf;

use super::Checkpoint;
use super::ledger::MARK_BYTES;
use crate::AtomicFile;
use crate::migrate::Error;

/// When it has this many marks for what is gone, the older half of those are dropped.
const MOST_MARKS: u64 = 32 << 20;

pub(in crate::migrate) struct History {
    file: File,
    /// Of the file if it is the checkpoint's, and otherwise of its directory.
    path: PathBuf,
    is_lasting: bool,
    len: u64,
    unwritten: Vec<u8>,
    most_marks: u64,
}

impl History {
    pub fn open(checkpoint: Option<&mut Checkpoint>) -> Result<Self, Error> {
        let is_lasting = checkpoint.is_some();
        let (mut file, path) = match checkpoint {
            Some(checkpoint) => checkpoint.open_log(|len| len - len % MARK_BYTES)?,
            None => {
                let directory = std::env::temp_dir();
                (tempfile::tempfile().map_err(Error::in_file(&directory))?, directory)
            }
        };
        let len = file.seek(SeekFrom::End(0)).map_err(Error::in_file(&path))? / MARK_BYTES;
        Ok(Self { file, path, is_lasting, len, unwritten: Vec::new(), most_marks: MOST_MARKS })
    }

    /// Adds a mark, which is stored by the next [`commit`](Self::commit).
    pub fn add(&mut self, mark: u64) {
        self.unwritten.extend(mark.to_le_bytes());
    }

    pub fn commit(&mut self) -> Result<(), Error> {
        if self.unwritten.is_empty() {
            return Ok(());
        }
        self.file.write_all(&self.unwritten).map_err(Error::in_file(&self.path))?;
        self.len += self.unwritten.len() as u64 / MARK_BYTES;
        self.unwritten.clear();
        if self.is_lasting { self.file.sync_data().map_err(Error::in_file(&self.path)) } else { Ok(()) }
    }

    /// How many marks it will have at the least from now on, even once it is trimmed.
    pub fn lasting_len(&self) -> u64 {
        self.len.min(self.most_marks / 2)
    }

    /// Notes that what a mark stands for is no longer ours.
    pub fn retract(&mut self, mark: u64) {
        self.add(!mark);
    }

    /// Those of the `marks` that it has ever had.
    pub fn known(&mut self, marks: impl IntoIterator<Item = u64>) -> Result<HashSet<u64>, Error> {
        self.search(marks.into_iter().collect(), false).map_err(Error::in_file(&self.path))
    }

    /// The same, without those that have been retracted since they were last added.
    pub fn in_force(&mut self, marks: impl IntoIterator<Item = u64>) -> Result<HashSet<u64>, Error> {
        self.search(marks.into_iter().collect(), true).map_err(Error::in_file(&self.path))
    }

    fn search(&mut self, sought: HashSet<u64>, heeds_retractions: bool) -> io::Result<HashSet<u64>> {
        let mut found = HashSet::new();
        if sought.is_empty() {
            return Ok(found);
        }
        self.file.rewind()?;
        let mut reader = BufReader::new(&self.file);
        let mut bytes = [0; MARK_BYTES as usize];
        for _ in 0..self.len {
            reader.read_exact(&mut bytes)?;
            let mark = u64::from_le_bytes(bytes);
            if sought.contains(&mark) {
                found.insert(mark);
            } else if heeds_retractions {
                found.remove(&!mark);
            }
        }
        self.file.seek(SeekFrom::End(0))?;
        Ok(found)
    }

    /// Whether old marks may have been dropped.
    pub fn may_have_forgotten(&self) -> bool {
        self.len >= self.most_marks / 2
    }

    /// Whether it is time to [`trim`](Self::trim), with so many marks in use.
    pub fn is_long(&self, in_use: usize) -> bool {
        self.len > self.most_marks + 2 * in_use as u64
    }

    /// Keeps only the newest marks and those `in_use`.
    pub fn trim(&mut self, in_use: impl Iterator<Item = u64>) -> Result<(), Error> {
        self.replace(in_use).map_err(Error::in_file(&self.path))
    }

    fn replace(&mut self, in_use: impl Iterator<Item = u64>) -> io::Result<()> {
        self.file.seek(SeekFrom::Start(self.len.saturating_sub(self.most_marks / 2) * MARK_BYTES))?;
        let mut newest = &self.file;
        let write = |out: &mut dyn Write| {
            let mut out = BufWriter::new(out);
            for mark in in_use {
                out.write_all(&mark.to_le_bytes())?;
            }
            io::copy(&mut newest, &mut out)?;
            out.flush()
        };
        self.file = if self.is_lasting {
            let mut file = AtomicFile::create(&self.path)?;
            write(&mut file)?;
            file.commit()?;
            File::options().read(true).append(true).open(&self.path)?
        } else {
            let mut file = tempfile::tempfile()?;
            write(&mut file)?;
            file
        };
        self.len = self.file.seek(SeekFrom::End(0))? / MARK_BYTES;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_word_on_a_mark_says_whether_it_is_in_force() {
        let mut history = History::open(None).unwrap();
        for mark in [1, 2, 3] {
            history.add(mark);
            history.retract(mark);
        }
        history.add(2);
        history.commit().unwrap();
        assert_eq!(history.in_force([1, 2, 9]).unwrap(), HashSet::from([2]));
        assert_eq!(history.known([1, 2, 9]).unwrap(), HashSet::from([1, 2]));
    }

    #[test]
    fn trimming_keeps_the_newest_marks_and_those_in_use() {
        let directory = tempfile::tempdir().unwrap();
        for is_lasting in [false, true] {
            let mut history = History { most_marks: 8, ..History::open(None).unwrap() };
            if is_lasting {
                history = History { is_lasting, path: directory.path().join("log"), ..history };
            }
            for mark in 0..12 {
                history.add(mark);
            }
            history.commit().unwrap();
            assert_eq!(history.known([3, 99]).unwrap(), HashSet::from([3]));
            assert!(history.is_long(1) && !history.is_long(2));
            history.trim([2].into_iter()).unwrap();
            assert_eq!(history.known([2]).unwrap(), HashSet::from([2]));
            history.add(50);
            history.commit().unwrap();
            assert_eq!(history.known(0..99).unwrap(), HashSet::from([2, 8, 9, 10, 11, 50]));
            assert!(history.may_have_forgotten() && !history.is_long(1));
        }
    }
}
