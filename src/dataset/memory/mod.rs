//! Estimating the memory that data takes in a server.
//!
//! `layout` knows each release's structures, `allocator` rounds them to jemalloc's size classes,
//! and `key` picks a value's encoding as a server does when it loads a file.

mod allocator;
mod key;
mod layout;
mod nodes;

pub use key::KeyMemory;
use layout::Layout;

use crate::rdb::{Encoding, Key, Target};

/// Estimates `used_memory` of a 64-bit server with jemalloc and default settings, once it has
/// loaded a file.
///
/// Redis is taken to use its bundled jemalloc, and Valkey the system's, as its Debian package does.
///
/// That is the sum of [`EMPTY_SERVER`](Self::EMPTY_SERVER), each [`database`](Self::database) and
/// each [`key`](Self::key). Estimating allocates nothing.
///
/// ```
/// use snapdict::rdb::{Encoding, Item, Key};
/// use snapdict::tools::MemoryModel;
///
/// let model = MemoryModel::new("valkey-8.1".parse()?);
/// let mut memory = model.key(&Key::new(0, b"user:1"), Encoding::String);
/// memory.add(&Item::String(b"hello"));
/// assert_eq!(memory.bytes(), 48);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct MemoryModel(Layout);

impl MemoryModel {
    /// About what a server takes with no keys.
    pub const EMPTY_SERVER: u64 = 980_000;

    /// The model of `target`. A bare format stands for a common release that writes it.
    pub fn new(target: Target) -> Self {
        Self(Layout::of(target))
    }

    /// Begins the estimate for a key whose value the file stores as `encoding`.
    #[inline]
    pub fn key(&self, key: &Key<'_>, encoding: Encoding) -> KeyMemory<'_> {
        KeyMemory::new(&self.0, key, encoding)
    }

    /// The tables of a database with this many keys, `expiring` of which have a deadline.
    pub fn database(&self, keys: u64, expiring: u64) -> u64 {
        self.0.database(keys, expiring)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rdb::Item;

    fn bytes(target: &str, encoding: Encoding, items: &[Item<'_>]) -> u64 {
        let model = MemoryModel::new(target.parse().unwrap());
        let mut memory = model.key(&Key::new(0, b"user:1"), encoding);
        for item in items {
            memory.add(item);
        }
        memory.bytes()
    }

    #[test]
    fn a_string_costs_what_its_structures_add_up_to() {
        let string = |target, text| bytes(target, Encoding::String, &[Item::String(text)]);
        // An entry, the name, and a header that holds the text.
        assert_eq!(string("redis-7.4", b"hello"), 24 + 8 + 32);
        assert_eq!(string("redis-7.4", b"7"), 24 + 8);
        assert_eq!(string("redis-7.4", &[b'x'; 45]), 24 + 8 + 16 + 56);
        // One allocation holds all of it.
        assert_eq!(string("valkey-8.1", b"hello"), 48);
    }

    #[test]
    fn a_set_takes_the_encoding_that_the_release_would_pick() {
        let set = |target, members: [&[u8]; 2]| bytes(target, Encoding::Set, &members.map(Item::Element));
        assert_eq!(set("redis-7.4", [b"1", b"70000"]), 48 + 16);
        assert_eq!(set("redis-7.4", [b"1", b"seventy"]), 48 + 24);
        assert_eq!(set("redis-7.0", [b"1", b"seventy"]), 48 + 56 + 32 + 2 * 24 + 8 + 16);
        assert_eq!(bytes("redis-7.4", Encoding::Set, &[]), 0);
    }
}
