//! When a server with its default settings keeps a value packed, and where it ends a node.

/// `hash-max-listpack-entries`.
pub(crate) const PACKED_HASH_FIELDS: u64 = 512;
/// `set-max-listpack-entries` and `zset-max-listpack-entries`.
pub(crate) const PACKED_MEMBERS: u64 = 128;
/// `set-max-intset-entries`.
pub(crate) const INTSET_MEMBERS: u64 = 512;
/// The `*-max-listpack-value` settings.
pub(crate) const PACKED_ELEMENT_BYTES: usize = 64;
/// `list-max-listpack-size -2`.
pub(crate) const LIST_NODE_BYTES: u64 = 8192;
/// `stream-node-max-entries`.
pub(crate) const STREAM_NODE_ENTRIES: u8 = 100;
/// `stream-node-max-bytes`.
pub(crate) const STREAM_NODE_BYTES: u64 = 4096;
/// The most that a string key may take to lie in one allocation, from Valkey 9.1 on.
pub(crate) const VALKEY_EMBEDDED_BYTES: u64 = 128;
