//! Reads [`Contents`] with ordinary commands, so that no serialisation code takes part.

use std::collections::BTreeMap;

use redis::{Connection, Value};

use super::client::{items, parse, properties, quote, render};
use super::contents::{FIELD_EXPIRY, Facts, IDMP};
use super::{Contents, Key, Server, call};

impl Contents {
    pub fn read(server: &Server) -> Self {
        Self::read_from(&mut server.connection())
    }

    /// Reads the primaries of a cluster, or any servers that share no key, as one.
    pub fn read_all<'a>(servers: impl IntoIterator<Item = &'a Server>) -> Self {
        servers.into_iter().map(Self::read).fold(Self::default(), Self::merge)
    }

    /// Reads over a RESP2 connection, and leaves it on database 0.
    pub fn read_from(connection: &mut Connection) -> Self {
        let mut keys = BTreeMap::new();
        for db in databases_in_use(connection) {
            call!(*connection, "SELECT", db);
            for name in call!(*connection, "KEYS", "*" => Vec<Vec<u8>>) {
                let key = read_key(connection, &name);
                keys.insert((db, name), key);
            }
        }
        call!(*connection, "SELECT", 0);
        Self { keys, functions: read_functions(connection) }
    }
}

/// Asks with no arguments: the error would echo them, and the client fails on one that is not UTF-8.
fn knows(connection: &mut Connection, command: &str) -> bool {
    let reply = redis::cmd(command).exec(connection);
    !reply.is_err_and(|error| error.to_string().contains("unknown command"))
}

fn databases_in_use(connection: &mut Connection) -> Vec<u32> {
    call!(*connection, "INFO", "keyspace" => String)
        .lines()
        .filter_map(|line| line.strip_prefix("db")?.split_once(':')?.0.parse().ok())
        .collect()
}

fn read_functions(connection: &mut Connection) -> BTreeMap<String, String> {
    if !knows(connection, "FUNCTION") {
        return BTreeMap::new();
    }
    let libraries = call!(*connection, "FUNCTION", "LIST", "WITHCODE" => Vec<Value>);
    libraries
        .iter()
        .map(properties)
        .map(|library| (parse(library["library_name"]), parse(library["library_code"])))
        .collect()
}

fn read_key(connection: &mut Connection, name: &[u8]) -> Key {
    let kind = call!(*connection, "TYPE", name => String);
    let whole = |reply: Value| Facts::from([("value".to_owned(), render(&reply))]);
    let mut bookkeeping = Facts::new();
    let data = match kind.as_str() {
        "string" => whole(call!(*connection, "GET", name)),
        "list" => in_order("element", items(&call!(*connection, "LRANGE", name, 0, -1)).iter().map(render)),
        "set" => read_set(connection, name),
        "zset" => read_sorted_set(connection, name),
        "hash" => read_hash(connection, name),
        "stream" => read_stream(connection, name, &mut bookkeeping),
        "ReJSON-RL" => whole(call!(*connection, "JSON.GET", name)),
        "TSDB-TYPE" => whole(call!(*connection, "TS.RANGE", name, "-", "+")),
        "MBbloom--" => read_bloom_filter(connection, name),
        other => panic!("key {} has the unreadable type {other}", quote(name)),
    };
    Key { kind, expires_at_ms: read_expiry(connection, name), data, bookkeeping }
}

fn in_order(noun: &str, values: impl IntoIterator<Item = String>) -> Facts {
    values.into_iter().enumerate().map(|(index, value)| (format!("{noun} {index:07}"), value)).collect()
}

fn read_expiry(connection: &mut Connection, name: &[u8]) -> Option<i64> {
    if knows(connection, "PEXPIRETIME") {
        let at = call!(*connection, "PEXPIRETIME", name => i64);
        return (at >= 0).then_some(at);
    }
    // Clock plus PTTL is exact when the clock shows the same millisecond before and after.
    let millis = |(seconds, micros): (i64, i64)| seconds * 1000 + micros / 1000;
    for _ in 0..1000 {
        let (before, left, after): (_, i64, _) =
            redis::pipe().cmd("TIME").cmd("PTTL").arg(name).cmd("TIME").query(connection).unwrap();
        if left < 0 || millis(before) == millis(after) {
            return (left >= 0).then(|| millis(before) + left);
        }
    }
    panic!("the server never ran three commands within a millisecond");
}

fn read_set(connection: &mut Connection, name: &[u8]) -> Facts {
    let members = call!(*connection, "SMEMBERS", name => Vec<Vec<u8>>);
    let facts: Facts =
        members.iter().map(|member| (format!("member {}", quote(member)), "present".to_owned())).collect();
    assert_eq!(facts.len(), members.len(), "{} repeats a member", quote(name));
    facts
}

/// By rank, since a server serves a badly ordered packed set as it finds it.
fn read_sorted_set(connection: &mut Connection, name: &[u8]) -> Facts {
    let reply = call!(*connection, "ZRANGE", name, 0, -1, "WITHSCORES");
    let members = items(&reply).chunks(2).map(|pair| {
        // Releases print scores differently. Adding zero turns -0 into the 0 that it equals.
        let score = parse::<String>(&pair[1]).parse::<f64>().unwrap() + 0.0;
        format!("{} scoring {score:?}", render(&pair[0]))
    });
    in_order("rank", members)
}

fn read_hash(connection: &mut Connection, name: &[u8]) -> Facts {
    let pairs = call!(*connection, "HGETALL", name => Vec<(Vec<u8>, Vec<u8>)>);
    let mut facts: Facts =
        pairs.iter().map(|(field, value)| (format!("field {}", quote(field)), quote(value))).collect();
    assert_eq!(facts.len(), pairs.len(), "{} repeats a field", quote(name));

    if !knows(connection, "HPEXPIRETIME") {
        return facts;
    }
    let fields: Vec<_> = pairs.iter().map(|(field, _)| field).collect();
    let expiries = call!(*connection, "HPEXPIRETIME", name, "FIELDS", fields.len(), fields => Vec<i64>);
    for (field, at) in fields.iter().zip(expiries).filter(|(_, at)| *at >= 0) {
        facts.insert(format!("{FIELD_EXPIRY} {}", quote(field)), at.to_string());
    }
    facts
}

fn read_stream(connection: &mut Connection, name: &[u8], bookkeeping: &mut Facts) -> Facts {
    let entries = call!(*connection, "XRANGE", name, "-", "+");
    let mut data = in_order("entry", items(&entries).iter().map(render));

    let reply = call!(*connection, "XINFO", "STREAM", name, "FULL", "COUNT", 0);
    let stream = properties(&reply);
    record(&mut data, "stream", &stream, &["length", "last-generated-id"]);
    let counters =
        ["max-deleted-entry-id", "entries-added", "recorded-first-entry-id", "iids-added", "iids-duplicates"];
    record(bookkeeping, "stream", &stream, &counters);
    // At their defaults these say nothing that a release without IDMP would contradict.
    for (property, default) in
        [("pids-tracked", 0), ("iids-tracked", 0), ("idmp-duration", 100), ("idmp-maxsize", 100)]
    {
        if stream.get(property).is_some_and(|value| parse::<i64>(value) != default) {
            record(&mut data, IDMP, &stream, &[property]);
        }
    }

    for group in items(stream["groups"]).iter().map(properties) {
        let label = format!("group {}", render(group["name"]));
        record(&mut data, &label, &group, &["last-delivered-id"]);
        record(bookkeeping, &label, &group, &["entries-read"]);
        for pending in items(group["pending"]) {
            let [id, owner, time, count] = [0, 1, 2, 3].map(|at| render(&items(pending)[at]));
            data.insert(
                format!("{label} pending {id}"),
                format!("owner {owner}, delivered at {time}, count {count}"),
            );
        }
        for consumer in items(group["consumers"]).iter().map(properties) {
            let label = format!("{label} consumer {}", render(consumer["name"]));
            record(&mut data, &label, &consumer, &["pel-count"]);
            record(bookkeeping, &label, &consumer, &["seen-time", "active-time"]);
        }
    }
    data
}

/// Copies those of the named properties that the server reported.
fn record(facts: &mut Facts, owner: &str, reported: &BTreeMap<String, &Value>, names: &[&str]) {
    for &name in names {
        if let Some(value) = reported.get(name) {
            facts.insert(format!("{owner} {name}"), render(value));
        }
    }
}

/// A filter cannot list its members, so this takes its parameters and bits from the module.
fn read_bloom_filter(connection: &mut Connection, name: &[u8]) -> Facts {
    let mut position = 0;
    let chunks = std::iter::from_fn(|| {
        let (next, chunk) = call!(*connection, "BF.SCANDUMP", name, position => (i64, Value));
        position = next;
        (next != 0).then(|| render(&chunk))
    });
    in_order("chunk", chunks)
}
