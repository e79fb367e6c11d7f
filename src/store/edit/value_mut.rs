//! The lowest operations on a stored value. Each notes how to undo itself, with one of the others.

use std::ops::Range;

use triomphe::Arc;

use crate::dict::{Entry, Hashed, Place};
use crate::encoding::pieces::put_pieces;
use crate::rdb::Kind;
use crate::sequence::{NewItem, Packed, Position, Sequence, Splice};
use crate::store::collection::{Collection, SMALL, Table, View, split_item};
use crate::store::journal::{Undo, UndoLog};
use crate::store::record::{self, Header, LONGEST_IN_RECORD, Large, StreamData};
use crate::store::{Db, KeyRef, builder};

/// The value of a key that is stored.
pub(in crate::store) struct ValueMut<'a> {
    pub(in crate::store) db: &'a mut Db,
    pub(in crate::store) place: Place,
}

impl ValueMut<'_> {
    #[inline(always)]
    pub(in crate::store) fn key(&self) -> KeyRef<'_> {
        self.db.key_at(self.place)
    }

    #[inline(always)]
    pub(in crate::store) fn view(&self) -> View<'_> {
        self.db.view_at(self.place)
    }

    #[inline(always)]
    fn note(&mut self, undo: impl FnOnce(&mut UndoLog, KeyRef<'_>) -> Undo) {
        self.db.note_undo_at(self.place, undo);
    }

    fn large(&mut self) -> &mut Large {
        Arc::make_mut(self.db.table_mut().attachment_mut(self.place).expect("the value is large"))
    }

    fn collection(&mut self) -> &mut Collection {
        match self.large() {
            Large::Collection(collection) => collection,
            _ => unreachable!("the value is a collection"),
        }
    }

    fn table(&mut self) -> &mut Table {
        self.collection().table.as_mut().expect("the collection has a table")
    }

    pub(in crate::store) fn stream(&mut self) -> &mut StreamData {
        match self.large() {
            Large::Stream(data) => data,
            _ => unreachable!("the value is a stream"),
        }
    }

    /// Replaces the key's deadline, hints and flags. A large value is not touched.
    pub(in crate::store) fn set_header(&mut self, new: Header) {
        let value = self.db.table().at(self.place).value;
        let old = Header::of(value);
        let old_len = value.len();
        self.note(|_, _| Undo::Header(old));
        let from = old.as_bytes().len();
        let to = new.as_bytes().len();
        self.db.table_mut().edit(self.place, old_len - from + to, |value| {
            if from != to {
                value.copy_within(from..old_len, to);
            }
            value[..to].copy_from_slice(new.as_bytes());
        });
        self.db.count_flags(self.place, Some(old.flags()), new.flags());
    }

    #[inline(always)]
    pub(in crate::store) fn clear_idle_time(&mut self) {
        if self.db.census().with_idle_time > 0 && self.key().idle_seconds().is_some() {
            let mut found = self.key();
            found.key.idle_seconds = None;
            self.set_header(found.header());
        }
    }

    /// Gives the key another form of its value.
    fn reshape(&mut self, payload: &[u8], large: Option<Large>) {
        let Entry { hash, key, value, .. } = self.db.table().at(self.place);
        let key = key.to_vec();
        let attributes = value[..record::payload_start(value)].to_vec();
        self.db.put_record(Hashed { hash, key: &key }, &[&attributes, payload], large.map(Arc::new));
    }

    /// Writes `bytes` at `offset` in a string, which is cut or padded with zeros to `len`.
    #[inline]
    pub(in crate::store) fn write_bytes(&mut self, offset: usize, bytes: &[u8], len: usize) {
        let found = self.key();
        let old_len = found.payload.len();
        let mut is_large = found.large.is_some();
        if len > LONGEST_IN_RECORD && !is_large {
            let string = Large::String(found.payload.to_vec());
            self.reshape(&[], Some(string));
            is_large = true;
        }
        self.note(|undo, found| {
            let offset = offset.min(old_len);
            let end = if len < old_len { old_len } else { old_len.min(offset + bytes.len()) };
            Undo::Bytes { offset, bytes: undo.keep(&found.payload[offset..end]), len: old_len }
        });
        if is_large {
            let Large::String(string) = self.large() else { unreachable!("the value is a string") };
            string.resize(len, 0);
            return put_pieces(&mut string[offset..], &[bytes]);
        }
        let start = self.db.table().at(self.place).value.len() - old_len;
        self.db.table_mut().edit(self.place, start + len, |value| {
            if offset > old_len {
                value[start + old_len..start + offset].fill(0);
            }
            put_pieces(&mut value[start + offset..], &[bytes]);
        });
    }

    /// Whether the collection is packed and has room for this much more. If it has none, it is unpacked.
    #[inline(always)]
    pub(in crate::store) fn stays_packed(&mut self, more_items: usize, more_bytes: usize) -> bool {
        let view = self.view();
        let fits = view.has_room(more_items, more_bytes);
        if !fits && matches!(view.items, Sequence::Packed(_)) {
            self.unpack();
        }
        fits
    }

    #[cold]
    fn unpack(&mut self) {
        let large = builder::unpack(self.key().kind(), &self.db.seed, self.view().items.iter());
        self.reshape(&[], Some(large));
    }

    /// Packs a list that has become short. Returns whether the collection has become empty.
    #[inline(always)]
    pub(in crate::store) fn settle(&mut self) -> bool {
        let view = self.view();
        if view.len() == 0 {
            return true;
        }
        // At half the limits, so that a list near them does not go back and forth.
        if let (Sequence::Rope(rope), None) = (view.items, view.table)
            && rope.len() <= SMALL / 2
            && rope.bytes() <= Packed::MAX_BYTES / 2
        {
            let mut payload = Vec::new();
            Packed::write(&mut payload, view.items.iter(), |_| None);
            self.reshape(&payload, None);
        }
        false
    }

    /// Takes the `removed` items out of the collection's sequence, and then puts one in.
    #[inline(always)]
    pub(in crate::store) fn splice(&mut self, removed: Range<usize>, added: Option<NewItem<'_>>) {
        self.note(|undo, found| Undo::Items {
            added: added.map(|item| item.index),
            index: removed.start,
            removed: undo.keep_all(found.view().items.range(removed.clone())),
        });
        let entry = self.db.table().at(self.place);
        if entry.attachment.is_some() {
            return self.splice_rope(removed, added);
        }
        let start = record::payload_start(entry.value);
        let planned = Splice { removed, added }.plan(Packed::new(&entry.value[start..]));
        self.db
            .table_mut()
            .edit(self.place, start + planned.new_size, |value| planned.apply(&mut value[start..]));
    }

    /// Writes `bytes` over those that end at `item` in a packed collection.
    #[inline(always)]
    pub(in crate::store) fn overwrite(&mut self, item: Position, bytes: &[u8]) {
        let Position { index, bytes_after } = item;
        self.note(|undo, found| Undo::Items {
            added: Some(index),
            index,
            removed: undo.keep_all(found.view().items.range(index..index + 1)),
        });
        self.db.table_mut().overwrite(self.place, |value| {
            let start = value.len() - bytes_after - bytes.len();
            put_pieces(&mut value[start..], &[bytes]);
        });
    }

    fn splice_rope(&mut self, removed: Range<usize>, added: Option<NewItem<'_>>) {
        let rope = &mut self.collection().items;
        rope.remove(removed);
        if let Some(item) = added {
            rope.insert(item.index, item.pieces);
        }
    }

    /// Puts back an item that [`splice`](Self::splice) took out.
    pub(in crate::store) fn restore_item(&mut self, index: usize, item: &[u8]) {
        let found = self.key();
        let is_named = found.large.is_none() && found.kind() != Kind::List;
        let name = is_named.then(|| split_item(found.kind(), item).0);
        self.splice(index..index, Some(NewItem { index, pieces: &[item], name }));
    }

    /// Stores a value under `member` in the collection's table, or with `None` removes it.
    pub(in crate::store) fn set_entry(&mut self, member: &[u8], value: Option<&[&[u8]]>) {
        let hashed = self.db.seed.hash(member);
        self.note(|undo, found| {
            let old = found.view().table.and_then(|table| table.get(hashed));
            Undo::Entry { member: undo.keep(member), value: old.map(|old| undo.keep(old.value)) }
        });
        let table = self.table();
        if let Some(value) = value {
            table.insert(hashed, value, None, |_| ());
        } else if let Some((place, _)) = table.find(hashed) {
            table.remove(place);
        }
    }

    /// Replaces the last `old_len` bytes of a value in the collection's table, and copies no others.
    pub(in crate::store) fn set_entry_suffix(&mut self, member: &[u8], old_len: usize, suffix: &[u8]) {
        let hashed = self.db.seed.hash(member);
        self.note(|undo, found| {
            let old = found.view().table.and_then(|table| table.get(hashed)).map_or(&[][..], |old| old.value);
            let old_suffix = undo.keep(&old[old.len() - old_len..]);
            Undo::EntrySuffix { member: undo.keep(member), len: suffix.len(), suffix: old_suffix }
        });
        let table = self.table();
        if let Some((place, kept)) = table.find(hashed).map(|(place, old)| (place, old.value.len() - old_len))
        {
            table.edit(place, kept + suffix.len(), |value| put_pieces(&mut value[kept..], &[suffix]));
        }
    }

    /// Brings the key's flag and the table's times up to date, after a field's deadline has changed.
    pub(in crate::store) fn field_deadlines_changed(&mut self) {
        let found = self.key();
        let has_any = found.hash().earliest_deadline().is_some();
        if has_any != found.flags.has_field_expiry() {
            self.set_header(Header::new(&found.key, Kind::Hash, has_any));
        }
        self.db.table_mut().note_due(self.place);
    }
}
