//! Writing a stream: nodes of entries, then the groups and counters.

use super::nodes::StreamNodes;
use super::output::Out;
use super::plan::ValuePlan;
use crate::encoding::{PackedEntry, listpack};
use crate::rdb::tags::stream_flag;
use crate::rdb::{
    Consumer, Error, Group, Idempotency, Item, StreamFields, StreamId, StreamState, ValueSource,
};
use crate::time::Timestamp;

/// The node being filled. Its first entry lends it an ID and field names.
struct Node<'b> {
    listpack: &'b mut listpack::Builder,
    master: StreamId,
    master_fields: Vec<u8>,
    entries: u8,
}

impl Node<'_> {
    fn integer(&mut self, value: i64) {
        self.listpack.push(PackedEntry::Int(value));
    }

    fn open(&mut self, id: StreamId, fields: StreamFields<'_>) {
        self.master = id;
        self.entries = 0;
        fields.0.clone_into(&mut self.master_fields);
        self.listpack.clear();
        // The live count, which `close` fills in, and the deleted count.
        for value in [0, 0, fields.iter().count() as i64] {
            self.integer(value);
        }
        for (name, _) in fields.iter() {
            self.listpack.push(PackedEntry::Bytes(name));
        }
        self.integer(0);
    }

    fn push(&mut self, id: StreamId, fields: StreamFields<'_>) {
        let same_names = fields
            .iter()
            .map(|(name, _)| name)
            .eq(StreamFields(&self.master_fields).iter().map(|(name, _)| name));
        let count = fields.iter().count() as i64;
        self.integer(if same_names { stream_flag::SAME_FIELDS } else { 0 });
        self.integer(id.millis.wrapping_sub(self.master.millis) as i64);
        self.integer(id.sequence.wrapping_sub(self.master.sequence) as i64);
        if !same_names {
            self.integer(count);
        }
        for (name, value) in fields.iter() {
            if !same_names {
                self.listpack.push(PackedEntry::Bytes(name));
            }
            self.listpack.push(PackedEntry::Bytes(value));
        }
        self.integer(if same_names { count + 3 } else { 2 * count + 4 });
        self.entries += 1;
    }

    fn close(&mut self, out: &mut Out<'_>) -> Result<(), Error> {
        if self.entries > 0 {
            self.listpack.replace_first(self.entries);
            out.string(&self.master.to_bytes())?;
            out.string(self.listpack.finish())?;
        }
        Ok(())
    }
}

/// Returns how many nodes were written.
pub(super) fn write(
    listpack: &mut listpack::Builder,
    plan: &ValuePlan,
    value: &dyn ValueSource,
    out: &mut Out<'_>,
) -> Result<u64, Error> {
    let version = plan.encoding.stream_version();
    let mut node = Node { listpack, master: StreamId::MIN, master_fields: Vec::new(), entries: 0 };
    let mut nodes = StreamNodes::default();
    let mut written = 0;
    let mut span = Span::default();
    out.length(plan.count);
    value.for_each_item(&mut |item| match item {
        Item::StreamEntry { id, fields } => {
            if nodes.opens_node(fields) {
                written += 1;
                node.close(out)?;
                node.open(id, fields);
            }
            node.push(id, fields);
            span = Span { len: span.len + 1, first: if span.len == 0 { id } else { span.first }, last: id };
            Ok(())
        }
        Item::StreamState(state) => node.close(out).and_then(|()| write_state(state, &span, version, out)),
        _ => Err(Item::misplaced()),
    })?;
    Ok(written)
}

/// The entries that were written.
#[derive(Default)]
struct Span {
    len: u64,
    first: StreamId,
    last: StreamId,
}

/// Counters that contradict the entries are raised, since a server would build on them unchecked.
fn write_state(state: &StreamState, span: &Span, version: u8, out: &mut Out<'_>) -> Result<(), Error> {
    let entries_added = state.entries_added.max(span.len);
    out.length(span.len);
    write_id(state.last_id.max(span.last), out);
    if version >= 2 {
        write_id(span.first, out);
        write_id(state.max_deleted_id, out);
        out.length(entries_added);
    }
    out.length(state.groups.len() as u64);
    for group in &state.groups {
        write_group(group, entries_added, version, out)?;
    }
    if version >= 4 {
        write_idempotency(&state.idempotency, out)?;
    }
    Ok(())
}

fn write_group(group: &Group, entries_added: u64, version: u8, out: &mut Out<'_>) -> Result<(), Error> {
    out.string(&group.name)?;
    write_id(group.last_delivered, out);
    if version >= 2 {
        // Redis 8.10 refuses a group that has read more than was added.
        out.length(group.entries_read.map_or(u64::MAX, |read| read.min(entries_added)));
    }
    // Before version 5 every entry needs an owner, so the first consumer takes those without.
    let heir = [Consumer { name: b"unowned".to_vec(), ..Consumer::default() }];
    let needs_heir = version < 5 && group.consumers.is_empty() && !group.pending.is_empty();
    let consumers = if needs_heir { &heir[..] } else { &group.consumers };
    let unowned = if version < 5 { 0 } else { consumers.len() };
    let mut owned = vec![Vec::new(); consumers.len() + 1];

    out.length(group.pending.len() as u64);
    for entry in &group.pending {
        out.bytes.put(&entry.id.to_bytes())?;
        out.time(entry.delivered_at);
        out.length(entry.deliveries);
        owned.get_mut(entry.consumer.unwrap_or(unowned)).ok_or_else(Item::misplaced)?.push(entry.id);
    }
    let write_ids = |ids: &[StreamId], out: &mut Out<'_>| {
        out.length(ids.len() as u64);
        for id in ids {
            out.bytes.put(&id.to_bytes())?;
        }
        Ok::<(), Error>(())
    };
    out.length(consumers.len() as u64);
    for (consumer, ids) in consumers.iter().zip(&owned) {
        out.string(&consumer.name)?;
        out.time(consumer.seen_at);
        if version >= 3 {
            out.time(consumer.active_at.unwrap_or(Timestamp::from_millis(-1)));
        }
        write_ids(ids, out)?;
    }
    if version >= 5 {
        write_ids(&group.released(), out)?;
    }
    Ok(())
}

fn write_idempotency(idempotency: &Idempotency, out: &mut Out<'_>) -> Result<(), Error> {
    out.length(idempotency.window_seconds);
    out.length(idempotency.max_ids);
    out.length(idempotency.producers.len() as u64);
    for producer in &idempotency.producers {
        out.string(&producer.name)?;
        out.length(producer.ids.len() as u64);
        for (idempotency_id, entry) in &producer.ids {
            out.string(idempotency_id)?;
            write_id(*entry, out);
        }
    }
    out.length(idempotency.ids_added);
    out.length(idempotency.duplicates_seen);
    Ok(())
}

fn write_id(id: StreamId, out: &mut Out<'_>) {
    out.length(id.millis);
    out.length(id.sequence);
}
