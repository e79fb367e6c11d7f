//! Reading and writing RDB files and `DUMP` payloads, one key at a time.
//!
//! Use this layer to go through a file without loading it. A [`Reader`] lends each key, and you
//! choose how deep to look: [skip](Value::skip) its value, take its [raw bytes](Value::raw), or
//! [walk](Value::walk) its elements. A [`Writer`] takes keys for a [`Target`] server, and
//! [`Payload`] and [`PayloadEncoder`] put the same values in the frame of `DUMP` and `RESTORE`.
//!
//! ```
//! use snapdict::rdb::{Reader, Record, WriteKeys, WriteOptions, Writer};
//!
//! let mut store = snapdict::Store::new();
//! store.db_mut(0).insert("greeting", "hello");
//! let mut file = Vec::new();
//! store.write_to(&mut file, Default::default())?;
//!
//! // Rewrite the file for Valkey 9.1, leaving out the sessions. `Reader::open` takes a path.
//! let mut reader = Reader::from_bytes(&file)?;
//! let mut writer = Writer::new(Vec::new(), WriteOptions::new("valkey-9.1".parse()?));
//! while let Some(record) = reader.next_record()? {
//!     match record {
//!         Record::Key(entry) if entry.key.name.starts_with(b"session:") => {}
//!         Record::Key(entry) => drop(writer.key(&entry.key, &entry.value.raw()?)?),
//!         Record::Metadata(metadata) => writer.metadata(&metadata)?,
//!     }
//! }
//! let (rewritten, _losses) = writer.finish()?;
//! assert!(rewritten.starts_with(b"VALKEY080"));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod error;
mod expired;
mod format;
pub(crate) mod function_payload;
mod key;
mod loss;
mod metadata;
mod payload;
mod read;
pub(crate) mod tags;
mod target;
mod value;
mod warning;
mod write;

pub use error::{Error, ErrorKind};
pub use expired::Expired;
pub(crate) use expired::ExpiryRule;
pub use format::Format;
pub use key::Key;
pub use loss::{Loss, LossKind, Losses, Needs};
pub use metadata::{Metadata, ModulePhase};
pub use payload::{Payload, PayloadEncoder};
#[cfg(feature = "migrate")]
pub(crate) use read::is_fork_type;
pub(crate) use read::looks_like_commands;
pub use read::{Entry, Piece, RawValue, Reader, Record, Value};
#[cfg(feature = "tools")]
pub(crate) use read::{
    KeptBatch, MANGLED, OWN_SNAPSHOT, check_module_items, is_padding, is_sync_mark, looks_like_json,
    looks_like_rdb, module_strings, named_fork, newer_version_of, packaging_of, plain_module_items,
};
pub use tags::Encoding;
#[cfg(feature = "tools")]
pub(crate) use tags::module_item;
pub use target::{Family, ParseTargetError, Target};
pub use value::{
    ArrayValue, Consumer, Group, Idempotency, Item, Kind, ModuleId, OwnedField, OwnedValue, ParseKindError,
    ParseStreamIdError, Pending, Producer, StreamFields, StreamId, StreamState, ValueSource, Visitor,
};
pub use warning::{Warning, WarningKind, Warnings};
#[cfg(feature = "tools")]
pub(crate) use write::WrittenFile;
pub use write::{Part, WriteKeys, WriteOptions, Writer};

pub use crate::encoding::listpack::BackLength;
pub use crate::encoding::rdb_string::MAX_STRING_LEN;
