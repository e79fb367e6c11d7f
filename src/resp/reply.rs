//! What a command answers, and how that looks on the wire.

use std::borrow::Cow;

use super::encode::{push_bulk, push_header, push_line, push_score_argument};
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
            Self::Double(score) => push_score_argument(out, *score),
            Self::Bulk(bytes) => push_bulk(out, b'$', bytes),
            Self::Text(text) if resp3 => push_bulk(out, b'=', format!("txt:{text}").as_bytes()),
            Self::Text(text) => push_bulk(out, b'$', text.as_bytes()),
            Self::Null | Self::NullArray if resp3 => out.extend_from_slice(b"_\r\n"),
            Self::Null => push_header(out, b'$', -1),
            Self::NullArray => push_header(out, b'*', -1),
            Self::Array(items) | Self::Set(items) => {
                let mark = if resp3 && matches!(self, Self::Set(_)) { b'~' } else { b'*' };
                push_header(out, mark, items.len());
                for item in items {
                    item.encode(protocol, out);
                }
            }
            Self::Map(pairs) => {
                let (mark, len) = if resp3 { (b'%', pairs.len()) } else { (b'*', 2 * pairs.len()) };
                push_header(out, mark, len);
                for (name, value) in pairs {
                    name.encode(protocol, out);
                    value.encode(protocol, out);
                }
            }
        }
    }
}
