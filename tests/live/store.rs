//! Files and payloads that go through the store, judged by the servers.

use snapdict::rdb::Target;
use snapdict::{Pattern, RestoreOptions, SaveOptions, Store, Timestamp};

use crate::harness::*;

fn target(release: Release) -> Target {
    release.name().parse().unwrap()
}

fn populated(release: Release, dataset: Dataset) -> Server {
    let server = Server::start(release);
    populate(&server, dataset);
    server
}

fn load_saved(store: &Store, options: SaveOptions, builder: Builder) -> Server {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("saved.rdb");
    store.save_with(&path, options).unwrap();
    builder.file(&path).start()
}

#[test]
fn each_servers_file_comes_back_equal_after_a_load_and_a_save() {
    for release in Release::ALL {
        let source = populated(release, Dataset::full());
        let store = Store::open(source.save()).unwrap();
        assert_eq!(store.default_target(), target(release));
        for compress in [true, false] {
            let back = load_saved(&store, SaveOptions::new().compress(compress), Server::builder(release));
            assert_same(&Contents::read(&source), &Contents::read(&back));
        }
    }
}

#[test]
fn a_store_saved_for_any_server_holds_all_that_server_can() {
    for from in [Release::Redis86, Release::Valkey91] {
        let source = populated(from, Dataset::full());
        let store = Store::open(source.save()).unwrap();
        for to in Release::ALL {
            let loaded = load_saved(
                &store,
                SaveOptions::new().target(target(to)).allow_loss(true),
                Server::builder(to),
            );
            assert_same(&Contents::read(&source).reduced_to(to), &Contents::read(&loaded));
        }
    }
}

#[test]
fn payloads_cross_both_ways() {
    for release in Release::ALL {
        let source = populated(release, Dataset::full().database_0_only());
        let copy = Server::start(release);
        let mut from = source.connection();
        let mut to = copy.connection();
        let mut store = Store::new();
        let mut expected = Contents::read(&source);
        expected.functions.clear();
        for name in call!(from, "KEYS", "*" => Vec<Vec<u8>>) {
            let deadline = expected.get(0, &name).unwrap().expires_at_ms;
            let options = deadline.map_or(RestoreOptions::new(), |millis| {
                RestoreOptions::new().expiry(Timestamp::from_millis(millis))
            });
            store.db_mut(0).restore(&name, call!(from, "DUMP", name => Vec<u8>), options).unwrap();
            let payload = store.db(0).dump_for(&name, target(release)).unwrap().unwrap();
            call!(to, "RESTORE", name, deadline.unwrap_or(0), payload, "ABSTTL");
        }
        assert_same(&expected, &Contents::read(&copy));
        let by_file =
            load_saved(&store, SaveOptions::new().target(target(release)), Server::builder(release));
        assert_same(&expected, &Contents::read(&by_file));
    }
}

#[test]
fn module_values_and_search_indexes_survive() {
    let builder = || Server::builder(Release::Redis74).modules(Module::ALL);
    let source = builder().start();
    populate_modules(&source);
    source.run("FT.CREATE products ON HASH PREFIX 1 product: SCHEMA title TEXT");
    let mut store = Store::open(source.save()).unwrap();
    store.db_mut(0).hash_mut("product:1").unwrap().insert("title", "teapot");

    let back = load_saved(&store, SaveOptions::new(), builder());
    assert_same(&Contents::read(&source), &Contents::read(&back).filter(|_, name, _| name != b"product:1"));
    assert_eq!(
        back.query::<(u64, String)>("FT.SEARCH products teapot NOCONTENT"),
        (1, "product:1".to_owned())
    );
}

/// The main job: open a server's file, change it, and have the server carry on from there.
#[test]
fn a_server_builds_on_what_the_store_wrote() {
    for release in Release::ALL {
        let mut store = Store::open(populated(release, Dataset::full()).save()).unwrap();
        let db = store.db_mut(0);
        db.list_mut("new:list").unwrap().extend((0..5000).map(|number| number.to_string()));
        for number in 0..300 {
            _ = db.sorted_set_mut("new:ranks").unwrap().insert(number.to_string(), f64::from(-number));
        }
        for sequence in 1..=250 {
            db.stream_mut("new:stream")
                .unwrap()
                .append_with_id(
                    format!("7-{sequence}").parse().unwrap(),
                    [("n", "x".repeat(if sequence == 9 { 16_378 } else { 3 }))],
                )
                .unwrap();
        }
        let server = load_saved(&store, SaveOptions::new(), Server::builder(release));
        assert_eq!(server.query::<u64>("LINSERT new:list BEFORE 2500 here"), 5001);
        assert_eq!(server.query::<Vec<String>>("LRANGE new:list 2499 2501"), ["2499", "here", "2500"]);
        assert_eq!(server.query::<u64>("ZRANK new:ranks 0"), 299);
        assert!(server.try_query::<String>("XADD new:stream 7-250 n late").is_err());
        assert_eq!(server.query::<u64>("XDEL new:stream 7-9 7-101"), 2);
        assert_eq!(server.query::<Vec<redis::Value>>("XREVRANGE new:stream + -").len(), 248);
    }
}

#[test]
fn patterns_match_what_the_server_matches() {
    let server = Server::start(Release::Valkey91);
    let mut random = fastrand::Rng::with_seed(1);
    let mut connection = server.connection();
    let mut word = |alphabet: &[u8], longest| {
        (0..random.usize(..=longest)).map(|_| alphabet[random.usize(..alphabet.len())]).collect::<Vec<u8>>()
    };
    let names: std::collections::BTreeSet<_> = (0..400).map(|_| word(b"aabbc-]^\\*\xf0", 4)).collect();
    for name in names.iter() {
        _ = call!(connection, "SET", name, 1);
    }
    for _ in 0..4000 {
        let pattern = word(b"abc**?[[]]^-\\\xf0", 7);
        let mut matched = call!(connection, "KEYS", pattern => Vec<Vec<u8>>);
        matched.sort();
        let compiled = Pattern::new(&pattern);
        assert!(
            names.iter().filter(|name| compiled.matches(name)).eq(&matched),
            "{}",
            pattern.escape_ascii()
        );
    }
}
