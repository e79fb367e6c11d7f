//! The end of a followed migration.

use snapdict::migrate::{Endpoint, Follow, FollowState, Options};

use super::*;
use crate::harness::call;

/// Finishes while `write` runs over and over.
fn finish_beside(following: Following, mut write: impl FnMut(u64) + Send) -> Outcome {
    let has_ended = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            for round in (1..).take_while(|_| !has_ended.load(SeqCst)).take(20_000) {
                write(round);
                thread::sleep(Duration::from_millis(5));
            }
        });
        let outcome = following.finish();
        has_ended.store(true, SeqCst);
        outcome
    })
}

#[test]
fn writes_of_any_kind_that_still_arrive_fail_the_finish() {
    let source = with_lists(Release::Redis74, 50);
    source.run("XADD stream 1-1 a b");
    source.run("XGROUP CREATE stream group 0");
    let writes = [
        "SET counter #",
        "SET same 1",
        "EXPIRE list:1 9000#",
        "XGROUP CREATECONSUMER stream group #",
        "SWAPDB 0 0",
        "EVAL redis.call('rpush','q',1)redis.call('lpop','q') 0",
    ];
    // A filter leaves the server's count of changes without meaning.
    let filtered = [(writes[0], "--exclude=x"), (writes[2], "--exclude=x"), (writes[3], "--exclude=x")];
    for (write, option) in writes.map(|write| (write, "--verify")).into_iter().chain(filtered) {
        let destination = tcp(Release::Redis74);
        let following = Following::in_step(&[&source.url(), &destination.url(), option, "--json"]);
        let started = Instant::now();
        let write = |_| _ = source.run(&write.replace('#', &started.elapsed().as_micros().to_string()));
        let outcome = finish_beside(following, write).exits_with(1);
        outcome.stderr_has("writes are still arriving").stdout_has("writes_arriving");
    }
}

#[test]
fn expiry_readers_and_writes_to_other_keys_do_not() {
    let (source, destination) = pair();
    source.run("XADD stream 1-1 a b");
    source.run("XGROUP CREATE stream group $");
    source.run("XGROUP CREATECONSUMER stream group idle");
    let mut following = Following::in_step(&[&source.url(), &destination.url(), "--exclude", "other"]);
    let mut pipe = redis::pipe();
    for n in 0..1000 {
        pipe.cmd("SET").arg(format!("brief:{n}")).arg(1).arg("PX").arg(100 + 3 * n);
        pipe.hset(format!("hash:{}", n % 300), n, 1).hset(format!("hash:{}", n % 10), "stays", 1);
        pipe.cmd("HPEXPIRE").arg(format!("hash:{}", n % 300)).arg(100 + 3 * n).arg("FIELDS").arg(1).arg(n);
    }
    pipe.set("last", 1).exec(&mut source.connection()).unwrap();
    following.wait_for_reply(&destination, "GET last", 1);
    let beside = |_| {
        source.run("INCR other");
        source.run("XREADGROUP GROUP group idle STREAMS stream >");
    };
    finish_beside(following, beside).success();
}

#[test]
fn a_count_that_a_reader_stores_is_no_write() {
    let (source, destination) = pair();
    for n in 0..300 {
        source.run(&format!("PFADD visitors:{n} a"));
    }
    let following = Following::in_step(&[&source.url(), &destination.url()]);
    finish_beside(following, |n| _ = source.run(&format!("PFCOUNT visitors:{n}"))).success();
}

#[test]
fn what_no_feed_names_is_copied_at_the_finish() {
    let (source, destination) = pair();
    for line in ["XADD stream 1-1 a b", "XADD stream 1-2 a b", "XGROUP CREATE stream group 0"] {
        source.run(line);
    }
    let library = |name: &str, result: &str| {
        format!("#!lua name={name}\nredis.register_function('{name}', function() return {result} end)")
    };
    for name in ["changed", "deleted", "theirs"] {
        call!(source.connection(), "FUNCTION", "LOAD", library(name, "1"));
    }
    call!(destination.connection(), "FUNCTION", "LOAD", library("theirs", "1"));
    let following = Following::in_step(&[&source.url(), &destination.url()]);
    for line in ["XREADGROUP GROUP group c STREAMS stream >", "XACK stream group 1-1"] {
        source.run(line);
    }
    source.run("FUNCTION FLUSH");
    for name in ["changed", "added"] {
        call!(source.connection(), "FUNCTION", "LOAD", library(name, "2"));
    }
    following.finish().success().stdout_has("2 function libraries");
    call!(source.connection(), "FUNCTION", "LOAD", library("theirs", "1"));
    assert_equal(&source, &destination);
}

#[test]
fn a_finish_before_the_first_copy_is_over_completes_it_and_a_second_signal_does_not() {
    let (source, destination) = pair();
    let checkpoint = scratch(&source, "move.json");
    let args = [&source.url(), &destination.url(), "--checkpoint", &checkpoint, "--rate-limit"];
    let mut following = Following::start(&[&args[..], &["20"]].concat());
    following.wait_until("the copy has begun", |_| size(&destination) > 0);
    following.signal();
    following.wait_for("a second signal stops at once");
    let copied = size(&destination);
    following.wait_until("it goes on", |_| size(&destination) > copied + 6);
    let outcome = following.finish().stderr_has("run the same command again");
    assert!(outcome.status.is_none() && size(&destination) < 500);

    let mut following = Following::start(&[&args[..], &["1000"]].concat());
    following.wait_for("resumed");
    following.finish().success().stdout_has("Copied 500 keys");
    assert_equal(&source, &destination);
    assert!(!fs::exists(&checkpoint).unwrap());
}

#[test]
fn a_key_that_fails_is_shown_and_tried_again() {
    let (source, destination) = pair();
    let to = user_with(&destination, "~list:* +@all");
    let from = user_with(&source, "~list:* &* +@all");
    source.run("SET hidden 1");
    let mut following = Following::start(&[&from, &to]);
    following.wait_for("1 key could not be copied so far");
    following.finish().exits_with(1).stdout_has("1 failed").stdout_has("`hidden`");

    destination.run("FLUSHALL");
    let mut following = Following::start(&[&from, &to]);
    following.wait_for("behind, 500 keys copied");
    source.run("DEL hidden");
    source.run("ACL SETUSER limited ~*");
    following.finish().success();
}

#[test]
fn a_loss_or_a_full_destination_stops_the_run() {
    let source = with_lists(Release::Redis74, 10);
    let destination = tcp(Release::Valkey81);
    let following = Following::in_step(&[&source.url(), &destination.url()]);
    source.run("HSET hash a 1");
    source.run("HEXPIRE hash 9000 FIELDS 1 a");
    following.outcome().exits_with(1).stderr_has("--allow-loss");
    source.run("DEL hash");

    for policy in ["noeviction", "allkeys-lru"] {
        let destination = tcp(Release::Valkey81);
        leave_room(&destination, 2 << 20, policy);
        let following = Following::in_step(&[&source.url(), &destination.url()]);
        add_noise(&source, "noise", 800, 10_000);
        following.outcome().exits_with(1).stderr_has("out of memory");
        assert_eq!(info::<u64>(&destination, "evicted_keys"), 0);
        source.run("FLUSHALL");
    }
}

#[test]
fn a_replica_is_finished_only_once_it_has_its_primarys_last_write() {
    let (primary, destination) = pair();
    let replica = replica_of(&primary);
    let mut following = Following::in_step(&[&replica.url(), &destination.url()]);
    replica.run("CLIENT PAUSE 120000 WRITE");
    primary.run("SET last 1");
    primary.run("CONFIG RESETSTAT");
    following.signal();
    following.wait_until("the primary is asked", |_| {
        primary.query::<String>("INFO commandstats").contains("no-touch")
    });
    replica.run("CLIENT UNPAUSE");
    following.outcome().success();
    assert_equal(&primary, &destination);
}

#[test]
fn the_library_follows_until_it_is_told_to_finish() {
    let (source, destination) = pair();
    let [from, to] = [&source, &destination].map(|server| Endpoint::parse(server.url()).unwrap());
    let follow = Follow::new();
    let options = Options::default().follow(follow.clone());
    let running = thread::spawn(move || snapdict::migrate::migrate(&from, &to, &options));
    wait_until("it is in step", || follow.status().state == FollowState::InStep);
    assert_eq!(follow.status().keys, 500);
    source.run("RPUSH list:1 more");
    source.run("DEL list:2");
    follow.finish();
    let summary = running.join().unwrap().unwrap();
    assert_eq!((summary.copied, summary.updated, summary.removed), (499, 1, 1));
    assert_equal(&source, &destination);
    wait_until("its feed is closed", || source.query::<String>("CLIENT LIST TYPE pubsub").is_empty());
}

#[test]
fn the_manuals_cut_over_loses_no_acknowledged_write() {
    for fence in ["ACL SETUSER app -@write", "CONFIG SET min-replicas-to-write 99"] {
        let (source, destination) = pair();
        source.run("ACL SETUSER app on nopass ~* +@all");
        let mut application = source.connection();
        call!(application, "AUTH", "app", "any");
        let mut acknowledged = 0;
        let mut write = |round: u64| {
            let plain = redis::cmd("INCR").arg("orders").query(&mut application);
            let script = ["return redis.call('incr', KEYS[1])", "1", "orders"];
            let scripted = redis::cmd("EVAL").arg(&script).query(&mut application);
            acknowledged = scripted.or(plain).unwrap_or(acknowledged);
            if round == 20 {
                source.run(fence);
            }
        };
        let checkpoint = scratch(&source, "move.json");
        let following = Following::in_step(&[&source.url(), &destination.url(), "--checkpoint", &checkpoint]);
        for round in 1..=20 {
            write(round);
        }
        finish_beside(following, |_| write(0)).success();
        assert_eq!((acknowledged, destination.query::<u64>("GET orders")), (40, 40));
    }
}
