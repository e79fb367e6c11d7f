//! Snapshots that are not what they seem, and failures that are easily blamed on the wrong cause.

use std::cell::Cell;
use std::fs;

use super::cluster::{Cluster, add_tagged, tags};
use super::mock::{Action, Mock};
use super::snapshot::{before_the_fork, diskless, filled_cluster, requests, snapshot};
use super::*;
use crate::harness::{Module, call};
use crate::support::snapdict;

#[test]
fn a_saved_snapshot_must_be_the_one_promised() {
    for release in Release::ALL {
        let primary = with_lists(release, 10);
        let plain_save = fs::read(primary.save()).unwrap();
        let replica = replica_of(&primary);
        primary.run("SET later 1");
        let file = scratch(&primary, "backup.rdb");
        diskless(&replica, "no");
        for server in [&replica, &primary] {
            snapshot(&server.url(), &file, &[]).success().stdout_has("Copied 11 keys");
        }

        let dump = fs::read(scratch(&primary, "dump.rdb")).unwrap();
        let history: String = info(&primary, "master_replid");
        let offset: u64 = info(&primary, "master_repl_offset");
        for (history, sent) in [(&history, &dump), (&"0".repeat(40), &dump), (&history, &plain_save)] {
            let opening = format!("+FULLRESYNC {history} {}\r\n${}\r\n", offset + 1, sent.len());
            let answer = [opening.as_bytes(), sent].concat();
            let mock = Mock::with(&primary, move |words| match words[0] {
                "PSYNC" => Action::Send(answer.clone()),
                _ => Action::Pass,
            });
            snapshot(&mock.url(), &file, &[]).exits_with(1).stderr_has("share a dir and a dbfilename");
        }
    }
}

#[test]
fn shards_that_share_a_dump_file_take_turns() {
    let shared = tempfile::tempdir().unwrap();
    let count = Cell::new(0);
    let cluster = Cluster::of(|| {
        let table = format!("nodes-{}.conf", count.replace(count.get() + 1));
        Server::builder(Release::Redis62).args([
            "--dir",
            shared.path().to_str().unwrap(),
            "--cluster-config-file",
            &table,
        ])
    });
    for (node, (tag, _)) in cluster.0.iter().zip(tags()) {
        add_tagged(node, &tag, 100);
    }
    let file = scratch(&cluster.0[0], "backup.rdb");
    for _ in 0..4 {
        snapshot(&cluster.0[0].url(), &file, &[]).success().stdout_has("Copied 300 keys");
    }
    assert_same(&Contents::read_all(&cluster.0), &Contents::read(&Server::load(Release::Redis62, &file)));
}

#[test]
fn an_empty_shard_is_named_and_one_of_mostly_strays_is_refused() {
    let cluster = filled_cluster(Release::Valkey81);
    let node = &cluster.0[0];
    let file = scratch(node, "backup.rdb");
    node.run("FLUSHALL");
    snapshot(&node.url(), &file, &[]).success().stderr_has(&format!("{} has no keys", node.port()));

    let (tag, slot) = &tags()[1];
    node.run(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", cluster.id(1)));
    let mut connection = node.connection();
    call!(connection, "ASKING");
    call!(connection, "SET", format!("{tag}stray"), "stale");
    node.run(&format!("CLUSTER SETSLOT {slot} STABLE"));
    snapshot(&node.url(), &file, &[]).exits_with(1).stderr_has("may be another node's");
    snapshot(&node.url(), &file, &["--allow-loss"]).success().stdout_has("Copied 200 keys");
}

#[test]
fn no_keys_do_not_replace_a_backup_in_silence() {
    let source = with_lists(Release::Redis74, 10);
    let empty = Server::start(Release::Redis74);
    let [file, lines] = ["backup.rdb", "all.jsonl"].map(|name| scratch(&source, name));
    for url in [empty.url(), format!("{}/5", source.url())] {
        snapshot(&source.url(), &file, &[]).success();
        snapdict!("export", source.url(), "-o", &lines).success();
        let contents = || [&file, &lines].map(|path| fs::read(path).unwrap());
        let earlier = contents();
        snapshot(&url, &file, &[]).exits_with(1).stderr_has("gave no key").stderr_has("--allow-empty");
        snapdict!("export", &url, "-o", &lines).exits_with(1).stderr_has("--allow-empty");
        snapdict!("export", &url, "-o", &lines, "--snapshot").exits_with(1).stderr_has("--allow-empty");
        assert_eq!(contents(), earlier);

        migrate(&[&url, &file]).success().stderr_has("gave no key");
        snapshot(&url, &file, &[]).success().no_stderr();
        fs::write(&file, &earlier[0]).unwrap();
        snapshot(&url, &file, &["--allow-empty"]).success().stdout_has("Copied 0 keys");
        snapdict!("export", &url, "-o", &lines, "--allow-empty").success();
    }
}

#[test]
fn rules_and_indexes_that_name_changed_keys_get_a_notice() {
    let source =
        Server::builder(Release::Redis74).tcp().modules([Module::TimeSeries, Module::Search]).start();
    let file = scratch(&source, "backup.rdb");
    for line in ["TS.CREATE raw", "TS.CREATE hourly", "HSET doc:1 title hello"] {
        source.run(line);
    }
    snapshot(&source.url(), &file, &["--map-db", "0:1"]).success().no_stderr();
    source.run("TS.CREATERULE raw hourly AGGREGATION sum 100");
    source.run("FT.CREATE titles PREFIX 1 doc: SCHEMA title TEXT");
    for (more, change) in [
        (&["--rename-prefix", "", "new:"][..], "renamed"),
        (&["--map-db", "0:1"], "moved"),
        (&["--exclude", "hourly"], "left out"),
    ] {
        snapshot(&source.url(), &file, more)
            .success()
            .stderr_has(&format!("keys were {change}, but compaction rules, such as that of `raw`"))
            .stderr_has(&format!("keys were {change}, but search indexes"));
    }
    snapshot(&format!("{}/0", source.url()), &file, &["--rename-prefix", "x", "y"]).success().no_stderr();
}

#[test]
fn a_hang_up_is_blamed_on_its_cause() {
    let mut source = with_lists(Release::Redis74, 10);
    let [url, file] = [source.url(), scratch(&source, "backup.rdb")];
    let other = tcp(Release::Redis74);
    let run = || snapshot(&url, &file, &[]);

    source.run("CONFIG SET repl-diskless-sync-delay 1000");
    let outcome = thread::scope(|scope| {
        let running = scope.spawn(run);
        wait_until("the snapshot is asked for", || requests(&source) == 1);
        source.restart();
        running.join().unwrap().exits_with(2).stderr_has("restart")
    });
    assert!(!outcome.stderr.contains("leave out"), "{}", outcome.stderr);

    add_lists(&source, 10);
    source.run("CONFIG SET rdb-key-save-delay 1000000");
    let outcome = before_the_fork(&source, run, || {
        source.run("CONFIG SET repl-diskless-sync-delay 0");
        wait_until("the source saves", || info::<u64>(&source, "rdb_bgsave_in_progress") == 1);
        source.run(&format!("REPLICAOF 127.0.0.1 {}", other.port()));
    });
    outcome.exits_with(2).stderr_has("it has failed over");

    add_lists(&other, 10);
    other.run("CONFIG SET rdb-key-save-delay 1000000");
    snapshot(&other.url(), &file, &["--timeout", "2"]).exits_with(2).stderr_has("a longer timeout may help");
}
