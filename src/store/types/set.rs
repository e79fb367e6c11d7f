//! Sets.

use std::fmt;

use super::Text;
use crate::rdb::Kind;
use crate::sequence::Sequence;
use crate::store::collection::{Table, View};
use crate::store::editor::Editor;
use crate::store::{Cursor, Error, Page, Scan};

/// A view of a set.
#[derive(Clone, Copy)]
pub struct Set<'a>(View<'a>);

impl<'a> Set<'a> {
    pub(in crate::store) fn new(view: View<'a>) -> Self {
        Self(view)
    }

    /// How many members it has.
    #[doc(alias = "SCARD")]
    pub fn len(self) -> usize {
        self.0.table.map_or(self.0.items.len(), Table::len)
    }

    /// Whether it has none, which means that the key does not exist.
    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// Whether it has this member.
    #[doc(alias = "SISMEMBER")]
    pub fn contains(self, member: impl AsRef<[u8]>) -> bool {
        match self.0.table {
            Some(table) => table.get(self.0.seed.hash(member.as_ref())).is_some(),
            None => self.0.items.iter().any(|item| item == member.as_ref()),
        }
    }

    /// The members, in no particular order.
    #[doc(alias = "SMEMBERS")]
    pub fn iter(self) -> impl Iterator<Item = &'a [u8]> + Clone {
        self.0.items.iter().chain(self.0.table.into_iter().flat_map(Table::iter).map(|entry| entry.key))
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
        scan.collection_page(cursor, self.0, self.0.items.iter().map(|member| (member, member)), |entry| {
            Some(entry.key)
        })
    }
}

impl fmt::Debug for Set<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_set().entries(self.iter().map(Text)).finish()
    }
}

/// A handle on a set. The database has the changes once it is dropped.
#[derive(Debug)]
pub struct SetMut<'a>(Editor<'a>);

impl<'a> SetMut<'a> {
    pub(in crate::store) fn new(editor: Editor<'a>) -> Self {
        Self(editor)
    }

    /// The set as it is now.
    pub fn view(&self) -> Set<'_> {
        Set(self.0.view())
    }

    /// Adds a member, and returns whether it is new.
    #[doc(alias = "SADD")]
    pub fn insert(&mut self, member: impl AsRef<[u8]>) -> bool {
        let member = member.as_ref();
        if self.view().contains(member) {
            return false;
        }
        let (set, seed) = self.0.change();
        match &mut set.table {
            Some(table) => _ = table.insert(seed.hash(member), &[], None, |_| ()),
            None => set.items.push(&[member]),
        }
        if set.needs_table(Kind::Set) {
            let (members, table) = (std::mem::take(&mut set.items), set.table.insert(Table::default()));
            Sequence::Rope(&members)
                .iter()
                .for_each(|member| _ = table.insert(seed.hash(member), &[], None, |_| ()));
        }
        true
    }

    /// Removes a member, and returns whether it was there.
    #[doc(alias = "SREM")]
    pub fn remove(&mut self, member: impl AsRef<[u8]>) -> bool {
        let member = member.as_ref();
        if !self.view().contains(member) {
            return false;
        }
        let (set, seed) = self.0.change();
        match &mut set.table {
            Some(table) => table.remove(seed.hash(member), |_| ()),
            None => Sequence::Rope(&set.items)
                .iter()
                .position(|item| item == member)
                .map(|index| set.items.remove(index..index + 1)),
        }
        .is_some()
    }

    /// Takes some member, chosen at random.
    #[doc(alias = "SPOP")]
    pub fn pop(&mut self) -> Option<Vec<u8>> {
        self.view().random().map(<[u8]>::to_vec).filter(|member| self.remove(member))
    }
}

impl<M: AsRef<[u8]>> Extend<M> for SetMut<'_> {
    fn extend<I: IntoIterator<Item = M>>(&mut self, members: I) {
        members.into_iter().for_each(|member| _ = self.insert(member));
    }
}
