//! Real servers load what `convert` and `split` write.

use std::fs;
use std::path::{Path, PathBuf};

use crate::harness::{
    Contents, Dataset, Module, Release, Server, assert_same, call, populate, populate_modules,
};
use crate::support::{Outcome, snapdict};

fn filled(release: Release, dataset: Dataset) -> Server {
    let server = Server::start(release);
    populate(&server, dataset);
    server
}

fn loaded(release: Release, file: &Path) -> Contents {
    Contents::read(&Server::load(release, file))
}

fn convert(dump: &Path, target: &str, allow_loss: bool) -> (Outcome, PathBuf) {
    let out = dump.with_file_name(format!("{target}-{allow_loss}.rdb"));
    let outcome = match allow_loss {
        true => snapdict!("convert", dump, "-o", out, "--target", target, "--allow-loss"),
        false => snapdict!("convert", dump, "-o", out, "--target", target),
    };
    (outcome, out)
}

/// Six of the 36 pairs. What the target cannot hold is refused, then allowed, then kept out of the source.
fn converts_to_every_release(from: Release) {
    let source = filled(from, Dataset::full());
    let dump = source.save();
    let everything = Contents::read(&source);
    for to in Release::ALL {
        let expected = everything.clone().reduced_to(to);
        let (outcome, out) = convert(&dump, to.name(), false);
        if expected == everything {
            outcome.success();
            assert_same(&everything, &loaded(to, &out));
            continue;
        }
        outcome.exits_with(1).stderr_has("--allow-loss");
        assert!(!out.exists(), "{from} to {to} left a file behind");

        let (outcome, out) = convert(&dump, to.name(), true);
        outcome.success().stderr_has("warning: lost");
        assert_same(&expected, &loaded(to, &out));

        let modest = filled(from, Dataset::full().lossless_for(to));
        let (outcome, out) = convert(&modest.save(), to.name(), false);
        outcome.success();
        assert_same(&Contents::read(&modest), &loaded(to, &out));
    }
}

/// A KeyDB hash with a field deadline, then Dragonfly's hash with one, and its JSON.
#[test]
fn the_records_of_forks_reach_real_servers() {
    let directory = tempfile::tempdir().unwrap();
    let dump = directory.path().join("fork.rdb");
    let records: [&[u8]; 5] = [
        b"REDIS0009\x04\x05keydb\x01\x01f\x01v",
        b"\xfa\x13keydb-subexpire-key\x01f\xfa\x14keydb-subexpire-when\x0d4102444800000",
        b"\x1f\x09dragonfly\x01\x01f\x01v\x0a2427235200",
        b"\x1e\x03doc\x07{\"x\":1}",
        b"\xff\0\0\0\0\0\0\0\0",
    ];
    fs::write(&dump, records.concat()).unwrap();
    let out = directory.path().join("out.rdb");
    for release in [Release::Redis74, Release::Valkey91] {
        let has_json = release == Release::Redis74;
        let excluded = if has_json { "nothing" } else { "doc" };
        snapdict!("convert", dump, "-o", out, "--target", release.name(), "--exclude", excluded).success();
        let builder = Server::builder(release).file(&out);
        let server = if has_json { builder.modules([Module::Json]) } else { builder }.start();
        for key in ["keydb", "dragonfly"] {
            assert_eq!(
                server.query::<Vec<i64>>(&format!("HPEXPIRETIME {key} FIELDS 1 f")),
                [4_102_444_800_000]
            );
        }
        if has_json {
            assert_eq!(server.query::<String>("JSON.GET doc"), r#"{"x":1}"#);
        }
    }
}

#[test]
fn what_only_a_fork_can_hold_is_a_loss_in_a_migration() {
    let directory = tempfile::tempdir().unwrap();
    let dump = directory.path().join("fork.rdb");
    let records: [&[u8]; 5] = [
        b"REDIS0009\x02\x03set\x01\x01m",
        b"\xfa\x13keydb-subexpire-key\x01m\xfa\x14keydb-subexpire-when\x0d4102444800000",
        b"\x40\x04cron\x08return 1\x01\0\0\0\0\0\0\0\x01\0\0\0\0\0\0\0\0\0",
        b"\x1f\x04hash\x01\x01f\x01v\x0a2427235200",
        b"\xff\0\0\0\0\0\0\0\0",
    ];
    fs::write(&dump, records.concat()).unwrap();
    let server = Server::builder(Release::Redis74).start();
    snapdict!("migrate", dump, server.url()).exits_with(1).stderr_has("`set`").stderr_has("`cron`");
    assert_eq!(server.query::<i64>("DBSIZE"), 0);
    snapdict!("migrate", dump, server.url(), "--allow-loss", "--verify").success();
    assert_eq!(server.query::<i64>("DBSIZE"), 2);
    assert_eq!(server.query::<Vec<i64>>("HPEXPIRETIME hash FIELDS 1 f"), [4_102_444_800_000]);
}

#[test]
fn from_redis_6_2() {
    converts_to_every_release(Release::Redis62);
}

#[test]
fn from_redis_7_0() {
    converts_to_every_release(Release::Redis70);
}

#[test]
fn from_redis_7_4() {
    converts_to_every_release(Release::Redis74);
}

#[test]
fn from_redis_8_6() {
    converts_to_every_release(Release::Redis86);
}

#[test]
fn from_valkey_8_1() {
    converts_to_every_release(Release::Valkey81);
}

#[test]
fn from_valkey_9_1() {
    converts_to_every_release(Release::Valkey91);
}

#[test]
fn formats_older_than_streams_load_in_newer_servers() {
    for from in [Release::Redis62, Release::Redis86, Release::Valkey91] {
        let source = filled(from, Dataset::full());
        let expected =
            Contents::read(&source).reduced_to(Release::Redis62).filter(|_, _, key| key.kind != "stream");
        let dump = source.save();
        for target in ["rdb-6", "rdb-7", "rdb-8"] {
            let (outcome, out) = convert(&dump, target, true);
            outcome.success().stderr_has("lost streams");
            for to in [Release::Redis62, Release::Redis86, Release::Valkey91] {
                assert_same(&expected, &loaded(to, &out));
            }
        }
    }
}

#[test]
fn a_merge_of_both_families_loads_with_each_library_once() {
    let redis = filled(Release::Redis86, Dataset::full());
    let valkey = filled(Release::Valkey91, Dataset::full());
    valkey.run("SET only-in-valkey 1");
    let out = redis.directory().join("merged.rdb");
    snapdict!("convert", valkey.save(), redis.save(), "-o", out, "--on-conflict", "replace")
        .success()
        .stdout_has("redis-8.6");
    redis.run("SET only-in-valkey 1");
    let merged = loaded(Release::Redis86, &out);
    let expected = Contents::read(&redis);
    let only_valkey = Contents::read(&valkey).filter(|db, name, _| expected.get(db, name).is_none());
    assert_same(&expected.merge(only_valkey), &merged);
}

#[test]
fn module_data_survives_a_merge_or_is_dropped_for_a_plain_server() {
    let with_modules = || Server::builder(Release::Redis74).modules(Module::ALL);
    let source = with_modules().start();
    populate_modules(&source);
    source.run("FT.CREATE products ON HASH PREFIX 1 product: SCHEMA name TEXT");
    source.run("HSET product:1 name widget");
    let dump = source.save();
    let out = source.directory().join("out.rdb");

    snapdict!("convert", dump, dump, "-o", out, "--on-conflict", "skip").success();
    let merged = with_modules().file(&out).start();
    assert_eq!(merged.query::<String>("JSON.GET module:json $.name"), r#"["widget"]"#);
    assert_eq!(merged.query::<Vec<String>>("FT._LIST"), ["products"]);

    assert!(Server::builder(Release::Redis74).file(&out).try_start().is_err());
    snapdict!("convert", dump, "-o", out, "--drop-modules").success().stderr_has("module values in 2 keys");
    assert_eq!(Server::load(Release::Redis74, &out).query::<Vec<String>>("KEYS *"), ["product:1"]);
}

#[test]
fn shards_load_into_the_nodes_that_own_their_slots() {
    let source = filled(Release::Redis74, Dataset::full().database_0_only());
    let shards = source.directory().join("shards");
    snapdict!(
        "split",
        source.save(),
        "--by",
        "slots",
        "--shards",
        "3",
        "-o",
        shards,
        "--target",
        "valkey-9.1"
    )
    .success();
    let mut all = Contents::default();
    for slots in [0..=5460, 5461..=10922, 10923..=16383] {
        let file = shards.join(format!("slots-{}-{}.rdb", slots.start(), slots.end()));
        let contents = loaded(Release::Valkey91, &file);
        assert_eq!(contents.functions, Contents::read(&source).functions);

        let node = Server::builder(Release::Valkey91).cluster_node().file(&file).start();
        let mut connection = node.connection();
        assert_eq!(node.query::<usize>("DBSIZE"), contents.keys.len());
        for (_, name) in contents.keys.keys() {
            assert!(slots.contains(&call!(connection, "CLUSTER", "KEYSLOT", name => u16)));
        }
        all = all.merge(contents);
    }
    assert_same(&Contents::read(&source), &all);
}

#[test]
fn split_reads_the_node_list_of_a_real_cluster() {
    let node = Server::builder(Release::Redis74).cluster_node().start();
    node.run("CLUSTER ADDSLOTSRANGE 0 16383");
    let nodes = node.directory().join("nodes.txt");
    let shards = node.directory().join("shards");
    fs::write(&nodes, node.query::<String>("CLUSTER NODES")).unwrap();
    let source = filled(Release::Redis74, Dataset::full().database_0_only());
    snapdict!("split", source.save(), "--by", "slots", "--nodes", nodes, "-o", shards).success();
    let files: Vec<_> = fs::read_dir(shards).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert_eq!(files.len(), 1);
    assert_same(&Contents::read(&source), &loaded(Release::Redis74, &files[0]));
}
