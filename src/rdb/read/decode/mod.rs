//! Decoding and checking a value, item by item.

mod array;
mod packed;
mod stream;
mod template;

use std::cell::{Cell, RefCell};

pub(super) use array::{array_element, array_start};
pub(super) use stream::stream_state;
pub(super) use template::{Templates, inline_template_names, template, template_names};

use super::input::Input;
use super::module::module_items;
use crate::encoding::cursor::Cursor;
use crate::encoding::rdb_string::{Room, Stored};
use crate::encoding::{Fault, ensure, number};
use crate::rdb::tags::{LATEST_REDIS_FIELD_EXPIRY, container};
use crate::rdb::{Encoding, Error, Item, ModuleId, WarningKind, Warnings};
use crate::time::Timestamp;

/// What decoding noticed besides the items.
pub(super) struct Oddities {
    /// Whether every server that has the encoding takes these bytes as they are.
    pub(super) portable: bool,
    warnings: Vec<WarningKind>,
}

impl Oddities {
    #[inline]
    pub(super) fn report(&self, to: &RefCell<Warnings>, offset: u64, key: Option<&[u8]>) {
        for kind in &self.warnings {
            to.borrow_mut().push(*kind, offset, key);
        }
    }
}

/// Where items go.
struct Sink<'v> {
    visit: &'v mut dyn FnMut(Item<'_>) -> Result<(), Fault>,
    empty: bool,
    takes_repeats: bool,
    oddities: Oddities,
}

impl Sink<'_> {
    #[inline(always)]
    fn emit(&mut self, item: Item<'_>) -> Result<(), Fault> {
        self.empty = false;
        (self.visit)(item)
    }

    /// Notes that some server would refuse or misread the bytes, so a writer must encode afresh.
    fn irregular(&mut self) {
        self.oddities.portable = false;
    }

    fn warn(&mut self, kind: WarningKind) {
        self.irregular();
        self.oddities.warnings.push(kind);
    }
}

/// Room for the two strings that one element can need at once.
type Rooms = [Room; 2];

thread_local!(static ROOMS: Cell<Option<Box<Rooms>>> = const { Cell::new(None) });

/// Decodes the value at the input's position.
#[inline]
pub(super) fn walk<E: From<Error>>(
    input: &mut Input<'_>,
    encoding: Encoding,
    templates: &Templates,
    key: Option<&[u8]>,
    mut visit: impl FnMut(Item<'_>) -> Result<(), E>,
) -> Result<Oddities, E> {
    // Most keys are plain strings, which need none of the machinery below.
    if encoding == Encoding::String {
        let plain = input.step(|cursor| {
            let mut ahead = *cursor;
            let Stored::Plain(bytes) = ahead.string()? else { return Ok(None) };
            *cursor = ahead;
            Ok(Some(visit(Item::String(bytes))))
        });
        if let Ok(Some(visited)) = plain {
            return visited.map(|()| Oddities { portable: true, warnings: Vec::new() });
        }
    }
    walk_in_full(input, encoding, templates, key, false, visit)
}

/// The same, where a packed value may repeat a member.
#[cfg(feature = "tools")]
pub(super) fn walk_with_repeats(
    input: &mut Input<'_>,
    encoding: Encoding,
    templates: &Templates,
    visit: &mut crate::rdb::Visitor<'_>,
) -> Result<(), Error> {
    walk_in_full(input, encoding, templates, None, true, visit).map(drop)
}

#[inline(always)]
fn walk_in_full<E: From<Error>>(
    input: &mut Input<'_>,
    encoding: Encoding,
    templates: &Templates,
    key: Option<&[u8]>,
    takes_repeats: bool,
    mut visit: impl FnMut(Item<'_>) -> Result<(), E>,
) -> Result<Oddities, E> {
    let mut stopped_by = None;
    let outcome = walk_any(input, encoding, templates, takes_repeats, &mut |item| {
        visit(item).map_err(|error| {
            stopped_by = Some(error);
            Fault::Stopped
        })
    });
    outcome.map_err(|fault| {
        stopped_by.unwrap_or_else(|| key.into_iter().fold(input.locate(fault), Error::in_key).into())
    })
}

fn walk_any(
    input: &mut Input<'_>,
    encoding: Encoding,
    templates: &Templates,
    takes_repeats: bool,
    visit: &mut dyn FnMut(Item<'_>) -> Result<(), Fault>,
) -> Result<Oddities, Fault> {
    let mut sink = Sink {
        visit,
        empty: true,
        takes_repeats,
        oddities: Oddities { portable: true, warnings: Vec::new() },
    };
    let mut rooms = ROOMS.take().unwrap_or_default();
    let outcome = value(input, encoding, templates, &mut rooms, &mut sink);
    for room in rooms.iter_mut() {
        room.trim();
    }
    ROOMS.set(Some(rooms));
    if sink.empty {
        sink.warn(WarningKind::EmptyCollection);
    }
    outcome.map(|()| sink.oddities)
}

fn value(
    input: &mut Input<'_>,
    encoding: Encoding,
    templates: &Templates,
    rooms: &mut Rooms,
    sink: &mut Sink<'_>,
) -> Result<(), Fault> {
    let [room, _] = rooms;
    match encoding {
        Encoding::String => input.step(|cursor| sink.emit(Item::String(cursor.string()?.decode(room)?))),
        Encoding::List | Encoding::Set => {
            let count = input.length()?;
            input.repeat(count, |cursor| sink.emit(Item::Element(cursor.string()?.decode(room)?)))
        }
        Encoding::SortedSet | Encoding::SortedSetText => {
            let count = input.length()?;
            input.repeat(count, |cursor| {
                let member = cursor.string()?;
                let score = if encoding == Encoding::SortedSet {
                    f64::from_le_bytes(cursor.array()?)
                } else {
                    text_score(cursor)?
                };
                ensure(!score.is_nan(), BAD_SCORE)?;
                sink.emit(Item::Scored { member: member.decode(room)?, score })
            })
        }
        Encoding::Hash
        | Encoding::HashExpiring
        | Encoding::HashExpiringPreGa
        | Encoding::HashValkeyExpiring => hash(input, encoding, rooms, sink),
        Encoding::ListQuicklist | Encoding::ListQuicklist2 => quicklist(input, encoding, room, sink),
        Encoding::HashZipmap
        | Encoding::ListZiplist
        | Encoding::SetIntset
        | Encoding::SortedSetZiplist
        | Encoding::HashZiplist
        | Encoding::HashListpack
        | Encoding::SortedSetListpack
        | Encoding::SetListpack
        | Encoding::HashListpackExpiringPreGa
        | Encoding::HashListpackExpiring => input.step(|cursor| {
            if encoding == Encoding::HashListpackExpiring {
                let _unreliable_earliest_deadline = cursor.take(8)?;
            }
            packed::value(cursor.string()?.decode(room)?, encoding, sink)
        }),
        Encoding::Stream | Encoding::Stream2 | Encoding::Stream3 | Encoding::Stream4 | Encoding::Stream5 => {
            stream::value(input, encoding.stream_version(), rooms, sink)
        }
        Encoding::Module => input.step(|cursor| {
            let id = ModuleId::from_bits(cursor.length()?);
            sink.emit(Item::Module { id, data: module_items(cursor)? })
        }),
        Encoding::Array => array::value(input, room, sink),
        Encoding::HashTemplate
        | Encoding::HashTemplateRef
        | Encoding::HashTemplateListpack
        | Encoding::HashTemplateListpackRef => template::value(input, encoding, templates, room, sink),
    }
}

const BAD_SCORE: &str = "a score is not a number";

/// Returns NaN for text that is no number.
pub(super) fn text_score(cursor: &mut Cursor<'_>) -> Result<f64, Fault> {
    Ok(match cursor.byte()? {
        253 => f64::NAN,
        254 => f64::INFINITY,
        255 => f64::NEG_INFINITY,
        len => number::parse_score(cursor.take(usize::from(len))?).unwrap_or(f64::NAN),
    })
}

/// A field deadline in one of Redis' layouts, where zero means none.
fn redis_deadline(millis: u64) -> Result<Option<Timestamp>, Fault> {
    ensure(millis <= LATEST_REDIS_FIELD_EXPIRY as u64, "a hash field has a deadline out of range")?;
    Ok((millis != 0).then_some(Timestamp::from_millis(millis as i64)))
}

fn hash(
    input: &mut Input<'_>,
    encoding: Encoding,
    [name_room, value_room]: &mut Rooms,
    sink: &mut Sink<'_>,
) -> Result<(), Fault> {
    let earliest = if encoding == Encoding::HashExpiring {
        u64::from_le_bytes(input.step(|cursor| cursor.array())?)
    } else {
        1
    };
    ensure(earliest <= LATEST_REDIS_FIELD_EXPIRY as u64 + 1, "a hash has an earliest deadline out of range")?;
    let count = input.length()?;
    input.repeat(count, |cursor| {
        let mut expires_at = None;
        if matches!(encoding, Encoding::HashExpiring | Encoding::HashExpiringPreGa)
            && let Some(after_earliest) = cursor.length()?.checked_sub(1)
        {
            expires_at = redis_deadline(earliest.saturating_add(after_earliest))?;
        }
        let name = cursor.string()?;
        let value = cursor.string()?;
        if encoding == Encoding::HashValkeyExpiring {
            let millis = cursor.signed::<8>()?;
            ensure(millis >= -1, "a hash field has a deadline out of range")?;
            expires_at = (millis != -1).then_some(Timestamp::from_millis(millis));
        }
        sink.emit(Item::Field { name: name.decode(name_room)?, value: value.decode(value_room)?, expires_at })
    })
}

fn quicklist(
    input: &mut Input<'_>,
    encoding: Encoding,
    room: &mut Room,
    sink: &mut Sink<'_>,
) -> Result<(), Fault> {
    let nodes = input.length()?;
    input.repeat(nodes, |cursor| {
        let holds = if encoding == Encoding::ListQuicklist2 { cursor.length()? } else { container::PACKED };
        ensure(matches!(holds, container::PLAIN | container::PACKED), "list node has an unknown container")?;
        let node = cursor.string()?.decode(room)?;
        if holds == container::PACKED {
            return packed::value(node, encoding, sink);
        }
        if node.is_empty() {
            sink.irregular();
        }
        sink.emit(Item::Element(node))
    })
}
