//! The files of KeyDB and Dragonfly, built by hand from their layouts.

use std::fs;

use serde_json::{Value, json};

use crate::crafted::{by_hand, file, names_in};
use crate::support::{run_with_stdin, snapdict};

const T: i64 = 4_102_444_800_000;
/// The same in Dragonfly's seconds.
const DRAGONFLY_T: &str = "2427235200";

fn text(text: impl AsRef<[u8]>) -> Vec<u8> {
    let text = text.as_ref();
    [&length(text.len())[..], text].concat()
}

fn length(len: usize) -> Vec<u8> {
    if len < 64 { vec![len as u8] } else { [&[0x80][..], &(len as u32).to_be_bytes()].concat() }
}

fn aux(name: &str, value: impl AsRef<[u8]>) -> Vec<u8> {
    [&[0xfa][..], &text(name), &text(value)].concat()
}

/// A key whose value is a count and some strings.
fn collection(kind: u8, name: &str, count: usize, strings: &[impl AsRef<[u8]>]) -> Vec<u8> {
    [vec![kind], text(name), length(count), strings.iter().flat_map(text).collect()].concat()
}

fn expiring(member: impl AsRef<[u8]>, millis: i64) -> Vec<u8> {
    [aux("keydb-subexpire-key", member), aux("keydb-subexpire-when", millis.to_string())].concat()
}

fn keydb(records: &[&[u8]]) -> Vec<u8> {
    by_hand("REDIS0009", &[&aux("redis-ver", "6.3.4"), &aux("ctime", "1790000000"), &records.concat()])
}

/// Around `records`, the strings `a` and `b`. It has no checksum, and padding that is not zeros.
fn dragonfly(records: &[&[u8]]) -> Vec<u8> {
    let header =
        [aux("redis-ver", "6.2.11"), aux("df-ver", "df-v1.34.0"), aux("ctime", "1790000000")].concat();
    let mut bytes =
        [b"REDIS0009", &header[..], b"\x00\x01a\x011", &records.concat(), b"\x00\x01b\x012\xff", &[0; 8]]
            .concat();
    bytes.extend(b"\x00\x05stale\x01x".iter().cycle().take(4096 - bytes.len() % 4096));
    bytes
}

fn exported(bytes: &[u8], name: &str) -> Value {
    run_with_stdin(["export", "-", "--match", name], bytes).success().json()
}

fn converted(bytes: &[u8], options: &[&str]) -> crate::support::Outcome {
    let input = file(bytes);
    crate::support::run([&["convert", input.path().to_str().unwrap(), "-o", "-"], options].concat())
}

#[test]
fn keydb_fields_keep_their_deadlines_however_the_file_is_read() {
    // One hash is too large for a batch and for a stream's buffer. The small ones straddle its edges.
    let large: Vec<_> = (0..60_000).flat_map(|n| [format!("f{n}"), format!("{n:040}")]).collect();
    let mut records =
        [collection(4, "large", 60_000, &large), expiring("f7", T + 7), expiring("f59999", T)].concat();
    records.extend(collection(4, "plain", 60_000, &large));
    for n in 0..6000 {
        records.extend(collection(4, &format!("h{n}"), 2, &["token", &"x".repeat(n % 200), "user", "ada"]));
        records.extend(if n % 3 == 0 { Vec::new() } else { expiring("token", T + n as i64) });
    }
    let bytes = keydb(&[&records]);
    let input = file(&bytes);
    let from_file = snapdict!("export", input.path()).success().no_stderr();
    let lines = from_file.json_lines();
    assert_eq!(lines[0]["field_expires_at_ms"], json!({"f7": T + 7, "f59999": T}));
    assert_eq!(lines[1]["value"], lines[0]["value"]);
    for (n, line) in (0..).zip(&lines[2..]) {
        assert_eq!(line["field_expires_at_ms"]["token"].as_i64(), (n % 3 != 0).then_some(T + n), "h{n}");
    }
    run_with_stdin(["export", "-"], &bytes).success().stdout_is(&from_file.stdout);
    run_with_stdin(["exec", "-", "HPEXPIRETIME", "h1", "FIELDS", "1", "token"], &bytes)
        .stdout_is(format!("{}\n", T + 1));
    // A reader that takes one key at a time makes no batches.
    let mut reader = snapdict::rdb::Reader::from_read(&bytes[..]).unwrap();
    let mut expiring = 0;
    while let Some(entry) = reader.next_key().unwrap() {
        expiring += usize::from(entry.value.encoding().has_field_expiry());
    }
    assert_eq!(expiring, 4001);
}

#[test]
fn a_conversion_moves_up_to_a_format_that_holds_them() {
    let bytes = keydb(&[&collection(4, "h", 1, &["f", "v"]), &expiring("f", T), &expiring("deleted", T)]);
    for (options, header) in [(&[][..], "REDIS0012"), (&["--target", "valkey-9.1"], "VALKEY080")] {
        let output = converted(&bytes, options).success().stdout;
        assert!(output.starts_with(header.as_bytes()));
        assert_eq!(exported(&output, "h")["field_expires_at_ms"], json!({"f": T}));
    }
    converted(&bytes, &["--target", "redis-7.0"]).exits_with(1).stderr_has("hash field expiry in 1 key");
    run_with_stdin(["info", "-"], &bytes).stdout_has("KeyDB 6.3.4");
}

#[test]
fn a_members_deadline_is_a_loss_and_never_moves_to_another_key() {
    let sets = [collection(2, "permanent", 1, &["alice"]), collection(2, "temporary", 2, &["alice", "gone"])];
    let bytes = keydb(&[&sets.concat(), &expiring("alice", T), &expiring("gone", 1000)]);
    let input = file(&bytes);
    converted(&bytes, &[]).exits_with(1).stderr_has("members' deadlines").stderr_has("(`temporary`)");
    for format in ["jsonl", "resp"] {
        snapdict!("export", input.path(), "-f", format).exits_with(1).stderr_has("--allow-loss");
    }
    snapdict!("dump", input.path(), "temporary").exits_with(1).stderr_has("members' deadlines");
    snapdict!("check", input.path()).success().stderr_has("did not read members' deadlines");
    snapdict!("exec", input.path(), "SET", "k", "v").exits_with(1).stderr_has("members' deadlines");
    assert_eq!(fs::read(&input).unwrap(), bytes);
    snapdict!("exec", "--allow-loss", input.path(), "SET", "k", "v").success();

    let allowed = converted(&bytes, &["--allow-loss"]).success().stderr_has("warning: lost members'").stdout;
    assert_eq!(exported(&allowed, "temporary")["value"], json!(["alice"]));
    for output in
        [converted(&bytes, &["--exclude", "temporary"]).success().stdout, allowed, fs::read(&input).unwrap()]
    {
        assert!(!output.windows(5).any(|window| window == b"keydb"));
    }
}

#[test]
fn a_deadline_that_cannot_be_placed_is_named() {
    let stray = keydb(&[&expiring("f", T), &collection(4, "h", 1, &["f", "v"])]);
    run_with_stdin(["check", "-"], &stray).success().stderr_has("parted from its key");
    assert!(exported(&stray, "h")["field_expires_at_ms"].is_null());
    let cut_at_nul = keydb(&[&collection(4, "h", 1, &["f\0x", "v"]), &expiring("f", T)]);
    converted(&cut_at_nul, &[]).exits_with(1).stderr_has("members' deadlines");
    let unpaired =
        keydb(&[&collection(4, "h", 1, &["f", "v"]), &aux("keydb-subexpire-key", "f"), b"\x00\x01k\x01v"]);
    run_with_stdin(["check", "-"], unpaired).exits_with(1).stderr_has("key `h`");
}

#[test]
fn keydb_stamps_are_dropped_and_deadlines_reach_across_them() {
    let key = |n: u32| {
        [
            &[0xfc][..],
            &T.to_le_bytes(),
            &aux("mvcc-tstamp", "1876951040000000001"),
            &[0],
            &text(format!("k{n}")),
            b"\x01v",
        ]
        .concat()
    };
    let bytes = keydb(&[&(0..1000).flat_map(key).collect::<Vec<_>>()]);
    let output = converted(&bytes, &["--match", "k7"]).success().stdout;
    assert!(output.len() < 200);
    assert_eq!(exported(&output, "k7")["expires_at_ms"], T);
}

#[test]
fn values_that_only_a_fork_holds_are_a_loss() {
    let doubles = [0; 16];
    let pieces = b"\x05\x02ab\x03cde";
    let values: [&[&[u8]]; 6] = [
        &[b"\x40\x03job\x08return 0", &doubles, b"\x01\x01k\x01\x03arg"],
        &[b"\x21\x03job\x00", &doubles, b"\x00\x01\x08\x01\x07\x04bits"],
        &[b"\x22\x03job\x00", &doubles, b"\x00\x01\x08\x01\x07", pieces],
        &[b"\x23\x03job\x02\x01\x09", &doubles],
        &[b"\x24\x03job\x00\x03\x02\x01", &doubles[..8], b"\x01\x01x\x05\x08", &doubles[..8]],
        &[b"\x25\x03job\x02\x14\x01\x04\x01\x00\x01", pieces],
    ];
    for value in values {
        let bytes = if value[0][0] == 0x40 {
            keydb(&[b"\x00\x01a\x011", &value.concat(), b"\x00\x01b\x012"])
        } else {
            dragonfly(value)
        };
        converted(&bytes, &[]).exits_with(1).stderr_has("only KeyDB or Dragonfly can hold in 1 key (`job`)");
        assert_eq!(names_in(converted(&bytes, &["--allow-loss"]).success().stdout), "a b");
        let salvaged = run_with_stdin(["salvage", "-", "-o", "-"], &bytes).success().stderr_has("(`job`)");
        assert_eq!(names_in(salvaged.stdout), "a b");
        let json = run_with_stdin(["export", "-"], &bytes).success().stdout;
        run_with_stdin(["import", "-", "-o", "-"], json).exits_with(1).stderr_has("(`job`)");
        snapdict!("exec", file(&bytes).path(), "DEL", "job").success();
    }
}

#[test]
fn dragonflys_own_records_become_standard_ones() {
    for json_type in [30, 20] {
        let output = converted(&dragonfly(&[&[json_type], b"\x03doc\x07{\"x\":1}"]), &[]).success().stdout;
        let line = exported(&output, "doc");
        assert_eq!((&line["value"]["module"], &line["json"]), (&json!("ReJSON-RL"), &json!({"x": 1})));
    }
    let listpack_set = dragonfly(&[b"\x14\x01s\x0a\x0a\0\0\0\x01\0\x81m\x02\xff"]);
    assert_eq!(exported(&listpack_set, "s")["value"], json!(["m"]));

    let hash = dragonfly(&[&collection(31, "h", 2, &["f", "v", DRAGONFLY_T, "g", "w", "-1"])]);
    let line = exported(&converted(&hash, &[]).success().stdout, "h");
    assert_eq!(
        (&line["value"], &line["field_expires_at_ms"]),
        (&json!({"f": "v", "g": "w"}), &json!({"f": T}))
    );

    let set = dragonfly(&[&collection(32, "s", 2, &["m", DRAGONFLY_T, "p", "-1"])]);
    converted(&set, &[]).exits_with(1).stderr_has("members' deadlines");
    assert_eq!(exported(&converted(&set, &["--allow-loss"]).stdout, "s")["value"], json!(["m", "p"]));
    converted(&dragonfly(&[&collection(32, "s", 1, &["p", "-1"])]), &[]).success();

    let skipped: [&[u8]; 3] = [
        b"\xc8\0\0\0\0\0\0\0\0",
        b"\xdf\x00\x01i\x01\x01k\x07",
        b"\xde\x01i\x00\x01\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\x01\0\0\0\x09\0\0\0",
    ];
    let flags = dragonfly(&[&skipped.concat(), b"\xdc\x03\0\0\0\x2a\0\0\0\x00\x01k\x01v"]);
    assert_eq!(
        names_in(
            converted(&flags, &[])
                .success()
                .stderr_has("note: the target has no place for Dragonfly's")
                .stdout
        ),
        "a b k"
    );
    run_with_stdin(["info", "-"], flags).stdout_has("Dragonfly 1.34.0");
}

#[test]
fn dragonflys_padding_is_no_data() {
    let bytes = dragonfly(&[]);
    let padded = file(&bytes);
    snapdict!("exec", padded.path(), "SET", "c", "3").success().no_stderr();
    assert_eq!(names_in(fs::read(&padded).unwrap()), "a b c");
    let salvaged = run_with_stdin(["salvage", "-", "-o", "-"], bytes).success();
    assert!(!salvaged.stderr.contains("lost"), "{salvaged}");
    assert_eq!(names_in(salvaged.stdout), "a b");
}

#[test]
fn a_dfs_file_says_what_to_do() {
    let directory = tempfile::tempdir().unwrap();
    let late_field = [aux("lua", "x".repeat(2000)), aux("shard-count", "1")].concat();
    for (name, bytes) in [
        ("old-summary.dfs", by_hand("REDIS0009", &[])),
        ("summary", by_hand("REDIS0009", &[&aux("shard-count", "2")])),
        ("late", by_hand("REDIS0009", &[&late_field])),
        ("block", dragonfly(&[b"\xca\x01x"])),
    ] {
        let path = directory.path().join(name);
        fs::write(&path, bytes).unwrap();
        snapdict!("info", path).exits_with(1).stderr_has("SAVE RDB");
        snapdict!("exec", path, "DBSIZE").exits_with(1).stderr_has("SAVE RDB");
        snapdict!("salvage", path, "-o", "-").exits_with(1).stderr_has("SAVE RDB");
    }
}
