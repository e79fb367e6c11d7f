//! `snapdict serve`: saving, restarts, passwords and limits. Its replies are judged in the live tests.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpListener;

use snapdict::Store;

use crate::support::served::{Served, eventually};
use crate::support::wire::Client;
use crate::support::{fixture, snapdict};

fn saved(served: &Served, key: &str) -> bool {
    Store::open(&served.file).is_ok_and(|store| store.db(0).contains(key))
}

fn info_has(client: &mut Client, part: &str) -> bool {
    client.run("INFO").string().contains(part)
}

#[test]
fn it_saves_on_request_at_an_interval_and_on_a_signal() {
    for signal in ["TERM", "INT"] {
        let mut served = Served::empty(&["--save-interval", "0"]);
        let mut client = served.client();
        client.run("SET first 1");
        assert!(info_has(&mut client, "rdb_changes_since_last_save:1") && !served.file.exists());
        client.expect("BGSAVE", "+Background saving started");
        eventually(|| info_has(&mut client, "rdb_bgsave_in_progress:0"));
        assert!(saved(&served, "first"));
        for line in ["MULTI", "BGSAVE", "SET whole 1"] {
            _ = client.run(line);
        }
        client.expect("EXEC", "*[+Background saving scheduled, +OK]");
        eventually(|| saved(&served, "whole"));
        client.run("SET last 1");
        served.signal(signal);
        assert_eq!(served.wait(), Some(0));
        assert!(saved(&served, "last"));
        assert_eq!(served.file.parent().unwrap().read_dir().unwrap().count(), 1);
    }
    let served = Served::empty(&["--save-interval", "1"]);
    served.client().run("SET unasked 1");
    eventually(|| saved(&served, "unasked"));
}

#[test]
fn every_write_that_was_answered_is_in_the_last_save() {
    let mut served = Served::empty(&[]);
    let answered: u64 = std::thread::scope(|scope| {
        let write_until_closed = || {
            let mut stream = std::net::TcpStream::connect(("127.0.0.1", served.port)).unwrap();
            let mut round = || stream.write_all(b"INCR n\r\n").and_then(|()| stream.read(&mut [0; 32]));
            std::iter::from_fn(|| round().ok().filter(|count| *count > 0)).count() as u64
        };
        let writers: Vec<_> = (0..4).map(|_| scope.spawn(write_until_closed)).collect();
        let mut client = served.client();
        eventually(|| info_has(&mut client, "connected_clients:5") && client.run("GET n").string().len() > 2);
        client.run("BGSAVE");
        served.signal("TERM");
        writers.into_iter().map(|writer| writer.join().unwrap()).sum()
    });
    assert_eq!(served.wait(), Some(0));
    let stored: u64 = snapdict!("exec", served.file, "GET", "n").text().trim().parse().unwrap();
    assert!((answered..=answered + 4).contains(&stored), "{answered} answered, {stored} stored");
}

#[test]
fn a_failed_save_is_reported_and_keeps_the_data() {
    for mended in [true, false] {
        let mut served = Served::empty(&[]);
        let mut client = served.client();
        client.run("SET precious 1");
        fs::create_dir(&served.file).unwrap();
        client.run("BGSAVE");
        eventually(|| info_has(&mut client, "rdb_last_bgsave_status:err"));
        assert!(info_has(&mut client, "rdb_last_save_error:") && served.log().contains("the save failed"));
        client.expect("SAVE", "-ERR ");
        served.signal("TERM");
        eventually(|| served.log().contains("still serving"));
        client.expect("GET precious", "$1");
        if mended {
            fs::remove_dir(&served.file).unwrap();
        }
        served.signal("TERM");
        assert_eq!((served.wait(), saved(&served, "precious")), (Some(if mended { 0 } else { 2 }), mended));
    }
}

/// Reads up to `pages` pages, and returns the next cursor.
fn scan(client: &mut Client, mut cursor: String, pages: usize, seen: &mut Vec<String>) -> String {
    for _ in 0..pages {
        let page = client.run(&format!("SCAN {cursor} COUNT 3"));
        seen.extend(page.items[1].strings());
        cursor = page.items[0].string();
        if cursor == "0" {
            break;
        }
    }
    cursor
}

#[test]
fn a_scan_carries_on_across_restarts() {
    let original = fixture("redis-7.4.rdb");
    let mut served = Served::copy_of(&original, &[]);
    let mut expected = served.client().run("KEYS *").strings();
    let mut seen = Vec::new();
    let cursor = scan(&mut served.client(), "0".into(), 3, &mut seen);
    served.stop();
    assert_eq!(fs::read(&served.file).unwrap(), fs::read(&original).unwrap());

    let mut served = Served::copy_of(&served.file, &[]);
    let mut client = served.client();
    let cursor = scan(&mut client, cursor, 3, &mut seen);
    assert_ne!(cursor, "0");
    for index in 0..3000 {
        _ = client.run(&format!("SET added:{index} x"));
    }
    served.stop();

    let served = Served::copy_of(&served.file, &[]);
    assert_eq!(scan(&mut served.client(), cursor, usize::MAX, &mut seen), "0");
    seen.sort();
    assert!(seen.windows(2).all(|pair| pair[0] != pair[1] || pair[0].contains('\u{fffd}')));
    seen.retain(|key| !key.starts_with("added:"));
    expected.sort();
    assert_eq!(seen, expected);
}

#[test]
fn read_only_never_writes_or_connects() {
    let original = fixture("valkey-9.1.rdb");
    let target = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut served = Served::copy_of(&original, &["--read-only"]);
    let migrate = format!("MIGRATE 127.0.0.1 {} greeting 0 10 COPY", target.local_addr().unwrap().port());
    for line in ["SET a 1", "FLUSHALL", "SAVE", "BGSAVE", "SORT l STORE m", &migrate] {
        served.client().expect(line, "-READONLY");
    }
    served.client().expect("CONFIG SET dir .", "-ERR unknown subcommand");
    served.client().expect("EXISTS greeting", ":1");
    assert_eq!(served.file.parent().unwrap().read_dir().unwrap().count(), 1);
    served.stop();
    assert_eq!(fs::read(&served.file).unwrap(), fs::read(&original).unwrap());
}

#[test]
fn a_served_file_has_one_writer() {
    let mut served = Served::copy_of(fixture("redis-7.4.rdb"), &[]);
    snapdict!("exec", served.file, "SET", "a", "1").exits_with(2).stderr_has("`snapdict serve` (process");
    snapdict!("serve", served.file, "--port", "0").exits_with(2).stderr_has("holds it");
    snapdict!("exec", served.file, "EXISTS", "greeting").success();
    served.signal("KILL");
    served.wait();
    snapdict!("exec", served.file, "SET", "a", "1").success();
    snapdict!("serve", served.file, "--port", "0", "--target", "redis-6.2")
        .exits_with(1)
        .stderr_has("--allow-loss");
}

#[test]
fn nothing_works_before_the_password() {
    let secret = tempfile::NamedTempFile::new().unwrap();
    snapdict!("serve", "none.rdb", "--port", "0", "--password-file", secret.path())
        .exits_with(2)
        .stderr_has("empty");
    fs::write(&secret, "\u{feff}open sesame\r\n").unwrap();
    let served = Served::empty(&["--password-file", secret.path().to_str().unwrap()]);
    let mut client = served.client();
    for (line, reply) in [
        ("GET a", "-NOAUTH"),
        ("INFO", "-NOAUTH"),
        ("HELLO 3", "-NOAUTH"),
        ("AUTH open", "-WRONGPASS"),
        ("AUTH other 'open sesame'", "-WRONGPASS"),
        ("HELLO 3 AUTH default 'open sesame'", "%"),
        (&format!("SET a {}", "x".repeat(100_000)), "+OK"),
        ("RESET", "+RESET"),
        ("GET a", "-NOAUTH"),
    ] {
        client.expect(line, reply);
    }
    client.write("*2\r\n$4\r\nAUTH\r\n$100000\r\n");
    assert!(client.rest().contains("over the limit of 16384 bytes"));
}

#[test]
fn a_bad_client_is_dropped_and_the_rest_go_on() {
    let served = Served::empty(&["--max-request", "1kb", "--max-clients", "3"]);
    let mut good = served.client();
    let mut silent = served.client();
    silent.write("*2\r\n$3\r\nGET\r\n$9\r\nhalf");
    for (request, reply) in [
        ("*1\r\n*1\r\n*1\r\n", "-ERR Protocol error: expected '$', got '*'\r\n"),
        ("PING\r\n*99999999999\r\n", "+PONG\r\n-ERR Protocol error: invalid multibulk length\r\n"),
        ("*1\r\n$2000\r\n", "-ERR Protocol error: the request is over the limit of 1024 bytes\r\n"),
        ("POST / HTTP/1.1\r\nHost: localhost\r\n\r\nSET hacked 1\r\n", ""),
        ("QUIT\r\nSET hacked 1\r\n", "+OK\r\n"),
    ] {
        let mut bad = served.client();
        bad.write(request);
        assert_eq!(bad.rest(), reply);
        eventually(|| info_has(&mut good, "connected_clients:2"));
    }
    good.expect("EXISTS hacked", ":0");
    let _third = served.client();
    assert_eq!(served.client().rest(), "-ERR max number of clients reached\r\n");
}

#[test]
fn a_client_that_reads_only_after_its_whole_pipeline_holds_up_nobody() {
    const ECHOES: usize = 500;
    let served = Served::empty(&[]);
    let mut late_reader = served.client();
    // Far more than the sockets hold, in both directions.
    let text = "x".repeat(60_000);
    for _ in 0..ECHOES {
        late_reader.send(&["ECHO", &text]);
    }
    late_reader.write("SET done 1\r\nQUIT\r\n");
    let mut other = served.client();
    eventually(|| other.run("EXISTS done").string() == "1");
    let expected = format!("$60000\r\n{text}\r\n").repeat(ECHOES) + "+OK\r\n+OK\r\n";
    assert!(late_reader.rest() == expected);
}

#[test]
fn a_client_that_is_behind_gets_its_replies_when_the_server_stops() {
    let mut served = Served::empty(&[]);
    let mut client = served.client();
    let text = "x".repeat(1 << 20);
    client.call(&["SET", "large", &text]);
    client.write("GET large\r\n".repeat(12) + "SET done 1\r\n");
    let mut other = served.client();
    eventually(|| other.run("EXISTS done").string() == "1");
    other.write("SHUTDOWN NOSAVE\r\n");
    assert_eq!(client.rest().len(), 12 * format!("$1048576\r\n{text}\r\n").len() + "+OK\r\n".len());
    assert_eq!(served.wait(), Some(0));
}

#[test]
fn an_idle_client_does_not_keep_the_room_of_its_largest_request() {
    let served = Served::empty(&[]);
    let before = served.resident_bytes();
    let mut client = served.client();
    assert_eq!(client.call(&["EXISTS", &"x".repeat(40 << 20)]).string(), "0");
    eventually(|| served.resident_bytes() < before + (10 << 20));
}

#[test]
fn expired_keys_are_swept() {
    let served = Served::empty(&[]);
    let mut client = served.client();
    for index in 0..100 {
        _ = client.run(&format!("SET key:{index} x PX 1"));
    }
    eventually(|| info_has(&mut client, "expired_keys:100\r"));
}

#[test]
fn a_key_stays_when_its_target_never_acknowledges() {
    let served = Served::empty(&[]);
    let target = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut client = served.client();
    client.run("MSET first 1 second 2");
    client.write(format!(
        "MIGRATE 127.0.0.1 {} '' 0 9000 KEYS first second\r\n",
        target.local_addr().unwrap().port()
    ));
    let mut peer = Client::new(target.accept().unwrap().0);
    for (command, reply) in
        [("SELECT", "+OK\r\n"), ("INFO", "-ERR no\r\n"), ("RESTORE", "+OK\r\n"), ("RESTORE", "")]
    {
        assert_eq!(peer.read().items[0].string(), command);
        peer.write(reply);
    }
    drop(peer);
    assert!(client.read().string().starts_with("IOERR"));
    client.expect("KEYS *", "*[$second]");
}
