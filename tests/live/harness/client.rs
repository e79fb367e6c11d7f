//! Terse commands, and the taking apart of their replies.

use std::collections::BTreeMap;

use redis::{FromRedisValue, Value};

/// Runs a command on a `redis::Connection` and panics on an error reply. An argument is text,
/// bytes, a number, or a collection of them, which is spread out. The reply is a `redis::Value`,
/// or the type after `=>`: `call!(connection, "GET", b"\xff" => Vec<u8>)`.
macro_rules! call {
    ($connection:expr, $($arg:expr),+ => $reply:ty) => {{
        let mut command = ::redis::Cmd::new();
        $(command.arg(&$arg);)+
        command
            .query::<$reply>(&mut $connection)
            .unwrap_or_else(|error| panic!("{}: {error}", stringify!($($arg),+)))
    }};
    ($connection:expr, $($arg:expr),+ $(,)?) => {
        $crate::harness::call!($connection, $($arg),+ => ::redis::Value)
    };
}
pub(crate) use call;

#[track_caller]
pub fn parse<T: FromRedisValue>(reply: &Value) -> T {
    T::from_redis_value_ref(reply).unwrap()
}

#[track_caller]
pub fn items(reply: &Value) -> &[Value] {
    match reply {
        Value::Array(items) => items,
        other => panic!("expected an array, got {other:?}"),
    }
}

/// A reply of alternating names and values.
pub fn properties(reply: &Value) -> BTreeMap<String, &Value> {
    items(reply).chunks(2).map(|pair| (parse(&pair[0]), &pair[1])).collect()
}

/// Bytes as quoted ASCII. Different bytes never give the same text.
pub fn quote(bytes: &[u8]) -> String {
    format!("\"{}\"", bytes.escape_ascii())
}

/// Any reply as one line of text.
pub fn render(reply: &Value) -> String {
    match reply {
        Value::Nil => "nil".to_owned(),
        Value::Int(number) => number.to_string(),
        Value::BulkString(bytes) => quote(bytes),
        Value::SimpleString(text) => quote(text.as_bytes()),
        Value::Array(items) => format!("[{}]", items.iter().map(render).collect::<Vec<_>>().join(", ")),
        other => format!("{other:?}"),
    }
}
