//! The clients that people use.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use redis::Commands;

use super::{client_of, valkey};
use crate::harness::redis_cli;
use crate::support::served::Served;
use crate::support::{fixture, run_with_stdin, snapdict};

#[track_caller]
fn output(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let text = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(output.status.success(), "{command:?}\n{text}\n{}", String::from_utf8_lossy(&output.stderr));
    text
}

fn cli(port: u16, arguments: &str) -> Command {
    let mut command = Command::new(redis_cli());
    command
        .args(["-h", "127.0.0.1", "-p", &port.to_string()])
        .args(arguments.split(' '))
        .stdin(Stdio::null());
    command
}

fn sorted_lines(text: &str, keep: impl Fn(&str) -> bool) -> Vec<String> {
    let mut lines: Vec<_> = text.lines().filter(|line| keep(line)).map(str::to_owned).collect();
    lines.sort();
    assert!(!lines.is_empty(), "{text}");
    lines
}

#[test]
fn redis_cli_fills_scans_and_measures() {
    let (served, valkey) = (Served::empty(&[]), valkey());
    let commands = served.file.with_extension("resp");
    let lines = (0..5000).map(|index| {
        format!(
            "SET key:{index} {index}\r\nRPUSH list {index}\r\nHSET hash:{} {index} v\r\nSADD set {index}\r\n",
            index % 7
        )
    });
    fs::write(&commands, lines.collect::<String>() + "ZADD zset 1 a\r\nXADD stream 1-1 a b\r\n").unwrap();
    let [ours, theirs] = [served.port, valkey.port()].map(|port| {
        let piped = output(cli(port, "--pipe").stdin(fs::File::open(&commands).unwrap()));
        assert!(piped.contains("errors: 0, replies: 20002"), "{piped}");
        let sizes = output(&mut cli(port, "--memkeys"));
        assert!(sizes.contains("Sampled 5011 keys") && sizes.contains("Biggest   list found"), "{sizes}");
        let keys = sorted_lines(&output(&mut cli(port, "--scan")), |_| true);
        (keys, sorted_lines(&output(&mut cli(port, "--bigkeys")), |line| line.contains("% of keys")))
    });
    assert_eq!(ours, theirs);
    assert_eq!(output(&mut cli(served.port, "-3 HMGET hash:0 0")), "v\n");
}

#[test]
fn exec_prints_what_redis_cli_prints() {
    let (directory, valkey) = (tempfile::tempdir().unwrap(), valkey());
    let script = r#"RPUSH l 1 2 3 4 5 6 7 8 9 "it's \"\\\a\b\t\xff é"
        LRANGE l 0 -1
        LRANGE l 1 0
        GET none
        ZADD z 1.5 a
        ZRANGE z 0 -1 WITHSCORES
        XADD s 1-1 a b
        MULTI
        XRANGE s - +
        LRANGE l 0 -1
        KEYS none
        EXEC
"#;
    fs::write(directory.path().join("script"), script).unwrap();
    for style in ["--raw", "--no-raw"] {
        client_of(&valkey).run("FLUSHALL");
        let expected =
            output(cli(valkey.port(), style).stdin(fs::File::open(directory.path().join("script")).unwrap()));
        let file = directory.path().join(style);
        assert_eq!(
            run_with_stdin(["exec", file.to_str().unwrap(), style], script).success().text(),
            expected
        );
    }
}

#[test]
fn the_redis_crate_works_in_both_protocols() {
    let served = Served::empty(&["--password", "secret"]);
    for protocol in [2, 3] {
        let url = format!("redis://:secret@127.0.0.1:{}/{protocol}?protocol=resp{protocol}", served.port);
        let mut connection = redis::Client::open(url).unwrap().get_connection().unwrap();
        let mut pipeline = redis::pipe();
        for index in 0..500 {
            pipeline.hset("hash", index, index * 2).set(format!("key:{index}"), index);
        }
        pipeline.atomic().exec(&mut connection).unwrap();
        assert_eq!(connection.hgetall::<_, HashMap<u32, u32>>("hash").unwrap()[&21], 42);
        assert_eq!(connection.scan_match::<_, String>("key:*").unwrap().map(Result::unwrap).count(), 500);
        assert_eq!(connection.zincr::<_, _, _, f64>("scores", "ada", 1.5).unwrap(), 1.5);
    }
}

/// Installs the current redis-py from PyPI, once for each target directory.
fn redis_py() -> PathBuf {
    let directory = Path::new(env!("CARGO_TARGET_TMPDIR")).join("redis-py");
    if !directory.join("redis/__init__.py").exists() {
        output(
            Command::new("python3")
                .args(["-m", "pip", "install", "--quiet", "redis", "--target"])
                .arg(&directory),
        );
    }
    directory
}

#[test]
fn redis_py_works_in_both_protocols() {
    let mut served = Served::copy_of(fixture("redis-7.4.rdb"), &["--password", "secret"]);
    let mut python = Command::new("python3");
    python.args(["-c", include_str!("redis_py.py"), &served.port.to_string()]).env("PYTHONPATH", redis_py());
    assert_eq!(output(&mut python), "2\n3\nNone\n");
    served.stop();
    snapdict!("exec", served.file, "-n", "9", "GET", "counter").stdout_is("2\n");
}

#[test]
fn redis_cli_has_help_on_each_command() {
    let served = Served::empty(&[]);
    let help = |topic: &str| output(&mut cli(served.port, &format!("help {topic}")));
    for (topic, parts) in [
        ("set", ["key value [NX|XX|IFEQ expected] [GET] [EX seconds|PX milliseconds|", "Stores a string"]),
        ("hset", ["key field value [field value ...]", "Stores fields"]),
        ("xgroup create", ["key group id|$ [MKSTREAM] [ENTRIESREAD count]", "Adds a group"]),
    ] {
        let text = help(topic);
        assert!(parts.iter().all(|part| text.contains(part)), "{text}");
    }
}
