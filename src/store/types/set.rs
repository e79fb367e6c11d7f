//! Sets.

use std::fmt;

use super::iter::Named;
use super::{SetIter, Text};
use crate::rdb::Kind;
use crate::sequence::NewItem;
use crate::store::collection::View;
use crate::store::edit::Editor;
use crate::store::journal::Effect;
use crate::store::{Cursor, Error, Page, Scan};

/// A view of a set.
#[derive(Clone, Copy)]
pub struct Set<'a>(View<'a>);

impl<'a> Set<'a> {
    #[inline]
    pub(in crate::store) fn new(view: View<'a>) -> Self {
        Self(view)
    }

    /// How many members it has.
    #[doc(alias = "SCARD")]
    pub fn len(self) -> usize {
        self.0.len()
    }

    /// Whether it has none, which means that the key does not exist.
    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// Whether it has this member.
    #[doc(alias = "SISMEMBER")]
    pub fn contains(self, member: impl AsRef<[u8]>) -> bool {
        self.0.find(Kind::Set, member.as_ref()).is_some()
    }

    /// The members, in no particular order.
    #[inline]
    #[doc(alias = "SMEMBERS")]
    pub fn iter(self) -> SetIter<'a> {
        SetIter(Named::new(self.0))
    }

    /// Some member, chosen at random.
    #[doc(alias = "SRANDMEMBER")]
    pub fn random(self) -> Option<&'a [u8]> {
        self.0.table.map_or_else(
            || fastrand::choice(self.0.items.iter()),
            |table| table.random().map(|entry| entry.key),
        )
    }

    /// One page of a [`Scan`] over the members.
    #[doc(alias = "SSCAN")]
    pub fn scan(self, cursor: Cursor, scan: &Scan) -> Result<Page<&'a [u8]>, Error> {
        scan.collection_page(cursor, self.0, self.iter().map(|member| (member, member)), |entry| {
            Some(entry.key)
        })
    }
}

impl<'a> IntoIterator for Set<'a> {
    type Item = &'a [u8];
    type IntoIter = SetIter<'a>;

    fn into_iter(self) -> SetIter<'a> {
        self.iter()
    }
}

impl fmt::Debug for Set<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_set().entries(self.iter().map(Text)).finish()
    }
}

/// A handle on a set.
#[derive(Debug)]
pub struct SetMut<'a>(Editor<'a>);

impl<'a> SetMut<'a> {
    #[inline]
    pub(in crate::store) fn new(editor: Editor<'a>) -> Self {
        Self(editor)
    }

    /// The set as it is now.
    pub fn view(&self) -> Set<'_> {
        Set(self.0.view())
    }

    /// How many members it has.
    pub fn len(&self) -> usize {
        self.view().len()
    }

    /// Whether it has none.
    pub fn is_empty(&self) -> bool {
        self.view().is_empty()
    }

    /// Whether it has this member.
    pub fn contains(&self, member: impl AsRef<[u8]>) -> bool {
        self.view().contains(member)
    }

    /// The members, in no particular order.
    pub fn iter(&self) -> SetIter<'_> {
        self.view().iter()
    }

    /// Adds a member, and returns whether it is new.
    #[doc(alias = "SADD")]
    pub fn insert(&mut self, member: impl AsRef<[u8]>) -> bool {
        self.insert_member(member.as_ref())
    }

    fn insert_member(&mut self, member: &[u8]) -> bool {
        let view = self.0.view();
        if view.find(Kind::Set, member).is_some() {
            return false;
        }
        let index = view.len();
        let has_room = view.has_room(1, member.len());
        self.0.write(Effect::AddMember(member), |set| {
            if has_room || set.stays_packed(1, member.len()) {
                set.splice(index..index, Some(NewItem { index, pieces: &[member], name: Some(member) }));
            } else {
                set.set_entry(member, Some(&[]));
            }
        });
        true
    }

    /// Removes a member, and returns whether it was there.
    #[doc(alias = "SREM")]
    pub fn remove(&mut self, member: impl AsRef<[u8]>) -> bool {
        self.remove_member(member.as_ref())
    }

    fn remove_member(&mut self, member: &[u8]) -> bool {
        let view = self.0.view();
        let Some(found) = view.find(Kind::Set, member) else { return false };
        let effect = Effect::RemoveMember(member);
        match found.index {
            Some(index) if view.len() > 1 => self.0.write(effect, |set| set.splice(index..index + 1, None)),
            Some(index) => self.0.shrink(effect, |set| set.splice(index..index + 1, None)),
            None => self.0.shrink(effect, |set| set.set_entry(member, None)),
        }
        true
    }

    /// Takes some member, chosen at random.
    #[doc(alias = "SPOP")]
    pub fn pop(&mut self) -> Option<Vec<u8>> {
        self.view().random().map(<[u8]>::to_vec).filter(|member| self.remove(member))
    }
}

impl<M: AsRef<[u8]>> Extend<M> for SetMut<'_> {
    fn extend<I: IntoIterator<Item = M>>(&mut self, members: I) {
        for member in members {
            self.insert(member);
        }
    }
}

impl<'a> IntoIterator for &'a SetMut<'_> {
    type Item = &'a [u8];
    type IntoIter = SetIter<'a>;

    fn into_iter(self) -> SetIter<'a> {
        self.iter()
    }
}
