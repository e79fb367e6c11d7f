//! `serve` and `exec` on a directory, and what keeps `serve` from losing a file's changes.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::Command;
use std::sync::atomic::{AtomicU64, Ordering};

use snapdict::Store;

use crate::support::served::{Served, eventually};
use crate::support::{command, run_with_stdin, snapdict};

/// Commits numbers until the server dies, and keeps the last that was acknowledged.
fn write_until_killed(port: u16, writer: usize, acknowledged: &AtomicU64) -> Option<()> {
    let mut stream = TcpStream::connect(("127.0.0.1", port)).ok()?;
    let mut replies = BufReader::new(stream.try_clone().ok()?).lines();
    loop {
        stream
            .write_all(format!("MULTI\r\nINCR total\r\nINCR writer:{writer}\r\nEXEC\r\n").as_bytes())
            .ok()?;
        let last = replies.nth(5)?.ok()?;
        acknowledged.store(last.strip_prefix(':').unwrap().parse().unwrap(), Ordering::SeqCst);
    }
}

#[test]
fn a_hundred_kills_under_concurrent_writers_lose_nothing() {
    let directory = tempfile::tempdir().unwrap();
    let acknowledged = [const { AtomicU64::new(0) }; 4];
    let total = || acknowledged.iter().map(|count| count.load(Ordering::SeqCst)).sum::<u64>();
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..100 {
        let mut served =
            Served::at(directory.path(), &["--fsync", ["always", "always", "everysec", "no"][round % 4]]);
        let (port, goal) = (served.port, total() + random.u64(5..40));
        std::thread::scope(|scope| {
            for (writer, acknowledged) in acknowledged.iter().enumerate() {
                scope.spawn(move || write_until_killed(port, writer, acknowledged));
            }
            eventually(|| total() >= goal);
            if round % 3 == 0 {
                served.client().expect("BGREWRITEAOF", "+Background append only file rewriting started");
                std::thread::sleep(std::time::Duration::from_micros(random.u64(..5000)));
            }
            served.kill();
        });

        let store = Store::open(&directory).unwrap();
        let count = |key: &str| store.db(0).get_integer(key).unwrap().unwrap_or(0) as u64;
        for (writer, acknowledged) in acknowledged.iter().enumerate() {
            let stored = count(&format!("writer:{writer}"));
            let promised = acknowledged.swap(stored, Ordering::SeqCst);
            assert!((promised..=promised + 1).contains(&stored), "round {round}: {stored} of {promised}");
        }
        assert_eq!(count("total"), total(), "round {round}");
    }
}

#[test]
fn exec_makes_and_changes_a_directory() {
    let scratch = tempfile::tempdir().unwrap();
    let state = scratch.path().join("state/");
    snapdict!("exec", state, "GET", "a").exits_with(2).stderr_has("only a write creates one");
    snapdict!("exec", state, "SET", "a", "1").success().stdout_is("OK\n");
    let script = "GET a\nINCR a\nMULTI\nSET b 2\nEXEC\nBGREWRITEAOF\nINCR a\n";
    run_with_stdin(["exec".as_ref(), state.as_os_str()], script).success().stdout_has("1\n2\nOK\n");
    snapdict!("exec", scratch.path().join("state"), "MGET", "a", "b").success().stdout_is("3\n2\n");
    assert_eq!(state.read_dir().unwrap().count(), 3);

    let served = Served::at(&state, &[]);
    snapdict!("exec", state, "SET", "a", "0").exits_with(2).stderr_has("`snapdict serve` (process");
    served.client().run("INCR a");
    snapdict!("exec", state, "GET", "a").success().stdout_is("4\n");
    snapdict!("serve", scratch.path().join("file.rdb"), "--fsync", "no")
        .exits_with(2)
        .stderr_has("directory");
}

#[test]
fn serving_a_directory_at_a_later_time_removes_nothing() {
    let scratch = tempfile::tempdir().unwrap();
    let state = scratch.path().join("state/");
    snapdict!("exec", state, "SET", "a", "1", "EX", "100000").success();
    let served = Served::at(&state, &["--now", "2100-01-01"]);
    served.client().expect("EXISTS a", ":0");
    // Several times the pause between two sweeps.
    std::thread::sleep(std::time::Duration::from_millis(500));
    snapdict!("exec", state, "GET", "a").success().stdout_is("1\n");
}

#[test]
fn a_new_store_that_only_one_family_starts_on_says_so() {
    let scratch = tempfile::tempdir().unwrap();
    snapdict!("convert", crate::support::fixture("redis-7.4.rdb"), "-o", scratch.path().join("state/"))
        .success()
        .stderr_has("only Redis can start on this store");
}

#[test]
fn a_server_tells_how_it_keeps_its_data() {
    let directory = tempfile::tempdir().unwrap();
    let served = Served::at(directory.path(), &["--fsync", "everysec"]);
    let mut client = served.client();
    client.expect("CONFIG GET append*", "*[$appendonly, $yes, $appendfsync, $everysec]");
    client.expect("SAVE", "+OK");
    client.run("BGREWRITEAOF");
    eventually(|| client.run("INFO persistence").string().contains("aof_rewrites:2"));
    let info = client.run("INFO").string();
    assert!(
        info.contains("aof_enabled:1")
            && !info.contains("aof_enabled:0")
            && info.contains("blocked_clients:0")
    );

    let served = Served::empty(&["--save-interval", "30"]);
    served.client().expect("CONFIG GET save", "*[$save, $30 1]");
    served.client().expect("BGREWRITEAOF", "-ERR this store has no log");
}

#[test]
fn a_hang_up_and_shutdown_save_unless_told_not_to() {
    for (how, is_kept) in [("HUP", true), ("SHUTDOWN", true), ("SHUTDOWN NOSAVE", false)] {
        let mut served = Served::empty(&[]);
        let mut client = served.client();
        client.run("SET k v");
        if how == "HUP" {
            served.signal(how);
        } else {
            client.write(format!("{how}\r\nSET late v\r\n"));
        }
        assert_eq!((client.rest(), served.wait()), (String::new(), Some(0)), "{how}");
        assert_eq!(
            Store::open(&served.file).ok().map(|store| store.db(0).len()),
            is_kept.then_some(1),
            "{how}"
        );
    }
}

#[test]
fn writes_get_misconf_while_saves_fail() {
    let served = Served::empty(&[]);
    let mut client = served.client();
    client.run("SET a 1");
    fs::create_dir(&served.file).unwrap();
    client.expect("SAVE", "-ERR");
    client.expect("SHUTDOWN", "-ERR Errors trying to SHUTDOWN");
    client.expect("INCR a", "-MISCONF");
    for line in ["MULTI", "INCR a", "DEL a"] {
        client.run(line);
    }
    client.expect("EXEC", "-MISCONF");
    client.expect("GET a", "$1");
    fs::remove_dir(&served.file).unwrap();
    eventually(|| client.run("INCR a").string() == "2");
}

/// A limit on the size of a file stands in for a full disk.
#[test]
fn a_log_that_cannot_grow_refuses_writes_and_keeps_those_it_answered() {
    let directory = tempfile::tempdir().unwrap();
    let mut served = Served::limited("ulimit -f 40", directory.path(), &[]);
    let mut client = served.client();
    let answered = (0..).take_while(|_| client.run("RPUSH l an-element").mark == ':').count();
    assert!(answered > 50, "{answered}");
    client.expect("SET k v", "-MISCONF");
    client.expect("LLEN l", &format!(":{answered}"));
    assert!(client.run("INFO persistence").string().contains("aof_last_write_status:err"));
    served.signal("TERM");
    assert!(served.wait() == Some(2) && served.log().contains("the log failed"));
    snapdict!("exec", directory.path(), "LLEN", "l").success().no_stderr().stdout_is(format!("{answered}\n"));
}

#[test]
fn when_the_log_fills_under_many_pipelines_each_reply_tells_what_was_kept() {
    const PIPELINE: usize = 300;
    let directory = tempfile::tempdir().unwrap();
    let mut served = Served::limited("ulimit -f 200", directory.path(), &[]);
    let mut clients: Vec<_> = (0..8).map(|_| served.client()).collect();
    for (number, client) in clients.iter_mut().enumerate() {
        client.write(format!("RPUSH list:{number} an-element\r\n").repeat(PIPELINE));
    }
    let answered: Vec<_> = clients
        .iter_mut()
        .map(|client| (0..PIPELINE).filter(|_| client.read().mark == ':').count())
        .collect();
    assert!((100..8 * PIPELINE).contains(&answered.iter().sum()), "{answered:?}");
    for (number, client) in clients.iter_mut().enumerate() {
        client.expect(&format!("LLEN list:{number}"), &format!(":{}", answered[number]));
    }
    served.kill();
    let lengths: String = (0..8).map(|number| format!("LLEN list:{number}\n")).collect();
    let expected: String = answered.iter().map(|count| format!("{count}\n")).collect();
    run_with_stdin(["exec".as_ref(), directory.path()], lengths).success().stdout_is(expected);
}

#[test]
fn a_script_that_fills_the_log_says_that_its_earlier_commands_may_stand() {
    let directory = tempfile::tempdir().unwrap();
    let script = "ulimit -f 40; yes INCR n | head -n 1000 | \"$0\" exec \"$1\"";
    let mut shell = Command::new("sh");
    let output =
        shell.args(["-c", script]).arg(command().get_program()).arg(directory.path()).output().unwrap();
    let said = String::from_utf8(output.stderr).unwrap();
    assert_eq!((output.status.code(), output.stdout.len()), (Some(2), 0));
    assert!(said.contains("those with no error above may be in the store"), "{said}");
    let kept = 1000 - said.matches("MISCONF").count();
    snapdict!("exec", directory.path(), "GET", "n").success().stdout_is(format!("{kept}\n"));
}

#[test]
fn clients_never_take_the_files_that_a_save_needs() {
    let directory = tempfile::tempdir().unwrap();
    for (limit, admitted) in [("ulimit -n 40", 8), ("ulimit -S -n 40", 60)] {
        let served = Served::limited(limit, &directory.path().join("state.rdb"), &[]);
        let mut clients: Vec<_> = (0..60).map(|_| served.client()).collect();
        eventually(|| {
            clients[0].run("INFO clients").string().contains(&format!("connected_clients:{admitted}\r"))
        });
        clients[0].expect("SAVE", "+OK");
        assert_eq!(served.log().contains("taking at most 8 clients"), admitted == 8);
    }
}

#[test]
#[cfg(all(target_os = "linux", target_env = "gnu"))]
fn memory_goes_back_after_a_flush_whichever_connections_wrote() {
    let served = Served::empty(&["--save-interval", "0"]);
    let at_rest = served.resident_bytes();
    let value = "v".repeat(20_000);
    let mut clients: Vec<_> = (0..6).map(|_| served.client()).collect();
    for client in &mut clients {
        client.run("FLUSHALL");
        for number in 0..1000 {
            client.call(&["SET", &number.to_string(), &value]);
        }
        assert!(served.resident_bytes() < at_rest + 36_000_000);
    }
    // What is freed lies below this, so the heap cannot simply shrink.
    clients[0].run("MOVE 999 1");
    clients[0].run("FLUSHDB");
    eventually(|| served.resident_bytes() < at_rest + 8_000_000);
}

#[test]
fn a_script_tells_of_commands_after_its_quit() {
    let directory = tempfile::tempdir().unwrap();
    let run = |script| run_with_stdin(["exec".as_ref(), directory.path()], script).success();
    run("SET a 1\nQUIT\n\n# the end\n").no_stderr();
    run("SET a 2\nQUIT\nSET a 3\n").stderr_has("the commands after QUIT were not run");
    run("GET a\n").stdout_is("2\n");
}
