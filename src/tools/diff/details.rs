//! The second pass, which fetches both values of each changed key.
//!
//! The files have their keys in different orders, so the old values wait in a temporary file.

use std::io::{Read, Seek, SeekFrom, Write};

use tempfile::SpooledTempFile;

use super::{DiffOptions, KeyDifference, within};
use crate::dataset::spool::in_temporary_file;
use crate::dataset::{Selected, Source};
use crate::progress::Stage;
use crate::rdb::{
    Error, Format, Key, Kind, OwnedValue, Payload, PayloadEncoder, Target, ValueSource, WriteOptions,
};

/// Fills in the details of `keys`, which are in order.
pub(super) fn add(
    sources: &[Source; 2],
    options: &DiffOptions,
    limit: usize,
    keys: &mut [KeyDifference],
) -> Result<(), Error> {
    if !keys.iter().any(changed_inside) {
        return Ok(());
    }
    let sources = Source::all_monitored(sources, &options.monitor, Stage::Reading);
    let unkept = |error| in_temporary_file(error, "the old values");
    let mut stash = SpooledTempFile::new(8 << 20);
    let mut places = vec![None; keys.len()];
    // Between them, these formats hold every value.
    let [mut for_hashes, mut for_others] = [Format::VALKEY, Format::NEWEST_REDIS].map(|format| {
        PayloadEncoder::new(
            WriteOptions::new(Target::rdb(format).unwrap_or_default()).compress(false).allow_loss(true),
        )
    });
    let mut end = 0;
    each_changed(&sources[0], options, keys, |index, _, value| {
        let encoder = if value.kind() == Kind::Hash { &mut for_hashes } else { &mut for_others };
        if let Some(payload) = encoder.encode(&Key::default(), value)? {
            stash.write_all(payload).map_err(unkept)?;
            places[index] = Some((end, payload.len()));
            end += payload.len() as u64;
        }
        Ok(())
    })?;
    drop((for_hashes, for_others));
    each_changed(&sources[1], options, keys, |index, key, value| {
        let Some((start, len)) = places[index] else { return Ok(()) };
        let mut payload = vec![0; len];
        stash.seek(SeekFrom::Start(start)).and_then(|_| stash.read_exact(&mut payload)).map_err(unkept)?;
        let before = OwnedValue::collect(&Payload::parse(&payload)?.value)?;
        drop(payload);
        (key.details, key.more_details) = within::compare(before, OwnedValue::collect(value)?, limit);
        Ok(())
    })
}

fn changed_inside(key: &KeyDifference) -> bool {
    key.value_changed || key.field_expiry_changed
}

/// Calls `visit` with the position in `keys`, the difference and the value of each key that changed inside.
fn each_changed(
    source: &Source,
    options: &DiffOptions,
    keys: &mut [KeyDifference],
    mut visit: impl FnMut(usize, &mut KeyDifference, &dyn ValueSource) -> Result<(), Error>,
) -> Result<(), Error> {
    let (mut reader, filter) = source.open_with(&options.filter)?;
    let mut read = || {
        while let Some(entry) = reader.next_key()? {
            let found =
                keys.binary_search_by(|key| (key.db, &key.name[..]).cmp(&(entry.key.db, entry.key.name)));
            if let Some(index) = found.ok().filter(|index| changed_inside(&keys[*index]))
                && let Some(Selected { value, .. }) = filter.select(entry)?
            {
                visit(index, &mut keys[index], &value.raw()?)?;
            }
        }
        Ok(())
    };
    read().map_err(|error| source.blame(error))
}
