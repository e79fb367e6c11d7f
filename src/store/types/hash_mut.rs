//! Changing hashes.

use super::hash::{DeadlineSuffix, NameSize, deadline_bytes, split_deadline};
use super::{Field, Hash, HashIter};
use crate::rdb::Kind;
use crate::sequence::{NewItem, Position};
use crate::store::collection::Found;
use crate::store::db::add_to_text;
use crate::store::edit::{Editor, ValueMut};
use crate::store::expiry::Lifetime;
use crate::store::journal::Effect;
use crate::store::{Db, Error, Expiry};
use crate::time::Timestamp;

/// A handle on a hash.
///
/// ```
/// use std::time::Duration;
///
/// let mut store = snapdict::Store::new();
/// let mut user = store.db_mut(0).hash_mut("user:1")?;
/// user.insert("name", "Ada");
/// user.insert_with("reset-code", "8841", Duration::from_secs(600));
/// assert_eq!(user.increment("logins", 1)?, 1);
/// assert_eq!(user.get("name"), Some(&b"Ada"[..]));
/// # Ok::<(), snapdict::Error>(())
/// ```
#[derive(Debug)]
pub struct HashMut<'a>(Editor<'a>);

/// What a write needs to know of the field that it replaces, which may have expired.
#[derive(Clone, Copy)]
struct Old {
    index: Option<usize>,
    bytes_after: usize,
    stored_len: usize,
    deadline: Option<Timestamp>,
}

impl Old {
    #[inline]
    fn of(found: Found<'_>) -> Self {
        Self {
            index: found.index,
            bytes_after: found.bytes_after,
            stored_len: found.stored.len(),
            deadline: split_deadline(found.stored).1,
        }
    }
}

impl<'a> HashMut<'a> {
    /// How many expired fields a write frees on its way, so that no write takes long.
    const FREED_PER_WRITE: usize = 16;

    #[inline]
    pub(in crate::store) fn new(editor: Editor<'a>) -> Self {
        let mut hash = Self(editor);
        if hash.0.opened_at.is_some() {
            hash.free(Self::FREED_PER_WRITE);
        }
        hash
    }

    /// Frees up to `limit` expired fields of the hash at `key`, and returns how many.
    pub(in crate::store) fn free_expired(db: &mut Db, key: &[u8], limit: usize) -> usize {
        Editor::open(db, key, Kind::Hash).map_or(0, |editor| HashMut(editor).free(limit))
    }

    fn free(&mut self, limit: usize) -> usize {
        let expired: Vec<_> = self.view().expired_names().take(limit).map(<[u8]>::to_vec).collect();
        for name in &expired {
            if let Some(old) = self.find(name).map(Old::of) {
                self.0.tidy(Effect::RemoveField(name), |hash| remove_field(hash, name, old));
            }
        }
        expired.len()
    }

    #[inline(always)]
    fn find(&self, name: &[u8]) -> Option<Found<'_>> {
        self.0.view().find(Kind::Hash, name)
    }

    #[inline]
    fn is_live(&self, old: &Old) -> bool {
        !old.deadline.zip(self.0.opened_at).is_some_and(|(deadline, now)| deadline.has_passed(now))
    }

    /// The hash as it is now.
    #[inline]
    pub fn view(&self) -> Hash<'_> {
        Hash::new(self.0.view(), self.0.opened_at)
    }

    /// How many fields it has.
    pub fn len(&self) -> usize {
        self.view().len()
    }

    /// Whether it has none.
    pub fn is_empty(&self) -> bool {
        self.view().is_empty()
    }

    /// The value of a field.
    pub fn get(&self, name: impl AsRef<[u8]>) -> Option<&[u8]> {
        self.view().get(name)
    }

    /// Whether it has this field.
    pub fn contains(&self, name: impl AsRef<[u8]>) -> bool {
        self.view().contains(name)
    }

    /// The fields, in no particular order.
    pub fn iter(&self) -> HashIter<'_> {
        self.view().iter()
    }

    /// Stores a field that does not expire, and returns whether it is new.
    #[doc(alias = "HSET")]
    pub fn insert(&mut self, name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> bool {
        self.insert_field(name.as_ref(), value.as_ref(), Expiry::Never)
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
        self.insert_field(name.as_ref(), value.as_ref(), expiry.into())
    }

    fn insert_field(&mut self, name: &[u8], value: &[u8], expiry: Expiry) -> bool {
        let old = self.find(name).map(Old::of);
        let live = old.filter(|old| self.is_live(old));
        match self.0.db().lifetime(expiry, || live?.deadline) {
            Lifetime::Over => _ = self.remove(name),
            Lifetime::Until(deadline) => self.put(name, value, deadline, old),
        }
        live.is_none()
    }

    #[inline(always)]
    fn put(&mut self, name: &[u8], value: &[u8], deadline: Option<Timestamp>, old: Option<Old>) {
        let effect = Effect::Field { name, value, deadline };
        let suffix_len = DeadlineSuffix::new(None).as_bytes().len();
        match old {
            // The commonest write of all moves nothing.
            Some(Old { index: Some(index), bytes_after, stored_len, deadline: None })
                if deadline.is_none() && stored_len == value.len() + suffix_len =>
            {
                let item = Position { index, bytes_after: bytes_after + suffix_len };
                self.0.write(effect, |hash| hash.overwrite(item, value));
            }
            _ => self.0.write(effect, |hash| put_field(hash, name, value, deadline, old)),
        }
    }

    /// Removes a field, and returns whether it was there.
    #[doc(alias = "HDEL")]
    pub fn remove(&mut self, name: impl AsRef<[u8]>) -> bool {
        self.remove_live(name.as_ref())
    }

    fn remove_live(&mut self, name: &[u8]) -> bool {
        let Some(old) = self.find(name).map(Old::of).filter(|old| self.is_live(old)) else { return false };
        self.0.shrink(Effect::RemoveField(name), |hash| remove_field(hash, name, old));
        true
    }

    /// Sets when a field expires, as [`Db::expire`] does for a key. Returns whether the field exists.
    #[doc(alias = "HEXPIRE", alias = "HPEXPIREAT")]
    pub fn expire(&mut self, name: impl AsRef<[u8]>, expiry: impl Into<Expiry>) -> bool {
        self.expire_field(name.as_ref(), expiry.into())
    }

    fn expire_field(&mut self, name: &[u8], expiry: Expiry) -> bool {
        let Some(found) = self.find(name).filter(|found| self.is_live(&Old::of(*found))) else {
            return false;
        };
        let old = Old::of(found);
        let Lifetime::Until(deadline) = self.0.db().lifetime(expiry, || old.deadline) else {
            return self.remove_live(name);
        };
        // Redis loses a field whose deadline a log takes away with HPERSIST, so that is logged as a new value.
        let needs_value = old.index.is_some() || (deadline.is_none() && self.0.db().is_logged());
        let value = if needs_value { split_deadline(found.stored).0.to_vec() } else { Vec::new() };
        let effect = match deadline {
            Some(deadline) => Effect::FieldDeadline { name, deadline },
            None => Effect::Field { name, value: &value, deadline },
        };
        self.0.write(effect, |hash| {
            if old.index.is_some() {
                return put_field(hash, name, &value, deadline, Some(old));
            }
            let old_len = DeadlineSuffix::new(old.deadline).as_bytes().len();
            hash.set_entry_suffix(name, old_len, DeadlineSuffix::new(deadline).as_bytes());
            move_deadline(hash, name, old.deadline, deadline);
        });
        true
    }

    /// Takes a field's deadline away, and returns whether it had one.
    #[doc(alias = "HPERSIST")]
    pub fn persist(&mut self, name: impl AsRef<[u8]>) -> bool {
        let name = name.as_ref();
        self.view().field(name).is_some_and(|field| field.expires_at.is_some())
            && self.expire(name, Expiry::Never)
    }

    /// Adds to the integer in a field, or to zero, keeping its deadline. Returns the sum.
    ///
    /// # Errors
    /// [`Error::NotAnInteger`] or [`Error::Overflow`].
    #[doc(alias = "HINCRBY")]
    pub fn increment(&mut self, name: impl AsRef<[u8]>, by: i64) -> Result<i64, Error> {
        self.increment_field(name.as_ref(), by)
    }

    fn increment_field(&mut self, name: &[u8], by: i64) -> Result<i64, Error> {
        let found = self.find(name);
        let old = found.map(Old::of);
        let live = old.filter(|old| self.is_live(old));
        let sum = add_to_text(live.and(found).map(|found| split_deadline(found.stored).0), by)?;
        self.put(name, itoa::Buffer::new().format(sum).as_bytes(), live.and_then(|live| live.deadline), old);
        Ok(sum)
    }
}

impl<N: AsRef<[u8]>, V: AsRef<[u8]>> Extend<(N, V)> for HashMut<'_> {
    fn extend<I: IntoIterator<Item = (N, V)>>(&mut self, fields: I) {
        for (name, value) in fields {
            self.insert(name, value);
        }
    }
}

impl<'a> IntoIterator for &'a HashMut<'_> {
    type Item = Field<'a>;
    type IntoIter = HashIter<'a>;

    fn into_iter(self) -> HashIter<'a> {
        self.iter()
    }
}

#[inline(always)]
fn put_field(
    hash: &mut ValueMut<'_>,
    name: &[u8],
    value: &[u8],
    deadline: Option<Timestamp>,
    old: Option<Old>,
) {
    let suffix = DeadlineSuffix::new(deadline);
    let name_size = NameSize::new(name);
    let stored_len = value.len() + suffix.as_bytes().len();
    let stays_packed = match old {
        Some(old) if stored_len <= old.stored_len => old.index.is_some(),
        Some(old) => hash.stays_packed(0, stored_len - old.stored_len),
        None => hash.stays_packed(1, name_size.as_bytes().len() + name.len() + stored_len),
    };
    if stays_packed {
        let replaced = old.and_then(|old| old.index);
        let index = replaced.unwrap_or_else(|| hash.view().len());
        let pieces = &[name_size.as_bytes(), name, value, suffix.as_bytes()];
        hash.splice(
            index..index + usize::from(replaced.is_some()),
            Some(NewItem { index, pieces, name: Some(name) }),
        );
    } else {
        hash.set_entry(name, Some(&[value, suffix.as_bytes()]));
    }
    move_deadline(hash, name, old.and_then(|old| old.deadline), deadline);
}

fn remove_field(hash: &mut ValueMut<'_>, name: &[u8], old: Old) {
    match old.index {
        Some(index) => hash.splice(index..index + 1, None),
        None => hash.set_entry(name, None),
    }
    move_deadline(hash, name, old.deadline, None);
}

/// Does what follows from a field's deadline going from `old` to `new`.
#[inline]
fn move_deadline(hash: &mut ValueMut<'_>, name: &[u8], old: Option<Timestamp>, new: Option<Timestamp>) {
    if old != new {
        reindex(hash, name, old, new);
        hash.field_deadlines_changed();
    }
}

fn reindex(hash: &mut ValueMut<'_>, name: &[u8], old: Option<Timestamp>, new: Option<Timestamp>) {
    if hash.view().table.is_none() {
        return;
    }
    let position = |hash: &ValueMut<'_>, deadline: &[u8]| {
        hash.view().items.partition_point(|item| item.split_at(8) < (deadline, name))
    };
    if let Some(old) = old.map(deadline_bytes) {
        let index = position(hash, &old);
        hash.splice(index..index + 1, None);
    }
    if let Some(new) = new.map(deadline_bytes) {
        let index = position(hash, &new);
        hash.splice(index..index, Some(NewItem { index, pieces: &[&new, name], name: None }));
    }
}
