//! Serde types as JSON text, which any Redis client can read too.

use serde::{Deserialize, Serialize};

use crate::store::{Db, Error, Expiry, Hash, HashMut};

fn encode(value: &(impl Serialize + ?Sized)) -> Result<Vec<u8>, Error> {
    serde_json::to_vec(value).map_err(|error| Error::Json(error.into()))
}

fn decode<'a, T: Deserialize<'a>>(text: Option<&'a [u8]>) -> Result<Option<T>, Error> {
    text.map(serde_json::from_slice).transpose().map_err(|error| Error::Json(error.into()))
}

/// With the `serde` feature.
impl Db {
    /// Stores a value as a string of JSON that does not expire. JSON has no NaN or infinity, so
    /// those become `null`.
    ///
    /// ```
    /// let mut store = snapdict::Store::new();
    /// store.db_mut(0).insert_json("window", &(800, 600))?;
    /// assert_eq!(store.db(0).get_json("window")?, Some((800, 600)));
    /// # Ok::<(), snapdict::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::Json`] if JSON cannot express it, as with a map whose keys are tuples.
    pub fn insert_json(
        &mut self,
        key: impl AsRef<[u8]>,
        value: &(impl Serialize + ?Sized),
    ) -> Result<(), Error> {
        self.insert_json_with(key, value, Expiry::Never)
    }

    /// Like [`insert_json`](Self::insert_json), with an [`Expiry`].
    pub fn insert_json_with(
        &mut self,
        key: impl AsRef<[u8]>,
        value: &(impl Serialize + ?Sized),
        expiry: impl Into<Expiry>,
    ) -> Result<(), Error> {
        self.insert_with(key, encode(value)?, expiry);
        Ok(())
    }

    /// The value that the JSON at `key` describes. It may borrow from the store.
    ///
    /// # Errors
    /// [`Error::Json`] if the string is not the JSON of a `T`.
    pub fn get_json<'a, T: Deserialize<'a>>(&'a self, key: impl AsRef<[u8]>) -> Result<Option<T>, Error> {
        decode(self.get(key)?)
    }
}

/// With the `serde` feature.
impl<'a> Hash<'a> {
    /// The value that the JSON in a field describes, as [`Db::get_json`] reads a key.
    pub fn get_json<T: Deserialize<'a>>(self, name: impl AsRef<[u8]>) -> Result<Option<T>, Error> {
        decode(self.get(name))
    }
}

/// With the `serde` feature.
impl HashMut<'_> {
    /// See [`Hash::get_json`].
    pub fn get_json<'a, T: Deserialize<'a>>(&'a self, name: impl AsRef<[u8]>) -> Result<Option<T>, Error> {
        self.view().get_json(name)
    }

    /// Stores a field as [`Db::insert_json`] stores a key, and returns whether it is new.
    pub fn insert_json(
        &mut self,
        name: impl AsRef<[u8]>,
        value: &(impl Serialize + ?Sized),
    ) -> Result<bool, Error> {
        Ok(self.insert(name, encode(value)?))
    }
}
