//! The differences as text and as JSON.

use std::fmt;
use std::io::{self, Write};

use super::{Change, Detail, Diff, KeyDifference, KeyFacts, prefixes};
use crate::dataset::{JsonBytes, UtcTime};
use crate::text::Escaped;

const CHANGES: [Change; 3] = [Change::Added, Change::Removed, Change::Changed];

fn sign_and_word(change: Change) -> (char, &'static str) {
    match change {
        Change::Added => ('+', "added"),
        Change::Removed => ('-', "removed"),
        Change::Changed => ('~', "changed"),
    }
}

fn keys_with(diff: &Diff, change: Change) -> impl Iterator<Item = &KeyDifference> {
    diff.keys.iter().filter(move |key| key.change() == change)
}

fn aspects(key: &KeyDifference) -> impl Iterator<Item = &'static str> {
    let all = [
        ("type", key.type_changed()),
        ("value", key.value_changed),
        ("expiry", key.expiry_changed),
        ("field_expiry", key.field_expiry_changed),
    ];
    all.into_iter().filter_map(|(aspect, changed)| changed.then_some(aspect))
}

/// A line for each difference, and then the totals.
impl fmt::Display for Diff {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for key in &self.keys {
            let (sign, _) = sign_and_word(key.change());
            writeln!(out, "{sign} db {}  {}  ({})", key.db, Escaped(&key.name), describe(key))?;
            for detail in &key.details {
                write_detail(out, detail)?;
            }
            if key.more_details > 0 {
                writeln!(out, "    and {} more", key.more_details)?;
            }
        }
        for (what, changes) in [("function library", &self.functions), ("module state", &self.module_state)] {
            for (name, change) in changes {
                writeln!(out, "{} {what}  {}", sign_and_word(*change).0, Escaped(name))?;
            }
        }
        for key in &self.not_comparable {
            let why = if key.is_unreadable {
                "a server does not give it"
            } else {
                "its module's bytes are not stable"
            };
            writeln!(out, "? db {}  {}  (not comparable: {why})", key.db, Escaped(&key.name))?;
        }
        let totals = prefixes::totals(&self.keys);
        if !totals.is_empty() {
            writeln!(out, "\n{:>9}  {:>9}  {:>9}  Prefix", "Added", "Removed", "Changed")?;
            for (prefix, [added, removed, changed]) in &totals {
                let prefix = Escaped(prefix.as_deref().unwrap_or(b"(other)"));
                writeln!(out, "{added:>9}  {removed:>9}  {changed:>9}  {prefix}")?;
            }
            writeln!(out)?;
        }
        if self.is_empty() {
            let keys = if self.same_keys == 1 { "key" } else { "keys" };
            write!(out, "No differences in {} {keys}", self.same_keys)?;
        } else {
            let [added, removed, changed] = CHANGES.map(|change| keys_with(self, change).count());
            write!(
                out,
                "Keys: {added} added, {removed} removed, {changed} changed, {} the same",
                self.same_keys
            )?;
        }
        match self.not_comparable.len() {
            0 => writeln!(out),
            keys => writeln!(out, "; {keys} not comparable"),
        }
    }
}

fn write_detail(out: &mut fmt::Formatter<'_>, detail: &Detail) -> fmt::Result {
    write!(out, "    {} {}", sign_and_word(detail.change()).0, detail.part)?;
    if !detail.name.is_empty() {
        write!(out, " {}", Escaped(&detail.name))?;
    }
    match (&detail.before, &detail.after) {
        (Some(before), Some(after)) => write!(out, "  `{}` -> `{}`", Escaped(before), Escaped(after))?,
        (Some(only), None) | (None, Some(only)) if !only.is_empty() => write!(out, "  `{}`", Escaped(only))?,
        _ => {}
    }
    writeln!(out, "{}", if detail.is_excerpt { "  (excerpt)" } else { "" })
}

fn describe(key: &KeyDifference) -> String {
    let Some((before, after)) = key.before.zip(key.after) else {
        return key.before.or(key.after).map(|only| only.kind.to_string()).unwrap_or_default();
    };
    let expiry = |side: KeyFacts| side.expires_at.map_or("none".to_owned(), |time| UtcTime(time).to_string());
    let described = aspects(key).map(|aspect| match aspect {
        "type" => format!("type {} -> {}", before.kind, after.kind),
        "expiry" => format!("expiry {} -> {}", expiry(before), expiry(after)),
        other => other.replace('_', " "),
    });
    described.collect::<Vec<_>>().join(", ")
}

impl Diff {
    /// Writes one JSON object, piece by piece since there may be millions of differences. Buffer `out`.
    pub fn write_json(&self, mut out: impl Write) -> io::Result<()> {
        let out = &mut out;
        write!(out, "{{\"equal\":{},\"same_keys\":{}", self.is_empty(), self.same_keys)?;
        for change in CHANGES {
            write_list(out, sign_and_word(change).1, keys_with(self, change), write_key)?;
        }
        for (list, changes) in [("functions", &self.functions), ("module_state", &self.module_state)] {
            write_list(out, list, changes, |out, (name, change)| {
                write!(out, "\"name\":{},\"change\":\"{}\"", JsonBytes(name), sign_and_word(*change).1)
            })?;
        }
        if !self.not_comparable.is_empty() {
            write_list(out, "not_comparable", &self.not_comparable, |out, key| {
                write!(
                    out,
                    "\"db\":{},\"key\":{},\"unreadable\":{}",
                    key.db,
                    JsonBytes(&key.name),
                    key.is_unreadable
                )
            })?;
        }
        let totals = prefixes::totals(&self.keys);
        if !totals.is_empty() {
            write_list(out, "prefixes", &totals, |out, (prefix, [added, removed, changed])| {
                let prefix =
                    prefix.as_ref().map_or("null".to_owned(), |prefix| JsonBytes(prefix).to_string());
                write!(
                    out,
                    "\"prefix\":{prefix},\"added\":{added},\"removed\":{removed},\"changed\":{changed}"
                )
            })?;
        }
        writeln!(out, "}}")
    }
}

fn write_list<W: Write, T>(
    out: &mut W,
    name: &str,
    items: impl IntoIterator<Item = T>,
    write_members: impl Fn(&mut W, T) -> io::Result<()>,
) -> io::Result<()> {
    write!(out, ",\n\"{name}\":[")?;
    for (index, item) in items.into_iter().enumerate() {
        write!(out, "{}\n  {{", if index == 0 { "" } else { "," })?;
        write_members(out, item)?;
        write!(out, "}}")?;
    }
    write!(out, "]")
}

fn write_key(out: &mut impl Write, key: &KeyDifference) -> io::Result<()> {
    let members = |side: KeyFacts| {
        let expiry = side.expires_at.map(|at| format!(",\"expires_at_ms\":{}", at.as_millis()));
        format!("\"type\":\"{}\"{}", side.kind, expiry.unwrap_or_default())
    };
    write!(out, "\"db\":{},\"key\":{},", key.db, JsonBytes(&key.name))?;
    let Some((before, after)) = key.before.zip(key.after) else {
        return write!(out, "{}", key.before.or(key.after).map(members).unwrap_or_default());
    };
    let aspects = aspects(key).collect::<Vec<_>>().join("\",\"");
    write!(
        out,
        "\"changes\":[\"{aspects}\"],\"before\":{{{}}},\"after\":{{{}}}",
        members(before),
        members(after)
    )?;
    if key.details.is_empty() && key.more_details == 0 {
        return Ok(());
    }
    write!(out, ",\"more_details\":{}", key.more_details)?;
    write_list(out, "details", &key.details, |out, detail| {
        write!(out, "\"part\":\"{}\",\"name\":{}", detail.part, JsonBytes(&detail.name))?;
        for (side, bytes) in [("before", &detail.before), ("after", &detail.after)] {
            if let Some(bytes) = bytes {
                write!(out, ",\"{side}\":{}", JsonBytes(bytes))?;
            }
        }
        write!(out, ",\"excerpt\":{}", detail.is_excerpt)
    })
}
