//! Runs that are killed or cut off, and then resumed.

use std::fs;
use std::path::Path;

use super::mock::Mock;
use super::proxy::Proxy;
use super::*;
use crate::harness::{Release, call};

const KEYS: u64 = 1500;

fn source(release: Release) -> Server {
    with_lists(release, KEYS as i64)
}

pub fn slowly(args: &[&str]) -> Running {
    Running::start(&[args, &["--rate-limit", "500"]].concat())
}

/// Where the checkpoint stands, once that is past the start.
pub fn position(checkpoint: &str) -> Option<serde_json::Value> {
    let state: serde_json::Value = serde_json::from_slice(&fs::read(checkpoint).ok()?).unwrap();
    Some(state["position"].clone()).filter(|position| position["at"] != "start")
}

#[test]
fn a_run_killed_at_several_points_resumes_to_equal_data() {
    let source = source(Release::Redis62);
    for from in [saved(&source), source.url()] {
        let destination = Server::start(Release::Valkey91);
        let to = destination.url();
        let checkpoint = scratch(&destination, "checkpoint");
        let args = [&from, &to, "--checkpoint", &checkpoint, "--verify"];
        for point in [1, 400, 450, 1000] {
            slowly(&args).kill_when("enough keys have arrived", || size(&destination) >= point);
        }
        assert!(size(&destination) < KEYS);
        migrate(&args)
            .success()
            .stderr_has("resumed from")
            .stdout_has("Copied 1500 keys")
            .stdout_has("0 skipped");
        assert_equal(&source, &destination);
        assert!(
            !Path::new(&checkpoint).exists() && !Path::new(&format!("{checkpoint}.snapdict-log")).exists()
        );
    }
}

#[test]
fn a_killed_save_to_a_file_leaves_none_and_resumes() {
    let source = source(Release::Valkey81);
    let from = source.url();
    let file = scratch(&source, "out.rdb");
    let checkpoint = scratch(&source, "checkpoint");
    let args = [&from, &file, "--checkpoint", &checkpoint];
    for _ in 0..3 {
        let before = position(&checkpoint);
        slowly(&args).kill_when("the checkpoint has moved", || position(&checkpoint) != before);
        assert!(!Path::new(&file).exists());
    }
    migrate(&args).success().stderr_has("resumed from").stdout_has("Copied 1500 keys");
    assert_equal(&source, &Server::load(Release::Valkey81, &file));
}

#[test]
fn a_key_killed_half_built_is_never_seen_and_leaves_nothing_behind() {
    let source = Server::start(Release::Redis74);
    let destination = Server::start(Release::Redis74);
    call!(source.connection(), "RPUSH", "big", (0..2000).map(|n| noise(n, 1000)).collect::<Vec<_>>());
    let from = source.url();
    let to = destination.url();
    let checkpoint = scratch(&source, "checkpoint");
    let args = [&from, &to, "--checkpoint", &checkpoint, "--max-bulk-len", "1mb"];
    let kill_half_way = || {
        let running = Running::start(&[&args[..], &["--bandwidth-limit", "300kb"]].concat());
        running.kill_when("a piece has arrived", || size(&destination) == 1);
        assert!(!destination.query::<bool>("EXISTS big"));
    };
    kill_half_way();
    migrate(&args).success();
    assert_equal(&source, &destination);

    destination.run("FLUSHALL");
    kill_half_way();
    source.run("DEL big");
    migrate(&args).success();
    assert_eq!(size(&destination), 0);
}

#[test]
fn a_resumed_run_tells_its_own_keys_from_others() {
    let source = source(Release::Redis74);
    let destination = Server::start(Release::Redis74);
    let from = source.url();
    let to = destination.url();
    let checkpoint = scratch(&source, "checkpoint");
    let args = [&from, &to, "--checkpoint", &checkpoint];
    let running = Running::start(&[&args[..], &["--rate-limit", "20"]].concat());
    running.kill_when("a key has arrived", || size(&destination) > 0);
    let ours: String = destination.query("RANDOMKEY");
    let absent = |name: &String| !destination.query::<bool>(&format!("EXISTS {name}"));
    let theirs = (0..).map(|n| format!("list:{n}")).find(absent).unwrap();
    // An emptied checkpoint position makes sure that our key is met again.
    let mut state: serde_json::Value = serde_json::from_slice(&fs::read(&checkpoint).unwrap()).unwrap();
    state["position"] = serde_json::json!({"at": "start"});
    fs::write(&checkpoint, state.to_string()).unwrap();

    source.run(&format!("RPUSH {ours} changed"));
    destination.run(&format!("SET {theirs} mine"));
    migrate(&args).exits_with(1).stderr_has(&format!("key `{theirs}` already exists"));
    assert_eq!(destination.query::<String>(&format!("GET {theirs}")), "mine");
    destination.run(&format!("DEL {theirs}"));
    migrate(&args).success();
    assert_equal(&source, &destination);
}

#[test]
fn dropped_connections_are_made_again() {
    let source = source(Release::Redis74);
    let destination = tcp(Release::Valkey81);
    call!(source.connection(), "RPUSH", "big", (0..100).map(|n| noise(n, 100)).collect::<Vec<_>>());
    for n in 1..400 {
        source.run(&format!("XADD stream {n}-0 text {}", noise(n, 40)));
    }
    let from = Proxy::to(&source);
    let to = Proxy::to(&destination);
    for bytes in [9_001, 23_456] {
        from.drop_every(bytes);
        to.drop_every(bytes);
        migrate(&[&from.url(), &to.url(), "--max-bulk-len", "2kb"])
            .success()
            .stdout_has("1502 keys (2 in pieces)");
        assert_equal(&source, &destination);
        destination.run("FLUSHALL");
    }
    assert!(from.drops() > 10 && to.drops() > 10);
}

#[test]
fn a_run_cut_off_at_several_points_resumes_to_equal_data() {
    let source = source(Release::Redis86);
    let destination = tcp(Release::Valkey91);
    let from = Proxy::to(&source);
    let to = Proxy::to(&destination);
    let from_url = from.url();
    let to_url = to.url();
    let checkpoint = scratch(&source, "checkpoint");
    let args = [&from_url, &to_url, "--checkpoint", &checkpoint, "--timeout", "2", "--rate-limit", "1000"];
    for (proxy, bytes) in [(&to, 5_000), (&from, 50_000), (&to, 60_000)] {
        proxy.go_down_after(bytes);
        migrate(&args).exits_with(2).stderr_has("the connection failed").stdout_has("Copied");
        proxy.drop_every(u64::MAX);
    }
    migrate(&args).success().stdout_has("Copied 1500 keys");
    assert_equal(&source, &destination);
}

#[test]
fn after_a_failed_verification_a_rerun_mends_the_keys() {
    let source = source(Release::Redis74);
    let destination = Server::start(Release::Redis74);
    let checkpoint = scratch(&source, "checkpoint");
    let to = Mock::before(&destination);
    let args = [&source.url(), &to.url(), "--checkpoint", &checkpoint, "--verify", "--rate-limit", "1500"];
    let outcome = to.during(
        || migrate(&args),
        ("MEMORY", 1),
        || {
            assert!(position(&checkpoint).is_some());
            for n in 0..100 {
                destination.run(&format!("DEL list:{n}"));
            }
        },
    );
    outcome.exits_with(1).stdout_has("100 missing");
    migrate(&args[..5]).success().stdout_has("Verified 1500 keys; 0 different");
    assert_equal(&source, &destination);
}

#[test]
fn a_checkpoint_gives_another_source_no_right_to_overwrite() {
    let first = source(Release::Redis74);
    let destination = Server::start(Release::Redis74);
    let checkpoint = scratch(&first, "checkpoint");
    let running = slowly(&[&first.url(), &destination.url(), "--checkpoint", &checkpoint]);
    running.kill_when("there is a cursor", || position(&checkpoint).is_some());
    let written = Contents::read(&destination);

    let other = Server::start(Release::Redis74);
    let args = [&other.url(), &destination.url(), "--checkpoint", &checkpoint];
    migrate(&args).exits_with(1).stderr_has("has 0 keys where it had 1500");
    add_noise(&other, "list", KEYS as usize, 5);
    // The second time, the checkpoint has become the other's.
    for _ in 0..2 {
        migrate(&args).exits_with(1).stderr_has("already exists");
        assert_same(
            &written,
            &Contents::read(&destination).filter(|db, name, _| written.get(db, name).is_some()),
        );
    }
}

#[test]
fn a_destination_that_lost_keys_between_runs_gets_them_all_again() {
    let source = source(Release::Redis74);
    for loss in [
        &["FLUSHALL", "SET other 1"][..],
        &["CONFIG SET maxmemory 1", "CONFIG SET maxmemory 0", "SET other 1"],
    ] {
        let destination =
            Server::builder(Release::Redis74).args(["--maxmemory-policy", "allkeys-random"]).start();
        let checkpoint = scratch(&destination, "checkpoint");
        let args = [&source.url(), &destination.url(), "--checkpoint", &checkpoint];
        slowly(&args).kill_when("a key lies before the cursor", || {
            position(&checkpoint).is_some_and(|at| at["cursor"] != 0)
        });
        for line in loss {
            destination.run(line);
            wait_until("the keys have gone", || size(&destination) <= 1);
        }
        migrate(&args).success().stderr_has("has evicted or flushed keys");
        destination.run("DEL other");
        assert_equal(&source, &destination);
    }
}

#[test]
fn a_changed_file_or_selection_is_refused() {
    let source = source(Release::Redis70);
    let destination = Server::start(Release::Redis70);
    let file = saved(&source);
    let to = destination.url();
    let checkpoint = scratch(&source, "checkpoint");
    let args = [&file, &to, "--checkpoint", &checkpoint];
    let mut running = slowly(&args);
    running.wait_until("a key has arrived", || size(&destination) > 0);
    migrate(&args).exits_with(1).stderr_has("another migration is using");
    drop(running);
    migrate(&[&args[..], &["--match", "list:1*"]].concat()).exits_with(1).stderr_has("other filters");
    source.run("LSET list:1 0 9");
    source.save();
    migrate(&args).exits_with(1).stderr_has("the source has changed");
    migrate(&[&file, &to, "--checkpoint", &file]).exits_with(1).stderr_has("not a checkpoint");
}

#[test]
fn a_restarted_source_or_an_emptied_destination_starts_the_run_over() {
    let first = source(Release::Redis74);
    let destination = Server::start(Release::Redis74);
    let second = Server::load(Release::Redis74, first.save());
    let to = destination.url();
    let checkpoint = scratch(&destination, "checkpoint");
    let interrupt = || {
        let running = slowly(&[&first.url(), &to, "--checkpoint", &checkpoint]);
        running.kill_when("there is a cursor", || position(&checkpoint).is_some());
    };
    interrupt();
    migrate(&[&second.url(), &to, "--checkpoint", &checkpoint])
        .success()
        .stderr_has("the source has restarted");
    assert_equal(&first, &destination);

    destination.run("FLUSHALL");
    interrupt();
    destination.run("FLUSHALL");
    migrate(&[&first.url(), &to, "--checkpoint", &checkpoint]).success().stderr_has("has been emptied");
    assert_equal(&first, &destination);
}
