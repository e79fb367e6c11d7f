//! What a conversion is asked to do, and what that makes of one key.

use std::collections::BTreeSet;

use super::modules::names_type;
use crate::Threads;
use crate::dataset::{DatabaseMap, Filter, OnConflict, Selected, SelectedValue, renaming};
use crate::progress::Monitor;
use crate::rdb::{Entry, Error, Key, Kind, LossKind, Losses, ModuleId, Target};
use crate::setters::setters;

/// The settings of [`convert`](super::convert) and [`split`](crate::tools::split).
///
/// The default rewrites every key as it is, in the format that it has.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ConvertOptions {
    /// The server or format to write for. With none, one file keeps its format (at least RDB 9),
    /// and several, or a fork's, get the newest of theirs that loses no data.
    pub target: Option<Target>,
    /// Whether to leave out what the target cannot hold rather than fail.
    pub allow_loss: bool,
    /// Which keys to take, judged by their names and databases in the source.
    pub filter: Filter,
    /// What to do when two keys, function libraries or states of one module have the same name,
    /// in one source or in two.
    pub on_conflict: OnConflict,
    /// New numbers for databases.
    pub database_map: DatabaseMap,
    /// Pairs of a prefix and its replacement. A key is renamed by the first that it begins with.
    pub renamed_prefixes: Vec<(Vec<u8>, Vec<u8>)>,
    /// Whether to leave out all that belongs to modules, so that a server without them starts.
    pub drop_modules: bool,
    /// The modules whose keys and state to leave out, each by the name of a type, such as `ReJSON-RL`,
    /// or for a well-known one by its own: `json`, `bloom`, `search`, `timeseries` or `graph`.
    pub dropped_modules: Vec<String>,
    /// How many threads to work on.
    pub threads: Threads,
    pub(crate) monitor: Monitor,
}

impl ConvertOptions {
    setters! {
        target: Some(Target),
        allow_loss: bool,
        filter: Filter,
        on_conflict: OnConflict,
        database_map: DatabaseMap,
        renamed_prefixes: [(Vec<u8>, Vec<u8>)],
        drop_modules: bool,
        dropped_modules: [String],
        threads: Threads,
        monitor,
    }

    /// Whether the sources must be surveyed before the first key can be written.
    pub(super) fn needs_survey(&self) -> bool {
        self.on_conflict != OnConflict::Fail
            || self.database_map.merges_any()
            || renaming::can_collide(&self.renamed_prefixes)
    }

    /// Whether the keys and state of a module type are left out.
    pub(super) fn drops(&self, id: ModuleId) -> bool {
        self.drop_modules || self.dropped_modules.iter().any(|name| names_type(name, id))
    }
}

/// What has been left out for belonging to a module.
#[derive(Default)]
pub(super) struct Dropped {
    pub(super) losses: Losses,
    pub(super) types: BTreeSet<ModuleId>,
}

impl Dropped {
    pub(super) fn add(&mut self, id: ModuleId, kind: LossKind, name: &[u8]) {
        self.losses.record(kind, name);
        self.types.insert(id);
    }

    pub(super) fn append(&mut self, later: Self) {
        self.losses.append(later.losses);
        self.types.extend(later.types);
    }
}

/// Turns the keys of a source into those of the output.
pub(super) struct Rewriter<'o> {
    options: &'o ConvertOptions,
    /// The options' filter, prepared for the source.
    filter: &'o Filter,
    name: Vec<u8>,
    pub(super) dropped: Dropped,
    changes_nothing: bool,
}

impl<'o> Rewriter<'o> {
    pub(super) fn new(options: &'o ConvertOptions, filter: &'o Filter) -> Self {
        let changes_nothing = filter.takes_all()
            && !options.drop_modules
            && options.dropped_modules.is_empty()
            && options.renamed_prefixes.is_empty();
        Self { options, filter, name: Vec::new(), dropped: Dropped::default(), changes_nothing }
    }

    /// Whether [`apply`](Self::apply) would leave a key of this database as it is.
    #[inline(always)]
    pub(super) fn keeps_all_of(&self, db: u32) -> bool {
        self.changes_nothing && self.options.database_map.apply(db) == db
    }

    /// The key as it is to be written, or `None` if it is not wanted.
    #[inline(always)]
    pub(super) fn apply<'k, 'r: 'k, 'a>(
        &'k mut self,
        entry: Entry<'r, 'a>,
    ) -> Result<Option<(Key<'k>, SelectedValue<'r, 'a>)>, Error> {
        let options = self.options;
        let Some(Selected { mut key, mut value }) = self.filter.select(entry)? else { return Ok(None) };
        if value.kind() == Kind::Module {
            let id;
            (value, id) = value.with_module_id()?;
            if let Some(id) = id.filter(|id| options.drops(*id)) {
                self.dropped.add(id, LossKind::ModuleValues, key.name);
                return Ok(None);
            }
        }
        if options.drop_modules && key.module_data.take().is_some() {
            self.dropped.losses.record(LossKind::KeyModuleData, key.name);
        }
        key.db = options.database_map.apply(key.db);
        if let Some([prefix, rest]) = renaming::apply(&options.renamed_prefixes, key.name) {
            self.name.clear();
            self.name.extend_from_slice(prefix);
            self.name.extend_from_slice(rest);
            key.name = &self.name;
        }
        Ok(Some((key, value)))
    }
}
