//! The `DUMP` payload of one key in a file.

use crate::dataset::{Members, Source};
use crate::progress::{Monitor, Stage};
use crate::rdb::{Error, ErrorKind, Losses, PayloadEncoder, Target, Warnings, WriteOptions};
use crate::setters::setters;

/// The settings of [`dump`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct DumpOptions {
    /// The key's database.
    pub db: u32,
    /// The server that will `RESTORE` the payload. By default the file's own format is kept.
    pub target: Option<Target>,
    /// Whether to leave out what the target cannot hold rather than fail.
    pub allow_loss: bool,
    monitor: Monitor,
}

impl DumpOptions {
    setters! {
        db: u32,
        target: Some(Target),
        allow_loss: bool,
        monitor,
    }
}

/// What [`dump`] found.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Dumped {
    /// The payload, unless there is no such key or an allowed loss left nothing of it.
    pub payload: Option<Vec<u8>>,
    /// The other databases that have a key of this name.
    pub other_databases: Vec<u32>,
    /// What the target has no place for.
    pub losses: Losses,
    /// What is odd about the file.
    pub warnings: Warnings,
}

/// Finds a key and frames its value as `DUMP` does, once the whole file's checksum is verified.
///
/// The value's bytes stay as they are if the target takes them. An expired key is found too.
///
/// ```
/// use snapdict::tools::{DumpOptions, Source, dump};
///
/// let mut store = snapdict::Store::new();
/// store.db_mut(0).insert("greeting", "hello");
/// let mut file = Vec::new();
/// store.write_to(&mut file, Default::default())?;
///
/// let dumped = dump(&Source::bytes(file), b"greeting", &DumpOptions::default())?;
/// assert!(dumped.payload.is_some_and(|payload| payload.starts_with(b"\x00\x05hello")));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn dump(source: &Source, key: &[u8], options: &DumpOptions) -> Result<Dumped, Error> {
    let source = &source.replayed_to_write(&options.monitor, options.allow_loss)?;
    let (mut dumped, mut encoder) = search(source, key, options).map_err(|error| source.blame(error))?;
    dumped.losses = encoder.take_losses();
    if dumped.payload.is_some() {
        dumped.losses.append(source.replay_losses());
    }
    Ok(dumped)
}

fn search(source: &Source, key: &[u8], options: &DumpOptions) -> Result<(Dumped, PayloadEncoder), Error> {
    let mut reader = source.monitored(&options.monitor, Stage::Reading).open()?;
    let format = reader.format();
    let origin = reader.origin();
    let own = Target::rdb(format).filter(|_| origin.format() != format).unwrap_or(origin);
    let target = options.target.unwrap_or(own);
    let mut encoder = PayloadEncoder::new(WriteOptions::new(target).allow_loss(options.allow_loss));
    let mut dumped = Dumped::default();
    while let Some(entry) = reader.next_key()? {
        if entry.key.name != key {
            continue;
        }
        if entry.key.db != options.db {
            dumped.other_databases.push(entry.key.db);
            continue;
        }
        let value = entry.value.raw()?;
        let locate = |error: Error| error.at(entry.offset).in_key(key);
        Members::check(&value).map_err(locate)?;
        if let Some(payload) = encoder.encode(&entry.key, &value)?
            && dumped.payload.replace(payload.to_vec()).is_some()
        {
            return Err(locate(ErrorKind::RepeatedKey.into()));
        }
    }
    dumped.warnings = reader.take_warnings();
    Ok((dumped, encoder))
}
