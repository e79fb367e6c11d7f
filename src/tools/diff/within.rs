//! What differs between two values of one type.

use std::collections::HashMap;
use std::ops::Range;

use super::Change;
use crate::dataset::digest::comparable;
use crate::dataset::json::document_in;
use crate::dataset::{JsonBytes, UtcTime};
use crate::rdb::{ArrayValue, OwnedField, OwnedValue, StreamState};
use crate::text::push_score;

/// How much of a name or a value a detail shows.
const SHOWN_BYTES: usize = 200;

/// One change inside a key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Detail {
    /// What kind of part changed, such as `field`, `member`, `bytes`, `elements` or `entry`.
    pub part: &'static str,
    /// Which one: a name, an ID, or positions such as `3-7`. Those count from 0 in the old value,
    /// or in the new for what was added.
    pub name: Vec<u8>,
    /// What it held, if it was there. A member of a set holds nothing.
    pub before: Option<Vec<u8>>,
    /// What it holds, if it is there.
    pub after: Option<Vec<u8>>,
    /// Whether these are cut to 200 bytes, around the first that differs.
    pub is_excerpt: bool,
}

impl Detail {
    /// Whether the part was added, removed or changed.
    pub fn change(&self) -> Change {
        Change::between(self.before.as_ref(), self.after.as_ref())
    }
}

/// Up to `limit` details, and how many more there are.
pub(super) fn compare(mut before: OwnedValue, mut after: OwnedValue, limit: usize) -> (Vec<Detail>, u64) {
    use OwnedValue::{Array, Hash, List, Module, Set, SortedSet, Stream, String};
    let mut found = Found { details: Vec::new(), more: 0, limit };
    for value in [&mut before, &mut after] {
        match value {
            SortedSet(members) => members.sort_unstable_by(|a, b| a.0.cmp(&b.0)),
            other => other.normalize(),
        }
    }
    match (&before, &after) {
        (String(before), String(after)) => found.bytes(before, after),
        (List(before), List(after)) => found.elements(before, after),
        (Set(before), Set(after)) => {
            found.by_name("member", before, after, |member| member, Vec::clone, |_| Vec::new())
        }
        (SortedSet(before), SortedSet(after)) => {
            found.by_name(
                "member",
                before,
                after,
                |scored| &scored.0,
                Vec::clone,
                |scored| score_text(scored.1),
            );
        }
        (Hash(before), Hash(after)) => found.fields(before, after),
        (Stream { entries: before, state: old_state }, Stream { entries: after, state: new_state }) => {
            let fields =
                |pairs: &[(Vec<u8>, Vec<u8>)]| as_list(pairs.iter().flat_map(|(name, value)| [name, value]));
            found.by_name("entry", before, after, |entry| &entry.0, text, |entry| fields(&entry.1));
            found.facts(&stream_facts(old_state), &stream_facts(new_state));
        }
        (Module { id: old_id, data: before }, Module { id, data: after }) => {
            match document_in(*old_id, before).zip(document_in(*id, after)) {
                Some((before, after)) => found.changed("document", b"", before.as_bytes(), after.as_bytes()),
                None => found.bytes(before, after),
            }
        }
        (Array { elements: before, last_insert: old_insert }, Array { elements: after, last_insert }) => {
            found.by_name(
                "index",
                before,
                after,
                |element| &element.0,
                text,
                |element| array_text(&element.1),
            );
            if old_insert != last_insert {
                found.add(
                    "last insert",
                    b"",
                    old_insert.as_ref().map(text).as_deref(),
                    last_insert.as_ref().map(text).as_deref(),
                );
            }
        }
        _ => {}
    }
    (found.details, found.more)
}

struct Found {
    details: Vec<Detail>,
    more: u64,
    limit: usize,
}

/// A kind of part, its name, and what it holds.
type Fact = ((&'static str, Vec<u8>), Vec<u8>);

impl Found {
    fn add(&mut self, part: &'static str, name: &[u8], before: Option<&[u8]>, after: Option<&[u8]>) {
        const CONTEXT_BYTES: usize = 20;
        if self.details.len() == self.limit {
            self.more += 1;
            return;
        }
        let is_long = [before, after].iter().flatten().any(|side| side.len() > SHOWN_BYTES);
        let alike = before
            .zip(after)
            .filter(|_| is_long)
            .map_or(0, |(before, after)| common_len(before.iter(), after.iter()));
        let excerpt = |side: &[u8]| excerpt(side, alike.saturating_sub(CONTEXT_BYTES));
        self.details.push(Detail {
            part,
            name: self::excerpt(name, 0),
            before: before.map(excerpt),
            after: after.map(excerpt),
            is_excerpt: is_long || name.len() > SHOWN_BYTES,
        });
    }

    fn changed(&mut self, part: &'static str, name: &[u8], before: &[u8], after: &[u8]) {
        if before != after {
            self.add(part, name, Some(before), Some(after));
        }
    }

    /// For two lists that are in the order of `name_of`.
    fn by_name<T, N: Ord>(
        &mut self,
        part: &'static str,
        before: &[T],
        after: &[T],
        name_of: impl Fn(&T) -> &N,
        spell: impl Fn(&N) -> Vec<u8>,
        content: impl Fn(&T) -> Vec<u8>,
    ) {
        for (name, before, after) in paired(before, after, name_of) {
            let [before, after] = [before, after].map(|side| side.map(&content));
            if before != after {
                self.add(part, &spell(name), before.as_deref(), after.as_deref());
            }
        }
    }

    fn facts(&mut self, before: &[Fact], after: &[Fact]) {
        for ((part, name), before, after) in paired(before, after, |fact| &fact.0) {
            if before != after {
                self.add(part, name, before.map(|fact| &fact.1[..]), after.map(|fact| &fact.1[..]));
            }
        }
    }

    fn fields(&mut self, before: &[OwnedField], after: &[OwnedField]) {
        for (name, before, after) in paired(before, after, |field| &field.name) {
            let values = [before, after].map(|side| side.map(|field| &field.value[..]));
            if values[0] != values[1] {
                self.add("field", name, values[0], values[1]);
            }
            let deadlines = [before, after].map(|side| side.and_then(|field| field.expires_at));
            if after.is_some() && deadlines[0].map(comparable) != deadlines[1].map(comparable) {
                let [before, after] = deadlines.map(|deadline| deadline.map(|at| text(&UtcTime(at))));
                self.add("field expiry", name, before.as_deref(), after.as_deref());
            }
        }
    }

    /// A string of one length has been written over in places. Otherwise, one stretch stands for all changes.
    fn bytes(&mut self, before: &[u8], after: &[u8]) {
        /// Changes that are nearer than this are one range.
        const GAP: usize = 8;
        /// Up to this length, whole strings read better than their differing bytes.
        const SHORT: usize = 60;
        if before.len().max(after.len()) <= SHORT {
            return self.changed("value", b"", before, after);
        }
        if before.len() != after.len() {
            let (old, new) = trimmed(before, after);
            return self.range("bytes", old, new, |side, range| [before, after][side][range].to_vec());
        }
        let mut differing = (0..before.len()).filter(|at| before[*at] != after[*at]).peekable();
        while let Some(start) = differing.next() {
            let mut last = start;
            while let Some(next) = differing.next_if(|next| next - last <= GAP) {
                last = next;
            }
            self.range("bytes", start..last + 1, start..last + 1, |side, range| {
                [before, after][side][range].to_vec()
            });
        }
    }

    /// After each difference it goes on at the nearest elements that match again. That need not give
    /// the fewest changes, but it takes linear time.
    fn elements(&mut self, before: &[Vec<u8>], after: &[Vec<u8>]) {
        let (mut old, mut new) = trimmed(before, after);
        while !old.is_empty() || !new.is_empty() {
            let [removed, added] = next_match(&before[old.clone()], &after[new.clone()]);
            self.range(
                "elements",
                old.start..old.start + removed,
                new.start..new.start + added,
                |side, range| {
                    // More than can be shown, so that the excerpt is marked.
                    as_list([before, after][side][range].iter().take(SHOWN_BYTES))
                },
            );
            old.start += removed;
            new.start += added;
            let alike = common_len(before[old.clone()].iter(), after[new.clone()].iter());
            old.start += alike;
            new.start += alike;
        }
    }

    /// `content` gives a range of the old value (0) or of the new (1).
    fn range(
        &mut self,
        part: &'static str,
        old: Range<usize>,
        new: Range<usize>,
        content: impl Fn(usize, Range<usize>) -> Vec<u8>,
    ) {
        let named = if old.is_empty() { &new } else { &old };
        let name = if named.len() == 1 {
            named.start.to_string()
        } else {
            format!("{}-{}", named.start, named.end - 1)
        };
        let [before, after] =
            [(0, old), (1, new)].map(|(side, range)| (!range.is_empty()).then(|| content(side, range)));
        self.add(part, name.as_bytes(), before.as_deref(), after.as_deref());
    }
}

/// Each name in two ordered lists, with what has it on either side.
fn paired<'v, T, N: Ord + 'v>(
    mut before: &'v [T],
    mut after: &'v [T],
    name_of: impl Fn(&T) -> &N,
) -> impl Iterator<Item = (&'v N, Option<&'v T>, Option<&'v T>)> {
    std::iter::from_fn(move || {
        let name = before.first().into_iter().chain(after.first()).map(&name_of).min()?;
        let take = |side: &mut &'v [T]| {
            side.first().filter(|first| name_of(first) == name).and_then(|_| side.split_off_first())
        };
        Some((name, take(&mut before), take(&mut after)))
    })
}

fn common_len<T: PartialEq>(one: impl Iterator<Item = T>, other: impl Iterator<Item = T>) -> usize {
    one.zip(other).take_while(|(one, other)| one == other).count()
}

/// The ranges that are left without the common start and end.
fn trimmed<T: PartialEq>(before: &[T], after: &[T]) -> (Range<usize>, Range<usize>) {
    let start = common_len(before.iter(), after.iter());
    let end = common_len(before[start..].iter().rev(), after[start..].iter().rev());
    (start..before.len() - end, start..after.len() - end)
}

/// How many elements of each side come before the first that the other has too.
fn next_match(before: &[Vec<u8>], after: &[Vec<u8>]) -> [usize; 2] {
    let mut seen = [HashMap::new(), HashMap::new()];
    for distance in 0..before.len().max(after.len()) {
        for (side, elements) in [before, after].into_iter().enumerate() {
            let Some(element) = elements.get(distance) else { continue };
            if let Some(&other) = seen[1 - side].get(element) {
                return if side == 0 { [distance, other] } else { [other, distance] };
            }
            seen[side].entry(element).or_insert(distance);
        }
    }
    [before.len(), after.len()]
}

/// Up to [`SHOWN_BYTES`] from about `start` on. Text is cut between characters, so that it stays text.
fn excerpt(bytes: &[u8], start: usize) -> Vec<u8> {
    let text = str::from_utf8(bytes).ok();
    let boundary = |at: usize| {
        (0..=at.min(bytes.len())).rfind(|at| text.is_none_or(|text| text.is_char_boundary(*at))).unwrap_or(0)
    };
    let start = boundary(start);
    bytes[start..boundary(start + SHOWN_BYTES)].to_vec()
}

fn text(value: &impl ToString) -> Vec<u8> {
    value.to_string().into_bytes()
}

fn as_list<'e>(elements: impl Iterator<Item = &'e Vec<u8>>) -> Vec<u8> {
    let elements: Vec<_> = elements.map(|element| JsonBytes(element).to_string()).collect();
    format!("[{}]", elements.join(", ")).into_bytes()
}

fn score_text(score: f64) -> Vec<u8> {
    let mut text = Vec::new();
    // Packed encodings store -0 as 0.
    push_score(&mut text, score + 0.0);
    text
}

fn array_text(value: &ArrayValue) -> Vec<u8> {
    match value {
        ArrayValue::Bytes(bytes) => bytes.clone(),
        ArrayValue::Integer(number) => text(number),
        ArrayValue::Double(number) => score_text(*number),
    }
}

/// All of a stream's state that a comparison minds, in order.
fn stream_facts(state: &StreamState) -> Vec<Fact> {
    let within = |outer: &[u8], inner: &[u8]| [outer, b" ", inner].concat();
    let settings = &state.idempotency;
    let mut facts = vec![
        (("last ID", Vec::new()), text(&state.last_id)),
        (
            ("idempotency", Vec::new()),
            format!("{} s, {} IDs", settings.window_seconds, settings.max_ids).into(),
        ),
    ];
    for group in &state.groups {
        facts
            .push((("group", group.name.clone()), format!("last delivered {}", group.last_delivered).into()));
        for consumer in &group.consumers {
            facts.push((("consumer", within(&group.name, &consumer.name)), Vec::new()));
        }
        for pending in &group.pending {
            let owner = pending.consumer.and_then(|index| group.consumers.get(index));
            let delivery = format!("delivery {} at {}", pending.deliveries, UtcTime(pending.delivered_at));
            let held = within(
                delivery.as_bytes(),
                &owner.map_or(b"released".to_vec(), |owner| within(b"to", &owner.name)),
            );
            facts.push((("pending entry", within(&group.name, &text(&pending.id))), held));
        }
        if let Some(released) = group.released_out_of_order() {
            facts.push((
                ("release order", group.name.clone()),
                as_list(released.iter().map(text).collect::<Vec<_>>().iter()),
            ));
        }
    }
    for producer in &settings.producers {
        for (name, entry) in &producer.ids {
            facts.push((("idempotency record", within(&producer.name, name)), text(entry)));
        }
    }
    facts.sort_unstable();
    facts
}
