//! What a file is and what it holds, in brief.

mod json;

use std::collections::BTreeMap;

use crate::dataset::fold::fold_reader;
use crate::dataset::{Compression, Filter, Source};
use crate::log::LogSummary;
use crate::progress::{Monitor, Stage};
use crate::rdb::{Error, Format, Item, Kind, Metadata, ModuleId, Record, Warnings, named_fork};
use crate::setters::setters;
use crate::{Threads, Timestamp};

/// The settings of [`info`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct InfoOptions {
    /// The keys to count.
    pub filter: Filter,
    /// How many threads to work on.
    pub threads: Threads,
    monitor: Monitor,
}

impl InfoOptions {
    setters! {
        filter: Filter,
        threads: Threads,
        monitor,
    }
}

/// What [`info`] says about a file.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Info {
    /// The file's format.
    pub format: Format,
    /// Its size in bytes, after decompression.
    pub size: u64,
    /// How it is compressed. Not known for a pipe.
    pub compression: Option<Compression>,
    /// The verified checksum, or `None` if the file was written without one.
    pub checksum: Option<u64>,
    /// The databases that hold keys, by number.
    pub databases: BTreeMap<u32, DatabaseInfo>,
    /// The module types that a server needs in order to load the file.
    pub modules: BTreeMap<ModuleId, ModuleInfo>,
    /// The names of the function libraries.
    pub functions: Vec<Vec<u8>>,
    /// The `AUX` fields, by name. Of a field that repeats, the last.
    pub aux: BTreeMap<Vec<u8>, Vec<u8>>,
    /// What is odd about the file.
    pub warnings: Warnings,
    /// What was replayed, if it is a log. The checksum and the `AUX` fields are then those of its snapshot.
    pub log: Option<LogSummary>,
    /// The live server that was read, if it is no file. The size is then 0, there is no checksum, and the
    /// `AUX` fields hold only what the server said of its version, memory and time.
    pub server: Option<String>,
}

/// The keys of one database.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DatabaseInfo {
    /// How many keys it has.
    pub keys: u64,
    /// How many of them have a deadline.
    pub expiring: u64,
    /// How many of those deadlines have passed by the filter's clock.
    pub expired: u64,
    /// How many keys there are of each type that occurs.
    pub kinds: BTreeMap<Kind, u64>,
}

/// What a file holds of one module type.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ModuleInfo {
    /// How many keys have this type.
    pub keys: u64,
    /// Whether the module has saved state that belongs to no key.
    pub has_state: bool,
}

impl Info {
    /// How many keys there are in all databases.
    pub fn keys(&self) -> u64 {
        self.databases.values().map(|database| database.keys).sum()
    }

    /// How many keys there are in all databases of each type that occurs.
    pub fn kinds(&self) -> BTreeMap<Kind, u64> {
        let mut total = BTreeMap::new();
        for (kind, keys) in self.databases.values().flat_map(|database| &database.kinds) {
            *total.entry(*kind).or_default() += keys;
        }
        total
    }

    /// The program that wrote the file (`snapdict`, `Valkey`, `Redis`, `KeyDB` or `Dragonfly`) and its version.
    pub fn writer(&self) -> Option<(&'static str, &str)> {
        if let Some(fork) = named_fork(|field| self.text(field)) {
            return Some(fork);
        }
        [(Metadata::WRITER_FIELD, "snapdict"), ("valkey-ver", "Valkey"), ("redis-ver", "Redis")]
            .into_iter()
            .find_map(|(field, program)| Some((program, self.text(field)?)))
    }

    /// The target that snapdict wrote the file for.
    pub fn written_for(&self) -> Option<&str> {
        self.text(Metadata::TARGET_FIELD)
    }

    /// When the file was saved.
    pub fn saved_at(&self) -> Option<Timestamp> {
        self.text("ctime")?.parse::<i64>().ok()?.checked_mul(1000).map(Timestamp::from_millis)
    }

    /// How many bytes of memory the server was using when it saved the file.
    pub fn used_memory(&self) -> Option<u64> {
        self.text("used-mem")?.parse().ok()
    }

    fn text(&self, field: &str) -> Option<&str> {
        str::from_utf8(self.aux.get(field.as_bytes())?).ok()
    }
}

/// Describes a file and counts the keys that the filter selects, verifying the checksum on the way.
///
/// ```
/// use snapdict::tools::{InfoOptions, Source, info};
///
/// let mut store = snapdict::Store::new();
/// store.db_mut(0).insert("greeting", "hello");
/// let mut file = Vec::new();
/// store.write_to(&mut file, Default::default())?;
///
/// let info = info(&Source::bytes(file), &InfoOptions::default())?;
/// assert_eq!(info.writer().map(|(program, _version)| program), Some("snapdict"));
/// assert_eq!(info.keys(), 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn info(source: &Source, options: &InfoOptions) -> Result<Info, Error> {
    let compression =
        if source.size().is_some() && !source.lists_files() { source.open_bytes()?.1 } else { None };
    let source = &source.replayed(&options.monitor)?;
    let mut total = Contents::default();
    let (mut reader, filter) =
        source.monitored(&options.monitor, Stage::Reading).open_with(&options.filter)?;
    let add = |contents: &mut Contents, record: Record<'_, '_>| contents.add(record, &filter);
    let merge = |contents| {
        total.append(contents);
        Ok(())
    };
    fold_reader(&mut reader, options.threads, add, merge).map_err(|error| source.blame(error))?;
    let Contents { databases, modules, functions, aux } = total;
    let format = reader.format();
    let size = reader.offset();
    let checksum = reader.checksum();
    let warnings = reader.take_warnings();
    let info = Info {
        format,
        size,
        compression,
        checksum,
        databases,
        modules,
        functions,
        aux,
        warnings,
        log: None,
        server: None,
    };
    if let Some(fields) = source.server_fields() {
        let aux = fields.iter().map(|(name, value)| (name.as_bytes().to_vec(), value.as_bytes().to_vec()));
        return Ok(Info {
            size: 0,
            checksum: None,
            aux: aux.collect(),
            server: Some(source.to_string()),
            ..info
        });
    }
    let Some(log) = source.log() else { return Ok(info) };
    Ok(Info {
        size: log.summary.bytes,
        checksum: log.snapshot_checksum(),
        aux: log.snapshot_fields().into_iter().collect(),
        log: Some(log.summary.clone()),
        ..info
    })
}

#[derive(Default)]
struct Contents {
    databases: BTreeMap<u32, DatabaseInfo>,
    modules: BTreeMap<ModuleId, ModuleInfo>,
    functions: Vec<Vec<u8>>,
    aux: BTreeMap<Vec<u8>, Vec<u8>>,
}

impl Contents {
    fn add(&mut self, record: Record<'_, '_>, filter: &Filter) -> Result<(), Error> {
        let entry = match record {
            Record::Key(entry) => entry,
            Record::Metadata(metadata) => {
                self.add_metadata(metadata);
                return Ok(());
            }
        };
        let Some(selected) = filter.select(entry)? else { return Ok(()) };
        let key = selected.key;
        let kind = selected.value.kind();
        // Only its items show that a collection is not empty.
        let mut exists = kind == Kind::String;
        if !exists {
            selected.value.walk(|item| {
                exists = true;
                if let Item::Module { id, .. } = item {
                    self.modules.entry(id).or_default().keys += 1;
                }
                Ok::<(), Error>(())
            })?;
        }
        if exists {
            let database = self.databases.entry(key.db).or_default();
            database.keys += 1;
            database.expiring += u64::from(key.expires_at.is_some());
            database.expired += u64::from(key.expires_at.is_some_and(|at| at.has_passed(filter.now)));
            *database.kinds.entry(kind).or_default() += 1;
        }
        Ok(())
    }

    fn add_metadata(&mut self, metadata: Metadata) {
        match metadata {
            Metadata::Aux { name, value } => drop(self.aux.insert(name, value)),
            Metadata::Function(_) => {
                self.functions.push(metadata.function_name().unwrap_or_default().to_vec())
            }
            Metadata::ModuleAux { id, .. } => self.modules.entry(id).or_default().has_state = true,
            _ => {}
        }
    }

    fn append(&mut self, later: Self) {
        for (db, more) in later.databases {
            let database = self.databases.entry(db).or_default();
            database.keys += more.keys;
            database.expiring += more.expiring;
            database.expired += more.expired;
            for (kind, keys) in more.kinds {
                *database.kinds.entry(kind).or_default() += keys;
            }
        }
        for (id, more) in later.modules {
            let module = self.modules.entry(id).or_default();
            module.keys += more.keys;
            module.has_state |= more.has_state;
        }
        self.functions.extend(later.functions);
        self.aux.extend(later.aux);
    }
}
