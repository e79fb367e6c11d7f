//! The options of one run, with what its URLs add to them.

use std::borrow::Cow;
use std::cell::{Cell, OnceCell, RefCell};
use std::path::{Path, PathBuf};

use super::failures::FailureLog;
use super::net::Remote;
use super::own_files::OwnFiles;
use super::{Endpoint, Error, ErrorKind, Options, Reason, Remedy, Server, Summary};
use crate::Until;
use crate::dataset::{Filter, Source, renaming};

/// A database and a name.
pub(super) type Place = (u32, Vec<u8>);

pub(super) struct Job<'j> {
    pub source: &'j Endpoint,
    pub options: &'j Options,
    /// The options' filter, narrowed to the database that the source's URL names.
    pub filter: Filter,
    /// The database that the destination's URL names.
    into: Option<u32>,
    /// The first database whose keys were sent there.
    first_placed: Cell<Option<u32>>,
    /// The destination, if it is a file.
    output: Option<PathBuf>,
    /// It is begun once it is known to be no file of a live source.
    failure_log: OnceCell<FailureLog>,
    /// If it is set, the keys that fail are gathered here.
    pub left_out: Option<RefCell<Vec<Place>>>,
}

fn path_of(endpoint: &Endpoint) -> Option<&Path> {
    if let Endpoint::File(path) = endpoint { Some(path) } else { None }
}

/// Fails if one file has two roles, since writing it in one would destroy it in the other.
fn check_roles(source: &Endpoint, destination: &Endpoint, options: &Options) -> Result<(), Error> {
    let absolute = |path: &Path| path.canonicalize().or_else(|_| std::path::absolute(path)).ok();
    let source = ("source", path_of(source));
    let destination = ("destination", path_of(destination));
    let checkpoint = ("checkpoint", options.checkpoint.as_deref());
    let list = ("list of failed keys", options.failed_keys.as_deref());
    // A source that is named as the checkpoint is refused when it is read as one.
    for ((first, a), (second, b)) in [
        (source, destination),
        (checkpoint, destination),
        (list, source),
        (list, destination),
        (list, checkpoint),
    ] {
        let is_in = |log: &Path, file: &Path| Source::file(log).is_at(file);
        if a.zip(b).is_some_and(|(a, b)| absolute(a) == absolute(b) || is_in(a, b) || is_in(b, a)) {
            let advice = if first == source.0 { "; use convert to rewrite one in place" } else { "" };
            return Err(Error::new(
                ErrorKind::Usage,
                format!("the {first} and the {second} are the same file{advice}"),
            ));
        }
    }
    Ok(())
}

fn check_snapshot(source: &Endpoint, options: &Options) -> Result<(), Error> {
    let problem = match source {
        _ if !options.snapshot => return Ok(()),
        Endpoint::Server(_) if options.checkpoint.is_none() => return Ok(()),
        Endpoint::Server(_) => {
            "a snapshot cannot be resumed from a checkpoint, since the next would be of another moment; \
             take it into a file, and migrate that with the checkpoint"
                .to_owned()
        }
        _ => format!("{source} is no server, so it cannot be asked for a snapshot"),
    };
    Err(Error::new(ErrorKind::Usage, problem))
}

fn check_following(source: &Endpoint, destination: &Endpoint, options: &Options) -> Result<(), Error> {
    let problem = match (source, destination) {
        _ if options.follow.is_none() => return Ok(()),
        _ if options.snapshot => "a snapshot is of one moment, so it cannot be followed".to_owned(),
        (Endpoint::Server(_), Endpoint::Server(_)) => return Ok(()),
        (Endpoint::Server(_), _) => format!("{destination} is no server, so it cannot be kept in step"),
        _ => format!("{source} is no server, so it has no changes to follow"),
    };
    Err(Error::new(ErrorKind::Usage, problem))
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
        // A file's filter is prepared once the file has said when it was saved.
        if matches!(source, Endpoint::Server(_)) {
            filter = filter.prepared(None)?;
        }
        if options.until.is_some() && matches!(source, Endpoint::Server(_)) {
            return Err(Error::new(
                ErrorKind::Usage,
                format!("{source} is a server and not a log, so it has no earlier states"),
            ));
        }
        check_following(source, destination, options)?;
        check_snapshot(source, options)?;
        check_roles(source, destination, options)?;
        let job = Self {
            source,
            options,
            filter,
            into: named_db(destination),
            first_placed: Cell::new(None),
            output: path_of(destination).map(Path::to_owned),
            failure_log: OnceCell::new(),
            left_out: None,
        };
        if !matches!(source, Endpoint::Server(_)) {
            job.begin_failure_log()?;
        }
        Ok(job)
    }

    /// Fails if it would write to a file of its live source, and otherwise begins the list of failed keys.
    pub fn claim_outputs(&self, server: &Server, source: &mut Remote) -> Result<(), Error> {
        let others = [&self.options.checkpoint, &self.options.failed_keys];
        if self.output.is_none() && others.iter().all(|path| path.is_none()) {
            return Ok(());
        }
        let own = OwnFiles::of(server, source)?;
        match &self.output {
            // A whole copy in place of a dump is as good as a save, and any other would harm it.
            Some(path) if self.takes_all_as_it_is() => own.refuse_log(path)?,
            Some(path) => own.refuse_output(path)?,
            None => {}
        }
        for path in others.into_iter().flatten() {
            own.refuse_output(path)?;
        }
        self.begin_failure_log()
    }

    fn begin_failure_log(&self) -> Result<(), Error> {
        if let (Some(path), None) = (&self.options.failed_keys, self.failure_log.get()) {
            let log = FailureLog::create(path)?;
            self.failure_log.get_or_init(|| log);
        }
        Ok(())
    }

    /// Whether it reads all keys one by one and changes nothing about them.
    fn takes_all_as_it_is(&self) -> bool {
        let Options { snapshot, target, allow_loss, .. } = self.options;
        self.selection().is_empty() && !snapshot && target.is_none() && !allow_loss
    }

    /// The name that a key gets at the destination.
    #[inline]
    pub fn rename<'n>(&self, name: &'n [u8]) -> Cow<'n, [u8]> {
        renaming::apply(&self.options.renamed_prefixes, name)
            .map_or(name.into(), |parts| parts.concat().into())
    }

    /// The names in the source that become `name`.
    pub fn originals_of<'n>(&self, name: &'n [u8]) -> Vec<Cow<'n, [u8]>> {
        let mut originals = vec![Cow::from(name)];
        for (from, to) in &self.options.renamed_prefixes {
            let original = name.strip_prefix(&to[..]).map(|rest| Cow::from([from, rest].concat()));
            originals.extend(original.filter(|original| !originals.contains(original)));
        }
        originals.retain(|original| *self.rename(original) == *name);
        originals
    }

    /// The pattern that a server can choose the names by.
    pub fn scan_pattern(&self) -> Option<&[u8]> {
        if let [pattern] = &self.filter.patterns[..] { Some(pattern.as_bytes()) } else { None }
    }

    /// Which prefix of the source's `name` is renamed, counting from 1, or 0 for none.
    pub fn renaming_of(&self, name: &[u8]) -> u32 {
        let mut prefixes = (1..).zip(&self.options.renamed_prefixes);
        prefixes.find(|(_, (from, _))| name.starts_with(from)).map_or(0, |(number, _)| number)
    }

    /// Whether two keys of one database may both have got this name.
    pub fn may_share_name(&self, name: &[u8]) -> bool {
        renaming::may_share(&self.options.renamed_prefixes, name)
    }

    /// Counts a key that has not reached its place in the destination.
    pub fn fail(&self, summary: &mut Summary, reason: Reason, db: u32, name: &[u8]) -> Result<(), Error> {
        summary.failed.record(reason.clone(), name);
        self.list_failure(&reason, db, name)
    }

    pub fn list_failure(&self, reason: &Reason, db: u32, name: &[u8]) -> Result<(), Error> {
        if let Some(left_out) = &self.left_out {
            left_out.borrow_mut().push((db, name.to_vec()));
        }
        self.failure_log.get().map_or(Ok(()), |log| log.add("failed", reason, db, name))
    }

    /// Counts a key that verification found wanting.
    pub fn differ(&self, summary: &mut Summary, reason: Reason, db: u32, name: &[u8]) -> Result<(), Error> {
        summary.different.record(reason.clone(), name);
        self.failure_log.get().map_or(Ok(()), |log| log.add("different", &reason, db, name))
    }

    pub fn forget_failures(&self) -> Result<(), Error> {
        self.failure_log.get().map_or(Ok(()), FailureLog::clear)
    }

    /// Where the keys of the source's database `db` go, if [`place`](Self::place) lets them.
    #[inline]
    pub fn destination_of(&self, db: u32) -> u32 {
        self.into.unwrap_or_else(|| self.options.database_map.apply(db))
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
        terms.extend(filter.checkpoint_terms());
        terms.extend(self.options.database_map.moves().map(|(from, to)| format!("map-db={from}:{to}")));
        terms.extend(self.into.map(|db| format!("into={db}")));
        for (index, (from, to)) in self.options.renamed_prefixes.iter().enumerate() {
            terms.push(format!("rename-{index}=\"{}\":\"{}\"", from.escape_ascii(), to.escape_ascii()));
        }
        terms.extend(self.options.until.as_ref().map(|until| match until {
            Until::Time(time) => format!("until={}", time.as_millis()),
            Until::Position { file, offset } => format!("until={}:{offset}", file.escape_default()),
        }));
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
