//! Everything a server holds, in a form that compares across releases.

use std::collections::{BTreeMap, BTreeSet};

use super::client::quote;

/// Labelled statements about a value, such as `field "name"` → `"Ada"`. One flat shape for all
/// types lets one comparison name the exact part that differs.
pub type Facts = BTreeMap<String, String>;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Contents {
    /// By database and name.
    pub keys: BTreeMap<(u32, Vec<u8>), Key>,
    /// The source of each function library, by name.
    pub functions: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Key {
    /// The reply to TYPE.
    pub kind: String,
    pub expires_at_ms: Option<i64>,
    /// What must be the same on both sides.
    pub data: Facts,
    /// Stream counters and consumer times, compared only where both sides report them.
    pub bookkeeping: Facts,
}

impl Contents {
    pub fn get(&self, db: u32, name: impl AsRef<[u8]>) -> Option<&Key> {
        self.keys.get(&(db, name.as_ref().to_vec()))
    }

    /// Joins the contents of two cluster nodes or shards, which must have no key in common.
    #[must_use]
    pub fn merge(mut self, other: Self) -> Self {
        for ((db, name), key) in other.keys {
            let place = place(db, &name);
            assert!(self.keys.insert((db, name), key).is_none(), "{place} is on two servers");
        }
        for (name, source) in other.functions {
            let kept = self.functions.entry(name).or_insert_with(|| source.clone());
            assert_eq!(*kept, source, "two servers disagree about a function library");
        }
        self
    }

    /// Keeps the keys for which `keep(db, name, key)` holds.
    #[must_use]
    pub fn filter(mut self, mut keep: impl FnMut(u32, &[u8], &Key) -> bool) -> Self {
        self.keys.retain(|(db, name), key| keep(*db, name, key));
        self
    }

    /// A client can say that a group has read more than was ever added, and no file of ours says so.
    #[must_use]
    pub fn without_overread_groups(mut self) -> Self {
        for key in self.keys.values_mut() {
            let added = key.bookkeeping.get("entries-added").and_then(|added| added.parse::<u64>().ok());
            let is_impossible = |(label, read): (&String, &String)| {
                label.ends_with("entries-read") && read.parse().ok() > added
            };
            if key.bookkeeping.iter().any(is_impossible) {
                key.bookkeeping.retain(|label, _| !label.starts_with("group"));
            }
        }
        self
    }

    /// For data that passed through an older format on its way between two newer servers.
    #[must_use]
    pub fn without_bookkeeping(mut self) -> Self {
        for key in self.keys.values_mut() {
            key.bookkeeping.clear();
        }
        self
    }

    /// Removes what `release` cannot hold, leaving what an allowed loss should leave.
    #[must_use]
    pub fn reduced_to(mut self, release: super::Release) -> Self {
        if !release.has_functions() {
            self.functions.clear();
        }
        for key in self.keys.values_mut() {
            key.data.retain(|label, _| {
                (release.has_field_expiry() || !label.starts_with(FIELD_EXPIRY))
                    && (release.has_idmp() || !label.starts_with(IDMP))
            });
        }
        self
    }

    /// Describes the first difference, if there is one.
    pub fn difference(&self, other: &Self) -> Option<String> {
        let in_keys = paired(&self.keys, &other.keys).find_map(|((db, name), left, right)| {
            let what = match (left, right) {
                (Some(left), Some(right)) => left.difference(right)?,
                (Some(_), None) => "only on the left".to_owned(),
                (None, _) => "only on the right".to_owned(),
            };
            Some(format!("{}: {what}", place(*db, name)))
        });
        in_keys.or_else(|| {
            paired(&self.functions, &other.functions)
                .find_map(|(name, left, right)| mismatch(&format!("function library {name}"), left, right))
        })
    }
}

/// How the labels of facts that only some releases hold begin.
pub(super) const FIELD_EXPIRY: &str = "field expiry";
pub(super) const IDMP: &str = "IDMP";

impl Key {
    fn difference(&self, other: &Self) -> Option<String> {
        let expiry = |key: &Self| key.expires_at_ms.map(|at| at.to_string());
        let shared_bookkeeping = paired(&self.bookkeeping, &other.bookkeeping)
            .filter(|(_, left, right)| left.is_some() && right.is_some());
        mismatch("type", Some(&self.kind), Some(&other.kind))
            .or_else(|| mismatch("expiry", expiry(self).as_ref(), expiry(other).as_ref()))
            .or_else(|| {
                paired(&self.data, &other.data)
                    .chain(shared_bookkeeping)
                    .find_map(|(label, left, right)| mismatch(label, left, right))
            })
    }
}

/// Panics with the first difference, if there is one.
#[track_caller]
pub fn assert_same(left: &Contents, right: &Contents) {
    if let Some(difference) = left.difference(right) {
        let counts = (left.keys.len(), right.keys.len());
        panic!("contents differ ({} and {} keys): {difference}", counts.0, counts.1);
    }
}

fn place(db: u32, name: &[u8]) -> String {
    format!("db {db}, key {:.100}", quote(name))
}

/// Every key of either map, in order, with its value in each.
fn paired<'a, K: Ord, V>(
    left: &'a BTreeMap<K, V>,
    right: &'a BTreeMap<K, V>,
) -> impl Iterator<Item = (&'a K, Option<&'a V>, Option<&'a V>)> {
    let keys: BTreeSet<_> = left.keys().chain(right.keys()).collect();
    keys.into_iter().map(|key| (key, left.get(key), right.get(key)))
}

fn mismatch(label: &str, left: Option<&String>, right: Option<&String>) -> Option<String> {
    if left == right {
        return None;
    }
    let [left, right] = [left, right].map(|side| side.map_or("(none)", String::as_str));
    // Long values are shown from shortly before the place where they part.
    let common = left.chars().zip(right.chars()).take_while(|(a, b)| a == b).count();
    let skipped = common.saturating_sub(40);
    let ellipsis = if skipped > 0 { "..." } else { "" };
    let [left, right] = [left, right].map(|side| side.chars().skip(skipped).take(100).collect::<String>());
    Some(format!("{label:.100}\n   left: {ellipsis}{left}\n  right: {ellipsis}{right}"))
}
