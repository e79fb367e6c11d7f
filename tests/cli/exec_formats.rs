//! What `exec` reads besides lines, and what it prints besides `redis-cli`'s usual replies.

use std::fs;

use serde_json::json;
use tempfile::NamedTempFile;

use crate::crafted::{by_hand, file, imported, key, names_in, rdb, string};
use crate::support::{Outcome, fixture, run_with_stdin, snapdict};

fn precious() -> NamedTempFile {
    file(rdb("rdb-9", [(key("precious"), string("v"))]))
}

fn exec(dump: &NamedTempFile, options: &[&str], input: impl AsRef<[u8]>) -> Outcome {
    run_with_stdin([&["exec", dump.path().to_str().unwrap()], options].concat(), input)
}

#[test]
fn the_protocol_is_read_as_commands_and_its_values_stay_values() {
    let long = "\r\nflushall\r\n".repeat(20_000);
    let source = file(rdb("rdb-9", [(key("short"), string("flushall")), (key("long"), string(&long))]));
    let commands = snapdict!("export", source.path(), "-f", "resp").stdout;
    for before in ["", "\u{feff}", "\n# typed first\nPING\n"] {
        let dump = precious();
        exec(&dump, &[], [before.as_bytes(), &commands, b"\r\n"].concat())
            .success()
            .stdout_has("errors: 0, replies: 3\n");
        assert_eq!(names_in(fs::read(&dump).unwrap()), "long precious short");
        snapdict!("exec", dump.path(), "GET", "long").stdout_is(format!("{long}\n"));
    }
    let dump = precious();
    exec(&dump, &["--raw"], "*2\r\n$3\r\nGET\r\n$8\r\nprecious\r\n").stdout_is("v\n");
    exec(&dump, &[], "*1\r\n$4\r\nNOPE\r\n")
        .exits_with(1)
        .stdout_is("errors: 1, replies: 1\n")
        .stderr_has("command 1: ERR");
}

#[test]
fn an_export_as_commands_rebuilds_every_key() {
    let source = fixture("valkey-9.1.rdb");
    let copy = file(rdb("valkey-9.1", []));
    let commands =
        snapdict!("export", source, "-f", "resp", "--match", "*", "--expired", "drop").success().stdout;
    exec(&copy, &[], commands).success();
    snapdict!("diff", source, copy.path(), "--match", "*", "--expired", "drop").success();
}

#[test]
fn a_fault_in_the_protocol_ends_the_run_and_saves_nothing() {
    let good = "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$8\r\nflushall\r\n";
    let dump = precious();
    let bytes = fs::read(&dump).unwrap();
    for (input, cause) in [
        ([good, &good[..20]].concat().into_bytes(), "command 2 is not valid protocol: the input ends"),
        (good.replace("*3", "*2").into(), "command 2 is not valid protocol: `$8`"),
        (good.replace("$8", "$0").into(), "command 1 is not valid"),
        (good.replace('\r', "").into(), "must end in CRLF"),
        (good.replace('\n', "").into(), "command 1 is not valid"),
        (format!("{good}*1\r\n$22\r\nSNAPDICT-EXPORT-FAILED\r\n").into(), "incomplete"),
        (rdb("rdb-9", [(key("k"), string("\nflushall\n"))]), "an RDB file"),
        (zstd::encode_all(good.as_bytes(), 1).unwrap(), "decompress it first"),
    ] {
        exec(&dump, &[], input).exits_with(1).stderr_has(cause).stderr_has("nothing more was saved");
        assert_eq!(fs::read(&dump).unwrap(), bytes);
    }
}

fn table() -> NamedTempFile {
    imported(concat!(
        r#"{"key":"h","value":{"formula":"=1+\"1\"\n"}}"#,
        "\n",
        r#"{"key":"binary","value":[[{"base64":"/w=="},"-5"]]}"#,
        "\n",
        r#"{"key":"z","value":[{"member":"é","score":-1.5},{"member":"top","score":"inf"}]}"#,
    ))
}

const QUESTIONS: &str =
    "HGETALL h\nHGETALL binary\nZRANGE z 0 -1 WITHSCORES\nMGET nothing\nHLEN h\nPING\nGET h\n";

#[test]
fn replies_as_json() {
    let replies = exec(&table(), &["--json"], QUESTIONS).exits_with(1).json_lines();
    let expected = json!([
        {"formula": "=1+\"1\"\n"},
        [[{"base64": "/w=="}, "-5"]],
        [["é", -1.5], ["top", "inf"]],
        [null],
        1,
        "PONG",
        {"error": "WRONGTYPE Operation against a key holding the wrong kind of value"},
    ]);
    assert_eq!(json!(replies), expected);
}

#[test]
fn replies_as_csv() {
    exec(&table(), &["--csv"], QUESTIONS).exits_with(1).stdout_is(
        r#""formula","'=1+""1""\n"
"\xff","-5"
"é","-1.5","top","inf"
NULL
1
"PONG"
ERROR,"WRONGTYPE Operation against a key holding the wrong kind of value"
"#,
    );
}

#[test]
fn what_has_expired_since_the_save_is_mentioned_once() {
    let expiring = |millis: i64, key: &[u8]| [&[0xfc][..], &millis.to_le_bytes(), key].concat();
    let hash = [&b"\x16\x01h\x02\x01f\x01v"[..], &1_000_007_000i64.to_le_bytes(), b"\x01g\x01v", &[0xff; 8]]
        .concat();
    let records =
        [expiring(1_000_060_000, b"\x00\x01k\x01v"), expiring(5, b"\x00\x04long\x01v"), hash].concat();
    let backup = file(by_hand("VALKEY080", &[b"\xfa\x05ctime\x071000000", &records]));
    let advice = "expired since the file was saved; --now 1970-01-12T13:46:40Z shows it as it was";
    for (command, what) in
        [("GET k", "`k` has"), ("DBSIZE", "1 key has"), ("HGETALL h", "some fields of `h` have")]
    {
        assert_eq!(
            exec(&backup, &[], format!("{command}\nGET k\n")).success().stderr,
            format!("note: {what} {advice}\n")
        );
    }
    exec(&backup, &[], "GET long\nGET never\n").no_stderr();
    exec(&backup, &["--now", "1970-01-12T13:46:40Z"], "GET k\nDBSIZE\n").stdout_is("v\n2\n").no_stderr();
}
