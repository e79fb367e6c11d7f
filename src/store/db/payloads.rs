//! Whole values going in and out: `DUMP`, `RESTORE`, and values from elsewhere.

use super::Db;
use crate::parallel::Threads;
use crate::rdb::{self, ErrorKind, Key, Needs, Payload, PayloadEncoder, Target, ValueSource, WriteOptions};
use crate::store::builder::ValueBuilder;
use crate::store::expiry::Lifetime;
use crate::store::{Error, Expiry, KeyRef, ValueRef};

/// The options of [`Db::restore`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RestoreOptions {
    replace: bool,
    expiry: Expiry,
    idle_seconds: Option<u64>,
    frequency: Option<u8>,
}

impl RestoreOptions {
    /// No deadline, no hints, and an error if the key exists.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether to replace a key that exists.
    #[must_use]
    pub fn replace(self, replace: bool) -> Self {
        Self { replace, ..self }
    }

    /// When the key expires: a [`Duration`](std::time::Duration), or a
    /// [`Timestamp`](crate::Timestamp) as with `ABSTTL`. A time that is not ahead leaves no key.
    #[must_use]
    #[doc(alias = "ABSTTL")]
    pub fn expiry(self, expiry: impl Into<Expiry>) -> Self {
        Self { expiry: expiry.into(), ..self }
    }

    /// The key's [idle time](KeyRef::idle_seconds).
    #[must_use]
    #[doc(alias = "IDLETIME")]
    pub fn idle_seconds(self, seconds: u64) -> Self {
        Self { idle_seconds: Some(seconds), ..self }
    }

    /// The key's [use counter](KeyRef::frequency).
    #[must_use]
    #[doc(alias = "FREQ")]
    pub fn frequency(self, frequency: u8) -> Self {
        Self { frequency: Some(frequency), ..self }
    }
}

impl KeyRef<'_> {
    /// What it asks of a format.
    pub fn needs(&self) -> Needs {
        let mut needs = Needs::default();
        needs.add_key(&self.key);
        match self.value() {
            ValueRef::Stream(stream) => needs.add_item(&rdb::Item::StreamState(stream.state())),
            ValueRef::Hash(hash) if self.flags.has_field_expiry() => needs.add_item(&rdb::Item::Field {
                name: &[],
                value: &[],
                expires_at: hash.latest_deadline(),
            }),
            ValueRef::Opaque(_) if self.kind() == rdb::Kind::Array => needs.add(rdb::LossKind::Arrays),
            ValueRef::Opaque(_) => needs.add(rdb::LossKind::ModuleValues),
            _ => {}
        }
        needs
    }
}

impl Db {
    /// The key's value as a `DUMP` payload, in the oldest format from RDB 9 up that holds its data.
    ///
    /// ```
    /// use snapdict::{RestoreOptions, Store};
    ///
    /// let mut store = Store::new();
    /// store.db_mut(0).list_mut("jobs")?.extend(["resize", "upload"]);
    /// let payload = store.db(0).dump("jobs")?.expect("the key exists");
    /// store.db_mut(1).restore("jobs", &payload, RestoreOptions::new())?;
    /// assert_eq!(store.db(1).list("jobs")?.len(), 2);
    /// # Ok::<(), snapdict::Error>(())
    /// ```
    pub fn dump(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>, Error> {
        self.dump_with(key.as_ref(), |found| Target::default().raised_to(found.needs()))
    }

    /// The key's value as a `DUMP` payload for `target`.
    ///
    /// # Errors
    /// An [`ErrorKind::Loss`] if the target cannot hold it. To allow that, give the
    /// [`entry`](Self::entry) to a [`PayloadEncoder`].
    pub fn dump_for(&self, key: impl AsRef<[u8]>, target: Target) -> Result<Option<Vec<u8>>, Error> {
        self.dump_with(key.as_ref(), |_| target)
    }

    fn dump_with(
        &self,
        key: &[u8],
        target: impl FnOnce(&KeyRef<'_>) -> Target,
    ) -> Result<Option<Vec<u8>>, Error> {
        let reading = self.reading();
        let Some(found) = reading.entry(key) else { return Ok(None) };
        let mut encoder = PayloadEncoder::new(WriteOptions::new(target(&found)).now(reading.now()));
        Ok(encoder.encode(&found.key, &found)?.map(<[u8]>::to_vec))
    }

    /// Stores the value of a `DUMP` payload of any supported version, after checking it in depth.
    ///
    /// # Errors
    /// [`Error::KeyExists`], or [`Error::Rdb`] for a bad payload. Nothing changes then.
    pub fn restore(
        &mut self,
        key: impl AsRef<[u8]>,
        payload: impl AsRef<[u8]>,
        options: RestoreOptions,
    ) -> Result<(), Error> {
        self.at_one_time(|db| {
            if !options.replace && db.contains(&key) {
                return Err(Error::KeyExists);
            }
            let payload = Payload::parse(payload.as_ref())?;
            let mut attributes = Key::new(0, key.as_ref());
            attributes.idle_seconds = options.idle_seconds;
            attributes.frequency = options.frequency;
            attributes.module_data = payload.module_data;
            db.put_value(attributes, &payload.value, options.expiry)
        })
    }

    /// Stores a copy of any value, such as an [`OwnedValue`](rdb::OwnedValue) or a key of another
    /// store, replacing any key of that name.
    ///
    /// # Errors
    /// [`Error::Rdb`] if the value is an empty collection or breaks a rule of its type.
    pub fn insert_value(
        &mut self,
        key: impl AsRef<[u8]>,
        value: &dyn ValueSource,
        expiry: impl Into<Expiry>,
    ) -> Result<(), Error> {
        let key = Key::new(0, key.as_ref());
        let expiry = expiry.into();
        self.at_one_time(|db| db.put_value(key, value, expiry))
    }

    fn put_value(&mut self, key: Key<'_>, value: &dyn ValueSource, expiry: Expiry) -> Result<(), Error> {
        let mut builder = ValueBuilder::new(self.seed, Threads::ONE);
        builder.begin(value.kind());
        value.for_each_item(&mut |item| builder.push(item))?;
        let body = builder
            .finish()?
            .ok_or_else(|| rdb::Error::from(ErrorKind::Corrupt("the collection is empty")))?;
        let name = self.seed.hash(key.name);
        match self.lifetime(expiry, || self.find_live(name)?.1.expires_at()) {
            Lifetime::Over => _ = self.remove(key.name),
            Lifetime::Until(deadline) => {
                self.changes += 1;
                let place = self.put(name, &key.expiring(deadline), body);
                self.record_value(place);
            }
        }
        Ok(())
    }
}
