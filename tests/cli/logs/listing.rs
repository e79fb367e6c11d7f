//! `snapdict log`

use super::*;
use crate::support::{run, run_with_stdin};

#[test]
fn a_line_has_position_time_database_and_command() {
    let first = commands("SET k a");
    let rest = commands("@5; SELECT 3; MULTI; INCR n; EXEC");
    let scratch = Scratch::with_log([&first[..], &rest].concat());
    let offset = first.len() + find(&rest, "*2\r\n$4\r\nINCR");
    let expected =
        format!("{INCREMENT}:0\t-\t0\tSET k a\n{INCREMENT}:{offset}\t2026-03-01T12:00:05Z\t3\tINCR n\n");
    snapdict!("log", scratch.log()).success().no_stderr().stdout_is(expected);
    let second = serde_json::json!({
        "position": format!("{INCREMENT}:{offset}"),
        "time": (NOON + 5) * 1000,
        "db": 3,
        "transaction": first.len() + find(&rest, "*1\r\n$5\r\nMULTI"),
        "command": ["INCR", "n"],
    });
    assert_eq!(snapdict!("log", scratch.log(), "--json").success().json_lines()[1], second);
    snapdict!("log", scratch.file("dump.rdb", snapshot())).exits_with(1).stderr_has("not a log");
}

#[test]
fn any_bytes_stay_text_and_can_be_read_back() {
    let words: [&[u8]; 6] =
        [b"RPUSH", b"a \"b\" 'c'", b"", b"\x1b[2J\n\t\\", b"\xff\0", "é\u{202e}".as_bytes()];
    let text = run_with_stdin(["log", "-"], command(&words)).success().text();
    assert!(!text.contains(['\x1b', '\0', '\u{202e}']) && text.lines().count() == 1, "{text}");
    assert_eq!(
        snapdict::command::split_line(text.splitn(4, '\t').last().unwrap().as_bytes()).unwrap(),
        words
    );
    let json = run_with_stdin(["log", "-", "--json"], command(&words)).success();
    let expected =
        serde_json::json!(["RPUSH", "a \"b\" 'c'", "", "\x1b[2J\n\t\\", {"base64": "/wA="}, "é\u{202e}"]);
    assert_eq!(json.json()["command"], expected);
}

#[test]
fn filters_take_all_that_may_have_changed_a_key() {
    let script =
        "SET a k; MSET b 1 k 2; JSON.SET k . 1; MOVE a 1; SELECT 1; SET k 3; FLUSHDB; SWAPDB 0 2; flushall";
    let scratch = Scratch::with_log(commands(script));
    for (options, expected) in [
        ("--match k", "MSET JSON.SET SET FLUSHDB SWAPDB flushall"),
        ("--match k --db 0", "MSET JSON.SET SWAPDB flushall"),
        ("--db 1", "MOVE SET FLUSHDB flushall"),
        ("--command FlushAll,flushdb", "FLUSHDB flushall"),
        ("--command set --match [ab]", "SET"),
    ] {
        let log = scratch.log();
        let listed =
            run(["log", log.to_str().unwrap(), "--json"].into_iter().chain(options.split(' '))).success();
        let names: Vec<_> =
            listed.json_lines().iter().map(|line| line["command"][0].as_str().unwrap().to_owned()).collect();
        assert_eq!(names.join(" "), expected, "{options}");
    }
    snapdict!("log", scratch.log(), "--command", "del")
        .success()
        .stdout_is("")
        .stderr_has("none of the log's 8");
}

#[cfg(target_os = "linux")]
#[test]
fn a_log_larger_than_the_memory_is_listed_in_64_mb_even_as_one_transaction() {
    let scratch = Scratch::new();
    let value = [b'v'; 4000];
    let bulk = command(&[b"SET", b"k", &value]).repeat(20_000);
    let single = scratch.file("a.aof", [&commands("MULTI")[..], &bulk, &commands("DEL last; EXEC")].concat());
    let write = |store: &mut snapdict::Store| {
        for _ in 0..20_000 {
            store.db_mut(0).insert("last", value);
        }
        Ok::<_, snapdict::Error>(store.db_mut(0).remove("last"))
    };
    snapdict::PersistentOptions::new().rewrite_after(None).open(scratch.log()).unwrap().write(write).unwrap();

    for (script, source) in
        [("log \"$1\"", &single), ("log - < \"$1\"", &single), ("log \"$1\"", &scratch.log())]
    {
        let script = format!("ulimit -d 62500 && \"$0\" {script} --json | tail -n 1");
        let mut shell = std::process::Command::new("sh");
        let output =
            shell.args(["-c", &script, env!("CARGO_BIN_EXE_snapdict")]).arg(source).output().unwrap();
        assert!(
            output.stdout.ends_with(b"[\"DEL\",\"last\"]}\n") && output.stderr.is_empty(),
            "{output:.300?}"
        );
    }
}
