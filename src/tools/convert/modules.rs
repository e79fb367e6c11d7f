//! Telling which of the types in a file belong to a module that someone names.

use crate::rdb::ModuleId;

/// The names under which well-known modules are loaded or sold, and their types.
const TYPES: [(&[&str], &[&str]); 5] = [
    (&["json", "rejson", "redisjson"], &["ReJSON-RL"]),
    (&["bf", "bloom", "redisbloom"], &["MBbloom--", "MBbloomCF", "CMSk-TYPE", "TopK-TYPE", "TDIS-TYPE"]),
    (&["search", "redisearch"], &["ft_index0", "scdtype00", "trietype0"]),
    (&["timeseries", "redistimeseries"], &["TSDB-TYPE"]),
    (&["graph", "redisgraph", "falkordb"], &["graphdata", "graphmeta"]),
];

/// Whether `name` is that of the type, or of the module that has it. Case does not count.
pub(super) fn names_type(name: &str, id: ModuleId) -> bool {
    let type_name = id.to_string();
    let name = name.to_ascii_lowercase();
    type_name.eq_ignore_ascii_case(&name)
        || TYPES.iter().any(|(modules, types)| modules.contains(&&*name) && types.contains(&&*type_name))
}
