//! What is known about the data of particular modules, as their real releases write it.

use crate::dataset::fingerprint::Fingerprinter;
use crate::rdb::{Error, ModuleId, module_item, plain_module_items};

const TIME_SERIES: &str = "TSDB-TYPE";
const TOP_K: &str = "TopK-TYPE";
const VECTOR_SET: &str = "vectorset";
/// The search module's records of its indexes and of its dictionaries. Each opens with a count.
const SEARCH_STATE: [&str; 2] = ["ft_index0", "scdtype00"];

/// One item of a module's data. A number is its eight bytes.
struct Field {
    tag: u64,
    bytes: Vec<u8>,
}

impl Field {
    fn unsigned(&self) -> Option<u64> {
        let bytes = self.bytes[..].try_into().ok().filter(|_| self.tag == module_item::UNSIGNED)?;
        Some(u64::from_le_bytes(bytes))
    }
}

/// Calls `visit` with the position, tag and bytes of each item.
fn visit_items(data: &[u8], mut visit: impl FnMut(usize, u64, &[u8])) -> Result<(), Error> {
    let mut tag = None;
    let mut position = 0;
    Ok(plain_module_items(data, |piece| match tag.take() {
        None => tag = piece.first().copied(),
        Some(tag) => {
            visit(position, tag.into(), piece);
            position += 1;
        }
    })?)
}

/// Whether a module's own state says only that there is none.
pub(crate) fn is_empty_state(id: ModuleId, data: &[u8]) -> bool {
    let mut is_empty = SEARCH_STATE.contains(&id.to_string().as_str());
    let visited =
        visit_items(data, |_, tag, bytes| is_empty &= tag == module_item::UNSIGNED && bytes == [0; 8]);
    visited.is_ok() && is_empty
}

/// Whether a module's own state defines a search index.
#[cfg(feature = "migrate")]
pub(crate) fn has_search_index(id: ModuleId, data: &[u8]) -> bool {
    id.to_string() == SEARCH_STATE[0] && !is_empty_state(id, data)
}

/// What is the same on all nodes that have the same search indexes, which each saves in an order of its own:
/// the items, sorted. `None` for other state.
#[cfg(feature = "migrate")]
pub(crate) fn unordered_state(id: ModuleId, data: &[u8]) -> Option<Vec<(u64, Vec<u8>)>> {
    if !SEARCH_STATE.contains(&id.to_string().as_str()) {
        return None;
    }
    let mut items = Vec::new();
    visit_items(data, |_, tag, bytes| items.push((tag, bytes.to_vec()))).ok()?;
    items.sort_unstable();
    Some(items)
}

#[cfg(feature = "migrate")]
pub(crate) fn is_time_series(id: ModuleId) -> bool {
    id.to_string() == TIME_SERIES
}

/// Whether a value is a time series that feeds another. `RESTORE` drops such rules.
#[cfg(feature = "migrate")]
pub(crate) fn has_compaction_rules(id: ModuleId, data: &[u8]) -> bool {
    is_time_series(id) && SeriesHead::read(data).is_some_and(|head| head.rules > 0)
}

/// What a time series holds before its samples.
struct SeriesHead {
    /// Its settings, labels, last sample and number of samples.
    facts: Vec<Field>,
    #[cfg_attr(not(feature = "migrate"), allow(dead_code, reason = "only migrating loses rules"))]
    rules: u64,
}

impl SeriesHead {
    /// The layout is: the key's name; seven numbers; a flag, and if it is set the name of the source
    /// series; from version 8 an integer and a double; the labels, counted; the rules, counted.
    fn read(data: &[u8]) -> Option<Self> {
        /// Far more than the labels of any series.
        const MOST_ITEMS: usize = 4096;
        let mut fields = Vec::new();
        let keep = |position, tag, bytes: &[u8]| {
            if position < MOST_ITEMS {
                fields.push(Field { tag, bytes: bytes[..bytes.len().min(256)].to_vec() });
            }
        };
        visit_items(data, keep).ok()?;
        let mut fields = fields.into_iter().skip(1);
        let mut facts: Vec<_> = fields.by_ref().take(7).collect();
        if fields.next()?.unsigned()? == 1 {
            fields.next()?;
        }
        let mut fields = fields.peekable();
        let mut labels = fields.next()?;
        if fields.next_if(|field| field.tag == module_item::DOUBLE).is_some() {
            labels = fields.next()?;
        }
        for _ in 0..labels.unsigned()?.checked_mul(2)? {
            facts.push(fields.next().filter(|field| field.tag == module_item::STRING)?);
        }
        Some(Self { facts, rules: fields.next()?.unsigned()? })
    }
}

/// What is the same in every copy of a module value, though its bytes may not be.
///
/// From the top: the type's version (10 bits), a fingerprint of its name (21), whether the rest
/// tells much (1), and a fingerprint of the stable part of the value (32). Of most types, all is stable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Outline(pub(crate) u64);

impl Outline {
    const TELLING: u64 = 1 << 32;
    const NAME: u64 = ((1 << 21) - 1) << 33;

    /// `whole` is the fingerprint of all its bytes.
    pub(crate) fn of(prints: Fingerprinter, id: ModuleId, data: &[u8], whole: u128) -> Result<Self, Error> {
        let name = id.to_string();
        let print_items = |is_stable: fn(usize) -> bool| {
            let mut print = 0;
            visit_items(data, |position, _, bytes| {
                if is_stable(position) {
                    print = prints.of(print, bytes);
                }
            })?;
            Ok::<_, Error>(print)
        };
        let print_head =
            |head: SeriesHead| head.facts.iter().fold(0, |print, fact| prints.of(print, &fact.bytes));
        let (stable, is_telling) = match name.as_str() {
            // The sixth item is the heap as it lay in memory, pointers and all.
            TOP_K => (print_items(|position| position != 5)?, true),
            // After the dimension and the number of vectors comes a graph, in no fixed order.
            VECTOR_SET => (print_items(|position| position < 2)?, false),
            // It holds its own name, and its rules only if it comes from a file.
            TIME_SERIES => SeriesHead::read(data).map_or((0, false), |head| (print_head(head), true)),
            _ => (whole, true),
        };
        let named = prints.of(0, name.as_bytes()) as u64 & Self::NAME;
        let telling = if is_telling { Self::TELLING } else { 0 };
        Ok(Self(u64::from(id.version()) << 54 | named | telling | u64::from(stable as u32)))
    }

    /// Whether two values with different bytes may yet be equal.
    pub(crate) fn may_equal(self, other: Self) -> bool {
        let is_other_version = self.0 >> 54 != other.0 >> 54;
        self == other || is_other_version && self.0 & Self::NAME == other.0 & Self::NAME
    }

    /// Whether two values agree in much more than their type.
    #[cfg(feature = "migrate")]
    pub(crate) fn closely_matches(self, other: Self) -> bool {
        self == other && self.0 & Self::TELLING != 0
    }
}
