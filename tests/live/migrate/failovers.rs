//! Primaries that die, and reading from replicas.

use super::cluster::{Cluster, add_tagged, tags};
use super::mock::Mock;
use super::*;

const KEYS_ON_A_NODE: u64 = 1500;

/// A cluster with keys on each node, and a replica of its first.
pub fn replicated_cluster() -> (Cluster, Server) {
    let cluster = Cluster::start(Release::Valkey81);
    let primary = &cluster.0[0];
    let replica = Server::builder(Release::Valkey81).cluster_node().start();
    primary.run("CONFIG SET repl-diskless-sync no");
    for node in &cluster.0 {
        replica.run(&format!("CLUSTER MEET 127.0.0.1 {}", node.port()));
    }
    let follow = format!("CLUSTER REPLICATE {}", cluster.id(0));
    wait_until("the replica knows its primary", || replica.try_query::<()>(&follow).is_ok());
    wait_until_in_step(primary, &replica);
    for (node, (tag, _)) in cluster.0.iter().zip(tags()) {
        add_tagged(node, &tag, KEYS_ON_A_NODE as i64);
    }
    wait_until_in_step(primary, &replica);
    let is_listed = |node: &Server| {
        format!("{:?}", node.run("CLUSTER SLOTS")).contains(&format!("int({})", replica.port()))
    };
    wait_until("every node lists the replica", || cluster.0.iter().chain([&replica]).all(is_listed));
    (cluster, replica)
}

#[test]
fn a_source_cluster_is_read_on_from_a_promoted_replica() {
    let (mut cluster, replica) = replicated_cluster();
    let expected = Contents::read_all(&cluster.0);
    let destination = Server::start(Release::Valkey81);
    let to = Mock::before(&destination);
    let from = cluster.0[0].url();
    // The rate limit makes pages short, so the scan is still at its start.
    let run = || migrate(&[&from, &to.url(), "--rate-limit", "3000"]);
    let outcome = to.during(run, ("RESTORE", 1), || {
        cluster.0[0].kill();
        replica.run("CLUSTER FAILOVER TAKEOVER");
    });
    outcome.success().stdout_has("Copied 4500 keys").stderr_has("scanned again");
    assert_same(&expected, &Contents::read(&destination));
}

#[test]
fn a_destination_cluster_that_fails_over_gets_every_key_again() {
    let (mut cluster, replica) = replicated_cluster();
    let source = with_lists(Release::Valkey81, 2500);
    let from = Mock::before(&source);
    let to = cluster.0[1].url();
    replica.run("CLIENT PAUSE 120000 WRITE");
    let run = || migrate(&[&from.url(), &to, "--on-conflict", "replace"]);
    let outcome = from.during(run, ("DUMP", 2200), || {
        wait_until("the primary has keys that its replica lacks", || size(&cluster.0[0]) > KEYS_ON_A_NODE);
        cluster.0[0].kill();
        replica.run("CLUSTER FAILOVER TAKEOVER");
        replica.run("CLIENT UNPAUSE");
    });
    outcome.success().stdout_has("Copied 2500 keys").stderr_has("every key was sent again");
    let copy = Contents::read_all([&replica, &cluster.0[1], &cluster.0[2]]);
    assert_same(&Contents::read(&source), &copy.filter(|_, name, _| name.starts_with(b"list")));
}

#[test]
fn a_cluster_is_read_from_its_replicas() {
    let (cluster, mut replica) = replicated_cluster();
    let expected = Contents::read_all(&cluster.0);
    let has_dumped = |node: &Server| node.query::<String>("INFO commandstats").contains("cmdstat_dump");
    let destination = Server::start(Release::Valkey81);
    let outcome =
        migrate(&[&cluster.0[1].url(), &destination.url(), "--from-replicas", "--verify"]).success();
    outcome.stderr_has(&format!(":{} has no replica that is in step", cluster.0[2].port()));
    assert_same(&expected, &Contents::read(&destination));
    assert!(has_dumped(&replica) && !has_dumped(&cluster.0[0]));

    // A replica that dies is given up for its primary.
    destination.run("FLUSHALL");
    let to = Mock::before(&destination);
    let run = || migrate(&[&cluster.0[1].url(), &to.url(), "--from-replicas", "--rate-limit", "3000"]);
    to.during(run, ("RESTORE", 1), || replica.kill()).success();
    assert_same(&expected, &Contents::read(&destination));

    migrate(&[&destination.url(), &scratch(&destination, "out.rdb"), "--from-replicas"])
        .exits_with(2)
        .stderr_has("is no cluster");
}

#[test]
fn a_lone_source_is_given_up_for_its_promoted_replica_unless_that_is_behind() {
    for is_behind in [false, true] {
        let mut primary = with_lists(Release::Redis74, 2500);
        let replica = replica_of(&primary);
        primary.run("SET early 1");
        wait_until_in_step(&primary, &replica);
        if is_behind {
            replica.run("CLIENT PAUSE 120000 WRITE");
            primary.run("SET late 1");
        }
        let destination = Server::start(Release::Redis74);
        let from = Mock::before(&primary);
        let outcome = from.during(
            || migrate(&[&from.url(), &destination.url()]),
            ("DUMP", 100),
            || {
                primary.kill();
                replica.run("REPLICAOF NO ONE");
                replica.run("CLIENT UNPAUSE");
            },
        );
        if is_behind {
            outcome.exits_with(1).stderr_has("lacks writes that it had");
        } else {
            outcome.success().stdout_has("Copied 2501 keys");
            assert_equal(&replica, &destination);
        }
    }
}
