//! A slip in the arguments, or the wrong kind of input, is named for what it is.

use std::fs;

use crate::crafted::{file, key, rdb, string, with_flipped_byte};
use crate::support::{fixture, run_with_stdin, snapdict};

#[test]
fn a_missing_socket_does_not_become_a_file() {
    let directory = tempfile::tempdir().unwrap();
    for name in ["gone.sock", "gone.socket"] {
        let socket = directory.path().join(name);
        snapdict!("migrate", fixture("redis-7.4.rdb"), socket).exits_with(2).stderr_has("no such socket");
        assert!(!socket.exists());
    }
}

#[test]
fn doubtful_arguments_are_refused_or_remarked_on() {
    let dump = fixture("redis-7.4.rdb");
    snapdict!("info", dump, "--now", "21500304")
        .exits_with(2)
        .stderr_has("2150-03-04")
        .stderr_has("@21500304");
    snapdict!("info", dump, "--expires-before", "2150").exits_with(2).stderr_has("2150-01-01");
    snapdict!("split", dump, "--by", "db", "-o", "-").exits_with(2).stderr_has("must name a directory");
    snapdict!("dump", dump, "user:1", "--threads", "2").exits_with(2);
    for format in ["jsonl", "keys"] {
        snapdict!("export", dump, "-f", format, "--target", "rdb-9", "--allow-loss")
            .success()
            .stderr_has("--target is ignored")
            .stderr_has("--allow-loss is ignored");
    }
    snapdict!("export", dump, "-f", "csv", "--target", "valkey-9.1").success().no_stderr();
    let own = file(fs::read(&dump).unwrap());
    snapdict!("report", own.path(), "--html", own.path()).exits_with(2).stderr_has("for --html");
    let url = snapdict!("check", "redis://:hunter2@localhost").exits_with(2).stderr_has("snapdict migrate");
    assert!(!url.stderr.contains("hunter2"));
    for url in ["redis://localhost?password=hunter2", "unix:///a?db=1&AUTH=hunter2", "localhost:1?pw=hunter2"]
    {
        for outcome in [snapdict!("check", url), snapdict!("check", dump, url), snapdict!("info", url)] {
            assert!(!outcome.exits_with(2).stderr.contains("hunter2"), "{url}");
        }
    }
}

#[test]
fn another_kind_of_file_is_recognised() {
    let tar = [&b"dump.rdb"[..], &[0; 249], b"ustar", &[0; 250]].concat();
    let dump = fs::read(fixture("redis-7.4.rdb")).unwrap();
    let kinds = [
        (&tar[..], "tar archive"),
        (b"PK\x03\x04\x14\0\0\0\x08\0\xff\xfe", "zip archive"),
        (b"\xfd7zXZ\0\0\x04\xe6\xd6\xb4\x46", "xzcat"),
        (&dump, "an RDB file"),
    ];
    for (bytes, name) in kinds {
        run_with_stdin(["decode"], bytes).exits_with(1).stderr_has(name);
        run_with_stdin(["import", "-", "-o", "-"], bytes).exits_with(1).stderr_has(name);
    }
    snapdict!("decode", fixture("sample.jsonl")).exits_with(1).stderr_has("looks like JSON");
}

#[test]
fn check_points_to_salvage_only_where_it_can_help() {
    let damaged = with_flipped_byte();
    for bytes in [&damaged[..], &damaged[..20]] {
        run_with_stdin(["check", "-"], bytes).exits_with(1).stderr_has("snapdict salvage");
    }
    assert!(!run_with_stdin(["check", "-"], "{}").exits_with(1).stderr.contains("salvage"));
}

#[test]
fn no_json_steers_a_terminal() {
    let name = "a\u{9b}\u{202e}\x7f";
    let aux = [&b"REDIS0009\xfa\x01x\x07"[..], name.as_bytes(), b"\xff\0\0\0\0\0\0\0\0"].concat();
    for (job, bytes) in [("report", rdb("rdb-9", [(key(name), string("v"))])), ("info", aux)] {
        let outcome =
            run_with_stdin([job, "-", "--json"], bytes).success().stdout_has(r#""a\u009b\u202e\u007f""#);
        assert!(outcome.stdout.is_ascii() && outcome.json().is_object());
    }
}
