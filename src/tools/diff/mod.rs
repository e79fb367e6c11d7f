//! Comparing two files by value.
//!
//! The first file is reduced to a name and a digest for each key. The second is then read against
//! those, and only its differences are kept.

mod details;
mod prefixes;
mod show;
mod summaries;
mod within;

use std::collections::{BTreeMap, BTreeSet};

use self::summaries::{Index, Summaries, Summary};
pub use self::within::Detail;
use crate::dataset::fingerprint::Fingerprinter;
use crate::dataset::fold::fold_reader;
use crate::dataset::{Filter, Source, digest};
use crate::progress::{Monitor, Stage};
use crate::rdb::{Error, ErrorKind, Kind, Metadata, Record, Warnings};
use crate::setters::setters;
use crate::{Threads, Timestamp};

/// The settings of [`diff`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct DiffOptions {
    /// The keys to compare, chosen on each side. If it narrows them, nothing but keys is compared.
    pub filter: Filter,
    /// To also find what changed inside keys: the most [details](KeyDifference::details) to give for each.
    /// It takes a second pass, and memory for the two values of one key at a time.
    pub detail: Option<usize>,
    /// How many threads to work on.
    pub threads: Threads,
    pub(crate) monitor: Monitor,
}

impl DiffOptions {
    setters! {
        filter: Filter,
        detail: Some(usize),
        threads: Threads,
        monitor,
    }
}

/// How the second input of [`diff`] differs from the first.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Diff {
    /// The keys that differ, by database and name.
    pub keys: Vec<KeyDifference>,
    /// The function libraries that differ, by name.
    pub functions: Vec<(Vec<u8>, Change)>,
    /// The modules whose own state differs, by the name of their type.
    pub module_state: Vec<(Vec<u8>, Change)>,
    /// How many keys are the same on both sides.
    pub same_keys: u64,
    /// The keys that may be the same or not, by database and name.
    pub not_comparable: Vec<UncomparedKey>,
    /// What is odd about each input.
    pub warnings: [Warnings; 2],
    /// Anything else worth telling about an input that is a server.
    pub notices: Vec<String>,
}

/// A key that [`diff`] can call neither the same nor different.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct UncomparedKey {
    /// Its database.
    pub db: u32,
    /// Its name.
    pub name: Vec<u8>,
    /// Whether a server did not give it. If not, it is a module value on both sides, whose bytes
    /// differ as they may between equal values of its type.
    pub is_unreadable: bool,
}

impl Diff {
    /// Whether the two sides hold the same data, as far as a module's values can be compared.
    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
            && self.functions.is_empty()
            && self.module_state.is_empty()
            && !self.not_comparable.iter().any(|key| key.is_unreadable)
    }
}

/// What happened to something between the first input and the second.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change {
    /// Only the second has it.
    Added,
    /// Only the first has it.
    Removed,
    /// Both have it, and differently.
    Changed,
}

impl Change {
    fn between<T>(before: Option<T>, after: Option<T>) -> Self {
        match (before, after) {
            (None, _) => Self::Added,
            (_, None) => Self::Removed,
            _ => Self::Changed,
        }
    }
}

/// A key that is not the same on both sides.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyDifference {
    /// Its database.
    pub db: u32,
    /// Its name.
    pub name: Vec<u8>,
    /// The key in the first input.
    pub before: Option<KeyFacts>,
    /// The key in the second input.
    pub after: Option<KeyFacts>,
    /// Whether both sides have it with one type, and its values differ.
    pub value_changed: bool,
    /// Whether both sides have it, and its deadlines differ.
    pub expiry_changed: bool,
    /// Whether it is a hash on both sides, and the deadlines of its fields differ.
    pub field_expiry_changed: bool,
    /// The first changes inside it, if [asked for](DiffOptions::detail).
    pub details: Vec<Detail>,
    /// How many more there are.
    pub more_details: u64,
}

/// A key on one side of a [`KeyDifference`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyFacts {
    /// Its type.
    pub kind: Kind,
    /// Its deadline.
    pub expires_at: Option<Timestamp>,
}

impl KeyDifference {
    /// Whether the key was added, removed or changed.
    pub fn change(&self) -> Change {
        Change::between(self.before, self.after)
    }

    /// Whether both sides have it, with different types.
    pub fn type_changed(&self) -> bool {
        self.before.zip(self.after).is_some_and(|(before, after)| before.kind != after.kind)
    }

    #[inline]
    fn between((db, name): (u32, &[u8]), before: Option<&Summary>, after: Option<&Summary>) -> Option<Self> {
        let both = before.zip(after);
        let alike = both.filter(|(a, b)| a.kind == b.kind).map(|(a, b)| (a.digest, b.digest));
        let value_changed = alike.is_some_and(|(a, b)| a.value != b.value)
            && !both.is_some_and(|(a, b)| a.is_not_comparable_with(b));
        let is_hash = before.is_some_and(|key| key.kind == Kind::Hash);
        let field_expiry_changed = is_hash && alike.is_some_and(|(a, b)| a.field_expiry != b.field_expiry);
        let expiry_changed = both.is_some_and(|(a, b)| a.expiry() != b.expiry());
        (alike.is_none() || value_changed || field_expiry_changed || expiry_changed).then(|| Self {
            db,
            name: name.to_vec(),
            before: before.map(Summary::facts),
            after: after.map(Summary::facts),
            value_changed,
            expiry_changed,
            field_expiry_changed,
            details: Vec::new(),
            more_details: 0,
        })
    }
}

/// Compares two files by value, whatever their versions, encodings and orders.
///
/// Bookkeeping is no difference: eviction hints, stream counters, and when consumers were last
/// seen. No value is held. Each key of `before` costs 60 bytes and its name, and each difference
/// about 130 bytes and its name.
///
/// ```
/// use snapdict::tools::{DiffOptions, Source, diff};
///
/// let mut store = snapdict::Store::new();
/// store.db_mut(0).insert("greeting", "hello");
/// let mut file = Vec::new();
/// store.write_to(&mut file, Default::default())?;
///
/// store.db_mut(0).insert("greeting", "goodbye");
/// let mut later = Vec::new();
/// store.write_to(&mut later, Default::default())?;
///
/// let diff = diff(&Source::bytes(file), &Source::bytes(later), &DiffOptions::default())?;
/// assert!(diff.to_string().starts_with("~ db 0  greeting  (value)"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn diff(before: &Source, after: &Source, options: &DiffOptions) -> Result<Diff, Error> {
    let mut inputs = [before.clone(), after.clone()];
    if options.detail.is_some() {
        for input in &mut inputs {
            *input =
                input.monitored(&options.monitor, Stage::Reading).replayed(&options.monitor)?.rereadable()?;
        }
    }
    let sources = Source::all_monitored(&inputs, &options.monitor, Stage::Comparing);
    let [before, after] = [&sources[0], &sources[1]];
    let prints = Fingerprinter::new();
    let mut diff = Diff::default();
    let mut old = Summaries::default();
    let first = Side::read(before, options, prints, |run| {
        old.append(run);
        Ok(())
    })?;
    let index = Index::new(&old, prints).map_err(|error| before.blame(error))?;

    // Related files often keep their order, and then the next key needs no search.
    let mut expected = 0;
    let second = Side::read(after, options, prints, |run| {
        for (position, new) in run.keys.iter().enumerate() {
            let identity = run.identity(position);
            let in_step = expected < old.keys.len() && old.identity(expected) == identity;
            let found = if in_step { Some(expected) } else { index.find(&old, identity) };
            if let Some(found) = found {
                expected = found + 1;
                if std::mem::replace(&mut old.keys[found].matched, true) {
                    return Err(Error::from(ErrorKind::RepeatedKey).in_key(identity.1));
                }
            }
            match KeyDifference::between(identity, found.map(|found| &old.keys[found]), Some(new)) {
                Some(difference) => diff.keys.push(difference),
                None if found.is_some_and(|found| old.keys[found].is_not_comparable_with(new)) => {
                    let (db, name) = identity;
                    diff.not_comparable.push(UncomparedKey { db, name: name.to_vec(), is_unreadable: false });
                }
                None => diff.same_keys += 1,
            }
        }
        Ok(())
    })?;
    drop(index);
    let removed = old.keys.iter().enumerate().filter(|(_, key)| !key.matched);
    diff.keys
        .extend(removed.filter_map(|(at, key)| KeyDifference::between(old.identity(at), Some(key), None)));
    diff.keys.sort_unstable_by(|a, b| (a.db, &a.name).cmp(&(b.db, &b.name)));
    if let Some(pair) =
        diff.keys.windows(2).find(|pair| pair[0].db == pair[1].db && pair[0].name == pair[1].name)
    {
        return Err(after.blame(Error::from(ErrorKind::RepeatedKey).in_key(&pair[0].name)));
    }
    diff.not_comparable.sort_unstable_by(|a, b| (a.db, &a.name).cmp(&(b.db, &b.name)));
    if let Some(limit) = options.detail {
        drop(old);
        details::add(&inputs, options, limit, &mut diff.keys)?;
    }
    if !options.filter.narrows() {
        diff.functions = changes(&first.functions, &second.functions);
        diff.module_state = changes(&first.module_state, &second.module_state);
    }
    diff.warnings = [first.warnings, second.warnings];
    Ok(diff)
}

/// Fingerprints by name.
type Named = BTreeMap<Vec<u8>, u128>;

fn changes(before: &Named, after: &Named) -> Vec<(Vec<u8>, Change)> {
    let names: BTreeSet<_> = before.keys().chain(after.keys()).collect();
    let differing = names.into_iter().filter(|name| before.get(*name) != after.get(*name));
    differing.map(|name| (name.clone(), Change::between(before.get(name), after.get(name)))).collect()
}

/// What one input holds besides its keys.
#[derive(Default)]
struct Side {
    functions: Named,
    module_state: Named,
    warnings: Warnings,
}

impl Side {
    fn read(
        source: &Source,
        options: &DiffOptions,
        prints: Fingerprinter,
        mut take_keys: impl FnMut(&Summaries) -> Result<(), Error>,
    ) -> Result<Self, Error> {
        let (mut reader, filter) = source.replayed(&options.monitor)?.open_with(&options.filter)?;
        let add = |(keys, others): &mut (Summaries, Vec<Metadata>), record: Record<'_, '_>| {
            match record {
                Record::Metadata(metadata) => others.push(metadata),
                Record::Key(entry) => {
                    let Some(selected) = filter.select(entry)? else { return Ok(()) };
                    let key = selected.key;
                    let kind = selected.value.kind();
                    if let Some(digest) = digest::of_key(prints, selected)? {
                        keys.push(&key, kind, digest);
                    }
                }
            }
            Ok(())
        };
        let mut side = Self::default();
        fold_reader(&mut reader, options.threads, add, |(keys, others)| {
            for metadata in &others {
                side.add(metadata, prints)?;
            }
            take_keys(&keys)
        })
        .map_err(|error| source.blame(error))?;
        side.warnings = reader.take_warnings();
        Ok(side)
    }

    fn add(&mut self, metadata: &Metadata, prints: Fingerprinter) -> Result<(), Error> {
        let (sum, print) = match metadata {
            Metadata::Function(code) => (
                self.functions.entry(metadata.function_name().unwrap_or_default().to_vec()),
                prints.of(0, code),
            ),
            Metadata::ModuleAux { id, phase, data } => {
                let print = prints.of(digest::of_module_data(prints, *id, data)?, &[*phase as u8]);
                (self.module_state.entry(id.to_string().into_bytes()), print)
            }
            _ => return Ok(()),
        };
        let sum = sum.or_default();
        *sum = sum.wrapping_add(print);
        Ok(())
    }
}
