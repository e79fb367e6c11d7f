//! What a script gets from a run, and renaming.

use std::fs;

use serde_json::{Value, json};

use super::mock::{Action, Mock, reply};
use super::*;
use crate::harness::call;

fn summary(outcome: &Outcome) -> Value {
    serde_json::from_str(&outcome.text()).unwrap()
}

fn lines(file: &str) -> Vec<Value> {
    fs::read_to_string(file).unwrap().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn the_summary_is_json_however_the_run_ends() {
    let source = with_lists(Release::Redis74, 10);
    source.run("HSET hash f 1");
    source.run("HEXPIRE hash 100000 FIELDS 1 f");
    let destination = Server::start(Release::Redis62);
    let args = [&saved(&source), &destination.url(), "--json", "--verify", "--allow-loss"];

    let refused = summary(&migrate(&args[..4]).exits_with(1));
    assert_eq!(
        [&refused["ok"], &refused["copied"], &refused["losses"][0]["kind"]],
        [&json!(false), &json!(0), &json!("field_expiry")]
    );

    let done = summary(&migrate(&args).success());
    assert_eq!(
        [&done["ok"], &done["error"], &done["target"]],
        [&json!(true), &json!(null), &json!("redis-6.2")]
    );
    assert_eq!([&done["copied"], &done["verified"], &done["failed"]["total"]], [11, 11, 0]);
    assert_eq!(done["losses"][0]["examples"], json!(["hash"]));

    assert_eq!(summary(&migrate(&args).exits_with(1))["error"]["kind"], "conflict");
}

#[test]
fn every_failed_key_is_in_the_file() {
    let source = with_lists(Release::Redis74, 300);
    call!(source.connection(), "SET", b"list:1\xff\n", 1);
    let destination = Server::start(Release::Redis74);
    let to = Mock::with(&destination, |words| match words {
        ["RESTORE", name, ..] if name.starts_with("list:1") => reply("-ERR no"),
        _ => Action::Pass,
    });
    let list = scratch(&source, "failed.jsonl");
    let outcome = migrate(&[&source.url(), &to.url(), "--map-db", "0:2", "--failed-keys", &list, "--json"])
        .exits_with(1);
    assert_eq!(summary(&outcome)["failed"]["reasons"][0]["keys"], 112);
    let failed = lines(&list);
    assert_eq!(failed.len(), 112);
    let expected = json!({"db": 2, "key": "list:17", "outcome": "failed", "reason": "refused", "message": "refused: ERR no"});
    assert!(failed.contains(&expected));
    assert_eq!(failed.iter().filter(|line| !line["key"].is_string()).count(), 1);

    // Conflicts that stop a run are listed too, and a good run leaves the list empty.
    let args = [
        &source.url(),
        &destination.url(),
        "--map-db",
        "0:2",
        "--failed-keys",
        &list,
        "--on-conflict",
        "skip",
    ];
    migrate(&args[..6]).exits_with(1);
    assert_eq!(lines(&list).len(), 189);
    migrate(&args).success();
    assert!(lines(&list).is_empty());

    let file = saved(&source);
    migrate(&[&file, &destination.url(), "--failed-keys", &file]).exits_with(2).stderr_has("the same file");
}

#[test]
fn without_a_terminal_progress_comes_as_lines() {
    let source = with_lists(Release::Redis74, 100);
    let args =
        [&source.url(), &scratch(&source, "out.rdb"), "--rate-limit", "200", "--progress-interval", "0.001"];
    migrate(&args).success().stderr_has("progress: copying, ").stderr_has(" of 100 keys\n");
}

#[test]
fn prefixes_are_renamed_between_any_two_ends() {
    let source = Server::start(Release::Redis74);
    let expected = Server::start(Release::Redis74);
    for (server, prefix) in [(&source, "old"), (&expected, "new")] {
        server.run(&format!("SET {prefix}:text 1 PXAT {YEAR_2100_MS}"));
        call!(
            server.connection(),
            "RPUSH",
            format!("{prefix}:big"),
            (0..100).map(|n| noise(n, 100)).collect::<Vec<_>>()
        );
        server.run("SET other 1");
    }
    let rename = ["--rename-prefix", "old:", "new:", "--verify", "--max-bulk-len", "4kb"];
    let run = |from: &str, to: &str, more: &[&str]| migrate(&[&[from, to], &rename[..], more].concat());
    let file = scratch(&source, "out.rdb");
    for from in [source.url(), saved(&source)] {
        let destination = Server::start(Release::Redis74);
        run(&from, &destination.url(), &[]).success().stdout_has("Verified 3 keys");
        assert_equal(&expected, &destination);
        destination.run("DEL other");
        run(&from, &destination.url(), &[]).exits_with(1).stderr_has("nothing was written: 2 already");
        run(&from, &file, &[]).success();
        assert_equal(&expected, &Server::load(Release::Redis74, &file));
    }

    // A new name may meet a key that has it already.
    source.run("SET new:text 2");
    for from in [source.url(), saved(&source)] {
        for rule in ["fail", "skip", "replace"] {
            let destination = Server::start(Release::Redis74);
            for to in [&destination.url(), &file] {
                run(&from, to, &["--on-conflict", rule]).exits_with((rule == "fail").into());
            }
        }
    }
}
