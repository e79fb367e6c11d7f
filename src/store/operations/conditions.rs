//! Writes that depend on what is there.

use crate::store::{Db, Error, ExpireIf, Expiry, HashMut};
use crate::time::Timestamp;

/// A condition on storing a string or a field.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum InsertIf<'a> {
    /// Only if there is none yet.
    #[doc(alias = "NX")]
    Missing,
    /// Only if there is one.
    #[doc(alias = "XX")]
    Present,
    /// Only if there is one with this value.
    #[doc(alias = "IFEQ")]
    Equal(&'a [u8]),
}

impl InsertIf<'_> {
    fn allows(self, current: Option<&[u8]>) -> bool {
        match self {
            Self::Missing => current.is_none(),
            Self::Present => current.is_some(),
            Self::Equal(expected) => current == Some(expected),
        }
    }

    /// A key of any type is present, but only a string has a value to compare.
    fn allows_key(self, db: &Db, key: &[u8]) -> Result<bool, Error> {
        Ok(match self {
            Self::Missing => !db.contains(key),
            Self::Present => db.contains(key),
            Self::Equal(_) => self.allows(db.get(key)?),
        })
    }
}

impl Db {
    /// Like [`insert_with`](Self::insert_with) if `condition` holds. Returns whether it did.
    ///
    /// ```
    /// use std::time::Duration;
    /// use snapdict::{InsertIf, Store};
    ///
    /// let mut store = Store::new();
    /// let db = store.db_mut(0);
    /// assert!(db.insert_if("lock", "ada", Duration::from_secs(30), InsertIf::Missing)?);
    /// assert!(!db.insert_if("lock", "bob", None, InsertIf::Missing)?);
    /// assert!(db.remove_if_equal("lock", "ada")?);
    /// # Ok::<(), snapdict::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::WrongType`] if [`InsertIf::Equal`] meets a key that holds no string.
    #[doc(alias = "SETNX")]
    pub fn insert_if(
        &mut self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        expiry: impl Into<Expiry>,
        condition: InsertIf<'_>,
    ) -> Result<bool, Error> {
        self.insert_all_if([(key, value)].iter().map(|(key, value)| (key, value)), expiry, condition)
    }

    /// Stores several strings with one deadline.
    #[doc(alias = "MSET", alias = "MSETEX")]
    pub fn insert_all(
        &mut self,
        strings: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
        expiry: impl Into<Expiry>,
    ) {
        let expiry = expiry.into();
        self.at_one_time(|db| {
            for (key, value) in strings {
                db.insert_with(key, value, expiry);
            }
        });
    }

    /// Like [`insert_all`](Self::insert_all) if `condition` holds for every key. Returns whether it did.
    #[doc(alias = "MSETNX")]
    pub fn insert_all_if(
        &mut self,
        strings: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>), IntoIter: Clone>,
        expiry: impl Into<Expiry>,
        condition: InsertIf<'_>,
    ) -> Result<bool, Error> {
        let strings = strings.into_iter();
        self.at_one_time(|db| {
            for (key, _) in strings.clone() {
                if !condition.allows_key(db, key.as_ref())? {
                    return Ok(false);
                }
            }
            db.insert_all(strings, expiry);
            Ok(true)
        })
    }

    /// Removes the string at `key` if it equals `value`, and returns whether it did.
    #[doc(alias = "DELIFEQ")]
    pub fn remove_if_equal(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<bool, Error> {
        self.at_one_time(|db| Ok(db.get(&key)? == Some(value.as_ref()) && db.remove(&key)))
    }

    /// Like [`rename`](Self::rename) unless there is a key called `to`. Returns whether it did.
    pub(crate) fn rename_if_free(&mut self, from: &[u8], to: &[u8]) -> Result<bool, Error> {
        self.at_one_time(|db| {
            if db.contains(from) && db.contains(to) {
                return Ok(false);
            }
            db.rename(from, to)?;
            Ok(true)
        })
    }

    /// Like [`expire_if`](Self::expire_if), with any number of conditions.
    pub(crate) fn expire_if_all(&mut self, key: &[u8], deadline: Timestamp, conditions: &[ExpireIf]) -> bool {
        if conditions.is_empty() {
            return self.expire(key, deadline);
        }
        self.at_one_time(|db| {
            db.entry(key).is_some_and(|found| all_allow(conditions, found.expires_at(), deadline))
                && db.expire(key, deadline)
        })
    }
}

fn all_allow(conditions: &[ExpireIf], current: Option<Timestamp>, new: Timestamp) -> bool {
    conditions.iter().all(|condition| condition.allows(current, new))
}

impl HashMut<'_> {
    /// Like [`insert_with`](Self::insert_with) if `condition` holds. Returns whether it did.
    #[doc(alias = "HSETNX")]
    pub fn insert_if(
        &mut self,
        name: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        expiry: impl Into<Expiry>,
        condition: InsertIf<'_>,
    ) -> bool {
        self.insert_all_if(&[[name.as_ref(), value.as_ref()]], expiry.into(), Some(condition))
    }

    /// Stores all the fields, unless the condition fails for one. Returns whether it did.
    pub(crate) fn insert_all_if(
        &mut self,
        fields: &[[&[u8]; 2]],
        expiry: Expiry,
        condition: Option<InsertIf<'_>>,
    ) -> bool {
        if let Some(condition) = condition
            && !fields.iter().all(|[name, _]| condition.allows(self.view().get(name)))
        {
            return false;
        }
        for [name, value] in fields {
            self.insert_with(name, value, expiry);
        }
        true
    }

    /// Like [`expire`](Self::expire) if the field exists and `condition` holds. Returns whether it did.
    pub fn expire_if(&mut self, name: impl AsRef<[u8]>, deadline: Timestamp, condition: ExpireIf) -> bool {
        self.expire_if_all(name.as_ref(), deadline, &[condition])
    }

    /// The same, with any number of conditions.
    pub(crate) fn expire_if_all(
        &mut self,
        name: &[u8],
        deadline: Timestamp,
        conditions: &[ExpireIf],
    ) -> bool {
        self.view().field(name).is_some_and(|field| all_allow(conditions, field.expires_at, deadline))
            && self.expire(name, deadline)
    }
}
