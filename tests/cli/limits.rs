//! Input that is past a limit is refused clearly, in a process that may have only 256 MiB.
#![cfg(target_os = "linux")]

use std::io::Write;
use std::process::Command;

use crate::crafted::{file, key, rdb, string};

/// Runs the command under the limit with `{}` standing for `input`, and gives status and output.
fn confined(arguments: &str, input: &[u8]) -> (Option<i32>, String) {
    let input = file(input);
    let scratch = tempfile::tempdir().unwrap();
    let script = format!("ulimit -d 262144 && \"$0\" {} 2>&1", arguments.replace("{}", "\"$1\""));
    let output = Command::new("sh")
        .current_dir(&scratch)
        .args(["-c", &script, env!("CARGO_BIN_EXE_snapdict")])
        .arg(input.path())
        .output()
        .unwrap();
    (output.status.code(), String::from_utf8_lossy(&output.stdout).into_owned())
}

const READERS: [&str; 8] = [
    "check {}",
    "check - < {}",
    "export {}",
    "report {}",
    "convert {} -o out.rdb",
    "diff {} {}",
    "exec {} DBSIZE",
    "exec --no-mmap {} DBSIZE",
];

fn assert_all_refuse(input: &[u8], reason: &str) {
    for arguments in READERS {
        let (status, output) = confined(arguments, input);
        assert!(status == Some(1) && output.contains(reason), "{arguments}: {status:?}: {output}");
    }
}

fn records(parts: &[&[u8]]) -> Vec<u8> {
    [b"REDIS0011", &parts.concat()[..], b"\xff\0\0\0\0\0\0\0\0"].concat()
}

fn length(value: u64) -> Vec<u8> {
    [&[0x81][..], &value.to_be_bytes()].concat()
}

#[test]
fn a_tiny_file_that_claims_a_huge_string() {
    let input = records(&[b"\x00\x01k", &length(1 << 62)]);
    assert_eq!(input.len(), 30);
    assert_all_refuse(
        &input,
        "key `k`: a string length of 4611686018427387904 is over the limit of 4294967295",
    );
    assert_all_refuse(&records(&[b"\x00\x01k", &length(3 << 30)]), "ends too soon");
}

#[test]
fn a_tiny_file_that_claims_a_huge_collection() {
    for kind in [1, 2, 4, 5, 14, 18, 21] {
        let (status, output) = confined("exec {} DBSIZE", &records(&[&[kind], b"\x01k", &length(1 << 60)]));
        assert!(status == Some(1) && output.contains("key `k`"), "type {kind}: {output}");
    }
}

#[test]
fn a_huge_size_hint_is_only_a_hint() {
    let input = records(&[b"\xfb", &length(1 << 60), &length(1 << 60), b"\x00\x01k\x01v"]);
    for arguments in READERS {
        assert_eq!(confined(arguments, &input).0, Some(0), "{arguments}");
    }
}

#[test]
fn a_huge_database_number() {
    assert_all_refuse(
        &records(&[b"\xfe", &length(1 << 40), b"\x00\x01k\x01v"]),
        "a database number of 1099511627776 is over the limit",
    );
}

#[test]
fn an_lzf_bomb() {
    assert_all_refuse(
        &records(&[b"\x00\x01k\xc3\x02", &length(1 << 31), b"\x00a"]),
        "LZF data does not unpack to its declared size",
    );
    let copies = 1_500_000;
    let packed = [&b"\x00a"[..], &b"\xe0\xff\x00".repeat(copies)].concat();
    let sound =
        records(&[b"\x00\x01k\xc3", &length(packed.len() as u64), &length(1 + 264 * copies as u64), &packed]);
    // Nothing is wrong with this file, so no command may call it damaged or salvage it without the key.
    for arguments in READERS.into_iter().chain(["salvage {} -o out.rdb"]) {
        let (status, output) = confined(arguments, &sound);
        assert!(status == Some(2) && output.contains("key `k`: out of memory"), "{arguments}: {output}");
    }
}

#[test]
fn a_gzip_bomb() {
    let member = |bytes: &[u8]| {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(bytes).unwrap();
        encoder.finish().unwrap()
    };
    let zeros = member(&vec![0; 4 << 20]).repeat(256);
    let start = member(&[b"REDIS0011\x00\x01k", &length(1 << 30)[..]].concat());
    for arguments in ["check {}", "exec {} DBSIZE"] {
        let (status, output) = confined(arguments, &[&start[..], &zeros].concat());
        assert!(status == Some(2) && output.contains("out of memory"), "{arguments}: {output}");
        let (status, output) = confined(arguments, &[&member(b"REDIS0011")[..], &zeros].concat());
        assert!(status == Some(1) && output.contains("byte 9: only zeros follow"), "{arguments}: {output}");
        let (status, output) = confined(arguments, &zeros);
        assert!(status == Some(1) && output.contains("not an RDB file"), "{arguments}: {output}");
    }
}

#[test]
fn a_pattern_of_many_stars_against_a_long_key() {
    let input = rdb("rdb-9", [(key(&"a".repeat(200_000)), string("v"))]);
    for (arguments, expected) in [
        ("export {} --format keys --match 'a*a*a*a*a*a*a*a*a*b'", "warning: the filter chose no key"),
        ("exec {} KEYS 'a*a*a*a*a*a*a*a*a*b'", ""),
    ] {
        let (status, output) = confined(arguments, &input);
        assert_eq!((status, output.trim()), (Some(0), expected), "{arguments}");
    }
}
