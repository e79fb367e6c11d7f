//! The harness must find equal data equal, and must notice the smallest change.

use std::fs;

use crate::harness::*;
use crate::support::{expected_contents, fixture};

fn populated(release: Release, dataset: Dataset) -> Server {
    let server = Server::start(release);
    populate(&server, dataset);
    server
}

#[test]
fn every_release_reloads_its_own_dump_unchanged() {
    for release in Release::ALL {
        let server = populated(release, Dataset::full());
        let contents = Contents::read(&server);
        assert_eq!(contents.get(15, "only-in:15").unwrap().expires_at_ms, Some(YEAR_2100_MS + 15));
        assert_eq!(contents.get(0, "list:boundary").unwrap().data.len(), 3);
        assert_eq!(contents.get(0, "list:lengths").unwrap().data.len(), 6);
        assert_eq!(!contents.functions.is_empty(), release.has_functions());
        assert_same(&contents, &Contents::read(&Server::load(release, server.save())));
    }
}

#[test]
fn data_common_to_all_releases_reads_the_same_from_each() {
    let dataset = Dataset::full().lossless_for(Release::Redis62).without_boundary_values();
    let oldest = populated(Release::Redis62, dataset);
    let expected = Contents::read(&oldest);
    let file = oldest.save();
    for release in Release::ALL {
        assert_same(&expected, &Contents::read(&Server::load(release, &file)));
        assert_same(&expected, &Contents::read(&populated(release, dataset)).without_bookkeeping());
    }
}

#[test]
fn one_small_change_is_noticed_and_named() {
    for release in Release::ALL {
        let mut changes = vec![
            ("HSET hash:large field-7 8", r#"key "hash:large": field "field-7""#),
            ("PEXPIREAT string:expiring 4102444800002", "expiry"),
            ("XCLAIM stream:groups workers first 0 2-0 TIME 1700000000002 RETRYCOUNT 9", r#"pending "2-0""#),
            ("ZADD zset:small 0.10000000000000002 a", "rank"),
            ("DEL set:int16", "only on the left"),
        ];
        if release.has_field_expiry() {
            changes.push(("HPERSIST hash:field-expiry:small FIELDS 1 name", "field expiry"));
        }
        if release.has_functions() {
            changes.push(("FUNCTION DELETE second", "function library second"));
        }
        if release.has_idmp() {
            changes.push(("XCFGSET stream:idmp IDMP-MAXSIZE 51", "IDMP"));
        }
        let server = populated(release, Dataset::full());
        let mut before = Contents::read(&server);
        for (command, expected) in changes {
            server.run(command);
            let after = Contents::read(&server);
            let difference = before.difference(&after).unwrap_or_default();
            assert!(difference.contains(expected), "{release}: {command}: {difference}");
            before = after;
        }
    }
}

#[test]
fn reducing_contents_removes_what_a_release_cannot_hold() {
    let read = |release| Contents::read(&populated(release, Dataset::full())).without_bookkeeping();
    let richest = read(Release::Redis86);
    for release in Release::ALL {
        let expected = read(release);
        let in_both = |db, name: &[u8], _: &Key| expected.get(db, name).is_some();
        assert_same(&richest.clone().reduced_to(release).filter(in_both), &expected);
    }
    let reduced = richest.reduced_to(Release::Redis70);
    assert_eq!(
        reduced.get(0, "hash:field-expiry:small").unwrap().data,
        reduced.get(0, "hash:small").unwrap().data
    );
    assert!(!reduced.get(0, "stream:idmp").unwrap().data.contains_key("IDMP pids-tracked"));
}

#[test]
fn each_boundary_value_lies_in_a_listpack() {
    let source = populated(Release::Valkey81, Dataset::full());
    let mut from = source.connection();
    let target = Server::start(Release::Valkey91);
    for key in ["list:boundary", "hash:boundary", "stream:boundary"] {
        let payload = call!(from, "DUMP", key => Vec<u8>);
        let restored = redis::cmd("RESTORE").arg(key).arg(0).arg(payload).exec(&mut target.connection());
        assert!(restored.unwrap_err().to_string().contains("Bad data format"), "{key}");
    }
}

#[test]
fn each_fixture_loads_with_the_keys_that_its_json_lists() {
    for release in Release::ALL {
        let server = Server::load(release, fixture(&format!("{release}.rdb")));
        let expected = expected_contents(release.name());
        assert_eq!(expected["rdb_version"], release.rdb_version());
        assert_eq!(Contents::read(&server).keys.len(), expected["keys"].as_array().unwrap().len());
    }
}

#[test]
fn module_values_are_compared() {
    let builder = || Server::builder(Release::Redis74).modules([Module::Json, Module::Bloom]);
    let server = builder().start();
    populate_modules(&server);
    let expected = Contents::read(&server);
    let file = server.save();
    for change in ["JSON.SET module:json $.sold false", "BF.ADD module:bloom black"] {
        let copy = builder().file(&file).start();
        assert_same(&expected, &Contents::read(&copy));
        copy.run(change);
        assert!(expected.difference(&Contents::read(&copy)).is_some());
    }
}

#[test]
fn a_refused_file_gives_the_log() {
    let log = Server::builder(Release::Redis62).file(fixture("redis-7.4.rdb")).try_start().unwrap_err();
    assert!(log.contains("Can't handle RDB format version 12"), "{log}");
}

#[test]
fn shards_are_reached_by_url_and_read_as_one() {
    let shards = [
        Server::builder(Release::Valkey91).tcp().password("secret").start(),
        Server::start(Release::Redis62),
    ];
    for (n, shard) in shards.iter().enumerate() {
        let mut connection = redis::Client::open(shard.url()).unwrap().get_connection().unwrap();
        call!(connection, "SET", n, b"\xff");
    }
    assert_eq!(Contents::read_all(&shards).keys.len(), 2);
}

#[test]
fn a_dropped_server_is_gone() {
    let server = Server::builder(Release::Redis70).cluster_node().start();
    let mut connection = server.connection();
    let directory = server.directory().to_owned();
    drop(server);
    assert!(redis::cmd("PING").exec(&mut connection).is_err());
    assert!(!fs::exists(directory).unwrap());
}
