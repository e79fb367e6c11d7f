//! Changing hashes.

use super::{FieldTag, Hash, deadline_bytes, split_tagged};
use crate::dict::Seed;
use crate::rdb::Kind;
use crate::sequence::Sequence;
use crate::store::collection::{Collection, Table};
use crate::store::db::add_to_text;
use crate::store::editor::Editor;
use crate::store::expiry::Lifetime;
use crate::store::{Db, Error, Expiry};
use crate::time::Timestamp;

/// A handle on a hash. The database has the changes once it is dropped.
///
/// ```
/// use std::time::Duration;
///
/// let mut store = snapdict::Store::new();
/// let mut user = store.db_mut(0).hash_mut("user:1")?;
/// user.insert("name", "Ada");
/// user.insert_with("reset-code", "8841", Duration::from_secs(600));
/// assert_eq!(user.increment("logins", 1)?, 1);
/// # Ok::<(), snapdict::Error>(())
/// ```
#[derive(Debug)]
pub struct HashMut<'a> {
    editor: Editor<'a>,
    /// The time by which fields count as expired, if any had a deadline.
    opened_at: Option<Timestamp>,
}

impl<'a> HashMut<'a> {
    /// How many expired fields a write frees on its way, so that no write takes long.
    const FREED_PER_WRITE: usize = 16;

    pub(in crate::store) fn new(editor: Editor<'a>) -> Self {
        let mut hash = Self { opened_at: editor.had_field_expiry.then(|| editor.now()), editor };
        hash.free(Self::FREED_PER_WRITE);
        hash
    }

    /// Frees up to `limit` expired fields of the hash at `key`, and returns how many.
    pub(in crate::store) fn free_expired(db: &mut Db, key: &[u8], limit: usize) -> usize {
        Editor::open(db, key, Kind::Hash)
            .map_or(0, |editor| HashMut { opened_at: Some(editor.now()), editor }.free(limit))
    }

    fn free(&mut self, limit: usize) -> usize {
        let Some(now) = self.opened_at else { return 0 };
        let (stored, hash) = (self.editor.view(), self.view());
        let small = hash
            .small_fields()
            .filter(|field| field.expires_at.is_some_and(|deadline| deadline.has_passed(now)))
            .map(|field| field.name);
        let large = stored
            .items
            .range(..if stored.table.is_some() { hash.expired_in_index() } else { 0 })
            .map(|item| &item[8..]);
        let expired: Vec<_> = small.chain(large).take(limit).map(<[u8]>::to_vec).collect();
        for name in &expired {
            let (hash, seed) = self.editor.tidy();
            remove_field(hash, seed, name);
        }
        expired.len()
    }

    /// The hash as it is now.
    pub fn view(&self) -> Hash<'_> {
        Hash::new(self.editor.view(), self.opened_at)
    }

    /// Stores a field that does not expire, and returns whether it is new.
    #[doc(alias = "HSET")]
    pub fn insert(&mut self, name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> bool {
        self.insert_with(name, value, Expiry::Never)
    }

    /// Like [`insert`](Self::insert), with a [`Duration`](std::time::Duration), a [`Timestamp`] or
    /// an [`Expiry`]. A time that is not ahead removes the field.
    #[doc(alias = "HSETEX")]
    pub fn insert_with(
        &mut self,
        name: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        expiry: impl Into<Expiry>,
    ) -> bool {
        let name = name.as_ref();
        let current = self.view().field(name).map(|field| field.expires_at);
        match expiry.into().resolve(|| self.editor.now(), || current.flatten()) {
            Lifetime::Over => _ = self.remove(name),
            Lifetime::Until(deadline) => {
                let (hash, seed) = self.editor.change();
                put_field(hash, seed, name, value.as_ref(), deadline);
            }
        }
        current.is_none()
    }

    /// Removes a field, and returns whether it was there.
    #[doc(alias = "HDEL")]
    pub fn remove(&mut self, name: impl AsRef<[u8]>) -> bool {
        let present = self.view().field(&name).is_some();
        if present {
            let (hash, seed) = self.editor.change();
            remove_field(hash, seed, name.as_ref());
        }
        present
    }

    /// Sets when a field expires, as [`Db::expire`] does for a key. Returns whether the field exists.
    #[doc(alias = "HEXPIRE", alias = "HPEXPIREAT")]
    pub fn expire(&mut self, name: impl AsRef<[u8]>, expiry: impl Into<Expiry>) -> bool {
        let value = self.view().get(&name).map(<[u8]>::to_vec);
        value.map(|value| self.insert_with(name, value, expiry)).is_some()
    }

    /// Takes a field's deadline away, and returns whether it had one.
    #[doc(alias = "HPERSIST")]
    pub fn persist(&mut self, name: impl AsRef<[u8]>) -> bool {
        self.view().field(&name).is_some_and(|field| field.expires_at.is_some())
            && self.expire(name, Expiry::Never)
    }

    /// Adds to the integer in a field, or to zero, keeping its deadline. Returns the sum.
    ///
    /// # Errors
    /// [`Error::NotAnInteger`] or [`Error::Overflow`].
    #[doc(alias = "HINCRBY")]
    pub fn increment(&mut self, name: impl AsRef<[u8]>, by: i64) -> Result<i64, Error> {
        let sum = add_to_text(self.view().get(&name), by)?;
        self.insert_with(name, itoa::Buffer::new().format(sum), Expiry::Keep);
        Ok(sum)
    }
}

impl<N: AsRef<[u8]>, V: AsRef<[u8]>> Extend<(N, V)> for HashMut<'_> {
    fn extend<I: IntoIterator<Item = (N, V)>>(&mut self, fields: I) {
        fields.into_iter().for_each(|(name, value)| _ = self.insert(name, value));
    }
}

/// Where the name of a field is in a hash that has no table.
fn small_position(hash: &Collection, name: &[u8]) -> Option<usize> {
    Sequence::Rope(&hash.items).iter().step_by(2).position(|item| item == name).map(|field| 2 * field)
}

/// Where a deadline is, or belongs, in the index of a hash that has a table.
fn index_position(hash: &Collection, deadline: Timestamp, name: &[u8]) -> usize {
    let deadline = deadline_bytes(deadline);
    Sequence::Rope(&hash.items).partition_point(|item| item.split_at(8) < (&deadline[..], name))
}

fn unindex(hash: &mut Collection, deadline: Option<Timestamp>, name: &[u8]) {
    if let Some(position) = deadline.map(|deadline| index_position(hash, deadline, name)) {
        hash.items.remove(position..position + 1);
    }
}

fn put_field(hash: &mut Collection, seed: &Seed, name: &[u8], value: &[u8], deadline: Option<Timestamp>) {
    let tag = FieldTag::new(deadline);
    let stored = [tag.as_bytes(), value];
    if let Some(table) = &mut hash.table {
        let old_deadline =
            table.insert(seed.hash(name), &stored, None, |old| split_tagged(old.value).0).flatten();
        unindex(hash, old_deadline, name);
        if let Some(deadline) = deadline {
            hash.items.insert(index_position(hash, deadline, name), &[&deadline_bytes(deadline), name]);
        }
        return;
    }
    if let Some(position) = small_position(hash, name) {
        hash.items.remove(position + 1..position + 2);
        hash.items.insert(position + 1, &stored);
    } else {
        hash.items.push(&[name]);
        hash.items.push(&stored);
    }
    if hash.needs_table(Kind::Hash) {
        let small =
            std::mem::replace(hash, Collection { table: Some(Table::default()), ..Collection::default() });
        Hash::new(small.view(seed), None)
            .iter()
            .for_each(|field| put_field(hash, seed, field.name, field.value, field.expires_at));
    }
}

fn remove_field(hash: &mut Collection, seed: &Seed, name: &[u8]) {
    if let Some(table) = &mut hash.table {
        let deadline = table.remove(seed.hash(name), |old| split_tagged(old.value).0).flatten();
        unindex(hash, deadline, name);
    } else if let Some(position) = small_position(hash, name) {
        hash.items.remove(position..position + 2);
    }
}
