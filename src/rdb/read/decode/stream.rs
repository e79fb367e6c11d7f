//! Streams: nodes of entries, then the groups and counters.

use super::packed::listpack_entries;
use super::{Rooms, Sink};
use crate::encoding::cursor::Cursor;
use crate::encoding::{Fault, PackedEntry, ensure, reserve, varint};
use crate::rdb::read::input::Input;
use crate::rdb::tags::stream_flag;
use crate::rdb::{
    Consumer, Group, Idempotency, Item, Pending, Producer, StreamFields, StreamId, StreamState, WarningKind,
};
use crate::time::Timestamp;

/// What the nodes so far have held.
#[derive(Default)]
struct Seen {
    live: u64,
    last_master: Option<StreamId>,
    first_live: Option<StreamId>,
    last_live: Option<StreamId>,
    fields: Vec<u8>,
}

pub(super) fn value(
    input: &mut Input<'_>,
    version: u8,
    [id_room, node_room]: &mut Rooms,
    sink: &mut Sink<'_>,
) -> Result<(), Fault> {
    let mut seen = Seen::default();
    let nodes = input.length()?;
    input.repeat(nodes, |cursor| {
        let master = cursor.string()?;
        let node = cursor.string()?;
        let master = master
            .decode(id_room)?
            .try_into()
            .map(StreamId::from_bytes)
            .map_err(|_| Fault::Malformed("stream node's ID is not 16 bytes long"))?;
        ensure(seen.last_master.replace(master) < Some(master), "stream nodes repeat or are out of order")?;
        let entries = listpack_entries(node.decode(node_room)?, sink)?;
        node_entries(&mut NodeCursor(&entries), master, &mut seen, sink)
    })?;
    input.step(|cursor| {
        let (declared, mut state, sound) = stream_state(cursor, version)?;
        sound.and_then(|()| state.validate())?;
        if declared != seen.live {
            sink.warn(WarningKind::StreamLength { declared, found: seen.live });
        }
        if version < 2 {
            state.entries_added = seen.live;
            let first_id = seen.first_live.unwrap_or_default();
            for index in 0..state.groups.len() {
                let position = state.groups[index].last_delivered;
                state.groups[index].entries_read = state.entries_added_through(position, first_id, seen.live);
            }
        }
        let overread = state.groups.iter().any(|group| group.entries_read > Some(state.entries_added));
        if seen.last_live > Some(state.last_id) || state.entries_added < seen.live || overread {
            sink.warn(WarningKind::StreamCounters);
        }
        sink.emit(Item::StreamState(&state))
    })
}

struct NodeCursor<'e, 'a>(&'e [PackedEntry<'a>]);

impl<'e, 'a> NodeCursor<'e, 'a> {
    fn take(&mut self, count: usize) -> Result<&'e [PackedEntry<'a>], Fault> {
        self.0.split_off(..count).ok_or(Fault::Malformed("stream node ends inside an entry"))
    }

    fn integer(&mut self) -> Result<i64, Fault> {
        self.take(1)?[0].integer().ok_or(Fault::Malformed("stream node has text where a number belongs"))
    }

    fn count(&mut self) -> Result<usize, Fault> {
        // No count can exceed the entries left, which keeps the arithmetic on it in range.
        usize::try_from(self.integer()?)
            .ok()
            .filter(|count| *count <= self.0.len())
            .ok_or(Fault::Malformed("stream node has an impossible count"))
    }
}

fn node_entries(
    node: &mut NodeCursor<'_, '_>,
    master: StreamId,
    seen: &mut Seen,
    sink: &mut Sink<'_>,
) -> Result<(), Fault> {
    let live = node.count()?;
    let deleted = node.count()?;
    let name_count = node.count()?;
    let master_names = node.take(name_count)?;
    ensure(node.integer()? == 0, "stream node's field names lack their end mark")?;
    let live_before = seen.live;
    for _ in 0..live + deleted {
        let flags = node.integer()?;
        let id = StreamId::new(
            master.millis.wrapping_add_signed(node.integer()?),
            master.sequence.wrapping_add_signed(node.integer()?),
        );
        let same_names = flags & stream_flag::SAME_FIELDS != 0;
        let taken = if same_names { name_count } else { 2 * node.count()? };
        let own = node.take(taken)?;
        ensure(
            node.integer()? == (taken + 4 - usize::from(same_names)) as i64,
            "stream entry ends with a wrong count",
        )?;
        if flags & stream_flag::DELETED != 0 {
            continue;
        }
        ensure(seen.last_live.replace(id) < Some(id), "stream entries repeat or are out of order")?;
        seen.first_live.get_or_insert(id);
        seen.live += 1;
        seen.fields.clear();
        for (index, entry) in own.iter().enumerate() {
            for text in master_names.get(index).filter(|_| same_names).into_iter().chain([entry]) {
                let mut digits = itoa::Buffer::new();
                let text = text.text(&mut digits);
                reserve(&mut seen.fields, text.len() + 10)?;
                varint::put_bytes(&mut seen.fields, text);
            }
        }
        sink.emit(Item::StreamEntry { id, fields: StreamFields(&seen.fields) })?;
    }
    ensure(node.0.is_empty(), "stream node holds more entries than it declares")?;
    ensure(
        seen.live - live_before == live as u64,
        "stream node declares the wrong number of deleted entries",
    )?;
    if live == 0 {
        sink.irregular();
    }
    Ok(())
}

/// Reads all that follows the nodes: the declared length, the state, and whether its pending
/// entries have the right owners. That verdict comes apart, so that a skip can get past the damage.
pub(in crate::rdb::read) fn stream_state(
    cursor: &mut Cursor<'_>,
    version: u8,
) -> Result<(u64, StreamState, Result<(), Fault>), Fault> {
    let declared = cursor.length()?;
    let mut state = StreamState { last_id: id(cursor)?, ..StreamState::default() };
    if version >= 2 {
        let _first_id = id(cursor)?;
        state.max_deleted_id = id(cursor)?;
        state.entries_added = cursor.length()?;
    }
    let mut sound = Ok(());
    state.groups = series(cursor, |cursor| group(cursor, version, &mut sound))?;
    if version >= 4 {
        state.idempotency = Idempotency {
            window_seconds: cursor.length()?,
            max_ids: cursor.length()?,
            producers: series(cursor, |cursor| {
                Ok(Producer {
                    name: cursor.string()?.to_vec()?,
                    ids: series(cursor, |cursor| Ok((cursor.string()?.to_vec()?, id(cursor)?)))?,
                })
            })?,
            ids_added: cursor.length()?,
            duplicates_seen: cursor.length()?,
        };
    }
    Ok((declared, state, sound))
}

fn group(cursor: &mut Cursor<'_>, version: u8, sound: &mut Result<(), Fault>) -> Result<Group, Fault> {
    let name = cursor.string()?.to_vec()?;
    let last_delivered = id(cursor)?;
    let entries_read =
        if version >= 2 { Some(cursor.length()?).filter(|read| *read != u64::MAX) } else { None };
    let mut pending = series(cursor, |cursor| {
        Ok(Pending {
            id: raw_id(cursor)?,
            consumer: None,
            delivered_at: time(cursor)?,
            deliveries: cursor.length()?,
        })
    })?;
    pending.sort_by_key(|entry| entry.id);

    let mut claimed = vec![false; pending.len()];
    let mut release_order = Vec::new();
    let mut claim = |cursor: &mut Cursor<'_>, owner: Option<usize>| {
        for _ in 0..cursor.length()? {
            let id = raw_id(cursor)?;
            if owner.is_none() {
                release_order.push(id);
            }
            match pending.binary_search_by_key(&id, |entry| entry.id) {
                Ok(index) if !std::mem::replace(&mut claimed[index], true) => pending[index].consumer = owner,
                Ok(_) => *sound = Err(Fault::Malformed("a pending entry has two owners")),
                Err(_) => {
                    *sound =
                        Err(Fault::Malformed("a consumer owns an entry that is not pending in its group"))
                }
            }
        }
        Ok(())
    };
    let mut owners = 0..;
    let consumers = series(cursor, |cursor| {
        let name = cursor.string()?.to_vec()?;
        let seen_at = time(cursor)?;
        let active_at = if version >= 3 {
            Some(time(cursor)?).filter(|time| time.as_millis() != -1)
        } else {
            Some(seen_at)
        };
        claim(cursor, owners.next())?;
        Ok(Consumer { name, seen_at, active_at })
    })?;
    if version >= 5 {
        claim(cursor, None)?;
    }
    *sound = sound.and(ensure(!claimed.contains(&false), "a pending entry has no owner"));
    if release_order.is_sorted() {
        release_order = Vec::new();
    }
    Ok(Group { name, last_delivered, entries_read, pending, consumers, release_order })
}

/// A count and that many things. The count sizes no allocation.
fn series<'a, T>(
    cursor: &mut Cursor<'a>,
    mut one: impl FnMut(&mut Cursor<'a>) -> Result<T, Fault>,
) -> Result<Vec<T>, Fault> {
    let mut all = Vec::new();
    for _ in 0..cursor.length()? {
        reserve(&mut all, 1)?;
        all.push(one(cursor)?);
    }
    Ok(all)
}

fn id(cursor: &mut Cursor<'_>) -> Result<StreamId, Fault> {
    Ok(StreamId::new(cursor.length()?, cursor.length()?))
}

fn raw_id(cursor: &mut Cursor<'_>) -> Result<StreamId, Fault> {
    cursor.array().map(StreamId::from_bytes)
}

fn time(cursor: &mut Cursor<'_>) -> Result<Timestamp, Fault> {
    cursor.signed::<8>().map(Timestamp::from_millis)
}
