//! What a command answers, and how that looks on the wire.

use std::borrow::Cow;

use crate::text::push_score;

/// A version of the wire protocol. A client chooses with `HELLO`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protocol {
    /// The protocol that every connection starts with.
    #[default]
    Resp2,
    /// The one with maps, sets and doubles.
    Resp3,
}

/// The answer to a command. RESP2 has fewer types, and [`encode`](Self::encode) maps onto those.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Reply {
    /// A short status, such as `OK`.
    Status(Cow<'static, str>),
    /// An error, which starts with a code such as `ERR` or `WRONGTYPE`.
    Error(Cow<'static, str>),
    /// An integer.
    Integer(i64),
    /// A score.
    Double(f64),
    /// Bytes.
    Bulk(Vec<u8>),
    /// Lines of text for people, as from `INFO`.
    Text(String),
    /// No value.
    Null,
    /// No array, which only RESP2 tells from [`Null`](Self::Null).
    NullArray,
    /// Replies in order.
    Array(Vec<Reply>),
    /// Replies in no particular order.
    Set(Vec<Reply>),
    /// Names with values.
    Map(Vec<(Reply, Reply)>),
}

impl Reply {
    /// The status `OK`.
    pub const OK: Self = Self::Status(Cow::Borrowed("OK"));

    /// Whether it is an error, or holds one as the reply to `EXEC` may.
    pub fn has_error(&self) -> bool {
        match self {
            Self::Error(_) => true,
            Self::Array(items) => items.iter().any(Self::has_error),
            _ => false,
        }
    }

    /// Appends the reply as a server sends it.
    ///
    /// ```
    /// use snapdict::command::{Protocol, Reply};
    ///
    /// let mut wire = Vec::new();
    /// Reply::Double(1.5).encode(Protocol::Resp2, &mut wire);
    /// Reply::Double(1.5).encode(Protocol::Resp3, &mut wire);
    /// assert_eq!(wire, b"$3\r\n1.5\r\n,1.5\r\n");
    /// ```
    pub fn encode(&self, protocol: Protocol, out: &mut Vec<u8>) {
        let resp3 = protocol == Protocol::Resp3;
        match self {
            Self::Status(text) => push_line(out, b'+', text),
            Self::Error(text) => push_line(out, b'-', text),
            Self::Integer(number) => push_header(out, b':', *number),
            Self::Double(score) if resp3 => {
                out.push(b',');
                push_score(out, *score);
                out.extend_from_slice(b"\r\n");
            }
            Self::Double(score) => Self::score_text(*score).encode(protocol, out),
            Self::Bulk(bytes) => push_bulk(out, b'$', bytes),
            Self::Text(text) if resp3 => push_bulk(out, b'=', format!("txt:{text}").as_bytes()),
            Self::Text(text) => push_bulk(out, b'$', text.as_bytes()),
            Self::Null | Self::NullArray if resp3 => out.extend_from_slice(b"_\r\n"),
            Self::Null => push_header(out, b'$', -1),
            Self::NullArray => push_header(out, b'*', -1),
            Self::Array(items) | Self::Set(items) => {
                push_header(
                    out,
                    if resp3 && matches!(self, Self::Set(_)) { b'~' } else { b'*' },
                    items.len(),
                );
                items.iter().for_each(|item| item.encode(protocol, out));
            }
            Self::Map(pairs) => {
                let (mark, len) = if resp3 { (b'%', pairs.len()) } else { (b'*', 2 * pairs.len()) };
                push_header(out, mark, len);
                pairs
                    .iter()
                    .flat_map(|(name, value)| [name, value])
                    .for_each(|item| item.encode(protocol, out));
            }
        }
    }

    pub(super) const fn status(text: &'static str) -> Self {
        Self::Status(Cow::Borrowed(text))
    }

    pub(super) fn bulk(bytes: impl AsRef<[u8]>) -> Self {
        Self::Bulk(bytes.as_ref().to_vec())
    }

    pub(super) fn optional(bytes: Option<impl AsRef<[u8]>>) -> Self {
        bytes.map_or(Self::Null, Self::bulk)
    }

    pub(super) fn bulks(items: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        Self::Array(items.into_iter().map(Self::bulk).collect())
    }

    /// A count or a truth value.
    pub(super) fn count(count: impl TryInto<i64>) -> Self {
        Self::Integer(count.try_into().unwrap_or(i64::MAX))
    }

    pub(super) fn properties(pairs: impl IntoIterator<Item = (&'static str, Self)>) -> Self {
        Self::Map(pairs.into_iter().map(|(name, value)| (Self::bulk(name), value)).collect())
    }

    pub(super) fn score_text(score: f64) -> Self {
        let mut text = Vec::new();
        push_score(&mut text, score);
        Self::Bulk(text)
    }

    /// Roughly the memory that it takes.
    pub(super) fn weight(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Bulk(bytes) => bytes.len(),
                Self::Text(text) => text.len(),
                Self::Array(items) | Self::Set(items) => items.iter().map(Self::weight).sum(),
                Self::Map(pairs) => pairs.iter().map(|(name, value)| name.weight() + value.weight()).sum(),
                _ => 0,
            }
    }
}

fn push_header(out: &mut Vec<u8>, mark: u8, number: impl itoa::Integer) {
    out.push(mark);
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
    out.extend_from_slice(b"\r\n");
}

fn push_bulk(out: &mut Vec<u8>, mark: u8, bytes: &[u8]) {
    push_header(out, mark, bytes.len());
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}

/// An error may quote a client's argument, and a line break in that would forge a reply.
fn push_line(out: &mut Vec<u8>, mark: u8, text: &str) {
    out.push(mark);
    out.extend(text.bytes().map(|byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }));
    out.extend_from_slice(b"\r\n");
}
