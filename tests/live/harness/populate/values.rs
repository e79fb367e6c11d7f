//! Strings, lists, sets, sorted sets and hashes.

use redis::Connection;

use super::{YEAR_2100_MS, noise};
use crate::harness::{Release, call};

/// Both ends of every integer width in listpacks, ziplists and RDB strings.
fn integers() -> Vec<i64> {
    let mut integers = vec![0, 12, 13, -1, i64::MIN, i64::MAX];
    for limit in [7, 12, 15, 23, 31].map(|bits| 1_i64 << bits) {
        integers.extend([limit - 1, limit, -limit, -limit - 1]);
    }
    integers
}

/// Text that parses as a number, but would not come back the same from one.
const NEAR_INTEGERS: [&str; 6] = ["007", "+1", "-0", " 1", "1.0", "9223372036854775808"];

fn numbered(prefix: &str, count: usize) -> Vec<String> {
    (0..count).map(|n| format!("{prefix}-{n}")).collect()
}

pub fn strings(connection: &mut Connection) {
    for integer in integers() {
        call!(*connection, "SET", format!("string:int:{integer}"), integer);
    }
    for text in NEAR_INTEGERS {
        call!(*connection, "SET", format!("string:near-int:{text}"), text);
    }
    for length in [63, 64, 16_383, 16_384, 70_000] {
        call!(*connection, "SET", format!("string:long:{length}"), noise(length));
    }
    call!(*connection, "SET", "string:short", "hello");
    call!(*connection, "SET", "string:expiring", "until 2100");
    call!(*connection, "SET", "string:empty", "");
    call!(*connection, "SET", "string:compressible", "again and ".repeat(2000));
    call!(*connection, "SET", "string:binary", (0..=255).collect::<Vec<u8>>());
    call!(*connection, "SET", "", "an empty name");
    call!(*connection, "SET", b"binary:\x00\xff\r\n", "a binary name");
    call!(*connection, "SET", "12345", "an integer name");
    call!(*connection, "SET", "long-name:".repeat(30), "a compressible name");
    call!(*connection, "PFADD", "string:hyperloglog", numbered("visitor", 50));
}

pub fn lists(connection: &mut Connection, release: Release) {
    call!(*connection, "RPUSH", "list:small", "a", "", b"\x00\xff", "a");
    call!(*connection, "RPUSH", "list:integers", integers(), NEAR_INTEGERS);
    call!(*connection, "RPUSH", "list:lengths", [63, 64, 253, 254, 4095, 4096].map(noise));
    call!(*connection, "RPUSH", "list:large", numbered("element", 2000));

    // Later releases give any element over 8 KiB a plain node; Redis 7.0 waits for 1 GiB.
    let lower_threshold = release == Release::Redis70;
    if lower_threshold {
        call!(*connection, "DEBUG", "QUICKLIST-PACKED-THRESHOLD", "8kb");
    }
    call!(*connection, "RPUSH", "list:plain", "head", noise(10_000), "tail");
    if lower_threshold {
        call!(*connection, "DEBUG", "QUICKLIST-PACKED-THRESHOLD", "1gb");
    }
}

pub fn sets(connection: &mut Connection) {
    call!(*connection, "SADD", "set:int16", 0, i16::MIN, i16::MAX);
    call!(*connection, "SADD", "set:int32", 0, i32::MIN, i32::MAX);
    call!(*connection, "SADD", "set:int64", integers());
    call!(*connection, "SADD", "set:small", "a", "", b"\x00\xff", 7, NEAR_INTEGERS);
    call!(*connection, "SADD", "set:large", numbered("member", 600), "", noise(100));
    call!(*connection, "SADD", "set:large-integers", (-300..300).collect::<Vec<i32>>());
}

pub fn sorted_sets(connection: &mut Connection) {
    let scores = [
        "-inf",
        "inf",
        "0",
        "0.1",
        "-2.5",
        "3",
        "1e20",
        "9007199254740993",
        "1.7976931348623157e308",
        "2.3e-308",
    ];
    for key in ["zset:small", "zset:large"] {
        for score in scores {
            call!(*connection, "ZADD", key, score, format!("at {score}"));
        }
        // Ties go by bytes, which puts "10" before "9".
        call!(*connection, "ZADD", key, 1, "9", 1, "10", 1, "", 1, b"\xff", 1, "a");
    }
    let members: Vec<_> = (0..300).map(|n| (f64::from(n / 2) / 7.0, format!("member-{n}"))).collect();
    call!(*connection, "ZADD", "zset:large", members);
}

pub fn hashes(connection: &mut Connection, prefix: &str) {
    let small = format!("{prefix}:small");
    let large = format!("{prefix}:large");
    for key in [&small, &large] {
        call!(*connection, "HSET", key, "name", "widget", "count", 1000, 42, -1);
        call!(*connection, "HSET", key, "", "", b"\x00\xff", b"\xfe\r\n");
    }
    let fields: Vec<_> = numbered("field", 600).into_iter().zip(0..).collect();
    call!(*connection, "HSET", large, fields, "long", noise(300));
}

pub fn field_expiries(connection: &mut Connection) {
    hashes(connection, "hash:field-expiry");
    for key in ["hash:field-expiry:small", "hash:field-expiry:large"] {
        call!(*connection, "HPEXPIREAT", key, YEAR_2100_MS + 5_000_000_000, "FIELDS", 1, "name");
        call!(*connection, "HPEXPIREAT", key, YEAR_2100_MS, "FIELDS", 2, "count", 42);
    }
    let key = "hash:field-expiry:all";
    call!(*connection, "HSET", key, "only", "value");
    call!(*connection, "HPEXPIREAT", key, YEAR_2100_MS + 1, "FIELDS", 1, "only");
    call!(*connection, "PEXPIREAT", key, YEAR_2100_MS + 2);
}
