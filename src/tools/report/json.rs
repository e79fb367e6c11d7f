//! A report as JSON, alone or inside a web page.

use std::io::{self, Write};

use serde_json::{Value, json};

use super::{KeyReport, Prefix, Report, TimeLeft, Totals};
use crate::Timestamp;
use crate::dataset::json::{document, value_of};
use crate::text::Escaped;

const PAGE: &str = include_str!("page.html");
const SCRIPT: &str = include_str!("page.js");

/// How the bytes of a name become JSON.
type Spelling = fn(&[u8]) -> Value;

impl Report {
    /// Writes one JSON object, which `docs/report.md` describes.
    pub fn write_json(&self, mut out: impl Write) -> io::Result<()> {
        out.write_all(&document(&self.to_json(value_of)))
    }

    /// Writes a web page with a treemap of the prefixes and sortable tables. It loads nothing else.
    pub fn write_html(&self, mut out: impl Write) -> io::Result<()> {
        // With no `<` in it, no name can end the element that holds the data.
        let data = self.to_json(|name| Escaped(name).to_string().into()).to_string().replace('<', "\\u003c");
        let scripts = format!(
            "<script id=\"data\" type=\"application/json\">{data}</script>\n<script>\n{SCRIPT}</script>"
        );
        out.write_all(PAGE.replacen("<!-- scripts -->", &scripts, 1).as_bytes())
    }

    fn to_json(&self, spell: Spelling) -> Value {
        let files = self.files.iter().map(|file| {
            json!({
                "name": file.name,
                "format": file.format.to_string(),
                "saved_at_ms": file.saved_at.map(Timestamp::as_millis),
                "keys": file.keys,
                "memory_bytes": file.memory_bytes,
            })
        });
        let databases = self.databases.iter().map(|(db, totals)| row(totals, json!({ "db": db })));
        let kinds = self.kinds.iter().map(|(kind, totals)| row(totals, json!({ "type": kind.name() })));
        let encodings = (self.encodings.iter()).map(|((kind, encoding), totals)| {
            row(totals, json!({ "type": kind.name(), "encoding": encoding }))
        });
        let expiry = TimeLeft::ALL.iter().filter_map(|(expiry, name, label)| {
            Some(row(self.expiry.get(expiry)?, json!({ "expires": name, "label": label })))
        });
        let keys = |keys: &[KeyReport]| keys.iter().map(|key| key_row(key, spell)).collect::<Value>();
        let report = json!({
            "target": self.target.to_string(),
            "now_ms": self.now.as_millis(),
            "memory_bytes": self.memory_bytes(),
            "overhead_bytes": self.memory_bytes().saturating_sub(self.totals.memory_bytes),
            "files": files.collect::<Value>(),
            "databases": databases.collect::<Value>(),
            "types": kinds.collect::<Value>(),
            "encodings": encodings.collect::<Value>(),
            "expiry": expiry.collect::<Value>(),
            "biggest": keys(&self.biggest),
            "longest": keys(&self.longest),
            "hottest": keys(&self.hottest),
            "idlest": keys(&self.idlest),
            "prefixes": prefix_rows(&self.prefixes, spell),
        });
        row(&self.totals, report)
    }
}

/// `fields` with the totals that it does not give itself.
fn row(totals: &Totals, mut fields: Value) -> Value {
    let Totals { keys, expiring, elements, file_bytes, memory_bytes } = *totals;
    let names = ["keys", "expiring", "elements", "file_bytes", "memory_bytes"];
    for (name, count) in names.into_iter().zip([keys, expiring, elements, file_bytes, memory_bytes]) {
        if fields[name].is_null() {
            fields[name] = count.into();
        }
    }
    fields
}

fn key_row(key: &KeyReport, spell: Spelling) -> Value {
    json!({
        "file": key.file,
        "db": key.db,
        "key": spell(&key.name),
        "type": key.encoding.kind().name(),
        "encoding": key.encoding.name(),
        "elements": key.totals.elements,
        "file_bytes": key.totals.file_bytes,
        "memory_bytes": key.totals.memory_bytes,
        "expires_at_ms": key.expires_at.map(Timestamp::as_millis),
        "idle_seconds": key.idle_seconds,
        "frequency": key.frequency,
    })
}

fn prefix_rows(prefixes: &[Prefix], spell: Spelling) -> Value {
    let fields = |prefix: &Prefix| {
        json!({
            "prefix": spell(&prefix.pattern),
            "approximate": prefix.is_approximate(),
            "uncounted_bytes": prefix.uncounted_bytes,
            "children": prefix_rows(&prefix.children, spell),
        })
    };
    prefixes.iter().map(|prefix| row(&prefix.totals, fields(prefix))).collect()
}
