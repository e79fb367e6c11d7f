//! Sources that are near their `maxmemory`, and evict.

use super::mock::Mock;
use super::*;
use crate::harness::call;
use crate::support::snapdict;

fn evictions(server: &Server) -> u64 {
    info(server, "evicted_keys")
}

/// Small keys, and then large ones in a later database, at three quarters of the limit.
fn fill(source: &Server, large_keys: usize) {
    add_lists(source, 3000);
    source.run("SWAPDB 0 1");
    add_noise(source, "large", large_keys, 100_000);
    source.run("SWAPDB 0 1");
    leave_room(source, info::<u64>(source, "used_memory") / 3, "allkeys-lru");
}

#[test]
fn large_values_after_small_ones_evict_nothing() {
    let source = Server::start(Release::Redis74);
    fill(&source, 600);
    let destination = Server::start(Release::Valkey91);
    migrate(&[&source.url(), &destination.url(), "--dry-run"]).success().stdout_has("Would copy 3600 keys");
    migrate(&[&source.url(), &destination.url(), "--verify"]).success().stdout_has("Verified 3600 keys");
    snapdict!("diff", source.url(), destination.url()).success().stdout_has("in 3600 keys");
    assert_eq!(evictions(&source), 0);
}

#[test]
fn a_source_that_will_not_measure_its_keys_is_read_one_at_a_time() {
    let source = without(Release::Redis62, &["MEMORY"]);
    fill(&source, 100);
    migrate(&[&source.url(), &scratch(&source, "out.rdb")]).success().stdout_has("Copied 3100 keys");
    assert_eq!(evictions(&source), 0);
}

#[test]
fn a_key_too_large_to_read_safely_is_a_named_failure() {
    let source = with_lists(Release::Valkey81, 50);
    // Its first few elements are no guide to its size.
    call!(source.connection(), "RPUSH", "huge", vec!["x"; 60_000]);
    call!(source.connection(), "RPUSH", "huge", (0..30).map(|n| noise(n, 100_000)).collect::<Vec<_>>());
    leave_room(&source, 2 << 20, "allkeys-lru");
    let destination = Server::start(Release::Valkey81);
    let outcome = migrate(&[&source.url(), &destination.url()]).exits_with(1);
    outcome.stdout_has("Copied 50 keys").stdout_has("reading it would evict keys (`huge`)");
    assert_eq!(evictions(&source), 0);

    // Where nothing can be evicted, it is read.
    source.run("CONFIG SET maxmemory-policy noeviction");
    migrate(&[&source.url(), &destination.url(), "--on-conflict", "replace"]).success();
    assert_equal(&source, &destination);
}

#[test]
fn a_full_source_is_left_alone_unless_eviction_is_allowed() {
    let source = Server::start(Release::Redis62);
    add_noise(&source, "key", 200, 10_000);
    leave_room(&source, 200_000, "allkeys-lru");
    let args = [&source.url(), &scratch(&source, "out.rdb"), "--allow-source-eviction"];
    migrate(&args[..2]).exits_with(1).stderr_has("at its maxmemory").stderr_has("--allow-source-eviction");
    assert_eq!(evictions(&source), 0);
    migrate(&args).success();
}

#[test]
fn reading_stops_when_the_source_evicts_with_no_writer_to_blame() {
    let source = with_lists(Release::Redis74, 3000);
    let from = Mock::before(&source);
    let run = || migrate(&[&from.url(), &scratch(&source, "out.rdb"), "--allow-loss"]);
    let outcome = from.during(run, ("DUMP", 10), || {
        source.run("CONFIG SET maxmemory-policy allkeys-lru maxmemory 1");
        source.run("CONFIG SET maxmemory 0");
    });
    outcome.exits_with(1).stderr_has("began to evict keys as it was read");
}

#[test]
fn a_cache_that_evicts_for_its_own_writers_is_read_with_a_notice() {
    let source = Server::start(Release::Redis74);
    add_noise(&source, "key", 1500, 1000);
    leave_room(&source, 1 << 20, "allkeys-lru");
    let from = Mock::before(&source);
    let run = || migrate(&[&from.url(), &scratch(&source, "out.rdb")]);
    let outcome = from.during(run, ("DUMP", 10), || add_noise(&source, "more", 1500, 1000));
    outcome.success().stderr_has("keys while it was read, and the copy may lack them");
}

#[test]
fn no_server_crashes_when_a_copied_key_wakes_its_blocked_client() {
    let source = with_lists(Release::Redis62, 1);
    for release in Release::ALL {
        let destination = tcp(release);
        thread::scope(|scope| {
            let popped = scope.spawn(|| destination.query::<(String, u8)>("BLPOP list:0 100"));
            wait_until("the client waits", || info::<u8>(&destination, "blocked_clients") == 1);
            migrate(&[&source.url(), &destination.url(), "--timeout", "5"]).success();
            assert_eq!(popped.join().unwrap(), ("list:0".to_owned(), 0));
        });
    }
}

#[test]
fn no_server_crashes_when_a_moving_slot_is_read() {
    for release in [Release::Redis74, Release::Redis86, Release::Valkey81, Release::Valkey91] {
        let cluster = cluster::Cluster::start(release);
        let [(tag, slot), ..] = cluster::tags();
        cluster::add_tagged(&cluster.0[0], &tag, 10);
        cluster.open_slot(slot, 0, 1);
        let file = scratch(&cluster.0[0], "out.rdb");
        migrate(&[&cluster.0[0].url(), &file, "--timeout", "5"]).success().stdout_has("Copied 10 keys");
    }
}

#[test]
fn reading_leaves_a_key_idle_where_that_is_safe() {
    for release in [Release::Redis74, Release::Redis86, Release::Valkey91] {
        let source = tcp(release);
        let payload: Vec<u8> = with_lists(Release::Redis62, 1).query("DUMP list:0");
        crate::harness::call!(source.connection(), "RESTORE", "old", 0, payload.as_slice(), "IDLETIME", 9000);
        migrate(&[&source.url(), &scratch(&source, "out.rdb")]).success();
        assert!(source.query::<u64>("OBJECT IDLETIME old") >= 9000, "{release}");
    }
}
