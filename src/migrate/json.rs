//! A summary as JSON, for scripts.

use std::io::{self, Write};

use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::{Error, Summary, Tally};
use crate::dataset::JsonBytes;
use crate::rdb::Loss;

impl Summary {
    /// Writes one JSON object on one line. `error` is what ended the run, if it did not succeed.
    pub fn write_json(&self, error: Option<&Error>, mut out: impl Write) -> io::Result<()> {
        let losses = self.losses.data().chain(self.losses.bookkeeping());
        let refused = error.and_then(Error::refused_losses).into_iter().flat_map(|losses| losses.data());
        let losses: Vec<_> =
            if self.losses.is_empty() { refused.map(loss).collect() } else { losses.map(loss).collect() };
        let object = json!({
            "ok": error.is_none(),
            "error": error.map(|error| json!({"kind": snake_case(error.kind()), "message": error.to_string()})),
            "target": error.is_none_or(|error| error.summary().is_some()).then(|| self.target.to_string()),
            "copied": self.copied,
            "split": self.split,
            "updated": self.updated,
            "removed": self.removed,
            "functions": self.functions,
            "skipped": tally(&self.skipped),
            "failed": tally(&self.failed),
            "verified": self.verified,
            "different": tally(&self.different),
            "not_comparable": tally(&self.not_comparable),
            "losses": losses,
            "warnings": Vec::from_iter(self.warnings.iter().map(ToString::to_string)),
            "notices": self.notices,
        });
        writeln!(out, "{object}")
    }
}

fn tally(tally: &Tally) -> Value {
    let reasons = tally.iter().map(|count| {
        let reason = &count.reason;
        json!({"reason": reason.label(), "message": reason.to_string(), "keys": count.keys, "examples": names(&count.examples)})
    });
    json!({"total": tally.total(), "reasons": Vec::from_iter(reasons)})
}

fn loss(loss: &Loss) -> Value {
    json!({
        "kind": snake_case(loss.kind),
        "is_data": loss.kind.is_data(),
        "message": loss.to_string(),
        "count": loss.count,
        "examples": names(&loss.examples),
    })
}

/// Names are spelled as in an export.
fn names(names: &[Vec<u8>]) -> Vec<Box<RawValue>> {
    names.iter().filter_map(|name| RawValue::from_string(JsonBytes(name).to_string()).ok()).collect()
}

/// The name of a public variant, which is as lasting as the variant.
fn snake_case(variant: impl std::fmt::Debug) -> String {
    let mut name = String::new();
    for letter in format!("{variant:?}").chars() {
        if letter.is_ascii_uppercase() && !name.is_empty() {
            name.push('_');
        }
        name.push(letter.to_ascii_lowercase());
    }
    name
}
