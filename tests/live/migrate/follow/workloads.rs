//! Both sides end equal, whatever is written meanwhile.

use super::*;
use crate::harness::{Dataset, Module, call, populate, populate_modules};
use crate::migrate::access::Authority;
use crate::migrate::cluster::Cluster;
use crate::migrate::failovers::replicated_cluster;
use crate::migrate::tls::{ANY_CLIENT, serving};

#[test]
fn each_pair_of_families_ends_equal() {
    use Release::*;
    let pairs = [
        (Redis62, Valkey81),
        (Redis70, Redis86),
        (Redis74, Valkey91),
        (Redis86, Redis74),
        (Valkey81, Redis70),
        (Valkey91, Redis86),
        (Valkey91, Valkey81),
        (Valkey81, Redis62),
    ];
    for (seed, (from, to)) in (0..).zip(pairs) {
        let (source, destination) = (tcp(from), tcp(to));
        populate(&source, Dataset::full().lossless_for(to).without_boundary_values());
        let writers = Writers::start([&source], seed);
        let mut args = vec!["--verify"];
        let loses =
            from.has_field_expiry() && !to.has_field_expiry() || from.has_functions() && !to.has_functions();
        args.extend(loses.then_some("--allow-loss"));
        let following = Following::in_step(&[&[&*source.url(), &destination.url()], &args[..]].concat());
        writers.stop();
        Writers::start([&source], seed + 100).stop();
        let outcome = following.finish().success().stdout_has("; 0 different");
        assert!(!outcome.stderr.contains("compared"), "{outcome}");
        let expected = Contents::read(&source).reduced_to(to).without_overread_groups();
        assert_eq!(expected.difference(&Contents::read(&destination)), None, "{from} to {to}");
    }
}

#[test]
fn a_source_without_psync_and_config_is_followed() {
    let source = without(Release::Valkey91, &["PSYNC", "SYNC", "CONFIG"]);
    let destination = tcp(Release::Redis86);
    let following = Following::in_step(&[&source.url(), &destination.url()]);
    Writers::start([&source], 20).stop();
    following.finish().success();
    assert_equal(&source, &destination);
}

#[test]
fn clusters_end_equal_through_a_reshard_and_a_failover_on_each_side() {
    let (mut source, source_replica) = replicated_cluster();
    let (mut destination, replica) = replicated_cluster();
    for node in &destination.0 {
        node.run("FLUSHALL");
    }
    let writers = Writers::start(source.0.iter().chain([&source_replica]), 30);
    // Each node has its own libraries, which the workload would set apart.
    let mut following =
        Following::in_step(&[&source.0[2].url(), &destination.0[2].url(), "--verify", "--allow-loss"]);
    for cluster in [&source, &destination] {
        let slots = (0..300).map(|tag| snapdict::key_slot(tag.to_string()));
        for slot in slots.filter(|slot| *slot > 11_000).take(25) {
            cluster.open_slot(slot, 2, 1);
            cluster.finish_move(slot, 2, 1);
        }
    }
    source.0[0].kill();
    source_replica.run("CLUSTER FAILOVER TAKEOVER");
    following.wait_for("the source failed over");
    // This one lacks the last writes, and has keys that were removed.
    replica.run("CLIENT PAUSE 120000 WRITE");
    let offset = |server| info::<u64>(server, "master_repl_offset");
    following.wait_until("the replica lags", |_| offset(&destination.0[0]) > offset(&replica) + 50_000);
    destination.0[0].kill();
    replica.run("CLUSTER FAILOVER TAKEOVER");
    replica.run("CLIENT UNPAUSE");
    following.wait_for("the destination has failed over");
    writers.stop();
    let sources = [&source_replica, &source.0[1], &source.0[2]];
    for node in sources {
        node.run("FUNCTION FLUSH");
    }
    following.finish().success();
    assert_same(
        &Contents::read_all(sources),
        &Contents::read_all([&replica, &destination.0[1], &destination.0[2]]),
    );
}

#[test]
fn slots_that_move_at_once_or_to_a_new_node_are_followed() {
    for release in [Release::Redis86, Release::Valkey91] {
        let source = Cluster::start(release);
        let destination = tcp(release);
        let mut following = Following::in_step(&[&source.0[0].url(), &destination.url()]);
        let sets: String = (0..300).map(|tag| format!("SET {{{tag}}}a 1\r\n")).collect();
        for node in &source.0 {
            send(&node.socket(), sets.as_bytes()).unwrap();
        }
        following.wait_for_reply(&destination, "DBSIZE", 300);
        let newcomer = Server::builder(release).cluster_node().start();
        let id: String = newcomer.query("CLUSTER MYID");
        for node in &source.0 {
            newcomer.run(&format!("CLUSTER MEET 127.0.0.1 {}", node.port()));
        }
        let knows = |node: &Server| node.query::<String>("CLUSTER NODES").contains(&id);
        let is_up = || newcomer.query::<String>("CLUSTER INFO").contains("cluster_state:ok");
        wait_until("the node has joined", || source.0.iter().all(knows) && is_up());
        if release == Release::Redis86 {
            newcomer.run("CLUSTER MIGRATION IMPORT 0 3000");
        } else {
            source.0[0].run(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE 0 3000 NODE {id}"));
        }
        let tag = (0..300).find(|tag| snapdict::key_slot(tag.to_string()) < 3000).unwrap();
        wait_until("the slots have moved", || {
            newcomer.try_query::<()>(&format!("SET {{{tag}}}moved 7")).is_ok()
        });
        let names: Vec<String> = newcomer.query("KEYS *");
        call!(newcomer.connection(), "DEL", names.iter().find(|name| !name.ends_with("moved")).unwrap());
        following.wait_for_reply(&destination, &format!("GET {{{tag}}}moved"), 7);
        wait_until("the old owner has dropped them", || {
            source.0[0].query::<Vec<String>>("KEYS *").iter().all(|name| snapdict::key_slot(name) > 3000)
        });
        following.finish().success();
        let expected = Contents::read_all(source.0.iter().chain([&newcomer]));
        assert_same(&expected, &Contents::read(&destination));
    }
}

#[test]
fn a_deadline_that_is_renewed_at_the_last_moment_loses_nothing() {
    let (source, destination) = pair();
    let following = Following::in_step(&[&source.url(), &destination.url()]);
    source.run("HSET fields kept 1 renewed 2");
    source.run("SET short 1 PX 300");
    let mut pipe = redis::pipe();
    pipe.atomic().cmd("SET").arg(&["session", "1", "PX", "1500"]);
    pipe.cmd("HPEXPIRE")
        .arg(&["fields", "1500", "FIELDS", "1", "renewed"])
        .exec(&mut source.connection())
        .unwrap();
    // The follower hears of the renewal only after its copy has expired.
    let mut following = following;
    following.wait_until("the deadlines are there", |_| {
        destination.query::<Vec<i64>>("HPTTL fields FIELDS 1 renewed")[0] > 0
    });
    let process = Pid::from_child(&following.running.0);
    kill_process(process, Signal::STOP).unwrap();
    source.run("SET session 1 EX 9000");
    source.run("HSET fields renewed 2");
    source.run("HEXPIRE fields 9000 FIELDS 1 renewed");
    wait_until("the copy has expired", || destination.query::<u8>("HEXISTS fields renewed") == 0);
    kill_process(process, Signal::CONT).unwrap();
    following.finish().success();
    assert_eq!(destination.query::<u8>("EXISTS session short"), 1);
    assert_equal(&source, &destination);
}

#[test]
fn filters_maps_prefixes_and_limits_apply_to_changes() {
    let (source, destination) = pair();
    let options = "--match list:1* --match h* --type list --map-db 3:0 --rename-prefix list: l: --rate-limit 5000 \
                   --bandwidth-limit 10mb --max-bulk-len 4kb --on-conflict skip --verify";
    let urls = [source.url(), destination.url()];
    let args: Vec<_> = urls.iter().map(String::as_str).chain(options.split_whitespace()).collect();
    let mut following = Following::in_step(&args);
    let mut connection = source.connection();
    call!(connection, "SET", "list:10", "no longer a list");
    call!(connection, "RENAME", "list:11", "outside");
    call!(connection, "RENAME", "list:2", "list:1000");
    call!(connection, "RPUSH", "huge", (0..200).map(|n| noise(n, 100)).collect::<Vec<_>>());
    call!(connection, "SELECT", 3);
    call!(connection, "RPUSH", "list:13", "loses to that of database 0");
    call!(connection, "RPUSH", "list:14", 1, 2, 3);
    following.wait_for_reply(&destination, "LLEN huge", 200);
    source.run("DEL list:14");
    source.run("RPUSH huge 1");
    following.wait_for_reply(&destination, "LLEN l:14", 3);
    following.finish().success().stdout_has("(1 in pieces)").stdout_has("1 skipped, 0 failed");
    assert_eq!(destination.query::<Vec<u8>>("LRANGE l:13 0 -1"), [13, 14]);
    assert_eq!(destination.query::<u8>("EXISTS l:10 l:11 outside list:1000"), 0);
    assert_eq!((size(&destination), destination.query("LLEN huge")), (111, 201));
}

#[test]
fn a_server_is_followed_into_another_of_its_databases_over_tls() {
    let authority =
        Authority::signing("ours", rcgen::CertificateParams::new(["localhost".to_owned()]).unwrap());
    let [ca, cert, key] = ["ca", "cert", "key"].map(|name| authority.file(name));
    let (server, port) = serving(Server::builder(Release::Valkey81), [&ca, &cert, &key], &ANY_CLIENT);
    add_lists(&server, 100);
    let [from, to] = [0, 1].map(|db| format!("rediss://localhost:{port}/{db}"));
    let following = Following::in_step(&[&from, &to, "--cacert", &ca, "--verify"]);
    server.run("RENAME list:1 renamed");
    following.finish().success().stdout_has("Verified 100 keys");
    let contents = Contents::read(&server);
    assert!(contents.keys.len() == 200 && contents.get(1, "renamed") == contents.get(0, "renamed"));
}

#[test]
fn module_values_are_followed() {
    let start = || {
        Server::builder(Release::Redis74).modules([Module::Json, Module::Bloom, Module::TimeSeries]).start()
    };
    let (source, destination) = (start(), start());
    populate_modules(&source);
    for line in ["JSON.SET j $ 1", "BF.ADD b 1", "TS.ADD t 1 1", "TOPK.RESERVE k 2", "TOPK.RESERVE gone 2"] {
        source.run(line);
    }
    let following = Following::in_step(&[&source.url(), &destination.url(), "--verify", "--allow-loss"]);
    for line in ["JSON.NUMINCRBY j $ 1", "BF.ADD b 2", "TS.ADD t 2 2", "TOPK.ADD k a", "DEL gone"] {
        source.run(line);
    }
    following.finish().success().stdout_has("4 copied again, 1 removed");
    for line in ["JSON.GET j", "BF.EXISTS b 2", "TS.RANGE t - +", "TOPK.LIST k", "DBSIZE"] {
        assert_eq!(source.run(line), destination.run(line));
    }
}

#[test]
fn a_large_key_that_changes_all_the_time_is_put_off_until_the_finish() {
    let (source, destination) = pair();
    call!(source.connection(), "RPUSH", "large", (0..5000).map(|n| noise(n, 1000)).collect::<Vec<_>>());
    let mut following = Following::in_step(&[&source.url(), &destination.url()]);
    following.wait_until("it is put off", |this| {
        source.run("RPUSH large 1");
        this.stderr().contains("1 large put off")
    });
    following.finish().success();
    assert_equal(&source, &destination);
}
