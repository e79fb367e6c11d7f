//! How each server release lays out its keys and tables.

use super::allocator::{Allocator, sds, sds_with_capacity};
use crate::encoding::server_limits::VALKEY_EMBEDDED_BYTES;
use crate::rdb::{Family, Target};

pub(super) const POINTER: u64 = 8;
/// The header of every value (`robj`).
pub(super) const OBJECT: u64 = 16;
/// A key, a value and a link (`dictEntry`).
const ENTRY: u64 = 24;
const DEADLINE: u64 = 8;

/// Where a key's name and deadline live.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Names {
    /// In a string of its own, behind a table entry.
    Apart,
    /// Inside the table entry.
    InEntry,
    /// Inside the value's header, to which the table points.
    InObject,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Tables {
    /// An array of chains, with an entry for each element.
    Chained,
    /// The same, but where elements need no value the last of each chain has no entry.
    ChainedBare,
    /// Cache lines of seven elements, chained on overflow.
    Buckets,
}

/// The traits of a release that change how much memory it takes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Layout {
    pub(super) heap: Allocator,
    names: Names,
    tables: Tables,
    table_header: u64,
    /// Whether loading passes over the size hint, so that a database's tables grow as they fill.
    grows_while_loading: bool,
    /// The most that a header, name and string value may take to share one allocation.
    embedding_limit: u64,
    /// Whether a hash keeps a field and its short value in one allocation.
    joined_fields: bool,
    /// Whether a skip list node holds its member.
    joined_members: bool,
    /// Whether a sorted set's table points straight to the nodes.
    bare_members: bool,
    /// Whether small sets and lists are a single listpack.
    pub(super) packs_sets_and_lists: bool,
    pub(super) has_field_expiry: bool,
    /// Whether a hash with field deadlines can stay a listpack.
    pub(super) packs_field_expiry: bool,
}

impl Layout {
    pub(super) fn of(target: Target) -> Self {
        let valkey = target.family() == Some(Family::Valkey);
        let release = target.release().unwrap_or(match target.format().version() {
            ..=9 => (6, 2),
            10 => (7, 0),
            11 => (7, 2),
            12 => (7, 4),
            80 => (9, 0),
            _ => (8, 6),
        });
        let since = |in_redis, in_valkey| if valkey { release >= in_valkey } else { release >= in_redis };
        const NEVER: (u16, u16) = (u16::MAX, u16::MAX);
        Self {
            // These are the builds that the model is tested against.
            heap: if valkey { Allocator::SYSTEM } else { Allocator::BUNDLED },
            names: match (since((8, 2), (8, 1)), since(NEVER, (8, 0))) {
                (true, _) => Names::InObject,
                (_, true) => Names::InEntry,
                _ => Names::Apart,
            },
            tables: match (since(NEVER, (8, 1)), release >= (7, 2)) {
                (true, _) => Tables::Buckets,
                (_, true) => Tables::ChainedBare,
                _ => Tables::Chained,
            },
            table_header: match (since(NEVER, (8, 1)), release >= (7, 0)) {
                (true, _) => 80,
                (_, true) => 56,
                _ => 96,
            },
            grows_while_loading: !valkey && release == (7, 4),
            embedding_limit: if since(NEVER, (9, 1)) { VALKEY_EMBEDDED_BYTES } else { 64 },
            joined_fields: since((8, 6), (8, 1)),
            joined_members: since((8, 6), (9, 1)),
            bare_members: since((8, 6), (8, 1)),
            packs_sets_and_lists: release >= (7, 2),
            has_field_expiry: since((7, 4), (9, 0)),
            packs_field_expiry: !valkey,
        }
    }

    /// A key's name and deadline and the header of its value.
    #[inline]
    pub(super) fn key(&self, name: u64, expires: bool) -> u64 {
        let deadline = if expires { self.heap.block(ENTRY) } else { 0 };
        match self.names {
            Names::Apart => self.heap.block(ENTRY) + self.heap.string(name) + OBJECT + deadline,
            Names::InEntry => self.heap.block(2 * POINTER + 1 + sds(name)) + OBJECT + deadline,
            Names::InObject => self.heap.block(Self::object_with_name(name, expires)),
        }
    }

    #[inline]
    fn object_with_name(name: u64, expires: bool) -> u64 {
        // A long name gets room for a deadline in advance, to spare copying it later.
        OBJECT + 1 + sds(name) + if expires || name >= 128 { DEADLINE } else { 0 }
    }

    /// A whole key whose value is a number, which takes the place of the header's pointer.
    #[inline]
    pub(super) fn integer_key(&self, name: u64, expires: bool, value: i64) -> u64 {
        let shared = self.names != Names::InObject && (0..10_000).contains(&value);
        self.key(name, expires) - if shared { OBJECT } else { 0 }
    }

    /// A whole key whose value is `len` bytes of text.
    #[inline]
    pub(super) fn string_key(&self, name: u64, expires: bool, len: u64) -> u64 {
        let in_object = self.names == Names::InObject;
        let header = if in_object { Self::object_with_name(name, expires) } else { OBJECT };
        let together = header + sds_with_capacity(len);
        let key = self.key(name, expires);
        if together <= self.embedding_limit {
            key - self.heap.block(header) + self.heap.block(together)
        } else {
            key + self.heap.string(len)
        }
    }

    /// The tables of a database, apart from what [`key`](Self::key) counts.
    pub(super) fn database(&self, keys: u64, expiring: u64) -> u64 {
        let table = |len| match (len, self.names) {
            (0, _) => 0,
            (_, Names::InObject) => self.set_table(len),
            _ => self.chains(len) + if self.grows_while_loading { outgrown_chains(len) } else { 0 },
        };
        table(keys) + table(expiring)
    }

    /// One field of a hash that is a table.
    #[inline]
    pub(super) fn field(&self, name: u64, value: u64, expires: bool) -> u64 {
        // The deadline beside the name, and the field's share of the index that orders deadlines.
        let (deadline, index) = match (expires && self.has_field_expiry, self.packs_field_expiry) {
            (false, _) => (0, 0),
            (true, true) => (18, 5),
            (true, false) => (DEADLINE, 10),
        };
        let together = deadline + sds(name) + sds_with_capacity(value);
        index
            + match self.joined_fields {
                false => self.heap.block(deadline + sds(name)) + self.heap.string(value),
                true if together <= 128 => self.heap.block(together),
                true => {
                    self.heap.block(deadline + POINTER + sds_with_capacity(name)) + self.heap.string(value)
                }
            }
    }

    /// One member of a skip list. A node has one level, and each further one with a chance of 1/4.
    #[inline]
    pub(super) fn member(&self, len: u64) -> u64 {
        let (node, apart) =
            if self.joined_members { (16 + sds(len), 0) } else { (24, self.heap.string(len)) };
        let at = |levels: u64| self.heap.block(node + 16 * levels);
        apart + (48 * at(1) + 12 * at(2) + 3 * at(3) + at(4) + 32) / 64
    }

    pub(super) fn hash_table(&self, len: u64) -> u64 {
        if self.joined_fields { self.set_table(len) } else { self.map_table(len) }
    }

    /// The table and the head of the skip list, which has all 32 levels.
    pub(super) fn sorted_set_table(&self, len: u64) -> u64 {
        let table = if self.bare_members { self.set_table(len) } else { self.map_table(len) };
        table + 16 + 32 + self.heap.block(24 + 32 * 16)
    }

    /// A table of elements that carry their own value, or have none.
    pub(super) fn set_table(&self, len: u64) -> u64 {
        match self.tables {
            Tables::Chained => self.map_table(len),
            Tables::ChainedBare => {
                let chains = chain_count(len) as f64;
                let occupied = chains * (1.0 - (1.0 - 1.0 / chains).powf(len as f64));
                self.chains(len) + (2.0 * POINTER as f64 * (len as f64 - occupied)) as u64
            }
            Tables::Buckets => self.table_header + bucket_bytes(len),
        }
    }

    fn map_table(&self, len: u64) -> u64 {
        self.chains(len) + self.heap.block(ENTRY) * len
    }

    fn chains(&self, len: u64) -> u64 {
        self.table_header + POINTER * chain_count(len)
    }
}

fn chain_count(len: u64) -> u64 {
    len.max(4).next_power_of_two()
}

/// A table that has doubled keeps its old array until each of that array's chains has moved, one for
/// each insert; 63% of them are in use. The server finishes the job in the seconds after loading, so
/// the array counts for half.
fn outgrown_chains(len: u64) -> u64 {
    let old = chain_count(len) / 2;
    if len * 100 < old * 163 { POINTER * old / 2 } else { 0 }
}

/// Tables are sized for at most 6.4 elements a bucket. An eighth element chains another bucket, as
/// does every sixth after it; how often that happens follows the Poisson distribution.
fn bucket_bytes(len: u64) -> u64 {
    const BUCKET: f64 = 64.0;
    if len <= 7 {
        return BUCKET as u64;
    }
    let buckets = (len * 5).div_ceil(32).next_power_of_two() as f64;
    let mean = len as f64 / buckets;
    let mut chance = (-mean).exp();
    let mut chained = 0.0;
    for held in 1..26u32 {
        chance *= mean / f64::from(held);
        chained += chance * f64::from(held.saturating_sub(2) / 6);
    }
    (BUCKET * buckets * (1.0 + chained)) as u64
}
