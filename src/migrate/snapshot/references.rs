//! Telling when a copy breaks what names keys: compaction rules and search indexes.

use crate::dataset::{Source, modules};
use crate::migrate::Error;
use crate::migrate::job::Job;
use crate::rdb::{self, Item, Kind, Metadata, Record};
use crate::text::Quoted;

#[derive(Default)]
struct Findings {
    keys: u64,
    is_renamed: bool,
    is_moved: bool,
    has_index: bool,
    /// The first series with a rule.
    series: Option<String>,
}

/// The notices for a file that has got `copied` of the keys of `snapshot`.
pub(in crate::migrate) fn broken_references(
    job: &Job<'_>,
    snapshot: &Source,
    copied: u64,
) -> Result<Vec<String>, Error> {
    if job.selection().is_empty() {
        return Ok(Vec::new());
    }
    let found = Findings::of(job, snapshot).map_err(|error| snapshot.blame(error))?;
    let changes =
        [(found.is_renamed, "renamed"), (found.is_moved, "moved"), (copied < found.keys, "left out")];
    let changes =
        Vec::from_iter(changes.into_iter().filter_map(|(is_made, change)| is_made.then_some(change)));
    if changes.is_empty() {
        return Ok(Vec::new());
    }
    let rules = found.series.map(|name| {
        format!(
            "compaction rules, such as that of {name}, still name the series as they were, and may not work"
        )
    });
    let indexes = found.has_index.then(|| {
        "search indexes still cover the old prefixes in database 0, and may find fewer keys".to_owned()
    });
    let notice = |effect| format!("keys were {}, but {effect}", changes.join(" and "));
    Ok(rules.into_iter().chain(indexes).map(notice).collect())
}

impl Findings {
    fn of(job: &Job<'_>, snapshot: &Source) -> Result<Self, rdb::Error> {
        let mut found = Self::default();
        let mut reader = snapshot.open()?;
        while let Some(record) = reader.next_record()? {
            match record {
                Record::Metadata(Metadata::ModuleAux { id, data, .. }) => {
                    found.has_index |= modules::has_search_index(id, &data);
                }
                Record::Metadata(_) => {}
                Record::Key(entry) => {
                    let key = entry.key;
                    found.keys += 1;
                    found.is_renamed |= *job.rename(key.name) != *key.name;
                    found.is_moved |= job.destination_of(key.db) != key.db;
                    if found.series.is_some() || entry.value.kind() != Kind::Module {
                        continue;
                    }
                    entry.value.walk(|item| {
                        if matches!(item, Item::Module { id, data } if modules::has_compaction_rules(id, data)) {
                            found.series = Some(Quoted(key.name).to_string());
                        }
                        Ok::<(), rdb::Error>(())
                    })?;
                }
            }
        }
        Ok(found)
    }
}
