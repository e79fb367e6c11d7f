//! `snapdict exec`

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, ChildStdout, Stdio};

use snapdict::{FileLock, Store};
use tempfile::TempDir;

use crate::support::{Outcome, command, fixture, run_with_stdin, snapdict};

/// A directory, and the path of a file in it that does not exist yet.
fn scratch() -> (TempDir, String) {
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("data.rdb").to_str().unwrap().to_owned();
    (directory, path)
}

/// Runs with these blank-separated arguments.
fn exec(path: &str, arguments: &str) -> Outcome {
    piped(path, arguments, "")
}

fn piped(path: &str, arguments: &str, input: impl AsRef<[u8]>) -> Outcome {
    run_with_stdin(["exec", path].into_iter().chain(arguments.split_whitespace()), input)
}

/// A run that is fed one line at a time.
struct Dialogue(Child, BufReader<ChildStdout>);

impl Dialogue {
    fn start(path: &str) -> Self {
        let mut child =
            command().args(["exec", path]).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let replies = BufReader::new(child.stdout.take().unwrap());
        Self(child, replies)
    }

    fn ask(&mut self, lines: &str) -> String {
        writeln!(self.0.stdin.as_ref().unwrap(), "{lines}").unwrap();
        let mut reply = String::new();
        self.1.read_line(&mut reply).unwrap();
        reply
    }
}

impl Drop for Dialogue {
    fn drop(&mut self) {
        self.0.wait().unwrap();
    }
}

#[test]
fn a_write_creates_the_file_and_a_read_does_not() {
    let (directory, path) = scratch();
    exec(&path, "GET a").exits_with(2).stderr_has("no such file").stdout_is("");
    piped(&path, "", "SELECT 1\nGET a\n").exits_with(2).stdout_is("");
    exec(&path, "SET a 1 NONSENSE").exits_with(1).stdout_is("ERR syntax error\n");
    assert_eq!(directory.path().read_dir().unwrap().count(), 0);

    piped(&path, "-n 3", "EXISTS a\nSET a 1\n").success().stdout_is("0\nOK\n").no_stderr();
    assert_eq!(Store::open(&path).unwrap().db(3).get("a").unwrap(), Some(&b"1"[..]));
    assert_eq!(directory.path().read_dir().unwrap().count(), 1);
    exec(&path, "-n 16 GET a").exits_with(2).stderr_has("no database 16");
}

#[test]
fn what_changes_nothing_leaves_the_file_alone() {
    let (directory, path) = scratch();
    fs::copy(fixture("redis-7.4.rdb"), &path).unwrap();
    let before = fs::read(&path).unwrap();
    let modified = || directory.path().metadata().unwrap().modified().unwrap();
    let touched = modified();
    piped(&path, "", "SCAN 0\nTOUCH greeting\nSORT_RO none\nDUMP greeting\n").success();
    assert_eq!(modified(), touched);
    piped(&path, "", "DEL none\nSETNX greeting x\nLPOP none\n").success();
    assert_eq!(fs::read(&path).unwrap(), before);
}

#[test]
fn replies_are_raw_when_piped_and_decorated_on_request() {
    let (_directory, path) = scratch();
    piped(&path, "", r#"RPUSH l a "\x1b[2J\"" "" 4 5 6 7 8 9 ten"#).success().stdout_is("10\n");
    piped(&path, "", "LRANGE l 0 2\nGET none\nLRANGE l 1 0").stdout_is("a\n\x1b[2J\"\n\n\n\n");
    exec(&path, "--no-raw LRANGE l 0 -1")
        .stdout_has(" 1) \"a\"\n 2) \"\\x1b[2J\\\"\"\n")
        .stdout_has("\n10) \"ten\"\n");
    exec(&path, "--no-raw SCAN 0").stdout_is("1) \"0\"\n2) 1) \"l\"\n");
    piped(&path, "--no-raw", "GET none\nKEYS none\nLLEN l\nGET l").exits_with(1).stdout_is(
        "(nil)\n(empty array)\n(integer) 10\n(error) WRONGTYPE Operation against a key holding the wrong kind of value\n",
    );
}

#[test]
fn arguments_may_be_any_bytes() {
    let (_directory, path) = scratch();
    exec(&path, "ZADD z -inf -n -1 --help 0 --").success();
    exec(&path, "ZRANGE z 0 -1").stdout_is("-n\n--help\n--\n");
    piped(&path, "-x SET blob", b"\xff\0\r\n").success();
    exec(&path, "GET blob").stdout_is(b"\xff\0\r\n\n");
    exec(&path, "--nonsense GET blob").exits_with(2).stderr_has("unknown option");
    #[cfg(unix)]
    {
        let key: &std::ffi::OsStr = std::os::unix::ffi::OsStrExt::from_bytes(b"\xfe\xff");
        snapdict!("exec", path, "SET", key, "found").success();
        piped(&path, "", r#"GET "\xfe\xff""#).stdout_is("found\n");
    }
}

#[test]
fn command_files_may_be_saved_in_any_usual_way() {
    let text = "# a comment\nSET a \"é 😀\"\n\nGET a\n";
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<_>>();
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let forms = [
        text.replace('\n', "\r").into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        marked.into_bytes(),
    ];
    for form in forms {
        piped(&scratch().1, "", form).success().stdout_is("OK\né 😀\n").no_stderr();
    }
    piped(&scratch().1, "", b"SET a 1\nECHO caf\xe9")
        .stdout_is(b"OK\ncaf\xe9\n")
        .stderr_has("line 2 is not UTF-8");
}

#[test]
fn a_script_goes_on_after_an_error_but_a_transaction_does_not() {
    let (_directory, path) = scratch();
    piped(&path, "", "SET a \"1\nINCR b\nLPOP b\nMULTI\nINCR b\nSET 'c\nEXEC\n")
        .exits_with(1)
        .stderr_has("line 1: the quote at column 7")
        .stderr_has("line 3: WRONGTYPE")
        .stdout_has("EXECABORT");
    piped(&path, "", "MULTI\nINCR b\n").exits_with(1).stderr_has("MULTI has no EXEC");
    exec(&path, "MGET a b").stdout_is("\n1\n");
}

#[test]
fn a_failed_save_prints_no_ok() {
    let (_directory, path) = scratch();
    exec(&path, "HSET h f v").success();
    let before = fs::read(&path).unwrap();
    piped(&path, "--target redis-6.2", "HGET h f\nSET a 1\nHEXPIRE h 9999 FIELDS 1 f\n")
        .exits_with(1)
        .stdout_is("v\n")
        .stderr_has("--allow-loss");
    assert_eq!(fs::read(&path).unwrap(), before);
    exec(&path, "--target redis-6.2 --allow-loss HEXPIRE h 9999 FIELDS 1 f").success().stderr_has("lost");
    exec(&path, "HEXPIRE h 9999 FIELDS 1 f").success().stderr_has("is now RDB 12");
}

#[test]
fn a_file_that_a_save_would_harm_can_only_be_read() {
    let (_directory, path) = scratch();
    let plain = fs::read(fixture("redis-7.4.rdb")).unwrap();
    let forms = [
        (zstd::encode_all(&plain[..], 1).unwrap(), "compressed with zstd"),
        ([&plain[..], b"*1\r\n$4\r\nPING\r\n"].concat(), "would destroy the 14 bytes"),
    ];
    for (bytes, reason) in forms {
        fs::write(&path, &bytes).unwrap();
        exec(&path, "EXISTS greeting").success().stdout_is("1\n");
        exec(&path, "DEL greeting").exits_with(2).stderr_has(reason).stdout_is("");
        exec(&path, "SAVE").exits_with(2).stderr_has(reason);
        assert_eq!(fs::read(&path).unwrap(), bytes);
    }
    piped("-", "EXISTS greeting", &plain).success().stdout_is("1\n");
    piped("-", "DEL greeting", &plain).exits_with(2).stderr_has("not a regular file");
}

#[test]
fn the_clock_decides_what_has_expired() {
    let (_directory, path) = scratch();
    exec(&path, "--now 2020-01-01 SET a 1 EX 60").success();
    exec(&path, "SET b 2").success();
    exec(&path, "DBSIZE").stdout_is("1\n");
    exec(&path, "--now 2020-01-01T00:00:15Z TTL a").stdout_is("45\n");
    exec(&path, "--expired persist TTL a").stdout_is("-1\n");
    exec(&path, "--expired drop SET c 3").success();
    exec(&path, "--now 2020-01-01 EXISTS a").stdout_is("0\n");
}

#[test]
fn a_payload_has_the_format_of_its_file() {
    for (file, options, version) in
        [("redis-6.2", "", 9), ("valkey-9.1", "", 80), ("redis-8.6", "--target valkey-8.1", 11)]
    {
        let mut payload =
            exec(&fixture(&format!("{file}.rdb")), &format!("{options} DUMP greeting")).success().stdout;
        payload.pop();
        assert_eq!(payload[payload.len() - 10], version);
        piped(&scratch().1, "-x RESTORE copy 0", payload).success().stdout_is("OK\n");
    }
}

#[test]
fn a_cursor_from_another_file_is_refused() {
    let page = exec(&fixture("redis-7.4.rdb"), "SCAN 0 COUNT 1").text();
    let next = format!("SCAN {}", page.lines().next().unwrap());
    exec(&fixture("redis-7.4.rdb"), &next).success();
    exec(&fixture("redis-6.2.rdb"), &next).exits_with(1).stdout_has("does not belong to this store");
}

#[test]
fn concurrent_writers_lose_nothing() {
    let (_directory, path) = scratch();
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                for _ in 0..5 {
                    _ = exec(&path, "INCR n").success();
                }
            });
            scope.spawn(|| {
                for _ in 0..5 {
                    _ = piped(&path, "", "GET n\nINCR n\n").success();
                }
            });
        }
    });
    exec(&path, "GET n").stdout_is("40\n");
}

#[test]
fn a_reader_that_turns_writer_keeps_what_was_saved_meanwhile() {
    let (_directory, path) = scratch();
    exec(&path, "SET n 1").success();
    let mut dialogue = Dialogue::start(&path);
    assert_eq!(dialogue.ask("GET n"), "1\n");
    exec(&path, "INCR n").success();
    assert_eq!(dialogue.ask("INCR n\nSAVE"), "3\n");
    exec(&path, "GET n").stdout_is("3\n");
}

#[test]
fn a_writer_says_why_it_cannot_go_on() {
    let (_directory, path) = scratch();
    let lock = FileLock::acquire(&path).unwrap();
    let mut waiting = command()
        .args(["exec", &path, "INCR", "n"])
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut note = String::new();
    BufReader::new(waiting.stderr.take().unwrap()).read_line(&mut note).unwrap();
    assert!(note.contains("waiting for another process") && !Path::new(&path).exists(), "{note}");
    drop(lock);
    assert!(waiting.wait().unwrap().success());

    let lock = FileLock::acquire(&path).unwrap();
    lock.announce("a long job").unwrap();
    exec(&path, "INCR n").exits_with(2).stderr_has("a long job holds it");
    exec(&path, "GET n").success().stdout_is("1\n");
}
