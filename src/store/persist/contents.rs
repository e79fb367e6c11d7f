//! A store's contents on their way into a file.

use std::io::Write;
use std::sync::Arc;

use super::{SaveOptions, Saved, seed_record};
use crate::dict::{self, Seed};
use crate::parallel::{Threads, map_in_order};
use crate::progress::{Monitor, Stage, Unit};
use crate::rdb::{Error, Losses, Metadata, Part, Target, WriteKeys, WriteOptions, Writer};
use crate::store::record::Large;
use crate::store::{KeyRef, Store};

/// How much one thread encodes at a time.
const PART_BYTES: usize = 256 << 10;
/// A larger value is streamed to the file rather than encoded in memory.
const LARGEST_IN_PART: usize = 4 << 20;

type Keys = dict::Part<triomphe::Arc<Large>>;

/// All that a file will hold. It shares the store's memory, and lets go of each part once that is written.
pub(crate) struct FileContents {
    seed: Seed,
    metadata: Arc<[Metadata]>,
    databases: Vec<Database>,
    settings: WriteOptions,
    raised_from: Option<Target>,
    threads: Threads,
    /// What the store's file had from a fork, and the store could not keep.
    unloaded: Losses,
}

struct Database {
    index: u32,
    seed: Seed,
    len: usize,
    expiring_len: usize,
    parts: Vec<Keys>,
}

/// The keys of a part that could be encoded in memory.
struct Encoded {
    part: Part,
    /// The part again, if some were too large for that, and their positions in it.
    oversized: Option<(Keys, Vec<usize>)>,
}

impl FileContents {
    pub(crate) fn of(store: &Store, options: SaveOptions) -> Self {
        let target = options.target.unwrap_or_else(|| store.default_target());
        let databases = store.databases().map(|(index, db)| Database {
            index,
            seed: db.seed,
            len: db.stored_len(),
            expiring_len: db.expiring_len(),
            parts: db.table().parts(PART_BYTES, |large| large.memory_bytes()),
        });
        Self {
            seed: store.seed(),
            metadata: Arc::clone(&store.metadata),
            databases: databases.collect(),
            settings: WriteOptions::new(target)
                .allow_loss(options.allow_loss)
                .compress(options.compress)
                .now(store.now()),
            raised_from: Some(store.target).filter(|own| options.target.is_none() && *own != target),
            threads: options.threads,
            unloaded: store.load_warnings().losses().clone(),
        }
    }

    pub(crate) fn write(self, sink: &mut dyn Write, monitor: &Monitor) -> Result<Saved, Error> {
        let Self { seed, metadata, databases, settings, raised_from, threads, unloaded } = self;
        let meter =
            monitor.meter(Stage::Writing, Unit::Keys, Some(databases.iter().map(|db| db.len as u64).sum()));
        meter.report(0)?;
        let mut writer = Writer::new(sink, settings);
        writer.add_losses(unloaded);
        writer.metadata(&seed_record(seed))?;
        for metadata in metadata.iter() {
            writer.metadata(metadata)?;
        }
        for mut db in databases {
            writer.size_hint(db.index, db.len as u64, db.expiring_len as u64);
            let parts = std::mem::take(&mut db.parts);
            map_in_order(
                threads,
                parts,
                |keys| db.encode(keys, settings),
                |encoded| {
                    db.append(encoded?, &mut writer)?;
                    Ok::<_, Error>(meter.report(writer.keys_written())?)
                },
            )?;
        }
        let file = writer.finish_with_totals()?;
        Ok(Saved {
            target: settings.target,
            raised_from,
            keys: file.keys,
            bytes: file.bytes,
            losses: file.losses,
        })
    }
}

impl Database {
    fn encode(&self, keys: Keys, settings: WriteOptions) -> Result<Encoded, Error> {
        let mut part = Part::with_capacity(settings, if self.len > 1000 { 2 * PART_BYTES } else { 0 });
        let mut oversized = Vec::new();
        keys.visit(|position, entry| {
            let key = KeyRef::stored(&entry, &self.seed);
            if key.value_bytes() > LARGEST_IN_PART {
                oversized.push(position);
            } else {
                part.key(&key.to_key(self.index), &key)?;
            }
            Ok::<_, Error>(())
        })?;
        Ok(Encoded { part, oversized: (!oversized.is_empty()).then_some((keys, oversized)) })
    }

    fn append(&self, encoded: Encoded, writer: &mut Writer<&mut dyn Write>) -> Result<(), Error> {
        writer.append(encoded.part)?;
        let Some((keys, positions)) = encoded.oversized else { return Ok(()) };
        keys.visit(|position, entry| {
            if positions.contains(&position) {
                let key = KeyRef::stored(&entry, &self.seed);
                writer.key(&key.to_key(self.index), &key)?;
            }
            Ok(())
        })
    }
}
