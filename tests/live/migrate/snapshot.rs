//! Reading a live source by asking for its own snapshot.

use std::fs;
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use snapdict::migrate::{Endpoint, ErrorKind, Options};
use snapdict::progress::Stage;

use super::access::Authority;
use super::cluster::{Cluster, add_tagged, tags};
use super::failovers::replicated_cluster;
use super::mock::{Action, Mock, reply};
use super::tls::{ANY_CLIENT, serving};
use super::*;
use crate::harness::{Dataset, Module, call, populate};
use crate::support::{fixture, snapdict};

pub fn snapshot(from: &str, to: &str, more: &[&str]) -> Outcome {
    migrate(&[&[from, to, "--snapshot"], more].concat())
}

pub fn diskless(server: &Server, setting: &str) {
    server.run(&format!("CONFIG SET repl-diskless-sync {setting}"));
}

/// How many snapshots it has been asked for.
pub fn requests(server: &Server) -> u64 {
    info(server, "sync_full")
}

/// Does `run`, and `event` once that has asked `server` for a snapshot and before the server forks.
pub fn before_the_fork<T: Send>(server: &Server, run: impl FnOnce() -> T + Send, event: impl FnOnce()) -> T {
    diskless(server, "yes");
    server.run("CONFIG SET repl-diskless-sync-delay 1000");
    let earlier = requests(server);
    thread::scope(|scope| {
        let running = scope.spawn(run);
        wait_until("the snapshot is asked for", || requests(server) > earlier || running.is_finished());
        event();
        server.run("CONFIG SET repl-diskless-sync-delay 0");
        running.join().unwrap()
    })
}

#[test]
fn every_server_gives_its_snapshot_in_both_framings() {
    for release in Release::ALL {
        let source = tcp(release);
        populate(&source, Dataset::full());
        let expected = Contents::read(&source);
        let file = scratch(&source, "backup.rdb");

        diskless(&source, "yes");
        let outcome = snapshot(&source.url(), &file, &["--verify"]).success().no_stderr();
        outcome.stdout_has(&format!("({release})")).stdout_has("0 different");
        assert_same(&expected, &Contents::read(&Server::load(release, &file)));
        assert!(!source.directory().join("dump.rdb").exists(), "{release}");

        diskless(&source, "no");
        let destination = Server::start(release);
        let outcome = snapshot(&source.unix_url(), &destination.url(), &["--verify"]).success();
        outcome.stderr_has("rewrote its own dump file");
        assert_same(&expected, &Contents::read(&destination));
        assert!(source.directory().join("dump.rdb").exists(), "{release}");
        wait_until("the source has no replica", || info::<u64>(&source, "connected_slaves") == 0);
    }
}

#[test]
fn keys_that_writers_keep_equal_are_equal_in_a_snapshot() {
    const KEYS: usize = 3000;
    let source = tcp(Release::Valkey91);
    let names = Vec::from_iter((0..KEYS).map(|n| format!("counter:{n}")));
    let is_done = AtomicBool::new(false);
    let files = ["yes", "no"].map(|setting| (setting, scratch(&source, &format!("{setting}.rdb"))));
    thread::scope(|scope| {
        scope.spawn(|| {
            let mut connection = source.connection();
            let mut round = redis::pipe();
            for name in &names {
                round.atomic().incr(name, 1);
            }
            while !is_done.load(SeqCst) {
                round.exec(&mut connection).unwrap();
            }
        });
        wait_until("the writer runs", || size(&source) > 0);
        let outcomes = files.each_ref().map(|(setting, file)| {
            diskless(&source, setting);
            snapshot(&source.url(), file, &["--verify"])
        });
        is_done.store(true, SeqCst);
        for outcome in outcomes {
            outcome.success().stdout_has("Verified 3000 keys; 0 different");
        }
    });
    let counts = files.map(|(_, file)| {
        let counts: Vec<u64> =
            Server::load(Release::Valkey91, file).query(&format!("MGET {}", names.join(" ")));
        assert_eq!(counts, [counts[0]; KEYS]);
        counts[0]
    });
    assert!(counts[0] < counts[1], "the writer stood still: {counts:?}");
}

const MODULES: [Module; 2] = [Module::TimeSeries, Module::Search];

#[test]
fn compaction_rules_and_a_search_index_arrive_in_a_file() {
    let source = Server::builder(Release::Redis74).modules(MODULES).start();
    for line in [
        "TS.CREATE raw",
        "TS.CREATE hourly",
        "TS.CREATERULE raw hourly AGGREGATION sum 100",
        "TS.ADD raw 1 2",
        "FT.CREATE titles SCHEMA title TEXT",
        "HSET doc title hello",
    ] {
        source.run(line);
    }
    let file = scratch(&source, "backup.rdb");
    snapshot(&source.url(), &file, &["--verify"]).success().no_stderr();
    let loaded = Server::builder(Release::Redis74).modules(MODULES).file(&file).start();
    assert_eq!(loaded.query::<(u64, String)>("FT.SEARCH titles hello NOCONTENT"), (1, "doc".to_owned()));
    loaded.run("TS.ADD raw 2 3");
    loaded.run("TS.ADD raw 200 1");
    assert_eq!(loaded.query::<(u64, String)>("TS.GET hourly"), (0, "5".to_owned()));

    // No command loads them into a server.
    let destination = Server::builder(Release::Redis74).modules(MODULES).start();
    let outcome = snapshot(&source.url(), &destination.url(), &[]).exits_with(1);
    outcome.stderr_has("module state").stderr_has("compaction rules");
    assert_eq!(size(&destination), 0);
}

#[test]
fn a_snapshot_takes_filters_targets_and_databases_as_a_file_does() {
    let source = tcp(Release::Redis74);
    populate(&source, Dataset::full());
    let file = scratch(&source, "backup.rdb");
    snapshot(&source.url(), &file, &["--target", "valkey-8.1"]).exits_with(1).stderr_has("--allow-loss");
    snapshot(&source.url(), &file, &["--dry-run"]).success().stdout_has("Would copy");
    assert!(!Path::new(&file).exists());

    let more = ["--target", "valkey-9.1", "--match", "hash:*", "--verify"];
    snapshot(&format!("{}/0", source.url()), &file, &more).success();
    let expected = Contents::read(&source).filter(|db, name, _| db == 0 && name.starts_with(b"hash:"));
    assert_same(&expected, &Contents::read(&Server::load(Release::Valkey91, &file)));

    let from = format!("{}/1", source.url());
    snapshot(&from, &format!("{}/7", source.url()), &["--verify"]).success();
    snapdict!("diff", from, format!("{}/7", source.url())).success();
}

#[test]
fn a_cluster_becomes_one_file() {
    for (release, setting) in
        [(Release::Redis62, "no"), (Release::Redis86, "yes"), (Release::Valkey91, "yes")]
    {
        let single = Server::start(release);
        populate(&single, Dataset::full().database_0_only());
        let cluster = Cluster::start(release);
        migrate(&[&saved(&single), &cluster.0[0].url()]).success();
        for node in &cluster.0 {
            diskless(node, setting);
        }
        let file = scratch(&single, "backup.rdb");
        let outcome = snapshot(&cluster.0[1].url(), &file, &["--verify"]).success();
        outcome.stdout_has(&format!("({release})")).stdout_has("0 different");
        assert_equal(&single, &Server::load(release, &file));
        assert_eq!(cluster.0.each_ref().map(requests), [1; 3]);
    }
}

#[test]
fn a_cluster_in_mid_upgrade_gets_the_newer_format() {
    let releases = std::cell::RefCell::new(vec![Release::Valkey81, Release::Valkey91, Release::Valkey81]);
    let cluster = Cluster::of(|| Server::builder(releases.borrow_mut().remove(0)));
    for (node, (tag, _)) in cluster.0.iter().zip(tags()) {
        add_tagged(node, &tag, 100);
    }
    cluster.0[1].run(&format!("HSETEX {}hash PXAT {YEAR_2100_MS} FIELDS 1 field value", tags()[1].0));
    let file = scratch(&cluster.0[0], "backup.rdb");
    snapshot(&cluster.0[0].url(), &file, &["--verify"]).success().stdout_has("(valkey-9.1)");
    assert_same(&Contents::read_all(&cluster.0), &Contents::read(&Server::load(Release::Valkey91, &file)));
}

pub fn filled_cluster(release: Release) -> Cluster {
    let cluster = Cluster::start(release);
    for (node, (tag, _)) in cluster.0.iter().zip(tags()) {
        add_tagged(node, &tag, 100);
    }
    cluster
}

#[test]
fn slots_that_move_or_are_half_moved_fail_the_snapshot() {
    let cluster = filled_cluster(Release::Redis74);
    let [first, second, _] = &cluster.0;
    let (tag, slot) = &tags()[0];
    let file = scratch(first, "backup.rdb");
    fs::write(&file, "yesterday").unwrap();
    let run = || snapshot(&first.url(), &file, &[]);
    let wait_for_the_second =
        || wait_until("the second has forked", || info::<u64>(second, "total_forks") > 0);

    // These keys are in neither snapshot.
    let outcome = before_the_fork(first, run, || {
        wait_for_the_second();
        cluster.open_slot(*slot, 0, 1);
        cluster.finish_move(*slot, 0, 1);
    });
    outcome.exits_with(1).stderr_has("slots moved while the snapshot was taken");

    // A move that is given up leaves the slots as they were.
    let outcome = before_the_fork(first, run, || {
        for (from, to) in [(1, 0), (0, 1)] {
            cluster.0[to].run(&format!("CLUSTER SETSLOT {slot} STABLE"));
            if to == 0 {
                cluster.open_slot(*slot, from, to);
            }
            let mut connection = cluster.0[from].connection();
            call!(connection, "ASKING");
            call!(connection, "MIGRATE", "127.0.0.1", cluster.0[to].port(), format!("{tag}7"), 0, 60_000);
        }
        first.run(&format!("CLUSTER SETSLOT {slot} STABLE"));
    });
    outcome.exits_with(1).stderr_has("slots moved while the snapshot was taken");

    cluster.open_slot(*slot, 1, 2);
    let earlier = requests(first);
    run().exits_with(1).stderr_has(&format!("slot {slot} is being moved"));
    assert_eq!((requests(first), fs::read_to_string(&file).unwrap()), (earlier, "yesterday".to_owned()));

    cluster.finish_move(*slot, 1, 2);
    run().success().stdout_has("Copied 300 keys");
    assert_same(&Contents::read_all(&cluster.0), &Contents::read(&Server::load(Release::Redis74, &file)));
}

#[test]
fn a_slot_that_moves_in_one_step_fails_the_snapshot_too() {
    for release in [Release::Redis86, Release::Valkey91] {
        let cluster = filled_cluster(release);
        let [first, second, third] = &cluster.0;
        let expected = Contents::read_all(&cluster.0);
        let (tag, slot) = &tags()[0];
        let urls = cluster
            .0
            .each_ref()
            .map(|node| user_with(node, "+psync +replconf +cluster|slots +cluster|nodes"));
        let file = scratch(first, "backup.rdb");
        let run = || snapshot(&urls[2], &file, &[]);
        let outcome = before_the_fork(third, run, || {
            let has_sent = |node| requests(node) == 1 && info::<u64>(node, "connected_slaves") == 0;
            wait_until("the others have sent their snapshots", || has_sent(first) && has_sent(second));
            if release.is_valkey() {
                first.run(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE {slot} {slot} NODE {}", cluster.id(1)));
            } else {
                second.run(&format!("CLUSTER MIGRATION IMPORT {slot} {slot}"));
            }
            let serves = |node: &Server| node.try_query::<u64>(&format!("LLEN {tag}0")).is_ok();
            wait_until("the slot has moved", || serves(second) && !serves(first));
        });
        outcome.exits_with(1).stderr_has("slots moved while the snapshot was taken");
        run().success();
        assert_same(&expected, &Contents::read(&Server::load(release, &file)));
    }
}

#[test]
fn keys_on_a_node_that_does_not_own_their_slot_are_left_out() {
    let cluster = filled_cluster(Release::Valkey81);
    let expected = Contents::read_all(&cluster.0);
    let (tag, slot) = &tags()[1];
    for stranger in [0, 2] {
        let node = &cluster.0[stranger];
        node.run(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", cluster.id(1)));
        let mut connection = node.connection();
        for name in ["7", "deleted"] {
            call!(connection, "ASKING");
            call!(connection, "SET", format!("{tag}{name}"), "stale");
        }
        node.run(&format!("CLUSTER SETSLOT {slot} STABLE"));
    }
    let file = scratch(&cluster.0[0], "backup.rdb");
    let outcome = snapshot(&cluster.0[0].url(), &file, &["--verify"]).success();
    outcome.stderr_has("in slots that it does not own").stderr_has("left out 2");
    assert_same(&expected, &Contents::read(&Server::load(Release::Valkey81, &file)));
}

#[test]
fn shards_must_agree_on_libraries_and_indexes() {
    let searching = || Server::builder(Release::Redis74).modules([Module::Search]);
    let file_of = |cluster: &Cluster| scratch(&cluster.0[0], "backup.rdb");
    let run = |cluster: &Cluster, more: &[&str]| snapshot(&cluster.0[0].url(), &file_of(cluster), more);
    let load = |cluster: &Cluster| searching().file(file_of(cluster)).start();
    // This release of the module takes an index on the node that its name belongs to.
    let create = |node: &Server, name: &str| node.run(&format!("FT.CREATE {name} SCHEMA title TEXT"));
    let [(first, _), _, (last, _)] = tags();

    let cluster = Cluster::of(searching);
    call!(cluster.0[1].connection(), "FUNCTION", "LOAD", LIBRARY);
    create(&cluster.0[2], &last);
    run(&cluster, &[]).success().no_stderr();
    let loaded = load(&cluster);
    assert_eq!(loaded.query::<Vec<String>>("FT._LIST"), [last]);
    assert_eq!(loaded.query::<u64>("FCALL f 0"), 1);

    create(&cluster.0[0], &first);
    run(&cluster, &[]).exits_with(1).stderr_has("different state of module type").stderr_has("--allow-loss");
    call!(cluster.0[2].connection(), "FUNCTION", "LOAD", LIBRARY.replace("return 1", "return 2"));
    run(&cluster, &[]).exits_with(1).stderr_has("different code for function library `lib`");
    run(&cluster, &["--allow-loss"]).success().stderr_has("library `lib`").stderr_has("ft_index0");

    // Each node saves the same indexes in an order of its own.
    for n in 1..8 {
        create(&loaded, &format!("index{n}"));
    }
    let indexes = loaded.save();
    let cluster = Cluster::of(|| searching().file(&indexes));
    for (node, (tag, _)) in cluster.0.iter().zip(tags()) {
        node.run(&format!("HSET {tag}doc title hello"));
    }
    cluster.0[1].run("DEBUG RELOAD");
    run(&cluster, &[]).success().no_stderr();
    let loaded = load(&cluster);
    assert_eq!(loaded.query::<Vec<String>>("FT._LIST").len(), 8);
    assert_eq!(loaded.query::<[u64; 1]>("FT.SEARCH index5 hello LIMIT 0 0"), [3]);
}

#[test]
fn replicas_spare_their_primaries_and_a_failover_fails_the_snapshot() {
    let (cluster, replica) = replicated_cluster();
    let [primary, second, _] = &cluster.0;
    let file = scratch(primary, "backup.rdb");
    let earlier = requests(primary);
    let outcome = snapshot(&primary.url(), &file, &["--from-replicas"]).success();
    outcome.stderr_has(&format!("{} has no replica that is in step", second.port()));
    assert_eq!((requests(primary), requests(&replica)), (earlier, 1));
    assert_same(&Contents::read_all(&cluster.0), &Contents::read(&Server::load(Release::Valkey81, &file)));

    let run = || snapshot(&second.url(), &file, &[]);
    let outcome = before_the_fork(second, run, || {
        let is_served = || requests(primary) > earlier && info::<u64>(primary, "connected_slaves") == 1;
        wait_until("the primary has sent its snapshot", is_served);
        replica.run("CLUSTER FAILOVER TAKEOVER");
        wait_until("the primary is demoted", || info::<String>(primary, "role") == "slave");
    });
    outcome.exits_with(1).stderr_has("failed over");
}

#[test]
fn a_replica_is_read_only_while_it_is_in_step() {
    let mut primary = with_lists(Release::Redis70, 100);
    let replica = replica_of(&primary);
    let file = scratch(&replica, "backup.rdb");
    snapshot(&replica.url(), &file, &[]).success();
    assert_equal(&primary, &Server::load(Release::Redis70, &file));

    let without_info = user_with(&replica, "+psync +replconf");
    primary.kill();
    wait_until("the link is down", || info::<String>(&replica, "master_link_status") == "down");
    snapshot(&replica.url(), &file, &[]).exits_with(1).stderr_has("link to its primary is down");
    snapshot(&without_info, &file, &["--timeout", "2"]).exits_with(1).stderr_has("NOMASTERLINK");
}

#[test]
fn a_replica_first_catches_up_with_the_top_of_its_chain() {
    let mut primary = with_lists(Release::Redis74, 10);
    let middle = replica_of(&primary);
    let last = replica_of(&middle);
    let file = scratch(&last, "backup.rdb");
    diskless(&last, "yes");
    let run = |timeout| snapshot(&last.url(), &file, &["--timeout", timeout]);

    middle.run("CLIENT PAUSE 600000 WRITE");
    primary.run("SET latest 1");
    run("2").exits_with(1).stderr_has("does not catch up with its primary");
    assert_eq!(requests(&last), 0);
    let connections = || info::<u64>(&primary, "total_connections_received");
    thread::scope(|scope| {
        let mut seen = connections();
        let running = scope.spawn(|| run("100"));
        // Each look is a connection too.
        wait_until("the primary is asked", || std::mem::replace(&mut seen, connections()) + 1 < seen);
        middle.run("CLIENT UNPAUSE");
        running.join().unwrap().success().no_stderr().stdout_has("Copied 11 keys");
    });

    let stranger = user_with(&last, "+psync +replconf +info");
    snapshot(&stranger, &file, &[]).success().stderr_has("primary could not be asked");

    primary.run("ACL SETUSER default -psync -sync");
    primary.run("CLIENT KILL TYPE replica");
    primary.run("SET unseen 1");
    wait_until("the link is down", || info::<String>(&middle, "master_link_status") == "down");
    run("2").exits_with(1).stderr_has("a link between them is down");
    primary.kill();
    run("2").exits_with(1).stderr_has("a replica of a server whose link to its primary is down");
}

#[test]
fn a_refusal_says_what_else_to_do() {
    let source = with_lists(Release::Redis74, 10);
    let file = scratch(&source, "backup.rdb");
    let refused = |url: &str, status, cause: &str| {
        snapshot(url, &file, &[]).exits_with(status).stderr_has(cause).stderr_has("leave out --snapshot");
        assert!(!Path::new(&file).exists());
    };
    for command in ["PSYNC", "REPLCONF"] {
        refused(&without(Release::Valkey81, &[command]).url(), 1, "the server gives no snapshots");
    }
    for rights in ["~* +@read +info", "+psync", "+replconf"] {
        refused(&user_with(&source, rights), 1, "needs +psync and +replconf");
    }
    let answering = |answer: fn() -> Action| {
        Mock::with(&source, move |words| if words[0] == "PSYNC" { answer() } else { Action::Pass })
    };
    refused(&answering(|| reply("-ERR Command disallowed")).url(), 1, "Command disallowed");
    refused(
        &answering(|| reply("\n\n-ERR BGSAVE failed, replication can't continue")).url(),
        1,
        "could not fork",
    );
    refused(&answering(|| reply("+CONTINUE")).url(), 1, "makes no sense");
    refused(&answering(|| reply("+FULLRESYNC a 0\r\n$EOF:short")).url(), 1, "makes no sense");
    refused(&answering(|| Action::HangUp).url(), 2, "hung up");
    assert_eq!(requests(&source), 0);

    snapshot(&user_with(&source, "+psync +replconf"), &file, &[]).success().stdout_has("Copied 10 keys");
}

#[test]
fn what_cannot_work_is_refused_before_the_source_forks() {
    let source = with_lists(Release::Redis74, 10);
    let url = source.url();
    let file = scratch(&source, "backup.rdb");
    let refused = |from: &str, to: &str, more: &[&str], cause: &str| {
        snapshot(from, to, more).exits_with(2).stderr_has(cause);
    };
    refused(&fixture("redis-7.4.rdb"), &file, &[], "is no server");
    refused("-", &url, &[], "is no server");
    refused(&url, &file, &["--checkpoint", &scratch(&source, "state")], "cannot be resumed");
    refused(&url, &source.unix_url(), &[], "the same server");
    refused(&url, &scratch(&source, "missing/backup.rdb"), &[], "missing/backup.rdb");
    refused(&url, &file, &["--from-replicas"], "is no cluster");
    let guarded = Server::builder(Release::Redis74).tcp().password("right").start();
    refused(&url, &guarded.url().replace("right", "wrong"), &[], "authentication failed");

    let own = scratch(&source, "dump.rdb");
    refused(&url, &own, &[], "saves to and starts from");
    migrate(&[&source.unix_url(), &own, "--match", "list:1"])
        .exits_with(2)
        .stderr_has("saves to and starts from");
    migrate(&[&url, &own]).success();

    let nowhere = scratch(&source, "missing");
    let output =
        command().args(["migrate", &url, &file, "--snapshot"]).env("TMPDIR", nowhere).output().unwrap();
    assert_eq!(output.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&output.stderr).contains("TMPDIR says where"), "{output:?}");
    assert_eq!(requests(&source), 0);
}

#[test]
fn a_source_without_room_for_a_backlog_is_not_made_to_evict() {
    let source = tcp(Release::Redis62);
    add_noise(&source, "key", 2000, 1000);
    leave_room(&source, 600_000, "allkeys-lru");
    let file = scratch(&source, "backup.rdb");
    snapshot(&source.url(), &file, &[])
        .exits_with(1)
        .stderr_has("backlog")
        .stderr_has("--allow-source-eviction");
    assert_eq!(size(&source), 2000);
    snapshot(&source.url(), &file, &["--allow-source-eviction"]).success();
    assert!(size(&source) < 2000, "the refusal was for nothing");

    let source = with_lists(Release::Redis62, 10);
    leave_room(&source, 600_000, "noeviction");
    snapshot(&source.url(), &file, &[]).exits_with(1).stderr_has("would make the source refuse writes");
    source.run("SET still 1");
    let blind = user_with(&source, "+psync +replconf");
    snapshot(&blind, &file, &[]).success().stderr_has("not checked whether it has room");
    assert!(source.try_query::<()>("SET more 1").is_err(), "the refusal was for nothing");
}

#[test]
fn a_source_that_fails_to_save_or_dies_leaves_the_old_file() {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("backup.rdb").to_str().unwrap().to_owned();
    fs::write(&file, "yesterday").unwrap();

    // Saving fails as on a full disk.
    let source = with_lists(Release::Redis62, 10);
    let gone = scratch(&source, "gone");
    fs::create_dir(&gone).unwrap();
    source.run(&format!("CONFIG SET dir {gone}"));
    fs::remove_dir(&gone).unwrap();
    snapshot(&source.url(), &file, &[]).exits_with(2).stderr_has("after 0 bytes of its snapshot");

    let mut source = tcp(Release::Redis74);
    add_noise(&source, "key", 2000, 20_000);
    source.run("CONFIG SET rdb-key-save-delay 10000");
    let url = source.url();
    thread::scope(|scope| {
        let running = scope.spawn(|| snapshot(&url, &file, &[]));
        wait_until("some has been sent", || info::<u64>(&source, "total_net_repl_output_bytes") > 100_000);
        source.kill();
        running.join().unwrap().exits_with(2).stderr_has("bytes of its snapshot; it may have died");
    });

    let source = tcp(Release::Redis74);
    let sending = |text: &'static str| {
        Mock::with(&source, move |words| if words[0] == "PSYNC" { reply(text) } else { Action::Pass })
    };
    let silent = sending("+FULLRESYNC a 0\r\n\n$100\r\nREDIS");
    snapshot(&silent.url(), &file, &["--timeout", "2"]).exits_with(2).stderr_has("timed out");
    let damaged = sending("+FULLRESYNC a 0\r\n$12\r\nREDIS0009\0\x05a");
    snapshot(&damaged.url(), &file, &[]).exits_with(1).stderr_has(&damaged.url());
    let newer = sending("+FULLRESYNC a 0\r\n$9\r\nREDIS0030");
    snapshot(&newer.url(), &file, &[]).exits_with(1).stderr_has("--allow-newer");

    assert_eq!(fs::read_to_string(&file).unwrap(), "yesterday");
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 1);
}

#[test]
fn the_member_deadlines_of_keydb_arrive_or_are_a_loss() {
    let text = |text: &str| [&[text.len() as u8], text.as_bytes()].concat();
    let aux = |name, value| [vec![0xfa], text(name), text(value)].concat();
    let when = YEAR_2100_MS.to_string();
    let expiring = [aux("keydb-subexpire-key", "m"), aux("keydb-subexpire-when", &when)].concat();
    let records = [
        &b"REDIS0009"[..],
        &aux("redis-ver", "6.3.4"),
        &aux("repl-id", "a"),
        &aux("repl-offset", "0"),
        b"\x04\x04hash\x01\x01m\x01v",
        &expiring,
        b"\x02\x03set\x01\x01m",
        &expiring,
        b"\xff\0\0\0\0\0\0\0\0",
    ];
    let rdb = records.concat();
    let answer = [format!("+FULLRESYNC a 0\r\n${}\r\n", rdb.len()).into_bytes(), rdb].concat();
    let server = Server::start(Release::Redis62);
    let file = scratch(&server, "backup.rdb");
    for is_cluster in [false, true] {
        let mock = Mock::before(&server);
        let port = mock.url().rsplit(':').next().unwrap().to_owned();
        let answer = answer.clone();
        mock.add_rule(move |words| match words {
            ["PSYNC", ..] => Action::Send(answer.clone()),
            ["CLUSTER", "SLOTS"] if is_cluster => {
                reply(&format!("*1\r\n*3\r\n:0\r\n:16383\r\n*2\r\n+127.0.0.1\r\n:{port}"))
            }
            ["CLUSTER", "NODES"] => reply("+id :0 myself,master - 0 0 1 connected 0-16383"),
            _ => Action::Pass,
        });
        snapshot(&mock.url(), &file, &[]).exits_with(1).stderr_has("(`set`)").stderr_has("--allow-loss");
        snapshot(&mock.url(), &file, &["--allow-loss", "--verify"]).success().stderr_has("(`set`)");
        let destination = Server::start(Release::Redis74);
        snapshot(&mock.url(), &destination.url(), &[]).exits_with(1).stderr_has("(`set`)");
        snapshot(&mock.url(), &destination.url(), &["--allow-loss"]).success().stderr_has("(`set`)");
        for copy in [destination, Server::load(Release::Redis74, &file)] {
            assert_eq!(copy.query::<[i64; 1]>("HPEXPIRETIME hash FIELDS 1 m"), [YEAR_2100_MS]);
        }
        snapdict!("export", mock.url(), "--snapshot").exits_with(1).stderr_has("(`set`)");
        snapdict!("export", mock.url(), "--snapshot", "--allow-loss").success().stderr_has("(`set`)");
    }
}

#[test]
fn a_file_of_a_newer_version_is_read_on_request() {
    let destination = Server::start(Release::Redis74);
    let file = scratch(&destination, "newer.rdb");
    fs::write(&file, b"REDIS0030\xfe\0\0\x01k\x01v\xff\0\0\0\0\0\0\0\0").unwrap();
    migrate(&[&file, &destination.url()]).exits_with(1).stderr_has("--allow-newer");
    migrate(&[&file, &destination.url(), "--allow-newer", "--verify"]).success().stderr_has("version 30");
    assert_eq!(destination.query::<String>("GET k"), "v");
}

#[test]
fn a_snapshot_that_was_begun_for_another_replica_is_not_taken() {
    let source = with_lists(Release::Redis74, 10);
    diskless(&source, "no");
    source.run("CONFIG SET rdb-key-save-delay 400000");
    let [first, second] = ["first.rdb", "second.rdb"].map(|name| scratch(&source, name));
    let running = Running::start(&[&source.url(), &first, "--snapshot"]);
    wait_until("the source saves", || info::<u64>(&source, "rdb_bgsave_in_progress") == 1);
    source.run("CONFIG SET rdb-key-save-delay 0");
    source.run("SET latest 1");
    snapshot(&source.url(), &second, &[]).success().stdout_has("Copied 11 keys");
    assert_eq!(running.status(), Some(0));
}

#[test]
fn waiting_for_the_fork_is_no_silence_and_can_be_cancelled() {
    let source = with_lists(Release::Valkey81, 10);
    let file = scratch(&source, "backup.rdb");
    let run = || snapshot(&source.url(), &file, &["--timeout", "4", "--progress-interval", "0.2"]);
    let outcome = before_the_fork(&source, run, || thread::sleep(Duration::from_secs(5)));
    outcome.success().stderr_has("progress: receiving, 0 bytes");

    fs::remove_file(&file).unwrap();
    source.run("CONFIG SET repl-diskless-sync-delay 1000");
    let mut connection = source.connection();
    let options = Options::default().snapshot(true).monitor(move |progress| {
        assert_eq!(progress.stage, Stage::Receiving);
        let text: String = redis::cmd("INFO").query(&mut connection).unwrap();
        if text.contains("state=wait_bgsave") { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    let [from, to] = [source.url(), file.clone()].map(|text| Endpoint::parse(text).unwrap());
    assert_eq!(snapdict::migrate::migrate(&from, &to, &options).unwrap_err().kind(), ErrorKind::Cancelled);
    wait_until("the source has no replica", || info::<u64>(&source, "connected_slaves") == 0);
    assert!(!Path::new(&file).exists());
}

#[test]
fn a_slow_destination_does_not_keep_the_fork_alive() {
    let source = tcp(Release::Redis86);
    add_noise(&source, "key", 1000, 30_000);
    let destination = Server::start(Release::Redis86);
    let slow = Mock::before(&destination);
    let run = || snapshot(&source.url(), &slow.url(), &[]);
    let outcome = slow.during(run, ("RESTORE", 1), || {
        wait_until("the fork has ended", || info::<u64>(&source, "rdb_bgsave_in_progress") == 0);
        wait_until("the source has no replica", || info::<u64>(&source, "connected_slaves") == 0);
    });
    outcome.success().stdout_has("Copied 1000 keys");
}

#[test]
fn a_snapshot_comes_over_tls_with_a_password() {
    let authority =
        Authority::signing("ours", rcgen::CertificateParams::new(["localhost".to_owned()]).unwrap());
    let [ca, cert, key] = ["ca", "cert", "key"].map(|name| authority.file(name));
    let builder = Server::builder(Release::Valkey81).password("hunter2");
    let (source, port) = serving(builder, [&ca, &cert, &key], &ANY_CLIENT);
    add_noise(&source, "key", 500, 10_000);
    let file = scratch(&source, "backup.rdb");
    for setting in ["yes", "no"] {
        diskless(&source, setting);
        snapshot(&format!("rediss://:hunter2@localhost:{port}"), &file, &["--cacert", &ca]).success();
        assert_equal(&source, &Server::load(Release::Valkey81, &file));
    }
}
