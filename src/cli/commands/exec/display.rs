//! Replies as `redis-cli` prints them.

use snapdict::command::Reply;
use snapdict::text::{Escaped, push_score};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    /// Quotes, types and numbering.
    Decorated,
    /// The exact bytes of each value, and a line break.
    Raw,
    /// Raw, but safe for a terminal.
    RawEscaped,
}

impl Style {
    pub fn render(self, reply: &Reply, out: &mut Vec<u8>) {
        match self {
            Self::Decorated => decorate(reply, 0, out),
            _ => self.bare(reply, out),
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

/// `indent` is the column at which the reply starts.
fn decorate(reply: &Reply, indent: usize, out: &mut Vec<u8>) {
    let line = match reply {
        Reply::Status(text) => Escaped(text.as_bytes()).to_string(),
        Reply::Error(text) => format!("(error) {}", Escaped(text.as_bytes())),
        Reply::Integer(number) => format!("(integer) {number}"),
        Reply::Bulk(bytes) => quote(bytes),
        Reply::Double(score) => {
            let mut text = Vec::new();
            push_score(&mut text, *score);
            quote(&text)
        }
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
