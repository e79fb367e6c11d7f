//! A rewrite never gives a file that a server refuses.

use std::fs;

use serde_json::json;

use crate::crafted::{by_hand, file, imported, key, rdb, string};
use crate::support::{run_with_stdin, snapdict};

#[test]
fn a_repeated_key_is_a_conflict_within_one_file() {
    let bytes =
        rdb("rdb-9", [(key("k"), string("first")), (key("other"), string("")), (key("k"), string("last"))]);
    let input = file(&bytes);
    snapdict!("convert", input.path(), "-o", input.path())
        .exits_with(1)
        .stderr_has("1 key (`k` in database 0)");
    assert_eq!(fs::read(&input).unwrap(), bytes);
    let piped = run_with_stdin(["convert", "-", "-o", "-"], &bytes).exits_with(1).stderr_has("--on-conflict");
    run_with_stdin(["check", "-"], piped.stdout).exits_with(1);
    let directory = tempfile::tempdir().unwrap();
    snapdict!("split", input.path(), "--by", "db", "-o", directory.path()).exits_with(1);
    for (policy, kept) in [("skip", "first"), ("replace", "last")] {
        let output =
            run_with_stdin(["convert", "-", "-o", "-", "--on-conflict", policy], &bytes).success().stdout;
        run_with_stdin(["exec", "-", "GET", "k"], output).success().stdout_is(format!("{kept}\n"));
    }
}

/// More than fit in memory, so that the fingerprints go to a file.
#[test]
fn one_repeat_among_very_many_is_found() {
    let strings = |before: &[u8], after: &[u8]| -> Vec<u8> {
        (0..140_000u32).chain([5]).flat_map(|n| [before, b"\xc2", &n.to_le_bytes(), after].concat()).collect()
    };
    let keys = file(by_hand("REDIS0009", &[&strings(b"\x00", b"\x01v")]));
    snapdict!("convert", keys.path(), "-o", "-").exits_with(1).stderr_has("1 key (`5` in database 0)");
    let members = by_hand("REDIS0009", &[b"\x02\x01s\x80", &140_001u32.to_be_bytes(), &strings(b"", b"")]);
    run_with_stdin(["convert", "-", "-o", "-"], members)
        .exits_with(1)
        .stderr_has("key `s`: a member or field appears twice");
}

#[test]
fn a_repeated_member_stops_a_conversion_and_is_mended_by_salvage() {
    let in_table: &[u8] = b"\x04\x01h\x03\x01f\x011\x01g\x012\x01f\x013";
    let packed: &[u8] =
        b"\x10\x01h\x16\x16\0\0\0\x06\0\x81f\x02\x01\x01\x81g\x02\x02\x01\x81f\x02\x03\x01\xff";
    for hash in [in_table, packed] {
        let bytes = by_hand("REDIS0010", &[hash]);
        run_with_stdin(["convert", "-", "-o", "-", "--on-conflict", "skip"], &bytes)
            .exits_with(1)
            .stderr_has("snapdict salvage");
        let mended = run_with_stdin(["salvage", "-", "-o", "-"], &bytes)
            .success()
            .stderr_has("key `h` in database 0: it had a member twice");
        assert_eq!(
            run_with_stdin(["export", "-"], mended.stdout).json()["value"],
            json!({"f": "1", "g": "2"})
        );
    }
}

#[test]
fn a_repeated_library_is_written_once_or_is_a_conflict() {
    let library = |code: &str| [b"\xf5\x10#!lua name=lib\n", code.as_bytes()].concat();
    let twice = by_hand("REDIS0010", &[&library("1"), &library("1")]);
    run_with_stdin(["check", "-"], run_with_stdin(["convert", "-", "-o", "-"], twice).success().stdout)
        .success();
    let differing = by_hand("REDIS0010", &[&library("1"), &library("2")]);
    run_with_stdin(["convert", "-", "-o", "-"], differing).exits_with(1).stderr_has("function library `lib`");
}

#[test]
fn a_group_is_not_written_as_having_read_more_than_was_added() {
    // No entries, a last ID of 1-0, 2 added; a group `g` at 1-0 that has read 9.
    let stream = by_hand(
        "REDIS0011",
        &[b"\x15\x01s\x00\x00\x01\x00\x00\x00\x00\x00\x02\x01\x01g\x01\x00\x09\x00\x00"],
    );
    let output = run_with_stdin(["convert", "-", "-o", "-"], stream)
        .success()
        .stderr_has("counters contradict")
        .stdout;
    let line = run_with_stdin(["export", "-"], output).no_stderr().json();
    assert_eq!(line["value"]["groups"][0]["entries_read"], 2);
}

#[test]
fn released_entries_keep_their_order() {
    let pending = [1, 2, 3].map(|id| json!({"id": format!("{id}-0"), "delivered_at_ms": 0, "deliveries": 1}));
    let stream = |order: [&str; 3]| {
        let group =
            json!({"name": "g", "last_delivered_id": "3-0", "pending": pending, "release_order": order});
        imported(&json!({"key": "s", "type": "stream", "value": {"entries": [], "last_id": "3-0", "groups": [group]}}).to_string())
    };
    let shuffled = stream(["3-0", "1-0", "2-0"]);
    let ids = [3u128, 1, 2].map(|millis| (millis << 64).to_be_bytes());
    // Loading and saving writes the stream afresh.
    snapdict!("exec", shuffled.path(), "SET", "k", "v").success();
    assert!(fs::read(&shuffled).unwrap().windows(48).any(|window| window == ids.as_flattened()));
    snapdict!("export", shuffled.path()).stdout_has(r#""release_order":["3-0","1-0","2-0"]"#);
    snapdict!("diff", stream(["1-0", "2-0", "3-0"]).path(), shuffled.path(), "--detail")
        .exits_with(1)
        .stdout_has("+ release order g");
}
