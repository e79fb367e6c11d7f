//! The options of one run, with what its URLs add to them.

use std::cell::Cell;

use super::{Endpoint, Error, ErrorKind, Options, Remedy, Summary};
use crate::dataset::Filter;

pub(super) struct Job<'j> {
    pub source: &'j Endpoint,
    pub options: &'j Options,
    /// The options' filter, narrowed to the database that the source's URL names.
    pub filter: Filter,
    /// The database that the destination's URL names.
    into: Option<u32>,
    /// The first database whose keys were sent there.
    first_placed: Cell<Option<u32>>,
}

fn named_db(endpoint: &Endpoint) -> Option<u32> {
    if let Endpoint::Server(server) = endpoint { server.db } else { None }
}

impl<'j> Job<'j> {
    pub fn new(source: &'j Endpoint, destination: &Endpoint, options: &'j Options) -> Result<Self, Error> {
        let mut filter = options.filter.clone();
        if let Some(db) = named_db(source) {
            if filter.databases.iter().any(|other| *other != db) {
                let message = format!("{source} names database {db}, so the filter cannot choose others");
                return Err(Error::new(ErrorKind::Usage, message));
            }
            filter.databases = vec![db];
        }
        Ok(Self { source, options, filter, into: named_db(destination), first_placed: Cell::new(None) })
    }

    /// The destination's database for the keys of the source's database `db`.
    #[inline]
    pub fn place(&self, db: u32) -> Result<u32, Error> {
        let mapped = self.options.database_map.apply(db);
        let Some(into) = self.into.filter(|into| *into != mapped || mapped == db) else { return Ok(mapped) };
        let first = self.first_placed.get().unwrap_or(db);
        self.first_placed.set(Some(first));
        if first == db && mapped == db {
            return Ok(into);
        }
        let refusal = |problem: String| {
            Error::new(
                ErrorKind::Database,
                format!("the destination's URL names database {into}, but {problem}"),
            )
        };
        Err(if mapped == db {
            refusal(format!("the source has keys in databases {first} and {db}"))
                .suggest(Remedy::ChooseDatabases)
        } else {
            refusal(format!("the database map sends keys to database {mapped}; make them agree"))
        })
    }

    /// Text that differs if other keys are taken or they go elsewhere. Checkpoints store it.
    pub fn selection(&self) -> String {
        let filter = &self.filter;
        let mut terms: Vec<String> = Vec::new();
        terms.extend(filter.databases.iter().map(|db| format!("db={db}")));
        for (label, patterns) in [("match", &filter.patterns), ("exclude", &filter.excluded)] {
            terms.extend(patterns.iter().map(|glob| format!("{label}={}", glob.as_bytes().escape_ascii())));
        }
        terms.extend(filter.kinds.iter().map(|kind| format!("type={kind}")));
        terms.extend(filter.slots.iter().map(|slots| format!("slot={}-{}", slots.start(), slots.end())));
        if filter.size != Filter::default().size {
            terms.push(format!("size={}-{}", filter.size.start(), filter.size.end()));
        }
        terms.extend(filter.has_expiry.map(|has| format!("has-expiry={has}")));
        terms.extend(filter.expires_before.map(|time| format!("expires-before={}", time.as_millis())));
        terms.extend(filter.expires_after.map(|time| format!("expires-after={}", time.as_millis())));
        terms.extend((filter.expired == crate::rdb::Expired::Persist).then(|| "expired=persist".to_owned()));
        terms.extend(self.options.database_map.moves().map(|(from, to)| format!("map-db={from}:{to}")));
        terms.extend(self.into.map(|db| format!("into={db}")));
        terms.sort();
        terms.join(" ")
    }
}

/// Turns a run that reached its end with keys missing or different into an error.
pub(super) fn conclude(summary: Summary) -> Result<Summary, Error> {
    let (kind, message) = match (summary.failed.total(), summary.different.total()) {
        (0, 0) => return Ok(summary),
        (0, keys) => (ErrorKind::Different, format!("verification failed for {}", count_of_keys(keys))),
        (keys, _) => (ErrorKind::KeysFailed, format!("{} could not be copied", count_of_keys(keys))),
    };
    Err(Error::new(kind, message).after(summary))
}

fn count_of_keys(keys: u64) -> String {
    format!("{keys} {}", if keys == 1 { "key" } else { "keys" })
}
