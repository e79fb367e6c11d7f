//! Dry runs and comparisons say what a real run would find.

use super::mock::Mock;
use super::*;
use crate::harness::call;
use crate::support::snapdict;

#[test]
fn a_dry_run_meets_what_would_stop_a_real_one() {
    let source = with_lists(Release::Redis62, 10);
    add_noise(&source, "large", 30, 100_000);
    for release in [Release::Redis62, Release::Redis86, Release::Valkey91] {
        let destination = tcp(release);
        let dry_run = |to: &str, more: &[&str]| migrate(&[&[&source.url(), to, "--dry-run"], more].concat());
        let url = destination.url();
        dry_run(&url, &[]).success();
        dry_run(&user_with(&destination, "~* +@all -restore"), &[]).exits_with(1).stderr_has("NOPERM");
        dry_run(&user_with(&destination, "~list:* +@all"), &[]).exits_with(1).stderr_has("NOPERM");
        dry_run(&url, &["--target", "redis-8.10"]).exits_with(1).stderr_has("choose another --target");
        for policy in ["noeviction", "allkeys-lru"] {
            leave_room(&destination, 2 << 20, policy);
            dry_run(&url, &[]).exits_with(1).stderr_has("the keys would take about 3.");
            dry_run(&url, &["--match", "large:1*"]).success();
        }
        destination.run("CONFIG SET min-replicas-to-write 1");
        dry_run(&url, &["--match", "list:*"]).exits_with(1).stderr_has("NOREPLICAS");
        assert_eq!(info::<u64>(&destination, "rdb_changes_since_last_save"), 0);

        let replica = replica_of(&destination);
        dry_run(&replica.url(), &[]).exits_with(1).stderr_has("a read-only replica");
    }
}

#[test]
fn a_dry_run_finds_that_functions_may_not_be_loaded() {
    let source = Server::start(Release::Redis74);
    call!(source.connection(), "FUNCTION", "LOAD", LIBRARY);
    let destination = tcp(Release::Redis74);
    migrate(&[&source.url(), &destination.url(), "--dry-run"]).success();
    let limited = user_with(&destination, "~* +@all -function|load");
    migrate(&[&source.url(), &limited, "--dry-run"]).exits_with(1).stderr_has("loading a function library");
    assert_eq!(Contents::read(&destination), Contents::default());
}

#[test]
fn diff_passes_over_what_expires_between_its_scans() {
    let [first, second] = [(); 2].map(|()| with_lists(Release::Redis74, 10));
    for server in [&first, &second] {
        server.run("SET brief 1");
        server.run("HSET hash brief 1 lasting 2");
    }
    first.run("SET only-here 1 EX 100000");
    let [a, b] = [&first, &second].map(Mock::before);
    let expire_soon = || {
        let deadline = std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() + 1000;
        for server in [&first, &second] {
            server.run(&format!("PEXPIREAT brief {deadline}"));
            server.run(&format!("HPEXPIREAT hash {deadline} FIELDS 1 brief"));
        }
    };
    let run = || a.during(|| snapdict!("diff", a.url(), b.url()), ("DUMP", 1), expire_soon);
    let outcome = b.during(run, ("PING", 1), || {
        wait_until("they have expired", || {
            !second.query::<bool>("EXISTS brief") && second.query::<u64>("HLEN hash") == 1
        });
    });
    outcome.exits_with(1).stdout_has("only-here").stdout_has("0 added, 1 removed, 0 changed, 11 the same");
}

#[test]
fn no_advice_is_given_that_cannot_be_followed() {
    let source = with_lists(Release::Redis74, 5);
    let destination = tcp(Release::Redis74);
    let outcome = migrate(&[&source.url(), &format!("{}/99", destination.url())]);
    assert!(!outcome.exits_with(1).stderr_has("database 99").stderr.contains("--map-db 0:0"));

    crate::harness::call!(source.connection(), "FUNCTION", "LOAD", LIBRARY);
    let outcome = snapdict!("diff", user_with(&source, "~* +@all -function"), destination.url());
    assert!(!outcome.exits_with(1).stderr_has("cannot be read").stderr.contains("--allow-loss"));
}
