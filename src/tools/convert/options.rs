//! What a conversion is asked to do, and what that makes of one key.

use crate::Threads;
use crate::dataset::{DatabaseMap, Filter, OnConflict, SelectedValue, renaming};
use crate::progress::Monitor;
use crate::rdb::{Entry, Error, Key, Kind, LossKind, Losses, Target};
use crate::setters::setters;

/// The settings of [`convert`](super::convert) and [`split`](crate::tools::split).
///
/// The default rewrites every key as it is, in the format that it has.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ConvertOptions {
    /// The server or format to write for. With none, one file keeps its format (at least RDB 9),
    /// and several get the newest of theirs that loses no data.
    pub target: Option<Target>,
    /// Whether to leave out what the target cannot hold rather than fail.
    pub allow_loss: bool,
    /// Which keys to take, judged by their names and databases in the source.
    pub filter: Filter,
    /// What to do when two keys, function libraries or states of one module have the same name.
    pub on_conflict: OnConflict,
    /// New numbers for databases.
    pub database_map: DatabaseMap,
    /// Pairs of a prefix and its replacement. A key is renamed by the first that it begins with.
    pub renamed_prefixes: Vec<(Vec<u8>, Vec<u8>)>,
    /// Whether to leave out all that belongs to modules, so that a server without them starts.
    pub drop_modules: bool,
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
        threads: Threads,
        monitor,
    }

    /// Whether two keys of one source can end up with one name in one database.
    pub(super) fn can_collide(&self) -> bool {
        self.database_map.merges_any() || renaming::can_collide(&self.renamed_prefixes)
    }

    /// Whether a key of a single source, taken from `db` and now called `name`, can meet another.
    #[inline]
    pub(super) fn key_can_collide(&self, db: u32, name: &[u8]) -> bool {
        renaming::may_share(&self.renamed_prefixes, name) || self.database_map.merges(db)
    }
}

/// Turns the keys of a source into those of the output.
pub(super) struct Rewriter<'o> {
    options: &'o ConvertOptions,
    name: Vec<u8>,
    /// The module data that it has left out.
    pub(super) dropped: Losses,
}

impl<'o> Rewriter<'o> {
    pub(super) fn new(options: &'o ConvertOptions) -> Self {
        Self { options, name: Vec::new(), dropped: Losses::default() }
    }

    /// The key as it is to be written, or `None` if it is not wanted.
    #[inline(always)]
    pub(super) fn apply<'k, 'r: 'k, 'a>(
        &'k mut self,
        entry: Entry<'r, 'a>,
    ) -> Result<Option<(Key<'k>, SelectedValue<'r, 'a>)>, Error> {
        let options = self.options;
        let Some(selected) = options.filter.select(entry)? else { return Ok(None) };
        let mut key = selected.key;
        if options.drop_modules {
            if selected.value.kind() == Kind::Module {
                self.dropped.record(LossKind::ModuleValues, key.name);
                return Ok(None);
            }
            if key.module_data.take().is_some() {
                self.dropped.record(LossKind::KeyModuleData, key.name);
            }
        }
        key.db = options.database_map.apply(key.db);
        if let Some([prefix, rest]) = renaming::apply(&options.renamed_prefixes, key.name) {
            self.name.clear();
            self.name.extend_from_slice(prefix);
            self.name.extend_from_slice(rest);
            key.name = &self.name;
        }
        Ok(Some((key, selected.value)))
    }
}
