//! Flushes, lost connections, restarts and failovers of lone servers.

use super::*;
use crate::migrate::cluster::{Cluster, add_tagged, tags};
use crate::migrate::proxy::Proxy;

#[test]
fn a_flush_a_swap_and_a_lost_connection_are_made_good() {
    let (source, destination) = pair();
    destination.run("SET theirs 1");
    let mut following = Following::in_step(&[&source.url(), &destination.url()]);
    source.run("SWAPDB 0 1");
    following.wait_for_reply(&destination, "DBSIZE", 1);
    source.run("SWAPDB 0 1");
    following.wait_for_reply(&destination, "DBSIZE", 501);
    source.run("FLUSHDB");
    following.wait_for_reply(&destination, "DBSIZE", 1);
    add_lists(&source, 100);
    following.wait_for_reply(&destination, "DBSIZE", 101);

    let mut unheard = redis::pipe();
    unheard.atomic().cmd("CLIENT").arg(&["KILL", "TYPE", "pubsub"]).del("list:1").rpush("list:2", 9);
    unheard.exec(&mut source.connection()).unwrap();
    following.wait_for_reply(&destination, "DBSIZE", 100);
    destination.run("DEL theirs");
    let outcome = following.finish().success().stderr_has("swapped databases").stderr_has("was flushed");
    outcome.stderr_has("a connection to the source was lost");
    assert_equal(&source, &destination);
}

#[test]
fn connections_that_keep_dropping_lose_nothing() {
    let (source, destination) = pair();
    let proxies = [Proxy::to(&source), Proxy::to(&destination)];
    for proxy in &proxies {
        proxy.drop_every(60_000);
    }
    let following = Following::in_step(&[&proxies[0].url(), &proxies[1].url()]);
    Writers::start([&source], 60).stop();
    following.finish().success();
    assert!(proxies.iter().all(|proxy| proxy.drops() > 0));
    assert_equal(&source, &destination);
}

#[test]
fn a_source_that_comes_back_without_its_data_is_not_followed() {
    for has_save in [false, true] {
        let (mut source, destination) = pair();
        if has_save {
            source.save();
        }
        let checkpoint = scratch(&destination, "move.json");
        let args = [&*source.url(), &destination.url(), "--checkpoint", &checkpoint];
        let mut following = Following::in_step(&args);
        source.run("SET unsaved 1");
        following.wait_for_reply(&destination, "GET unsaved", 1);
        let expected = Contents::read(&source);
        source.restart();
        source.run("DEL list:1");
        following.outcome().exits_with(1).stderr_has("the destination was left as it is");
        assert_same(&expected, &Contents::read(&destination));

        Following::start(&args).outcome().exits_with(1).stderr_has("the destination was left as it is");
        assert_same(&expected, &Contents::read(&destination));
        // Allowing loss says that the older state is wanted, but not that an empty one is.
        let args = [&args[..], &["--allow-loss"]].concat();
        if has_save {
            Following::in_step(&args).finish().success().stderr_has("perhaps without its last writes");
            assert_equal(&source, &destination);
        } else {
            Following::start(&args).outcome().exits_with(1).stderr_has("has 0 keys where it had 50");
            assert_same(&expected, &Contents::read(&destination));
        }
    }
}

#[test]
fn a_source_that_restarts_from_its_log_is_followed() {
    let mut source = Server::builder(Release::Valkey81).tcp().args(["--appendonly", "yes"]).start();
    let destination = tcp(Release::Valkey81);
    add_lists(&source, 500);
    let following = Following::in_step(&[&source.url(), &destination.url()]);
    source.restart();
    source.run("RENAME list:1 renamed");
    following.finish().success();
    assert_equal(&source, &destination);
}

#[test]
fn a_source_is_followed_through_a_failover_of_either_kind() {
    for is_planned in [false, true] {
        let (mut primary, destination) = pair();
        let replica = replica_of(&primary);
        let mut following = Following::in_step(&[&primary.url(), &destination.url()]);
        if is_planned {
            primary.run("FAILOVER");
            wait_until("it is over", || info::<String>(&replica, "role") == "master");
        } else {
            replica.run("CLIENT PAUSE 120000 WRITE");
            primary.run("SET lost 1");
            following.wait_for_reply(&destination, "GET lost", 1);
            primary.kill();
            replica.run("REPLICAOF NO ONE");
            replica.run("CLIENT UNPAUSE");
        }
        replica.run("RENAME list:1 renamed");
        following.finish().success();
        assert_equal(&replica, &destination);
    }
}

#[test]
fn a_small_shard_that_comes_back_empty_is_not_followed_by_a_later_run() {
    let mut cluster = Cluster::start(Release::Redis74);
    let destination = tcp(Release::Redis74);
    for ((node, (tag, _)), keys) in cluster.0.iter().zip(tags()).zip([500, 500, 20]) {
        add_tagged(node, &tag, keys);
    }
    let args =
        [&*cluster.0[0].url(), &destination.url(), "--checkpoint", &scratch(&destination, "move.json")];
    drop(Following::in_step(&args));
    cluster.0[2].restart();
    Following::start(&args).outcome().exits_with(1).stderr_has("has 0 keys where it had 20");
    assert_eq!(size(&destination), 1020);
}

#[test]
fn a_source_that_evicts_most_of_its_keys_is_not_followed() {
    let (source, destination) = pair();
    add_noise(&source, "noise", 2000, 1000);
    leave_room(&source, 4 << 20, "allkeys-lru");
    let args = [&*source.url(), &destination.url(), "--checkpoint", &scratch(&destination, "move.json")];
    let mut following = Following::in_step(&args);
    kill_process(Pid::from_child(&following.running.0), Signal::TSTP).unwrap();
    following.wait_for("cannot be suspended");
    source.run("CONFIG SET maxmemory-eviction-tenacity 100");
    source.run("CONFIG SET maxmemory 1");
    source.run("CONFIG SET maxmemory 0");
    following.outcome().exits_with(1).stderr_has("near its maxmemory");
    Following::start(&args).outcome().exits_with(1).stderr_has("evicted 2500 keys at once");
    assert_eq!(size(&destination), 2500);
    Following::in_step(&[&args[..], &["--allow-source-eviction"]].concat()).finish().success();
    assert_eq!(size(&destination), 0);
}

#[test]
fn a_server_that_its_clients_have_left_for_a_relative_is_not_finished() {
    for follows_primary in [true, false] {
        let (primary, destination) = pair();
        let replica = replica_of(&primary);
        let (left, written) = if follows_primary { (&primary, &replica) } else { (&replica, &primary) };
        let checkpoint = scratch(&destination, "move.json");
        let start =
            |from: &Server| Following::start(&[&from.url(), &destination.url(), "--checkpoint", &checkpoint]);
        let mut following = start(left);
        following.wait_for("note: in step");
        replica.run("REPLICAOF NO ONE");
        written.run("RENAME list:1 renamed");
        following.finish().exits_with(1).stderr_has("it has parted from");
        start(left).outcome().exits_with(1).stderr_has("it has parted from");
        let mut following = start(written);
        following.wait_for("note: in step");
        following.finish().success();
        assert_equal(written, &destination);
    }
}

#[test]
fn a_destination_that_goes_back_in_time_is_made_exact_again() {
    for event in ["restart", "flush", "hidden flush", "deletion", "promotion", "demotion"] {
        let (source, mut destination) = pair();
        let replica = matches!(event, "promotion" | "demotion").then(|| replica_of(&destination));
        let mut following = Following::in_step(&[&source.url(), &destination.url()]);
        destination.save();
        if let Some(replica) = replica.as_ref().filter(|_| event == "promotion") {
            wait_until_in_step(&destination, replica);
            replica.run("CLIENT PAUSE 120000 WRITE");
        }
        for round in 3..6 {
            source.run("RPUSH list:1 more");
            following.wait_for_reply(&destination, "LLEN list:1", round);
        }
        source.run("DEL list:2");
        following.wait_for_reply(&destination, "EXISTS list:2", 0);
        match (event, &replica) {
            ("restart", _) => destination.restart(),
            ("promotion", Some(replica)) => {
                destination.kill();
                replica.run("REPLICAOF NO ONE");
                replica.run("CLIENT UNPAUSE");
            }
            ("demotion", Some(replica)) => {
                destination.run("FAILOVER");
                wait_until("it is over", || info::<String>(replica, "role") == "master");
            }
            ("hidden flush", _) => {
                _ = send(&destination.socket(), b"FLUSHALL\r\nCONFIG RESETSTAT\r\n").unwrap()
            }
            ("deletion", _) => _ = destination.run("DEL list:7 list:8"),
            _ => _ = destination.run("FLUSHALL"),
        }
        source.run("DEL list:1");
        source.run("RPUSH list:3 more");
        following.finish().success().stderr_has("all keys were compared");
        assert_equal(&source, replica.as_ref().unwrap_or(&destination));
    }
}

#[test]
fn deadlines_that_slip_as_the_destinations_slots_move_are_mended() {
    let source = tcp(Release::Redis74);
    let cluster = Cluster::start(Release::Redis74);
    let [(tag, slot), ..] = tags();
    source.run(&format!("SET {tag}a 1 PXAT {YEAR_2100_MS}"));
    let following = Following::in_step(&[&source.url(), &cluster.0[0].url()]);
    cluster.open_slot(slot, 0, 1);
    cluster.0[0].run(&format!("PEXPIREAT {tag}a {}", YEAR_2100_MS + 2));
    cluster.finish_move(slot, 0, 1);
    following.finish().success();
    assert_same(&Contents::read(&source), &Contents::read_all(&cluster.0));
}
