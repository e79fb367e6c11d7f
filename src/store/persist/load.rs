//! Loading a file into a new store.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};

use super::{ReplayRules, is_seed_record, parse_seed_record};
use crate::dict::{Builder, Repeated, Seed};
use crate::parallel::Threads;
use crate::progress::{Monitor, Stage, Unit};
use crate::rdb::{
    Entry, Error, ErrorKind, Expired, ExpiryRule, Item, Key, Kind, Metadata, Piece, Reader, Record,
};
use crate::setters::setters;
use crate::store::Store;
use crate::store::builder::{ValueBuilder, check_room};
use crate::store::record::{Body, Census, Header, Large};
use crate::time::{Clock, SystemClock};

impl Store {
    /// Loads an RDB file that is in memory.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        LoadOptions::new().load(Reader::from_bytes(bytes)?)
    }

    /// Loads an RDB file from any source, with no memory map.
    pub fn from_read(source: impl Read + Send) -> Result<Self, Error> {
        LoadOptions::new().load(Reader::from_read(source)?)
    }
}

/// How a [`Store`] is loaded.
///
/// ```no_run
/// use snapdict::{LoadOptions, Threads, rdb::Expired};
///
/// let store = LoadOptions::new().expired(Expired::Drop).threads(Threads::ONE).open("dump.rdb")?;
/// println!("{} keys", store.db(0).len());
/// # Ok::<(), snapdict::rdb::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct LoadOptions {
    pub(crate) threads: Threads,
    pub(super) expired: Expired,
    memory_map: bool,
    pub(crate) allow_newer: bool,
    /// `None` stands for the system's.
    pub(super) clock: Option<Arc<dyn Clock>>,
    pub(crate) replay: ReplayRules,
    pub(crate) monitor: Monitor,
}

impl Default for LoadOptions {
    fn default() -> Self {
        Self::new()
    }
}

impl LoadOptions {
    /// The settings of [`Store::open`].
    pub fn new() -> Self {
        Self {
            threads: Threads::default(),
            expired: Expired::Keep,
            memory_map: true,
            allow_newer: false,
            clock: None,
            replay: ReplayRules::default(),
            monitor: Monitor::default(),
        }
    }

    /// How many threads do the work.
    #[must_use]
    pub fn threads(self, threads: Threads) -> Self {
        Self { threads, ..self }
    }

    /// What becomes of keys and fields that have expired. By default they are kept: hidden, but
    /// saved again until they are swept.
    #[must_use]
    pub fn expired(self, expired: Expired) -> Self {
        Self { expired, ..self }
    }

    /// Whether [`open`](LoadOptions::open) maps the file, as it does by default, or reads it.
    #[must_use]
    pub fn memory_map(self, memory_map: bool) -> Self {
        Self { memory_map, ..self }
    }

    /// Whether [`open`](LoadOptions::open) reads a version that is newer than this crate, as far as its types are known.
    #[must_use]
    pub fn allow_newer(self, allow_newer: bool) -> Self {
        Self { allow_newer, ..self }
    }

    /// The store's clock.
    #[must_use]
    pub fn clock(self, clock: impl Clock) -> Self {
        Self { clock: Some(Arc::new(clock)), ..self }
    }

    setters! { monitor, }

    /// Loads the RDB file at `path`, and only warns of any commands after it.
    pub(crate) fn open_snapshot(&self, path: &Path) -> Result<Store, Error> {
        let reader = Reader::open_file(path).map_err(Error::from).and_then(|file| self.reader_of(file));
        let size = path.metadata().ok().filter(|file| file.is_file()).map(|file| file.len());
        reader.and_then(|reader| self.load_sized(reader, size)).map_err(|error| error.in_file(path))
    }

    pub(crate) fn reader_of(&self, file: File) -> Result<Reader<'static>, Error> {
        if self.memory_map {
            Reader::of_file(file, self.allow_newer)
        } else {
            Reader::of_stream(file, self.allow_newer)
        }
    }

    pub(crate) fn empty_store(&self) -> Store {
        let mut store = Store::new();
        self.set_clock_of(&mut store);
        store
    }

    pub(crate) fn set_clock_of(&self, store: &mut Store) {
        store.share_clock(self.clock.clone().unwrap_or_else(|| Arc::new(SystemClock)));
    }

    /// Whether a store gets other keys or deadlines than its file has.
    pub(crate) fn changes_deadlines(&self) -> bool {
        self.expired != Expired::Keep
    }

    /// The settings for a log's snapshot. Its commands need the keys that have expired, and its reader has a meter.
    pub(crate) fn for_base(&self) -> Self {
        Self { expired: Expired::Keep, monitor: Monitor::default(), ..self.clone() }
    }

    /// Loads all that `reader` has left.
    pub fn load(&self, reader: Reader<'_>) -> Result<Store, Error> {
        self.load_sized(reader, None)
    }

    fn load_sized(&self, mut reader: Reader<'_>, size: Option<u64>) -> Result<Store, Error> {
        if self.monitor.is_set() {
            let meter = self.monitor.meter(Stage::Reading, Unit::Bytes, size);
            meter.report(reader.offset())?;
            reader.report_to(meter);
        }
        // A server's file has no seed. Deriving one from its content lets two loads of it agree.
        let derived = reader.opening_digest().map_or_else(Seed::random, Seed::from_bytes);
        let now = self.clock.as_deref().unwrap_or(&SystemClock).now();
        let expiry = ExpiryRule::new(self.expired, now, self.expired.shift(now, reader.saved_at())?);
        let mut leading = Vec::new();
        let first_key = loop {
            match reader.next_record()? {
                Some(Record::Metadata(metadata)) => leading.push(metadata),
                first_key => break first_key,
            }
        };
        let seed = leading.iter().find_map(parse_seed_record).unwrap_or(derived);
        let new_loader = |threads| Loader {
            seed,
            expiry,
            values: ValueBuilder::new(seed, threads),
            loaded: Loaded::default(),
        };

        let mut whole = new_loader(self.threads);
        for record in leading.into_iter().map(Record::Metadata).chain(first_key) {
            whole.take(record)?;
        }
        // Each thread stages its keys apart, in a loader that it borrows for a batch at a time.
        let idle_loaders = Mutex::new(Vec::new());
        let idle = || idle_loaders.lock().unwrap_or_else(PoisonError::into_inner);
        let load_batch = |batch: &mut Reader<'_>| {
            let mut loader = idle().pop().unwrap_or_else(|| new_loader(Threads::ONE));
            while let Some(record) = batch.next_record()? {
                loader.take(record)?;
            }
            let metadata = std::mem::take(&mut loader.loaded.metadata);
            idle().push(loader);
            Ok::<_, Error>(metadata)
        };
        reader.map_batches(self.threads, load_batch, |piece| match piece {
            Piece::Batch(metadata) => {
                whole.loaded.metadata.extend(metadata);
                Ok(())
            }
            Piece::Record(record) => whole.take(record),
        })?;
        for loader in idle().drain(..) {
            whole.loaded.append_keys(loader.loaded);
        }

        let file_size = reader.offset();
        let Loaded { databases, metadata } = whole.loaded;
        let mut store = Store::with_seed(seed);
        self.set_clock_of(&mut store);
        store.metadata = metadata.into();
        store.target = reader.origin();
        store.load_warnings = Arc::new(reader.take_warnings());
        drop(reader);
        for (index, Staging { keys, census }) in databases {
            let repeated = |Repeated { key, tag }| Error::from(ErrorKind::RepeatedKey).at(tag).in_key(&key);
            store.db_mut(index).fill(keys.build(self.threads).map_err(repeated)?, census);
        }
        if file_size > WORTH_RELEASING {
            store.release_memory();
        }
        Ok(store)
    }
}

/// After a file of this size, the memory that staged its keys goes back to the system.
const WORTH_RELEASING: u64 = 8 << 20;

/// The keys of one database, not yet in a table.
#[derive(Default)]
struct Staging {
    keys: Builder<triomphe::Arc<Large>>,
    census: Census,
}

#[derive(Default)]
struct Loaded {
    databases: BTreeMap<u32, Staging>,
    metadata: Vec<Metadata>,
}

impl Loaded {
    fn append_keys(&mut self, other: Self) {
        for (index, Staging { keys, census }) in other.databases {
            let staging = self.databases.entry(index).or_default();
            staging.keys.append(keys);
            staging.census.append(census);
        }
    }

    #[inline(always)]
    fn stage(&mut self, seed: &Seed, key: &Key<'_>, body: Body<'_>, offset: u64) {
        let staging = self.databases.entry(key.db).or_default();
        let header = Header::new(key, body.kind, body.field_expiry);
        staging.census.add(header.flags());
        staging.keys.push(seed.hash(key.name), &header.with(key, body.payload), body.large, offset);
    }
}

struct Loader {
    seed: Seed,
    expiry: ExpiryRule,
    values: ValueBuilder,
    loaded: Loaded,
}

impl Loader {
    #[inline]
    fn take(&mut self, record: Record<'_, '_>) -> Result<(), Error> {
        match record {
            Record::Key(entry) => {
                let name = entry.key.name;
                let offset = entry.offset;
                return self.take_key(entry).map_err(|error| error.at(offset).in_key(name));
            }
            Record::Metadata(metadata) if metadata.outlives_rewrite() && !is_seed_record(&metadata) => {
                self.loaded.metadata.push(metadata)
            }
            Record::Metadata(_) => {}
        }
        Ok(())
    }

    #[inline]
    fn take_key(&mut self, entry: Entry<'_, '_>) -> Result<(), Error> {
        let Self { seed, expiry, values, loaded } = self;
        let Some(key) = expiry.key(entry.key) else {
            return entry.value.walk(|_| Ok(())).map(drop);
        };
        check_room(key.name.len())?;
        if entry.value.kind() == Kind::String {
            let stage = |item: Item<'_>| {
                let Item::String(bytes) = item else { return Err(Item::misplaced()) };
                check_room(bytes.len())?;
                loaded.stage(seed, &key, Body::string(bytes), entry.offset);
                Ok(())
            };
            return entry.value.walk(stage).map(drop);
        }
        values.begin(entry.value.kind());
        entry.value.walk(|item| expiry.item(item).map_or(Ok(()), |item| values.push(item)))?;
        if let Some(body) = values.finish()? {
            loaded.stage(seed, &key, body, entry.offset);
        }
        Ok(())
    }
}
