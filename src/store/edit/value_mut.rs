//! The lowest operations on a stored value. Each notes how to undo itself, with one of the others.

use std::ops::Range;

use triomphe::Arc;

use crate::dict::{Hashed, Place};
use crate::encoding::pieces::{put_pieces, total_len};
use crate::rdb::Kind;
use crate::sequence::{Packed, PackedMut, Sequence, Tag};
use crate::store::collection::{Collection, SMALL, Table, View, is_small, split_item};
use crate::store::journal::{Undo, UndoLog};
use crate::store::record::{self, Header, LONGEST_IN_RECORD, Large, StreamData};
use crate::store::{Db, KeyRef, builder};

/// The value of a key that is stored.
pub(in crate::store) struct ValueMut<'a> {
    pub(in crate::store) db: &'a mut Db,
    pub(in crate::store) name: Hashed<'a>,
    pub(in crate::store) place: Place,
}

/// An item on its way into a sequence.
#[derive(Clone, Copy)]
pub(in crate::store) struct NewItem<'a> {
    /// The index that it gets.
    pub(in crate::store) index: usize,
    pub(in crate::store) pieces: &'a [&'a [u8]],
    /// What a packed set, sorted set or hash finds it by.
    pub(in crate::store) name: Option<&'a [u8]>,
}

impl<'a> ValueMut<'a> {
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
        self.db.note_undo_at(self.name, self.place, undo);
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

    pub(in crate::store) fn into_stream(self) -> &'a mut StreamData {
        match self.db.table_mut().attachment_mut(self.place).map(Arc::make_mut) {
            Some(Large::Stream(data)) => data,
            _ => unreachable!("the value is a stream"),
        }
    }

    /// Replaces the key's deadline, hints and flags. A large value is not touched.
    pub(in crate::store) fn set_header(&mut self, new: Header) {
        let old = Header::of(self.db.table().at(self.place).value);
        self.note(|_, _| Undo::Header(old));
        let (old_bytes, new_bytes) = (old.as_bytes(), new.as_bytes());
        if old_bytes.len() == new_bytes.len() {
            self.db.overwrite_at(self.place, |value| put_pieces(value, &[new_bytes]));
        } else {
            self.db.edit_at(self.place, |buffer, start| {
                buffer.reserve_exact(new_bytes.len().saturating_sub(old_bytes.len()));
                buffer.splice(start..start + old_bytes.len(), new_bytes.iter().copied());
            });
        }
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
        let value = self.db.table().at(self.place).value;
        let attributes = value[..record::payload_start(value)].to_vec();
        self.place = self.db.put_record(self.name, &[&attributes, payload], large.map(Arc::new));
    }

    /// Writes `bytes` at `offset` in a string, which is cut or padded with zeros to `len`.
    #[inline]
    pub(in crate::store) fn write_bytes(&mut self, offset: usize, bytes: &[u8], len: usize) {
        let found = self.key();
        let (old_len, mut is_large) = (found.payload.len(), found.large.is_some());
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
        let write = |buffer: &mut Vec<u8>, start: usize| {
            buffer.resize(start + len, 0);
            put_pieces(&mut buffer[start + offset..], &[bytes]);
        };
        if is_large {
            let Large::String(string) = self.large() else { unreachable!("the value is a string") };
            write(string, 0);
        } else if len == old_len {
            self.db.overwrite_at(self.place, |value| {
                let start = value.len() - len;
                put_pieces(&mut value[start + offset..], &[bytes]);
            });
        } else {
            self.db.edit_at(self.place, |buffer, _| {
                buffer.reserve_exact(len.saturating_sub(old_len));
                write(buffer, buffer.len() - old_len);
            });
        }
    }

    /// Whether the collection is packed and has room for this much more. If it has none, it is unpacked.
    #[inline(always)]
    pub(in crate::store) fn stays_packed(&mut self, more_items: usize, more_bytes: usize) -> bool {
        let Sequence::Packed(packed) = self.view().items else { return false };
        let fits = is_small(packed.len() + more_items, packed.bytes() + more_bytes);
        if !fits {
            self.unpack();
        }
        fits
    }

    #[cold]
    fn unpack(&mut self) {
        let large = builder::unpack(self.key().kind(), &self.db.seed, self.view().items.iter());
        self.reshape(&[], Some(large));
    }

    /// Removes a collection that has become empty, and packs a list that has become short.
    ///
    /// If the key is gone, returns its record with no elements, or no bytes if it had nothing to keep.
    #[inline(always)]
    pub(in crate::store) fn settle(&mut self) -> Option<Vec<u8>> {
        let view = self.view();
        if view.len() == 0 {
            let value = self.db.table().at(self.place).value;
            let start = record::payload_start(value);
            let attributes = if start > 1 { value[..start].to_vec() } else { Vec::new() };
            self.db.discard(self.name, self.place);
            return Some(attributes);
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
        None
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
        let size = added.map_or(0, |item| total_len(item.pieces));
        // A replacement has the name, and so the tag, of the item that it replaces.
        if let Some(item) = added.filter(|item| removed == (item.index..item.index + 1)) {
            let span = Packed::new(&entry.value[start..]).span(item.index);
            if span.len() == size {
                return self.db.overwrite_at(self.place, |value| {
                    put_pieces(&mut value[start + span.start..], item.pieces)
                });
            }
        }
        self.db.edit_at(self.place, |buffer, value_start| {
            let mut packed = PackedMut::new(buffer, value_start + start);
            if !removed.is_empty() {
                packed.remove(removed);
            }
            if let Some(item) = added {
                packed.reserve(size);
                packed.insert(item.index, item.pieces, item.name.map(Tag::of));
            }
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
        if let Some((place, _)) = table.find(hashed) {
            table.edit(place, &mut Vec::new(), |buffer, _| {
                buffer.truncate(buffer.len() - old_len);
                buffer.reserve_exact(suffix.len());
                buffer.extend_from_slice(suffix);
            });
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
