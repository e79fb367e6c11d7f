//! Keys over the destination's `proto-max-bulk-len`.

use super::*;
use crate::harness::{Dataset, Release, call, populate};

fn strict(release: Release) -> Server {
    Server::builder(release).args(["--proto-max-bulk-len", "1mb"]).start()
}

/// Five keys of over 5 MB each.
fn large_keys(release: Release) -> Server {
    let server = Server::start(release);
    let mut pipe = redis::pipe();
    for n in 1..=2700 {
        let text = noise(n, 2000);
        pipe.hset("hash", n, &text).rpush("list", &text).sadd("set", &text).zadd(
            "{tag}zset",
            &text,
            n as f64 / 7.0,
        );
        pipe.cmd("XADD").arg("stream").arg(format!("{n}-1")).arg("text").arg(&text);
        if n % 5 == 0 && release.has_field_expiry() {
            pipe.cmd("HPEXPIREAT").arg("hash").arg(YEAR_2100_MS + n as i64).arg("FIELDS").arg(1).arg(n);
        }
    }
    pipe.exec(&mut server.connection()).unwrap();
    for line in [
        "ZADD {tag}zset -inf lowest inf highest",
        "PEXPIREAT list 4102444800123",
        "XGROUP CREATE stream unread 0",
        "XGROUP CREATE stream workers 0",
        "XGROUP CREATECONSUMER stream workers idle",
        "XREADGROUP GROUP workers first COUNT 30 STREAMS stream >",
        "XCLAIM stream workers second 0 7-1 9-1 TIME 1700000000123 RETRYCOUNT 5",
        "XTRIM stream MINID 3",
        "XDEL stream 9-1 2700-1",
    ] {
        server.run(line);
    }
    server
}

#[test]
fn five_megabytes_of_each_type_pass_a_limit_of_one() {
    use Release::*;
    for (from, destinations) in
        [(Redis86, &[Valkey91, Redis86, Redis74][..]), (Redis70, &[Redis62, Redis70, Valkey81])]
    {
        let source = large_keys(from);
        let expected = Contents::read(&source);
        for (release, from) in destinations.iter().zip([source.url(), saved(&source), source.url()]) {
            let destination = strict(*release);
            migrate(&[&from, &destination.url(), "--verify"]).success().stdout_has("5 keys (5 in pieces)");
            assert_same(&expected, &Contents::read(&destination));
        }
    }
}

#[test]
fn every_shape_of_value_survives_going_in_pieces() {
    for release in Release::ALL {
        let source = Server::start(release);
        let destination = Server::start(release);
        populate(&source, Dataset::full().without_boundary_values());
        let outcome = migrate(&[
            &source.url(),
            &destination.url(),
            "--max-bulk-len",
            "400",
            "--allow-loss",
            "--verify",
        ]);
        outcome.success().stdout_has("in pieces");
        let copy = Contents::read(&destination);
        assert!(copy.get(0, "stream:large").is_some() && copy.get(0, "hash:large").is_some());
        assert_same(&Contents::read(&source).filter(|db, name, _| copy.get(db, name).is_some()), &copy);
    }
}

#[test]
fn idempotency_records_of_a_split_stream_still_recognise_a_retry() {
    let source = Server::start(Release::Redis86);
    let destination = strict(Release::Redis86);
    source.run("XADD stream 4102444800000-0 n 0");
    let add = |server: &Server, n| call!(server.connection(), "XADD", "stream", "IDMP", "p", n, "*", "t", noise(n, 100_000) => String);
    let ids: Vec<_> = (0..15).map(|n| add(&source, n)).collect();
    migrate(&[&source.url(), &destination.url()]).success().stdout_has("1 in pieces").no_stderr();
    assert_equal(&source, &destination);
    assert_eq!(add(&destination, 3), ids[3]);
}

#[test]
fn pending_entries_too_many_for_a_payload_are_claimed() {
    for release in [Release::Redis62, Release::Redis86, Release::Valkey91] {
        let source = Server::start(release);
        let destination = Server::start(release);
        for n in 1..=300 {
            source.run(&format!("XADD stream {n}-0 n {n}"));
        }
        for line in [
            "XGROUP CREATE stream workers 0",
            "XREADGROUP GROUP workers first STREAMS stream >",
            "XCLAIM stream workers second 0 2-0 50-0 60-0 TIME 1700000000123 RETRYCOUNT 5",
            "XTRIM stream MINID 5",
            "XDEL stream 50-0 300-0",
        ] {
            source.run(line);
        }
        let outcome = migrate(&[&source.url(), &destination.url(), "--max-bulk-len", "2kb", "--verify"]);
        outcome.success().stderr_has("consumers' seen and active times");
        let [expected, copy] = [&source, &destination].map(|server| {
            let mut contents = Contents::read(server);
            for key in contents.keys.values_mut() {
                key.bookkeeping.retain(|label, _| !label.ends_with("-time"));
            }
            contents
        });
        assert_same(&expected, &copy);
    }
}

#[test]
fn a_field_deadline_too_distant_for_a_command_is_a_loss_that_can_be_allowed() {
    let source = Server::start(Release::Valkey91);
    for n in 0..50 {
        source.run(&format!("HSET hash {n} {}", noise(n, 100)));
    }
    source.run(&format!("HPEXPIREAT hash {} FIELDS 1 7", 1i64 << 47));
    for from in [source.url(), saved(&source)] {
        let destination = Server::start(Release::Redis74);
        let args = [&from, &destination.url(), "--max-bulk-len", "1kb", "--verify"];
        migrate(&args).exits_with(1).stderr_has("field deadlines too distant");
        assert_eq!(size(&destination), 0);
        let allowed = migrate(&[&args[..], &["--allow-loss"]].concat()).success();
        allowed.stdout_has("1 in pieces").stderr_has("lost field deadlines too distant");
        assert_eq!(destination.query::<Vec<i64>>("HPEXPIRETIME hash FIELDS 2 7 8"), [(1 << 46) - 1, -1]);
    }
}

#[test]
fn what_cannot_go_in_pieces_is_a_loss() {
    let source = Server::start(Release::Redis74);
    let destination = strict(Release::Valkey81);
    call!(source.connection(), "SET", "blob", noise(1, 2 << 20));
    call!(source.connection(), "RPUSH", "list", "short", noise(2, 2 << 20));
    source.run("SET small 1");
    let file = saved(&source);
    let to = destination.url();
    migrate(&[&file, &to]).exits_with(1).stderr_has("proto-max-bulk-len in 2 keys").stderr_has("APPEND");
    assert_eq!(size(&destination), 0);
    migrate(&[&file, &to, "--allow-loss", "--verify"])
        .success()
        .stdout_has("Copied 1 key")
        .stdout_has("2 skipped");
}

#[test]
fn a_limit_that_the_server_hides_is_asked_for() {
    let source = Server::start(Release::Redis74);
    call!(source.connection(), "SADD", "set", (0..20).map(|n| noise(n, 100_000)).collect::<Vec<_>>());
    let args = ["--proto-max-bulk-len", "1mb", "--rename-command", "CONFIG", ""];
    let destination = Server::builder(Release::Redis74).args(args).start();
    assert_ne!(migrate(&[&source.url(), &destination.url()]).stderr_has("--max-bulk-len").status, Some(0));
    migrate(&[&source.url(), &destination.url(), "--max-bulk-len", "1mb"]).success();
    assert_equal(&source, &destination);
}
