//! Destinations that acknowledge keys and then lose them.

use super::mock::{Action, Mock, reply};
use super::*;
use crate::harness::call;

const MID_RUN: (&str, u64) = ("RESTORE", 200);

#[test]
fn a_destination_that_restarts_gets_every_key_again() {
    let source = with_lists(Release::Redis74, 400);
    call!(source.connection(), "FUNCTION", "LOAD", LIBRARY);
    for from in [source.url(), saved(&source)] {
        let mut destination = Server::start(Release::Valkey91);
        let to = Mock::before(&destination);
        let outcome = to.during(|| migrate(&[&from, &to.url()]), MID_RUN, || destination.restart());
        outcome
            .success()
            .stdout_has("Copied 400 keys and 1 function")
            .stderr_has("has restarted or failed over");
        assert_equal(&source, &destination);
    }
}

#[test]
fn a_destination_that_fails_over_to_a_lagging_replica_gets_every_key_again() {
    let source = with_lists(Release::Redis74, 400);
    let primary = tcp(Release::Redis74);
    let replica = replica_of(&primary);
    let to = Mock::before(&primary);
    let run = || {
        let fail_over = || {
            // The replica that takes over comes with one of its own, as it does in a cloud.
            primary.run(&format!("REPLICAOF 127.0.0.1 {}", replica.port()));
            to.switch_to(&replica);
        };
        to.during(|| migrate(&[&source.url(), &to.url()]), ("RESTORE", 300), fail_over)
    };
    let outcome = to.during(run, ("RESTORE", 100), || _ = replica.run("REPLICAOF NO ONE"));
    outcome.success().stdout_has("Copied 400 keys").stderr_has("every key was sent again");
    assert_equal(&source, &replica);
}

#[test]
fn a_destination_whose_replica_was_promoted_is_no_success() {
    let source = with_lists(Release::Redis74, 400);
    let primary = tcp(Release::Redis74);
    let replica = replica_of(&primary);
    let to = Mock::before(&primary);
    // A Sentinel promotes the replica, and demotes the primary only some seconds later.
    let run = || migrate(&[&source.url(), &to.url(), "--timeout", "3"]);
    let outcome = to.during(run, MID_RUN, || _ = replica.run("REPLICAOF NO ONE"));
    outcome.exits_with(1).stderr_has("only 0 of the 1 replicas that it had");
}

#[test]
fn a_destination_that_is_demoted_after_the_last_key_is_no_success() {
    let source = with_lists(Release::Redis74, 400);
    let primary = tcp(Release::Redis74);
    let replica = replica_of(&primary);
    let to = Mock::before(&primary);
    let demote = || _ = primary.run(&format!("REPLICAOF 127.0.0.1 {}", replica.port()));
    let run = || to.during(|| migrate(&[&source.url(), &to.url()]), ("WAIT", 1), demote);
    let outcome = to.during(run, MID_RUN, || _ = replica.run("REPLICAOF NO ONE"));
    outcome.exits_with(1).stderr_has("demoted in mid-run");
}

#[test]
fn success_waits_for_a_replica_that_is_behind() {
    let source = with_lists(Release::Redis74, 400);
    let primary = tcp(Release::Valkey81);
    let replica = replica_of(&primary);
    let to = Mock::before(&primary);
    replica.run("CLIENT PAUSE 120000 WRITE");
    let outcome = to.during(
        || migrate(&[&source.url(), &to.url()]),
        ("WAIT", 3),
        || {
            assert_eq!(size(&replica), 0);
            replica.run("CLIENT UNPAUSE");
        },
    );
    outcome.success().no_stderr();
    assert_equal(&source, &replica);
}

#[test]
fn a_destination_that_is_flushed_gets_every_key_again() {
    let source = with_lists(Release::Redis74, 400);
    // Without `INFO`, only the sample of keys shows it.
    for (has_info, cause) in [(true, "flushed"), (false, "has lost keys")] {
        let destination = Server::start(Release::Redis74);
        let to = Mock::with(&destination, move |words| match words[0] {
            "INFO" if !has_info => reply("-ERR unknown command"),
            _ => Action::Pass,
        });
        let run = || migrate(&[&source.url(), &to.url(), "--target", "redis-7.4"]);
        to.during(run, MID_RUN, || _ = destination.run("FLUSHALL")).success().stderr_has(cause);
        assert_equal(&source, &destination);
    }
}

#[test]
fn a_destination_that_would_evict_is_not_filled() {
    let source = Server::start(Release::Redis74);
    let mut pipe = redis::pipe();
    for n in 0..3000 {
        // Text that compresses takes far more memory than its payload.
        pipe.set_ex(format!("new:{n}"), "x".repeat(2000), 100_000);
    }
    pipe.exec(&mut source.connection()).unwrap();
    for (release, policy) in [(Release::Redis74, "volatile-lru"), (Release::Valkey91, "allkeys-lru")] {
        let destination = with_lists(release, 300);
        let before = Contents::read(&destination);
        leave_room(&destination, 3 << 20, policy);
        migrate(&[&source.url(), &destination.url()]).exits_with(1).stderr_has("it would evict keys");
        assert_eq!(info::<u64>(&destination, "evicted_keys"), 0);
        assert!(size(&destination) > 1000);
        destination.run("CONFIG SET maxmemory 0");
        assert_same(&before, &Contents::read(&destination).filter(|_, name, _| name.starts_with(b"list")));

        leave_room(&destination, 6 << 20, policy);
        migrate(&[&source.url(), &destination.url(), "--on-conflict", "skip"]).success();
        assert_eq!(size(&destination), 3300);
    }
}

#[test]
fn a_destination_that_has_evicted_is_no_success() {
    let source = with_lists(Release::Redis74, 400);
    let destination = Server::start(Release::Redis74);
    let to = Mock::before(&destination);
    let outcome = to.during(
        || migrate(&[&source.url(), &to.url()]),
        MID_RUN,
        || {
            destination.run("CONFIG SET maxmemory-policy volatile-lru maxmemory 1");
            destination.run("CONFIG SET maxmemory 0");
        },
    );
    outcome.exits_with(1).stderr_has("it has evicted");
}

#[test]
fn only_ok_means_that_a_key_was_taken() {
    let source = with_lists(Release::Redis74, 10);
    for odd in ["$-1", "+QUEUED", ":0", "*0"] {
        let destination = Server::start(Release::Redis74);
        let to = Mock::with(&destination, move |words| match words {
            ["RESTORE", "list:3", ..] => reply(odd),
            _ => Action::Pass,
        });
        let outcome = migrate(&[&source.url(), &to.url()]).exits_with(1);
        outcome.stdout_has("Copied 9 keys").stdout_has("neither OK nor an error (`list:3`)");
    }
}

#[test]
fn keys_that_only_a_fast_clock_has_expired_are_a_loss() {
    let source = with_lists(Release::Redis74, 10);
    for line in ["SET short 1 EX 300", "HSET hash short 1 long 2", "HEXPIRE hash 300 FIELDS 1 short"] {
        source.run(line);
    }
    for from in [source.url(), saved(&source)] {
        let destination = Server::start(Release::Redis74);
        let to = Mock::with(&destination, |words| match words {
            ["TIME"] => {
                let now = std::time::UNIX_EPOCH.elapsed().unwrap();
                Action::Reply(format!("*2\r\n:{}\r\n:{}", now.as_secs() + 600, now.subsec_micros()))
            }
            _ => Action::Pass,
        });
        let loss = "deadlines that only the destination's clock has passed in 2 keys";
        migrate(&[&from, &to.url()]).exits_with(1).stderr_has(loss);
        destination.run("FLUSHALL");
        migrate(&[&from, &to.url(), "--allow-loss"]).success().stderr_has(loss).stderr_has(" s ahead of ");
        assert_eq!(size(&destination), 11);
    }
}

#[test]
fn a_writable_replica_takes_keys_with_a_notice() {
    let source = with_lists(Release::Redis74, 5);
    let primary = tcp(Release::Redis74);
    let replica = replica_of(&primary);
    replica.run("CONFIG SET replica-read-only no");
    migrate(&[&source.url(), &replica.url()]).success().stderr_has("a writable replica");
}
