//! Replies as `redis-cli` prints them.

use snapdict::command::Reply;
use snapdict::text::{Escaped, parse_score, push_score};
use snapdict::tools::{CsvText, JsonBytes};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    /// Quotes, types and numbering.
    Decorated,
    /// The exact bytes of each value, and a line break.
    Raw,
    /// Raw, but safe for a terminal.
    RawEscaped,
    /// One line of JSON.
    Json,
    /// One row of cells.
    Csv,
}

impl Style {
    pub fn render(self, reply: &Reply, out: &mut Vec<u8>) {
        match self {
            Self::Decorated => decorate(reply, 0, out),
            Self::Json => out.extend(json(reply).bytes().chain([b'\n'])),
            Self::Csv => out.extend(csv(reply).bytes().chain([b'\n'])),
            Self::Raw | Self::RawEscaped => self.bare(reply, out),
        }
    }

    fn bare(self, reply: &Reply, out: &mut Vec<u8>) {
        let mut text = |bytes: &[u8]| match self {
            Self::Raw => out.extend_from_slice(bytes),
            _ => out.extend(Escaped(bytes).to_string().bytes()),
        };
        match reply {
            Reply::Status(line) | Reply::Error(line) => text(line.as_bytes()),
            Reply::Bulk(bytes) => text(bytes),
            Reply::Text(lines) if self == Self::Raw => return text(lines.as_bytes()),
            Reply::Text(_) => return decorate(reply, 0, out),
            Reply::Integer(number) => text(number.to_string().as_bytes()),
            Reply::Double(score) => push_score(out, *score),
            _ if items(reply).next().is_some() => {
                for item in items(reply) {
                    self.bare(item, out);
                }
                return;
            }
            _ => {}
        }
        out.push(b'\n');
    }
}

/// The elements of any collection, flat as in RESP2.
fn items(reply: &Reply) -> impl Iterator<Item = &Reply> {
    let (items, pairs): (&[_], &[_]) = match reply {
        Reply::Array(items) | Reply::Set(items) => (items, &[]),
        Reply::Map(pairs) => (&[], pairs),
        _ => (&[], &[]),
    };
    items.iter().chain(pairs.iter().flat_map(|(name, value)| [name, value]))
}

fn score_text(score: f64) -> String {
    let mut text = Vec::new();
    push_score(&mut text, score);
    String::from_utf8_lossy(&text).into_owned()
}

fn joined<T>(parts: impl IntoIterator<Item = T>, show: impl Fn(T) -> String) -> String {
    parts.into_iter().map(show).collect::<Vec<_>>().join(",")
}

/// Bytes are spelled as in an export, and so is a map with a name that is not text.
fn json(reply: &Reply) -> String {
    match reply {
        Reply::Status(text) => JsonBytes(text.as_bytes()).to_string(),
        Reply::Text(text) => JsonBytes(text.as_bytes()).to_string(),
        Reply::Bulk(bytes) => JsonBytes(bytes).to_string(),
        Reply::Error(text) => format!("{{\"error\":{}}}", JsonBytes(text.as_bytes())),
        Reply::Integer(number) => number.to_string(),
        Reply::Double(score) if score.is_finite() => score_text(*score),
        Reply::Double(score) => format!("\"{}\"", score_text(*score)),
        Reply::Null | Reply::NullArray => "null".to_owned(),
        Reply::Map(pairs) => {
            let pairs: Vec<_> = pairs.iter().map(|(name, value)| (json(name), json(value))).collect();
            if pairs.iter().all(|(name, _)| name.starts_with('"')) {
                format!("{{{}}}", joined(pairs, |(name, value)| format!("{name}:{value}")))
            } else {
                format!("[{}]", joined(pairs, |(name, value)| format!("[{name},{value}]")))
            }
        }
        _ => format!("[{}]", joined(items(reply), json)),
    }
}

fn csv(reply: &Reply) -> String {
    match reply {
        Reply::Status(text) => CsvText(text.as_bytes()).to_string(),
        Reply::Text(text) => CsvText(text.as_bytes()).to_string(),
        // A negative number is no formula, and should stay a number.
        Reply::Bulk(bytes)
            if matches!(bytes[..], [b'-', b'0'..=b'9', ..]) && parse_score(bytes).is_some() =>
        {
            format!("\"{}\"", Escaped(bytes))
        }
        Reply::Bulk(bytes) => CsvText(bytes).to_string(),
        Reply::Error(text) => format!("ERROR,{}", CsvText(text.as_bytes())),
        Reply::Integer(number) => number.to_string(),
        Reply::Double(score) => csv(&Reply::Bulk(score_text(*score).into_bytes())),
        Reply::Null | Reply::NullArray => "NULL".to_owned(),
        _ => joined(items(reply), csv),
    }
}

/// `indent` is the column at which the reply starts.
fn decorate(reply: &Reply, indent: usize, out: &mut Vec<u8>) {
    let line = match reply {
        Reply::Status(text) => Escaped(text.as_bytes()).to_string(),
        Reply::Error(text) => format!("(error) {}", Escaped(text.as_bytes())),
        Reply::Integer(number) => format!("(integer) {number}"),
        Reply::Bulk(bytes) => quote(bytes),
        Reply::Double(score) => quote(score_text(*score).as_bytes()),
        Reply::Text(text) => {
            text.lines().map(|line| Escaped(line.as_bytes()).to_string()).collect::<Vec<_>>().join("\n")
        }
        Reply::Null | Reply::NullArray => "(nil)".to_owned(),
        _ if items(reply).next().is_none() => "(empty array)".to_owned(),
        _ => {
            let width = items(reply).count().to_string().len();
            for (index, item) in items(reply).enumerate() {
                let padded = width + if index == 0 { 0 } else { indent };
                out.extend(format!("{:>padded$}) ", index + 1).bytes());
                decorate(item, indent + width + 2, out);
            }
            return;
        }
    };
    out.extend(line.bytes().chain([b'\n']));
}

/// In double quotes and in ASCII, so that it can be typed back.
pub fn quote(bytes: &[u8]) -> String {
    let mut text = String::from('"');
    for byte in bytes {
        match byte {
            b'\'' => text.push('\''),
            0x07 => text.push_str("\\a"),
            0x08 => text.push_str("\\b"),
            _ => text.extend(byte.escape_ascii().map(char::from)),
        }
    }
    text + "\""
}
