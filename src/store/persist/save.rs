//! Writing a store as a file.

use std::io::Write;
use std::ops::Range;
use std::path::Path;

use super::seed_record;
use crate::disk::AtomicFile;
use crate::parallel::{Threads, map_in_order};
use crate::rdb::{Error, Losses, Needs, Part, Target, WriteKeys, WriteOptions, Writer, WrittenFile};
use crate::store::record::Flags;
use crate::store::{Db, KeyRef, Store};

/// How a [`Store`] is saved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SaveOptions {
    target: Option<Target>,
    allow_loss: bool,
    compress: bool,
    threads: Threads,
}

impl Default for SaveOptions {
    fn default() -> Self {
        Self::new()
    }
}

impl SaveOptions {
    /// The settings of [`Store::save`].
    pub fn new() -> Self {
        Self { target: None, allow_loss: false, compress: true, threads: Threads::default() }
    }

    /// The server or format to write for, in place of [`Store::default_target`].
    #[must_use]
    pub fn target(self, target: Target) -> Self {
        Self { target: Some(target), ..self }
    }

    /// Whether to leave out what the target cannot hold rather than fail. Off by default.
    #[must_use]
    pub fn allow_loss(self, allow_loss: bool) -> Self {
        Self { allow_loss, ..self }
    }

    /// Whether to compress strings with LZF. On by default.
    #[must_use]
    pub fn compress(self, compress: bool) -> Self {
        Self { compress, ..self }
    }

    /// How many threads do the work.
    #[must_use]
    pub fn threads(self, threads: Threads) -> Self {
        Self { threads, ..self }
    }
}

/// What a save wrote.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Saved {
    /// What the file was written for.
    pub target: Target,
    /// The store's own target, if no other was asked for and the data needed a newer format.
    pub raised_from: Option<Target>,
    /// How many keys the file has.
    pub keys: u64,
    /// Its size.
    pub bytes: u64,
    /// What the target had no place for.
    pub losses: Losses,
}

/// How much one thread encodes at a time.
const PART_BYTES: usize = 256 << 10;
/// A larger value is streamed to the file rather than encoded in memory.
const LARGEST_IN_PART: usize = 4 << 20;

impl Store {
    /// Saves the store to `path` for its [default target](Self::default_target), atomically.
    ///
    /// The data goes to a temporary file, which is synced and renamed into place, so after a crash
    /// or an error the file is whole: the old state or the new. It keeps its permissions, and a
    /// symbolic link is followed. To go on writing meanwhile, save a [`snapshot`](Self::snapshot).
    pub fn save(&self, path: impl AsRef<Path>) -> Result<Saved, Error> {
        self.save_with(path, SaveOptions::new())
    }

    /// Like [`save`](Self::save), with options.
    ///
    /// ```
    /// use snapdict::{SaveOptions, Store, rdb::ErrorKind};
    ///
    /// # let directory = tempfile::tempdir()?;
    /// # let path = directory.path().join("old.rdb");
    /// let store = Store::open("fixtures/redis-7.4.rdb")?;
    /// let old = SaveOptions::new().target("redis-6.2".parse()?);
    /// let refused = store.save_with(&path, old).unwrap_err();
    /// assert!(matches!(refused.kind(), ErrorKind::Loss(_)) && !path.exists());
    ///
    /// for loss in store.save_with(&path, old.allow_loss(true))?.losses.data() {
    ///     println!("lost {loss}");
    /// }
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn save_with(&self, path: impl AsRef<Path>, options: SaveOptions) -> Result<Saved, Error> {
        let save = || {
            let mut file = AtomicFile::create(&path)?;
            let saved = self.write_to(&mut file, options)?;
            file.commit()?;
            Ok(saved)
        };
        save().map_err(|error: Error| error.in_file(&path))
    }

    /// Writes the store as an RDB file to any sink. After an error, what was written is of no use.
    pub fn write_to(&self, mut sink: impl Write, options: SaveOptions) -> Result<Saved, Error> {
        self.write_file(&mut sink, options)
    }

    /// The target that a save uses unless given another.
    ///
    /// A loaded store keeps the format of its file, and a new one has RDB 9. Either moves up to the
    /// oldest format that loses no data, if the data has come to need that.
    pub fn default_target(&self) -> Target {
        let mut needs = Needs::default();
        self.metadata.iter().for_each(|metadata| needs.add_metadata(metadata));
        for (_, db) in self.databases().filter(|(_, db)| db.tally().may_need_newer_format > 0) {
            let demanding = db.table().iter().filter(|entry| Flags::of(entry.value).may_need_newer_format());
            demanding.for_each(|entry| needs.append(KeyRef::stored(&entry, &db.seed).needs()));
        }
        self.target.raised_to(needs)
    }

    fn write_file(&self, sink: &mut dyn Write, options: SaveOptions) -> Result<Saved, Error> {
        let target = options.target.unwrap_or_else(|| self.default_target());
        let raised_from = Some(self.target).filter(|own| options.target.is_none() && *own != target);
        let settings = WriteOptions::new(target)
            .allow_loss(options.allow_loss)
            .compress(options.compress)
            .now(self.now());
        let mut writer = Writer::new(sink, settings);
        writer.metadata(&seed_record(self.seed()))?;
        self.metadata.iter().try_for_each(|metadata| writer.metadata(metadata))?;
        for (index, db) in self.databases() {
            writer.size_hint(index, db.stored_len() as u64, db.expiring_len() as u64);
            let ranges = db.table().ranges_of_size(PART_BYTES, |large| large.memory_bytes());
            map_in_order(
                options.threads,
                ranges,
                |range| encode_range(db, index, range, settings),
                |encoded| {
                    let (part, oversized) = encoded?;
                    writer.append(part)?;
                    oversized.iter().try_for_each(|key| writer.key(&key.to_key(index), key).map(drop))
                },
            )?;
        }
        let WrittenFile { keys, bytes, losses, .. } = writer.finish_with_totals()?;
        Ok(Saved { target, raised_from, keys, bytes, losses })
    }
}

/// Encodes the keys in one range of hashes, and returns apart those that are too large for that.
fn encode_range(
    db: &Db,
    index: u32,
    range: Range<u64>,
    settings: WriteOptions,
) -> Result<(Part, Vec<KeyRef<'_>>), Error> {
    let capacity = if db.stored_len() > 1000 { 2 * PART_BYTES } else { 0 };
    let (mut part, mut oversized) = (Part::with_capacity(settings, capacity), Vec::new());
    for entry in db.table().range(range) {
        let key = KeyRef::stored(&entry, &db.seed);
        if key.payload.len() + key.large.map_or(0, |large| large.memory_bytes()) > LARGEST_IN_PART {
            oversized.push(key);
        } else {
            part.key(&key.to_key(index), &key)?;
        }
    }
    Ok((part, oversized))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::faults;

    /// Covers every write, both syncs and the rename, each failing as on a full disk.
    #[test]
    fn a_failure_at_any_step_leaves_a_whole_file_and_a_usable_store() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("state.rdb");
        let mut store = Store::new();
        store.db_mut(0).insert("generation", "old");
        store.save(&path).unwrap();
        let old = std::fs::read(&path).unwrap();
        let mut random = fastrand::Rng::with_seed(1);
        (0..40).for_each(|key| {
            store
                .db_mut(0)
                .insert([key], std::iter::repeat_with(|| random.u8(..)).take(30_000).collect::<Vec<_>>())
        });

        let mut messages = Vec::new();
        for steps in 0.. {
            faults::fail_after(Some(steps));
            let Err(error) = store.save(&path) else { break };
            let message = error.to_string();
            assert!(message.contains("state.rdb") && message.contains("no storage space"), "{message}");
            if message.contains("in place") {
                assert_eq!(Store::open(&path).unwrap().db(0).len(), 41);
            } else {
                assert_eq!(std::fs::read(&path).unwrap(), old, "{message}");
            }
            assert_eq!(directory.path().read_dir().unwrap().count(), 1, "{message}");
            messages.push(message);
        }
        faults::fail_after(None);
        for (step, at_least) in
            [("writing", 3), ("syncing the new file", 1), ("renaming", 1), ("syncing its directory", 1)]
        {
            assert!(
                messages.iter().filter(|message| message.contains(step)).count() >= at_least,
                "{step}: {messages:?}"
            );
        }
        assert_eq!(Store::open(&path).unwrap().db(0).len(), 41);
    }
}
