//! Keys that are already there, and verification.

use super::*;
use crate::harness::{Release, call};
use crate::support::snapdict;

#[test]
fn small_and_split_keys_meet_conflicts_alike() {
    let source = Server::start(Release::Redis74);
    source.run("SET other 1");
    for length in [1, 200] {
        source.run("DEL taken");
        call!(source.connection(), "RPUSH", "taken", (0..length).map(|n| noise(n, 100)).collect::<Vec<_>>());
        for from in [source.url(), saved(&source)] {
            let destination = Server::start(Release::Valkey81);
            destination.run("SET taken mine EX 1000");
            let to = destination.url();
            let run =
                |rule| migrate(&[&from, &to, "--max-bulk-len", "4kb", "--verify", "--on-conflict", rule]);

            run("fail")
                .exits_with(1)
                .stderr_has("nothing was written: 1 already at the destination (`taken`)");
            assert_eq!(size(&destination), 1);
            run("skip")
                .success()
                .stdout_has("Copied 1 key")
                .stdout_has("skipped: 1 already at the destination");
            assert_eq!((destination.query("GET taken"), size(&destination)), ("mine".to_owned(), 2));
            let replaced = run("replace").success();
            assert_eq!(replaced.text().contains("1 in pieces"), length > 1);
            assert_equal(&source, &destination);
        }
    }
}

#[test]
fn merged_databases_follow_the_rule() {
    let source = Server::start(Release::Redis70);
    for line in ["SET k second", "MOVE k 1", "SET k first"] {
        source.run(line);
    }
    let file = scratch(&source, "out.rdb");
    for from in [source.url(), saved(&source)] {
        for (rule, winner) in [("fail", None), ("skip", Some("first")), ("replace", Some("second"))] {
            let destination = Server::start(Release::Redis70);
            for to in [&destination.url(), &file] {
                let outcome = migrate(&[&from, to, "--map-db", "1:0", "--on-conflict", rule, "--verify"]);
                outcome.exits_with(i32::from(winner.is_none()));
            }
            if let Some(winner) = winner {
                assert_eq!(destination.query::<String>("GET k"), winner);
                assert_equal(&destination, &Server::load(Release::Redis70, &file));
            }
        }
    }
}

#[test]
fn a_function_library_with_other_code_is_a_conflict() {
    let [source, destination] = [1, 2].map(|result| {
        let server = Server::start(Release::Valkey91);
        let code = format!("#!lua name=lib\nredis.register_function('f', function() return {result} end)");
        call!(server.connection(), "FUNCTION", "LOAD", code);
        server
    });
    for (rule, status, result) in [("fail", 1, 2), ("skip", 0, 2), ("replace", 0, 1), ("fail", 0, 1)] {
        migrate(&[&source.url(), &destination.url(), "--on-conflict", rule]).exits_with(status);
        assert_eq!(destination.query::<i64>("FCALL f 0"), result);
    }
}

#[test]
fn a_server_is_copied_into_itself_only_between_databases() {
    let server = Server::builder(Release::Redis86).tcp().start();
    server.run("SET k v");
    let tcp = server.url();
    let unix = server.unix_url();
    migrate(&[&tcp, &unix, "--on-conflict", "replace"]).exits_with(2).stderr_has("the same server");
    migrate(&[&tcp, &unix, "--db", "0,1", "--map-db", "0:1"]).exits_with(2).stderr_has("the same server");
    migrate(&[&format!("{tcp}/0"), &format!("{tcp}/1"), "--verify"]).success();
    assert_eq!(Contents::read(&server).keys.len(), 2);
    snapdict!("diff", format!("{tcp}/0"), format!("{tcp}/1")).success().stdout_has("in 1 key");
    snapdict!("diff", server.save(), format!("{tcp}/1")).success().stdout_has("in 1 key");
    snapdict!("diff", format!("{tcp}/0"), format!("{tcp}/2")).exits_with(1);
}

#[test]
fn verification_notices_values_deadlines_and_missing_keys() {
    let source = Server::start(Release::Redis74);
    let destination = Server::start(Release::Redis62);
    add_lists(&source, 300);
    let from = saved(&source);
    let to = destination.url();
    let outcome = thread::scope(|scope| {
        let running = scope.spawn(|| migrate(&[&from, &to, "--verify", "--rate-limit", "150"]));
        wait_until("keys have arrived", || size(&destination) >= 3);
        let names: Vec<String> = destination.query("KEYS *");
        destination.run(&format!("LSET {} 0 other", names[0]));
        destination.run(&format!("PEXPIREAT {} {}", names[1], YEAR_2100_MS - 1));
        destination.run(&format!("DEL {}", names[2]));
        running.join().unwrap()
    });
    let outcome = outcome.exits_with(1).stdout_has("Verified 300 keys; 3 different").stdout_has("1 missing");
    outcome.stdout_has("1 with a different value").stdout_has("1 with a different deadline");
}

#[test]
fn a_server_without_info_is_known_under_another_address() {
    let server = tcp(Release::Redis74);
    server.run("MSET a:1 first b:1 second");
    let from = user_with(&server, "~* +@all -info");
    let proxy = super::proxy::Proxy::to(&server);
    let options = ["--match", "a:*", "--rename-prefix", "a:", "b:", "--on-conflict", "replace"];
    migrate(&[&[&from[..], &proxy.url()], &options[..]].concat()).exits_with(2).stderr_has("the same server");
    assert_eq!(server.query::<String>("GET b:1"), "second");
}
