//! `MIGRATE` between `serve` and real servers.

use super::{client_of, reloaded, valkey};
use crate::harness::{Contents, Dataset, Release, Server, assert_same, populate};
use crate::support::served::Served;
use crate::support::wire::{Client, Frame};
use crate::support::{fixture, snapdict};

/// Moves all of database 0 in one command.
fn migrate_all(source: &mut Client, port: u16, options: &str) -> Frame {
    let line = format!("MIGRATE 127.0.0.1 {port} '' 0 30000 {options} KEYS");
    let mut words = snapdict::command::split_line(line.as_bytes()).unwrap();
    words.extend(source.run("KEYS *").items.into_iter().filter_map(|key| key.text));
    source.call(&words)
}

/// `MIGRATE` sends a lifetime, so a deadline moves by the time that the transfer takes.
fn comparable(contents: Contents) -> Contents {
    let mut contents = contents.without_bookkeeping();
    contents.functions.clear();
    for deadline in contents.keys.values_mut().filter_map(|key| key.expires_at_ms.as_mut()) {
        *deadline = (*deadline + 1000) / 100_000;
    }
    contents
}

#[test]
fn keys_go_to_every_server_and_come_back() {
    for release in Release::ALL {
        let (origin, other) = (valkey(), Server::builder(release).tcp().start());
        populate(&origin, Dataset::full().database_0_only().lossless_for(release));
        let expected = comparable(Contents::read(&origin));
        let mut served = Served::empty(&[]);
        assert_eq!(migrate_all(&mut client_of(&origin), served.port, "").string(), "OK");

        assert_eq!(migrate_all(&mut served.client(), other.port(), "").string(), "OK", "{release}");
        served.client().expect("DBSIZE", ":0");
        assert_same(&comparable(Contents::read(&other)), &expected);

        assert_eq!(migrate_all(&mut client_of(&other), served.port, "").string(), "OK", "{release}");
        served.client().run("SAVE");
        served.stop();
        let converted = served.file.with_extension("valkey");
        snapdict!("convert", served.file, "-o", converted, "--target", "valkey-9.1").success();
        assert_same(&comparable(Contents::read(&Server::load(Release::Valkey91, converted))), &expected);
    }
}

#[test]
fn a_key_stays_unless_the_target_has_taken_it() {
    let mut served = Served::empty(&["--target", "valkey-9.1"]);
    let target = Server::builder(Release::Redis62).tcp().password("secret").start();
    let (mut client, start) = (served.client(), format!("MIGRATE 127.0.0.1 {}", target.port()));
    client.run("MSET greeting 'Hello from 6379 instance' taken ours");
    client.run("HSETEX ageing EX 9999 FIELDS 1 f v");
    target.run("SET taken theirs");
    let refused = "-ERR Target instance replied with error: ";
    for (arguments, reply) in [
        ("none 0 9000", "+NOKEY"),
        ("greeting 0 9000", &format!("{refused}NOAUTH")),
        ("greeting 0 9000 AUTH wrong", &format!("{refused}WRONGPASS")),
        ("greeting 99 9000 AUTH secret", &format!("{refused}ERR DB index")),
        ("greeting 0 9000 KEYS a", "-ERR When using MIGRATE KEYS option"),
        ("greeting 1 9000 COPY AUTH2 default secret", "+OK"),
        ("ageing 0 9000 AUTH secret", "-ERR "),
    ] {
        client.expect(&format!("{start} {arguments}"), reply);
        client.expect("DBSIZE", ":3");
    }
    client
        .expect(&format!("{start} '' 0 9000 AUTH secret KEYS taken greeting"), &format!("{refused}BUSYKEY"));
    client.expect("MGET taken greeting", "*[$ours, $null]");
    assert_eq!(target.query::<Vec<String>>("MGET taken greeting"), ["theirs", "Hello from 6379 instance"]);
    client.expect(&format!("{start} taken 0 9000 REPLACE AUTH secret"), "+OK");
    assert_eq!(target.query::<String>("GET taken"), "ours");
    assert_eq!(reloaded(&mut served).query::<Vec<String>>("KEYS *"), ["ageing"]);
}

#[test]
fn a_target_that_hides_its_release_gets_the_oldest_format() {
    let target = Server::builder(Release::Redis70).tcp().args(["--rename-command", "INFO", ""]).start();
    let (file, port) = (fixture("valkey-9.1.rdb"), target.port().to_string());
    snapdict!("exec", file, "MIGRATE", "127.0.0.1", port, "greeting", "0", "9000", "COPY")
        .success()
        .stdout_is("OK\n");
    assert_eq!(target.query::<u32>("EXISTS greeting"), 1);
}

#[test]
fn function_libraries_migrate_in_and_out() {
    let origin = valkey();
    populate(&origin, Dataset::full().database_0_only());
    let libraries = Contents::read(&origin).functions;
    assert!(!libraries.is_empty());
    let mut served = Served::empty(&["--target", "valkey-9.1"]);
    let url = format!("redis://127.0.0.1:{}", served.port);
    snapdict!("migrate", origin.url(), url).success();

    let destination = valkey();
    snapdict!("migrate", url, destination.url()).success();
    assert_eq!(Contents::read(&destination).functions, libraries);

    let payload = served.client().run("FUNCTION DUMP").text.unwrap();
    destination.run("FUNCTION FLUSH");
    assert_eq!(client_of(&destination).call(&[&b"FUNCTION"[..], b"RESTORE", &payload]).string(), "OK");
    assert_eq!(Contents::read(&destination).functions, libraries);
    assert_eq!(Contents::read(&reloaded(&mut served)).functions, libraries);
}
