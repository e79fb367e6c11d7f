//! Ordinary set-ups that are not a plain, healthy server: forks, proxies, and busy or absent servers.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

use super::mock::{Action, Mock, reply};
use super::*;
use crate::support::{fixture, snapdict};

#[test]
fn a_destination_that_hangs_is_tried_again() {
    let source = with_lists(Release::Redis74, 100);
    let destination = Server::start(Release::Redis74);
    let has_hung = AtomicBool::new(false);
    let to = Mock::with(&destination, move |words| match words {
        ["RESTORE", "list:50", ..] if !has_hung.swap(true, SeqCst) => Action::Hang,
        _ => Action::Pass,
    });
    migrate(&[&saved(&source), &to.url(), "--timeout", "3"]).success().stdout_has("Copied 100 keys");
    assert_equal(&source, &destination);

    to.add_rule(|words| if words[0] == "RESTORE" { Action::Hang } else { Action::Pass });
    migrate(&[&saved(&source), &to.url(), "--timeout", "0.5", "--on-conflict", "replace"])
        .exits_with(2)
        .stderr_has("timed out");
}

#[test]
fn a_lone_server_that_is_away_is_waited_for() {
    /// More than the eight attempts that a server once got.
    const REFUSED_CONNECTIONS: u64 = 10;
    let source = with_lists(Release::Redis74, 100);
    let destination = Server::start(Release::Redis74);
    let refused = AtomicU64::new(0);
    let to = Mock::with(&destination, move |words| match (words[0], refused.load(SeqCst)) {
        ("RESTORE", 0) | ("PING", 1..=REFUSED_CONNECTIONS) => {
            refused.fetch_add(1, SeqCst);
            Action::HangUp
        }
        _ => Action::Pass,
    });
    migrate(&[&source.url(), &to.url()]).success();
    assert_equal(&source, &destination);
}

#[test]
fn a_busy_server_is_waited_for_at_any_command() {
    let source = with_lists(Release::Redis74, 20);
    source.run("MOVE list:1 3");
    let destination = Server::start(Release::Redis74);
    let [from, to] = [&source, &destination].map(|server| {
        let selects = AtomicU64::new(0);
        Mock::with(server, move |words| match words[0] {
            "SELECT" | "PING" if selects.fetch_add(1, SeqCst).is_multiple_of(2) => {
                reply("-BUSY Redis is busy running a script.")
            }
            _ => Action::Pass,
        })
    });
    migrate(&[&from.url(), &to.url(), "--verify"]).success();
    assert_equal(&source, &destination);
}

#[test]
fn dragonfly_has_no_functions_and_gets_the_payloads_that_it_takes() {
    let as_dragonfly = |words: &[&str]| match words[0] {
        "INFO" => Action::Edit(|info| info.replace("number_of_libraries:0", "dragonfly_version:df-v1.34.0")),
        "FUNCTION" => reply("-ERR Unknown subcommand or wrong number of arguments for 'LIST'."),
        _ => Action::Pass,
    };
    let source = with_lists(Release::Redis70, 20);
    let destination = Server::start(Release::Redis74);
    let [from, to] = [&source, &destination].map(|server| Mock::with(server, as_dragonfly));
    migrate(&[&from.url(), &to.url(), "--verify"]).success().stdout_has("(redis-7.2)").no_stderr();
    assert_equal(&source, &destination);
}

#[test]
fn keydb_is_told_from_the_release_that_it_names() {
    let as_keydb = |words: &[&str]| match words[0] {
        "INFO" => Action::Edit(|info| {
            info.replace("redis_version:6.2.14", "redis_version:255.255.255") + "# KeyDB\r\n"
        }),
        _ => Action::Pass,
    };
    let source = with_lists(Release::Redis62, 20);
    let destination = Server::start(Release::Redis62);
    let [from, to] = [&source, &destination].map(|server| Mock::with(server, as_keydb));
    migrate(&[&from.url(), &to.url()]).success().stdout_has("(redis-6.2)").stderr_has("EXPIREMEMBER");
    assert_equal(&source, &destination);
}

#[test]
fn without_time_or_behind_a_slow_proxy_deadlines_are_close_and_said_to_be() {
    let timeless = without(Release::Redis62, &["TIME"]);
    let plain = Server::start(Release::Redis62);
    let slow = Mock::with(&plain, |words| {
        if words[0] == "PTTL" {
            thread::sleep(Duration::from_millis(2));
        }
        Action::Pass
    });
    for (source, from) in [(&timeless, timeless.url()), (&plain, slow.url())] {
        add_lists(source, 12);
        let destination = Server::start(Release::Redis74);
        let outcome =
            migrate(&[&from, &destination.url(), "--verify"]).success().stdout_has("12 keys; 0 different");
        let (_, notice) = outcome.stderr.split_once("deadlines may be ").unwrap();
        let slack: u64 = notice.split(' ').next().unwrap().parse().unwrap();
        let deadline: i64 = destination.query("PEXPIRETIME list:3");
        assert!(deadline.abs_diff(YEAR_2100_MS + 3) <= slack, "{deadline} {outcome}");
        snapdict!("diff", from, destination.url()).success();
    }
}

#[test]
fn a_proxy_that_hangs_up_on_what_it_does_not_know_takes_keys() {
    // As twemproxy does.
    let destination = Server::start(Release::Redis74);
    let to = Mock::with(&destination, |words| match words[0] {
        "PING" | "RESTORE" | "DUMP" | "PTTL" | "EXISTS" => Action::Pass,
        _ => Action::HangUp,
    });
    let source = with_lists(Release::Redis74, 100);
    let outcome = migrate(&[&source.url(), &to.url(), "--target", "redis-7.4", "--verify"]).success();
    assert!(!outcome.stderr.contains("sent again"), "{outcome}");
    outcome.stdout_has("Verified 100 keys; 0 different").stderr_has("only a sample of the keys");
    assert_equal(&source, &destination);
    migrate(&[&to.url(), &scratch(&source, "out.rdb"), "--db", "0"]).exits_with(2).stderr_has("on each SCAN");
}

#[test]
fn a_lone_word_in_a_url_is_the_password() {
    let server = Server::builder(Release::Redis74).tcp().password("s3cret").start();
    server.run("ACL SETUSER app on >other ~* +@all");
    let login = Arc::new(OnceLock::new());
    let first = Arc::clone(&login);
    let mock = Mock::with(&server, move |words| {
        first.get_or_init(|| words.join(" "));
        Action::Pass
    });
    let run = |word: &str, password: &str| {
        let url = mock.url().replace("//", &format!("//{word}@"));
        command()
            .args(["migrate", &url, &scratch(&server, "out.rdb")])
            .env("REDISCLI_AUTH", password)
            .output()
            .unwrap()
            .status
            .code()
    };
    assert_eq!(run("s3cret", ""), Some(0));
    assert_eq!(login.get().unwrap(), "AUTH s3cret");
    assert_eq!(run("s3cret", "unrelated"), Some(0));
    // With a password from the environment it may still be the user.
    assert_eq!(run("app", "other"), Some(0));
    assert_eq!(run("app", ""), Some(2));
}

#[test]
fn a_login_with_no_scheme_is_neither_printed_nor_a_file() {
    let directory = tempfile::tempdir().unwrap();
    let file = fixture("redis-6.2.rdb");
    for url in ["app:s3cret@localhost", ":s3cret@localhost/0"] {
        for args in [
            &["migrate", &file, url][..],
            &["migrate", url, "out.rdb"],
            &["diff", url, &file],
            &["info", url],
        ] {
            let output = command().args(args).current_dir(&directory).output().unwrap();
            assert_eq!(output.status.code(), Some(2));
            assert!(!format!("{output:?}").contains("s3cret"), "{output:?}");
        }
    }
    assert_eq!(directory.path().read_dir().unwrap().count(), 0);
}

#[test]
fn a_destination_older_than_redis_5_is_refused_before_anything_is_written() {
    let source = with_lists(Release::Redis62, 10);
    let destination = Server::start(Release::Redis62);
    let old = Mock::with(&destination, |words| match words[0] {
        "INFO" => Action::Edit(|info| info.replace("redis_version:6.2.14", "redis_version:4.0.0")),
        _ => Action::Pass,
    });
    let old_and_mute = Mock::with(&destination, |words| match words {
        ["INFO", ..] => reply("-ERR unknown command"),
        ["RESTORE", .., "ABSTTL"] => reply("-ERR syntax error"),
        _ => Action::Pass,
    });
    for to in [old, old_and_mute] {
        migrate(&[&source.url(), &to.url(), "--target", "redis-4.0"])
            .exits_with(1)
            .stderr_has("must be Redis 5 or later");
        assert_eq!(size(&destination), 0);
    }
}
