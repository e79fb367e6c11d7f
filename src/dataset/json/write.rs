//! Writing keys and values as JSON, item by item.

use super::document::{document_in, push_on_one_line};
use super::text::{base64, bytes, is_text};
use crate::Timestamp;
use crate::dataset::Selected;
use crate::dataset::buffer::Buffer;
use crate::rdb::{
    ArrayValue, Error, Group, Idempotency, Item, Key, Kind, Metadata, ModuleId, ModulePhase, StreamId,
    StreamState, ValueSource,
};

type Written = Result<(), Error>;

/// Writes a key's line, and returns whether it has one. An empty collection has none.
#[inline]
pub(crate) fn key_line(out: &mut Buffer<'_>, selected: Selected<'_, '_>) -> Result<bool, Error> {
    let Selected { key, value } = selected;
    let kind = value.kind();
    let encoding = value.encoding();
    let open = |out: &mut Buffer<'_>| open_line(out, &key, kind);
    let exists = if kind == Kind::Hash {
        hash(out, &value.raw()?, encoding.has_field_expiry(), open)?
    } else {
        let mut writer = ValueWriter::new(kind);
        value.walk(|item| writer.item(out, item, open))?;
        writer.finish(out)
    };
    if exists {
        out.put(b"}\n");
    }
    Ok(exists)
}

/// Has `open` start an object, and adds the members that hold `value`. Returns `false`, having
/// written nothing, for an empty collection.
pub(crate) fn value_members(
    out: &mut Buffer<'_>,
    value: &impl ValueSource,
    open: impl Fn(&mut Buffer<'_>) -> Written,
) -> Result<bool, Error> {
    if value.kind() == Kind::Hash {
        return hash(out, value, true, open);
    }
    let mut writer = ValueWriter::new(value.kind());
    value.for_each_item(&mut |item| writer.item(out, item, &open))?;
    Ok(writer.finish(out))
}

/// Writes the line of a function library or of module state.
pub(crate) fn metadata_line(out: &mut Buffer<'_>, metadata: &Metadata) -> Written {
    match metadata {
        Metadata::Function(source) => {
            out.put(b"{\"type\":\"function\",\"value\":");
            bytes(out, source)?;
        }
        Metadata::ModuleAux { id, phase, data } => {
            out.put(b"{\"type\":\"module-state\",\"phase\":");
            out.put(match phase {
                ModulePhase::BeforeKeys => b"\"before-keys\",\"value\":",
                ModulePhase::AfterKeys => b"\"after-keys\",\"value\":",
            });
            module(out, *id, data)?;
        }
        _ => return Ok(()),
    }
    out.put(b"}\n");
    Ok(())
}

#[inline]
fn open_line(out: &mut Buffer<'_>, key: &Key<'_>, kind: Kind) -> Written {
    if key.db == 0 {
        out.put(b"{\"db\":0,\"key\":");
    } else {
        number(out, b"{\"db\":", key.db);
        out.put(b",\"key\":");
    }
    bytes(out, key.name)?;
    key_members(out, key, kind)
}

/// Writes a key's type, and all that it has besides its database, name and value.
#[inline(always)]
pub(crate) fn key_members(out: &mut Buffer<'_>, key: &Key<'_>, kind: Kind) -> Written {
    if kind == Kind::String {
        out.put(b",\"type\":\"string\"");
    } else {
        for part in [b",\"type\":\"", kind.name().as_bytes(), b"\""] {
            out.put(part);
        }
    }
    optional(out, b",\"expires_at_ms\":", key.expires_at.map(Timestamp::as_millis));
    optional(out, b",\"idle_seconds\":", key.idle_seconds);
    optional(out, b",\"frequency\":", key.frequency);
    key.module_data.map_or(Ok(()), |data| {
        out.put(b",\"module_data\":");
        base64(out, data)
    })
}

#[inline]
fn number(out: &mut Buffer<'_>, label: &[u8], number: impl itoa::Integer) {
    out.put(label);
    out.integer(number);
}

#[inline]
fn optional(out: &mut Buffer<'_>, label: &[u8], value: Option<impl itoa::Integer>) {
    if let Some(value) = value {
        number(out, label, value);
    }
}

fn id(out: &mut Buffer<'_>, label: &[u8], id: StreamId) {
    out.put(label);
    number(out, b"\"", id.millis);
    number(out, b"-", id.sequence);
    out.push(b'"');
}

/// JSON has no numbers that are not finite, so those are strings.
#[inline]
fn double(out: &mut Buffer<'_>, value: f64) {
    let whole = value as i64;
    if (whole as f64).to_bits() == value.to_bits() && whole.unsigned_abs() <= 1 << 53 {
        out.integer(whole);
    } else if value.is_finite() {
        out.put(zmij::Buffer::new().format_finite(value).as_bytes());
    } else if value.is_nan() {
        out.put(b"\"nan\"");
    } else {
        out.put(if value > 0.0 { b"\"inf\"" } else { b"\"-inf\"" });
    }
}

fn list<T>(
    out: &mut Buffer<'_>,
    label: &[u8],
    items: impl IntoIterator<Item = T>,
    write: impl Fn(&mut Buffer<'_>, T) -> Written,
) -> Written {
    out.put(label);
    out.push(b'[');
    for (index, item) in items.into_iter().enumerate() {
        if index > 0 {
            out.push(b',');
        }
        write(out, item)?;
        out.drain_if_full()?;
    }
    out.push(b']');
    Ok(())
}

fn named(out: &mut Buffer<'_>, name: &[u8]) -> Written {
    out.put(b"{\"name\":");
    bytes(out, name)
}

fn module(out: &mut Buffer<'_>, id: ModuleId, data: &[u8]) -> Written {
    number(out, format!("{{\"module\":\"{id}\",\"version\":").as_bytes(), id.version());
    out.put(b",\"data\":");
    base64(out, data)?;
    out.push(b'}');
    Ok(())
}

/// Writes any value but a hash in one pass.
struct ValueWriter {
    kind: Kind,
    opened: bool,
    has_elements: bool,
}

impl ValueWriter {
    fn new(kind: Kind) -> Self {
        Self { kind, opened: false, has_elements: false }
    }

    #[inline]
    fn item(
        &mut self,
        out: &mut Buffer<'_>,
        item: Item<'_>,
        open: impl Fn(&mut Buffer<'_>) -> Written,
    ) -> Written {
        if !std::mem::replace(&mut self.opened, true) {
            open(out)?;
            out.put(b",\"value\":");
            match self.kind {
                Kind::List | Kind::Set | Kind::SortedSet => out.push(b'['),
                Kind::Stream => out.put(b"{\"entries\":["),
                _ => {}
            }
        }
        match item {
            Item::String(text) => bytes(out, text),
            Item::Element(element) => {
                self.separate(out);
                bytes(out, element)
            }
            Item::Scored { member, score } => {
                self.separate(out);
                out.put(b"{\"member\":");
                bytes(out, member)?;
                out.put(b",\"score\":");
                double(out, score);
                out.push(b'}');
                Ok(())
            }
            _ => self.rare_item(out, item),
        }
    }

    fn rare_item(&mut self, out: &mut Buffer<'_>, item: Item<'_>) -> Written {
        match item {
            Item::StreamEntry { id: entry, fields } => {
                self.separate(out);
                id(out, b"{\"id\":", entry);
                list(out, b",\"fields\":", fields.iter(), |out, (name, value)| {
                    list(out, b"", [name, value], bytes)
                })?;
                out.push(b'}');
            }
            Item::StreamState(state) => stream_state(out, state)?,
            Item::Module { id, data } => {
                module(out, id, data)?;
                if let Some(document) = document_in(id, data) {
                    out.put(b",\"json\":");
                    push_on_one_line(&mut out.bytes, &document);
                }
            }
            Item::ArrayStart { last_insert } => {
                out.push(b'{');
                optional(out, b"\"last_insert\":", last_insert);
                out.put(if last_insert.is_some() { b",\"elements\":[" } else { b"\"elements\":[" });
            }
            Item::ArrayElement { index, value } => {
                self.separate(out);
                number(out, b"{\"index\":", index);
                match value {
                    ArrayValue::Bytes(text) => {
                        out.put(b",\"value\":");
                        bytes(out, text)?;
                    }
                    ArrayValue::Integer(value) => number(out, b",\"integer\":", value),
                    ArrayValue::Double(value) => {
                        out.put(b",\"double\":");
                        double(out, value);
                    }
                }
                out.push(b'}');
            }
            _ => return Err(Item::misplaced()),
        }
        out.drain_if_full()
    }

    #[inline]
    fn separate(&mut self, out: &mut Buffer<'_>) {
        if std::mem::replace(&mut self.has_elements, true) {
            out.push(b',');
        }
    }

    /// Returns whether there was any item.
    #[inline]
    fn finish(self, out: &mut Buffer<'_>) -> bool {
        match self.kind {
            Kind::List | Kind::Set | Kind::SortedSet if self.opened => out.push(b']'),
            Kind::Array if self.opened => out.put(b"]}"),
            _ => {}
        }
        self.opened
    }
}

/// Ends the list of entries, and the stream.
fn stream_state(out: &mut Buffer<'_>, state: &StreamState) -> Written {
    id(out, b"],\"last_id\":", state.last_id);
    id(out, b",\"max_deleted_id\":", state.max_deleted_id);
    number(out, b",\"entries_added\":", state.entries_added);
    list(out, b",\"groups\":", &state.groups, group)?;
    if state.idempotency != Idempotency::default() {
        idempotency(out, &state.idempotency)?;
    }
    out.push(b'}');
    Ok(())
}

fn group(out: &mut Buffer<'_>, group: &Group) -> Written {
    named(out, &group.name)?;
    id(out, b",\"last_delivered_id\":", group.last_delivered);
    optional(out, b",\"entries_read\":", group.entries_read);
    list(out, b",\"consumers\":", &group.consumers, |out, consumer| {
        named(out, &consumer.name)?;
        number(out, b",\"seen_at_ms\":", consumer.seen_at.as_millis());
        optional(out, b",\"active_at_ms\":", consumer.active_at.map(Timestamp::as_millis));
        out.push(b'}');
        Ok(())
    })?;
    list(out, b",\"pending\":", &group.pending, |out, pending| {
        id(out, b"{\"id\":", pending.id);
        if let Some(owner) = pending.consumer.and_then(|index| group.consumers.get(index)) {
            out.put(b",\"consumer\":");
            bytes(out, &owner.name)?;
        }
        number(out, b",\"delivered_at_ms\":", pending.delivered_at.as_millis());
        number(out, b",\"deliveries\":", pending.deliveries);
        out.push(b'}');
        Ok(())
    })?;
    if let Some(released) = group.released_out_of_order() {
        list(out, b",\"release_order\":", released, |out, released| {
            id(out, b"", released);
            Ok(())
        })?;
    }
    out.push(b'}');
    Ok(())
}

fn idempotency(out: &mut Buffer<'_>, idempotency: &Idempotency) -> Written {
    number(out, b",\"idempotency\":{\"window_seconds\":", idempotency.window_seconds);
    number(out, b",\"max_ids\":", idempotency.max_ids);
    number(out, b",\"ids_added\":", idempotency.ids_added);
    number(out, b",\"duplicates_seen\":", idempotency.duplicates_seen);
    list(out, b",\"producers\":", &idempotency.producers, |out, producer| {
        named(out, &producer.name)?;
        list(out, b",\"ids\":", &producer.ids, |out, (name, entry)| {
            named(out, name)?;
            id(out, b",\"entry\":", *entry);
            out.push(b'}');
            Ok(())
        })?;
        out.push(b'}');
        Ok(())
    })?;
    out.push(b'}');
    Ok(())
}

/// A hash is an object, unless a field's name is not text: then it is a list of pairs.
///
/// Such names are rare. Where output can be taken back an object is simply tried, and elsewhere
/// the names are looked at first.
#[inline]
fn hash(
    out: &mut Buffer<'_>,
    value: &impl ValueSource,
    may_expire: bool,
    open: impl Fn(&mut Buffer<'_>) -> Written,
) -> Result<bool, Error> {
    let start = out.bytes.len();
    let mut all_text = true;
    if !out.keeps_everything() {
        value.for_each_item(&mut |item| {
            all_text &= matches!(item, Item::Field { name, .. } if is_text(name));
            Ok(())
        })?;
    }
    loop {
        let mut fields = Map { is_object: all_text, opened: false };
        value.for_each_item(&mut |item| {
            let Item::Field { name, value, .. } = item else { return Err(Item::misplaced()) };
            if !fields.opened {
                open(out)?;
            }
            all_text &= is_text(name);
            fields.name(out, b",\"value\":", name)?;
            bytes(out, value)
        })?;
        if fields.is_object != all_text {
            out.bytes.truncate(start);
            continue;
        }
        fields.close(out);
        if may_expire {
            field_deadlines(out, value, all_text)?;
        }
        return Ok(fields.opened);
    }
}

fn field_deadlines(out: &mut Buffer<'_>, value: &impl ValueSource, is_object: bool) -> Written {
    let mut deadlines = Map { is_object, opened: false };
    value.for_each_item(&mut |item| {
        if let Item::Field { name, expires_at: Some(deadline), .. } = item {
            deadlines.name(out, b",\"field_expires_at_ms\":", name)?;
            out.integer(deadline.as_millis());
        }
        Ok(())
    })?;
    deadlines.close(out);
    Ok(())
}

/// The punctuation of `{name: value, ...}` or of `[[name, value], ...]`.
struct Map {
    is_object: bool,
    opened: bool,
}

impl Map {
    /// Writes up to the next value, with `label` before the first.
    #[inline]
    fn name(&mut self, out: &mut Buffer<'_>, label: &[u8], name: &[u8]) -> Written {
        match (std::mem::replace(&mut self.opened, true), self.is_object) {
            (true, true) => out.push(b','),
            (true, false) => out.put(b"],["),
            (false, is_object) => {
                out.put(label);
                out.put(if is_object { b"{" } else { b"[[" });
            }
        }
        bytes(out, name)?;
        out.push(if self.is_object { b':' } else { b',' });
        Ok(())
    }

    fn close(&self, out: &mut Buffer<'_>) {
        if self.opened {
            out.put(if self.is_object { b"}" } else { b"]]" });
        }
    }
}
