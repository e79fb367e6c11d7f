//! Making one file of the snapshots of a cluster's shards.
//!
//! Unlike files that a user merges, these have a rule for every clash: a key counts only on the shard that
//! owns its slot, and libraries and module state are meant to be the same everywhere.

use std::collections::{BTreeMap, BTreeSet};

use super::spool;
use crate::dataset::{Conflicts, OnConflict, SharedRecords, Source, merged_target, modules};
use crate::migrate::net::Shard;
use crate::migrate::{Error, ErrorKind, Options, Remedy};
use crate::progress::Stage;
use crate::rdb::{
    self, Losses, Metadata, Needs, Record, Target, WarningKind, WriteKeys, WriteOptions, Writer,
};
use crate::text::Quoted;
use crate::{Timestamp, key_slot};

/// What has to be known before the first key is written.
#[derive(Default)]
struct Survey {
    origins: Vec<Target>,
    needs: Needs,
    saved_at: Option<Timestamp>,
    records: Vec<Metadata>,
    /// How many keys each database has, and how many of them expire.
    sizes: BTreeMap<u32, (u64, u64)>,
}

/// How many keys of one snapshot are in its shard's slots, and how many are not.
struct Census {
    own: u64,
    strays: u64,
    /// The name of a stray.
    example: Option<String>,
}

pub(super) fn merge(
    name: &str,
    shards: Vec<(&Shard, Source)>,
    options: &Options,
    notices: &mut Vec<String>,
) -> Result<(Source, Losses), Error> {
    let (shards, files): (Vec<_>, Vec<_>) = shards.into_iter().unzip();
    let mut survey = Survey::default();
    let mut empty = Vec::new();
    for (shard, file) in shards.iter().zip(Source::all_monitored(&files, &options.monitor, Stage::Checking)) {
        let Census { own, strays, example } =
            survey.add(shard, &file, notices).map_err(|error| file.blame(error))?;
        if own == 0 {
            empty.push(file.to_string());
        }
        let Some(example) = example else { continue };
        if strays > own && !options.allow_loss {
            let message = format!(
                "{file}: its snapshot has {strays} keys in slots that it does not own, such as {example}, and \
                 {own} in its own, so it may be another node's; see whether nodes share a dump file"
            );
            return Err(Error::new(ErrorKind::Unstable, message).suggest(Remedy::AllowLoss));
        }
        notices.push(format!(
            "{file} has keys in slots that it does not own, where no client reaches them: \
             left out {strays}, such as {example}"
        ));
    }
    if empty.len() < shards.len() {
        notices.extend(empty.iter().map(|node| format!("{node} has no keys, though other shards have")));
    }
    let (records, conflicts) = shared_records(survey.records);
    let libraries =
        conflicts.libraries.iter().map(|name| format!("code for function library {}", Quoted(name)));
    let states = conflicts.modules.iter().map(|name| format!("state of module type {name}"));
    for what in libraries.chain(states) {
        let problem = format!("{name}: its shards have different {what}, and only one can be taken");
        if !options.may_lack_libraries() {
            return Err(Error::new(ErrorKind::Conflict, problem).suggest(Remedy::AllowLoss));
        }
        notices.push(problem);
    }

    let target = merged_target(&survey.origins, survey.needs);
    let settings = WriteOptions::new(target).allow_loss(options.allow_loss);
    let monitored = Source::all_monitored(&files, &options.monitor, Stage::Reading);
    // Each shard's file then goes as soon as it has been copied.
    drop(files);
    spool(name, |out| {
        let mut writer = Writer::with_save_time(out, settings, survey.saved_at);
        for record in records.iter() {
            writer.metadata(record)?;
        }
        for (shard, file) in shards.into_iter().zip(monitored) {
            let mut reader = file.open()?;
            while let Some(entry) = reader.next_key().map_err(|error| file.blame(error))? {
                if !shard.has_slot(key_slot(entry.key.name)) {
                    continue;
                }
                if let Some((keys, expiring)) = survey.sizes.remove(&entry.key.db) {
                    writer.size_hint(entry.key.db, keys, expiring);
                }
                writer.key(&entry.key, &entry.value.raw().map_err(|error| file.blame(error))?)?;
            }
        }
        Ok(writer.finish()?.1)
    })
}

impl Survey {
    fn add(&mut self, shard: &Shard, file: &Source, notices: &mut Vec<String>) -> Result<Census, rdb::Error> {
        let mut reader = file.open()?;
        let is_fork = reader.may_outgrow_format();
        let (mut own, mut strays) = (0, 0);
        let mut example = None;
        while let Some(record) = reader.next_record()? {
            let entry = match record {
                Record::Key(entry) => entry,
                Record::Metadata(record) => {
                    if record.outlives_rewrite() {
                        self.needs.add_metadata(&record);
                        self.records.push(record);
                    }
                    continue;
                }
            };
            if !shard.has_slot(key_slot(entry.key.name)) {
                strays += 1;
                example.get_or_insert_with(|| Quoted(entry.key.name).to_string());
                continue;
            }
            own += 1;
            let (keys, expiring) = self.sizes.entry(entry.key.db).or_default();
            *keys += 1;
            *expiring += u64::from(entry.key.expires_at.is_some());
            self.needs.add_key(&entry.key);
            if is_fork || entry.value.encoding().has_field_expiry() {
                entry.value.walk(|item| {
                    self.needs.add_item(&item);
                    Ok::<(), rdb::Error>(())
                })?;
            }
        }
        // What a node was importing is not its own yet, and has just been left out.
        for warning in reader.take_warnings().iter().filter(|warning| warning.kind != WarningKind::SlotImport)
        {
            notices.push(format!("{file}: {warning}"));
        }
        self.origins.push(reader.origin());
        self.saved_at = self.saved_at.max(reader.saved_at());
        Ok(Census { own, strays, example })
    }
}

/// One of each library and module state, and the names of those on which the shards disagree.
fn shared_records(all: Vec<Metadata>) -> (SharedRecords, Conflicts) {
    let says_nothing = |record: &Metadata| matches!(record, Metadata::ModuleAux { id, data, .. } if modules::is_empty_state(*id, data));
    let (empty, telling): (Vec<_>, Vec<_>) = all.into_iter().partition(says_nothing);
    let mut records = SharedRecords::default();
    let mut conflicts = Conflicts::default();
    let mut met = BTreeSet::new();
    for record in telling {
        if let Metadata::ModuleAux { id, phase, data } = &record
            && let Some(items) = modules::unordered_state(*id, data)
            && !met.insert((*id, *phase as u8, items))
        {
            continue;
        }
        records.add(record, OnConflict::Skip, &mut conflicts);
    }
    // A shard without an index contradicts no other, as one without a library does not.
    for record in empty {
        records.add(record, OnConflict::Skip, &mut Conflicts::default());
    }
    (records, conflicts)
}
