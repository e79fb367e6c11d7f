//! Dealing the keys of files out by database or by cluster slot.

mod directory;
mod slots;

use std::path::{Path, PathBuf};

use directory::{Directory, NamedFile};
pub use slots::{SlotShards, SlotShardsError};

use super::convert::{self, Finished, Routing};
use super::{ConvertError, ConvertOptions, Converted};
use crate::dataset::Source;
use crate::rdb::Key;
use crate::{SLOT_COUNT, key_slot};

/// How [`split`] deals keys out.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SplitBy {
    /// A file such as `db-3.rdb` for each database that has keys. They keep their database number.
    Database,
    /// A file for each shard, even one that gets no key. Every key must be in database 0.
    Slots(SlotShards),
}

impl SplitBy {
    fn file_name(&self, output: u32) -> String {
        match self {
            Self::Database => format!("db-{output}.rdb"),
            Self::Slots(shards) => format!("{}.rdb", shards.shard(output).0),
        }
    }
}

impl Routing for SplitBy {
    fn fixed_outputs(&self) -> std::ops::Range<u32> {
        match self {
            Self::Database => 0..0,
            Self::Slots(shards) => 0..shards.names().len() as u32,
        }
    }

    #[inline]
    fn output_of(&self, key: &Key<'_>) -> Result<u32, ConvertError> {
        let Self::Slots(shards) = self else { return Ok(key.db) };
        if key.db != 0 {
            return Err(ConvertError::NotInDatabaseZero { db: key.db, key: key.name.to_vec() });
        }
        let slot = key_slot(key.name);
        shards.owner(slot).ok_or_else(|| ConvertError::UnownedSlot { slot, key: key.name.to_vec() })
    }

    fn share(&self, db: u32, output: u32) -> f64 {
        match self {
            Self::Database => f64::from(db == output),
            Self::Slots(_) if db != 0 => 0.0,
            Self::Slots(shards) => f64::from(shards.shard(output).1) / f64::from(SLOT_COUNT),
        }
    }
}

/// What [`split`] wrote.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Split {
    /// The files, in the order of their databases or shards.
    pub files: Vec<SplitFile>,
    /// The totals, and what was left out.
    pub converted: Converted,
}

/// One file of a [`Split`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SplitFile {
    /// Where it is.
    pub path: PathBuf,
    /// How many keys it holds.
    pub keys: u64,
    /// Its size.
    pub bytes: u64,
}

/// Does what [`convert`](super::convert) does, but deals the keys out to files in `directory`.
///
/// Keys are dealt by the names and databases that `options` give them. Every file gets all function
/// libraries and module state. The directory is made if need be, and files of the same names are
/// replaced, but only once all are complete and on disk.
///
/// ```
/// use snapdict::tools::{ConvertOptions, Source, SplitBy, split};
///
/// let mut store = snapdict::Store::new();
/// store.db_mut(0).insert("greeting", "hello");
/// let mut file = Vec::new();
/// store.write_to(&mut file, Default::default())?;
///
/// let directory = std::env::temp_dir().join(format!("parts-{}", std::process::id()));
/// let split = split(&[Source::bytes(file)], &SplitBy::Database, &directory, &ConvertOptions::default())?;
/// assert!(split.files[0].path.ends_with("db-0.rdb"));
/// std::fs::remove_dir_all(directory)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn split(
    sources: &[Source],
    by: &SplitBy,
    directory: impl AsRef<Path>,
    options: &ConvertOptions,
) -> Result<Split, ConvertError> {
    let path_of = |output| directory.as_ref().join(by.file_name(output));
    let pending = Directory::create(directory.as_ref())?;
    let create = |output| NamedFile::create(path_of(output));
    let (finished, converted) = convert::run(sources, options, by, create)?;
    for file in &finished {
        converted.check_replacing(path_of(file.number), sources)?;
    }
    let (files, sinks) = finished
        .into_iter()
        .map(|Finished { number, sink, keys, bytes }| {
            (SplitFile { path: path_of(number), keys, bytes }, sink)
        })
        .unzip();
    pending.commit(sinks)?;
    Ok(Split { files, converted })
}
