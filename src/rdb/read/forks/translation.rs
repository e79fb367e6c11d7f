//! Rewriting a fork's value into a standard layout.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};

use super::{Forks, dragonfly, keydb, skip_value, stand_in_type};
use crate::encoding::Fault;
use crate::encoding::rdb_string::{Room, StringEncoder, put_length};
use crate::rdb::read::decode::{self, Templates};
use crate::rdb::read::input::{Backing, Input, SPILL_BYTES};
use crate::rdb::read::skip;
use crate::rdb::tags::module_item;
use crate::rdb::{Encoding, Error, Item, Kind, ModuleId};
use crate::time::Timestamp;

static NO_TEMPLATES: Templates = Templates::new();

/// A value in a standard layout, to be read in place of what the file holds.
pub(in crate::rdb::read) struct Translated {
    pub(in crate::rdb::read) encoding: Encoding,
    pub(in crate::rdb::read) bytes: Backing<'static>,
    /// Whether some member had a deadline that the layout has no place for.
    pub(in crate::rdb::read) lost_deadlines: bool,
}

pub(in crate::rdb::read) struct Translator {
    strings: StringEncoder,
    saved_at: Option<Timestamp>,
    buffer: Vec<u8>,
    /// Takes the bytes of a large value from the buffer.
    file: Option<File>,
    count: u32,
    lost_deadlines: bool,
}

impl Translator {
    pub(in crate::rdb::read) fn new(forks: Forks) -> Self {
        Self {
            strings: StringEncoder::new(true),
            saved_at: forks.saved_at,
            buffer: Vec::new(),
            file: None,
            count: 0,
            lost_deadlines: false,
        }
    }

    /// Reads a value of one of the forks' own types.
    pub(in crate::rdb::read) fn own_type(
        &mut self,
        input: &mut Input<'_>,
        type_byte: u8,
    ) -> Result<Translated, Error> {
        let offset = input.offset();
        let held = input.capture(|input| skip_value(input, type_byte))?;
        if let Some(id) = stand_in_type(type_byte) {
            let mut bytes = Vec::new();
            held.copy_to(|piece| bytes.write_all(piece))?;
            return self.module_value(id, &bytes);
        }
        let mut value = Input::new(held.backing()?, offset, None);
        if type_byte == dragonfly::JSON {
            let text = value.step(|cursor| cursor.string()?.to_vec()).map_err(|fault| value.locate(fault))?;
            return self.module_value(ModuleId::JSON, &text);
        }
        let is_hash = type_byte == dragonfly::EXPIRING_HASH;
        let mut name_room = Room::default();
        let mut value_room = Room::default();
        self.begin_collection();
        for _ in 0..value.length()? {
            let added = value.step(|cursor| {
                let name = cursor.string()?;
                let field_value = is_hash.then(|| cursor.string()).transpose()?;
                let deadline = dragonfly::deadline(cursor.string()?)?;
                let name = name.decode(&mut name_room)?;
                let item = match field_value {
                    Some(stored) => {
                        Item::Field { name, value: stored.decode(&mut value_room)?, expires_at: None }
                    }
                    None => Item::Element(name),
                };
                Ok(self.add(item, deadline))
            });
            added.map_err(|fault| value.locate(fault))??;
        }
        self.finish_collection(if is_hash { Kind::Hash } else { Kind::Set })
    }

    /// Looks at a value whose standard type a fork may have used in its own way. Returns `None`,
    /// having read nothing, if it is just what its type says.
    pub(in crate::rdb::read) fn doubtful_type(
        &mut self,
        input: &mut Input<'_>,
        encoding: Encoding,
    ) -> Result<Option<Translated>, Error> {
        if encoding == dragonfly::OLD_JSON {
            let is_json = input.step(|cursor| dragonfly::is_old_json(*cursor)) == Ok(true);
            return is_json.then(|| self.own_type(input, dragonfly::JSON)).transpose();
        }
        if is_surely_plain(input, encoding) {
            return Ok(None);
        }
        let offset = input.offset();
        let mut deadlines = HashMap::new();
        let held = input.capture(|input| {
            skip::value(input, encoding, &NO_TEMPLATES)?;
            deadlines = keydb::member_deadlines(input)?;
            Ok(())
        })?;
        if deadlines.is_empty() {
            // A stream cannot go back, so the value is read from a copy.
            self.begin();
            held.copy_to(|piece| self.put(piece))?;
            return self.finish(encoding).map(Some);
        }
        self.begin_collection();
        decode::walk(
            &mut Input::new(held.backing()?, offset, None),
            encoding,
            &NO_TEMPLATES,
            None,
            |item| {
                let (Item::Field { name, .. } | Item::Element(name) | Item::Scored { member: name, .. }) =
                    item
                else {
                    return Err(Item::misplaced());
                };
                // There is no telling which of the members that begin alike was meant.
                self.lost_deadlines |= keydb::cut_name(name).is_some_and(|cut| deadlines.contains_key(cut));
                self.add(item, deadlines.get(name).copied())
            },
        )?;
        self.finish_collection(encoding.kind()).map(Some)
    }

    /// A module value of one string, which is just how RedisJSON saves a document.
    fn module_value(&mut self, id: ModuleId, bytes: &[u8]) -> Result<Translated, Error> {
        self.begin();
        put_length(&mut self.buffer, id.to_bits());
        put_length(&mut self.buffer, module_item::STRING);
        self.string(bytes)?;
        put_length(&mut self.buffer, module_item::END);
        self.finish(Encoding::Module)
    }

    fn begin(&mut self) {
        self.buffer.clear();
        self.file = None;
        self.count = 0;
        self.lost_deadlines = false;
    }

    /// Opens with a length of 32 bits, which is filled in at the end.
    fn begin_collection(&mut self) {
        self.begin();
        put_length(&mut self.buffer, u32::MAX.into());
    }

    fn add(&mut self, item: Item<'_>, deadline: Option<Timestamp>) -> Result<(), Error> {
        if let Some(deadline) = deadline.filter(|_| !matches!(item, Item::Field { .. })) {
            // A member that was gone before the save must not come back for good.
            if self.saved_at.is_some_and(|saved_at| deadline.has_passed(saved_at)) {
                return Ok(());
            }
            self.lost_deadlines = true;
        }
        match item {
            Item::Field { name, value, .. } => {
                self.string(name)?;
                self.string(value)?;
                self.put(&deadline.map_or(-1, |deadline| deadline.as_millis().max(0)).to_le_bytes())?;
            }
            Item::Scored { member, score } => {
                self.string(member)?;
                self.put(&score.to_le_bytes())?;
            }
            Item::Element(member) => self.string(member)?,
            _ => return Err(Item::misplaced()),
        }
        self.count =
            self.count.checked_add(1).ok_or(Fault::Malformed("a collection has too many members"))?;
        Ok(())
    }

    fn string(&mut self, bytes: &[u8]) -> Result<(), Error> {
        let body = self.strings.begin(&mut self.buffer, bytes)?;
        self.buffer.extend_from_slice(body);
        Ok(self.put(&[])?)
    }

    fn put(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.buffer.extend_from_slice(bytes);
        if self.buffer.len() >= SPILL_BYTES {
            let file = self.file.take().map_or_else(tempfile::tempfile, Ok)?;
            self.file.insert(file).write_all(&std::mem::take(&mut self.buffer))?;
        }
        Ok(())
    }

    fn finish_collection(&mut self, kind: Kind) -> Result<Translated, Error> {
        let count = self.count.to_be_bytes();
        match &mut self.file {
            None => self.buffer[1..5].copy_from_slice(&count),
            Some(file) => {
                file.seek(SeekFrom::Start(1))?;
                file.write_all(&count)?;
                file.seek(SeekFrom::End(0))?;
            }
        }
        self.finish(match kind {
            // Of the layouts with field deadlines, this one takes any and needs no minimum up front.
            Kind::Hash => Encoding::HashValkeyExpiring,
            Kind::SortedSet => Encoding::SortedSet,
            _ => Encoding::Set,
        })
    }

    fn finish(&mut self, encoding: Encoding) -> Result<Translated, Error> {
        let buffer = std::mem::take(&mut self.buffer);
        let bytes = match self.file.take() {
            None => Backing::Owned(buffer),
            Some(mut file) => {
                file.write_all(&buffer)?;
                file.rewind()?;
                Backing::stream(file)
            }
        };
        Ok(Translated { encoding, bytes, lost_deadlines: self.lost_deadlines })
    }
}

/// Whether the bytes at hand show that no member's deadline follows the value.
///
/// Damage counts as that, since reading the value will report it.
fn is_surely_plain(input: &Input<'_>, encoding: Encoding) -> bool {
    let (mut ahead, is_complete) = input.look_ahead();
    match skip::value(&mut ahead, encoding, &NO_TEMPLATES).and_then(|()| ahead.peek()) {
        Ok(rest) if rest.starts_with(keydb::MEMBER_MARK) => false,
        Ok(rest) => is_complete || !keydb::MEMBER_MARK.starts_with(rest),
        Err(fault) => is_complete || fault != Fault::Truncated,
    }
}
