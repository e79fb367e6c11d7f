//! Runs that are resumed after their options or their source's keys have changed.

use super::resuming::{position, slowly};
use super::*;

/// Kills a run once some keys of database `db` lie before its cursor.
fn interrupt(args: &[&str], checkpoint: &str, db: u32) {
    slowly(args).kill_when("a key lies before the cursor", || {
        position(checkpoint).is_some_and(|at| at["db"] == db && at["cursor"] != 0)
    });
}

#[test]
fn two_keys_renamed_alike_conflict_however_often_the_run_is_resumed() {
    let source = Server::start(Release::Redis74);
    let destination = Server::start(Release::Redis74);
    source.run("MSET a:1 first b:1 second");
    let checkpoint = scratch(&source, "checkpoint");
    let args =
        [&source.url(), &destination.url(), "--checkpoint", &checkpoint, "--rename-prefix", "a:", "b:"];
    migrate(&args).exits_with(1).stderr_has("already exists");
    let written: String = destination.query("GET b:1");
    for _ in 0..2 {
        migrate(&args).exits_with(1).stderr_has("already exists");
        assert_eq!(destination.query::<String>("GET b:1"), written);
    }
    // The key that was written is still known as ours.
    let [ours, other] = if written == "first" { ["a:1", "b:1"] } else { ["b:1", "a:1"] };
    source.run(&format!("DEL {other}"));
    source.run(&format!("SET {ours} changed"));
    migrate(&args).success();
    assert_eq!(destination.query::<String>("GET b:1"), "changed");
}

#[test]
fn a_source_that_was_swapped_or_flushed_between_runs_is_not_read_on_from_the_cursor() {
    let source = with_lists(Release::Redis74, 1500);
    let file = scratch(&source, "out.rdb");
    let checkpoint = scratch(&source, "checkpoint");
    let args = [&source.url(), &file, "--checkpoint", &checkpoint];
    interrupt(&args, &checkpoint, 0);
    source.run("FLUSHALL");
    add_noise(&source, "new", 700, 5);
    migrate(&args).exits_with(1).stderr_has("has been flushed");
    add_noise(&source, "new", 1500, 5);
    migrate(&args).success().stderr_has("started over");
    assert_equal(&source, &Server::load(Release::Redis74, &file));

    interrupt(&args, &checkpoint, 0);
    source.run("SWAPDB 0 1");
    add_lists(&source, 1500);
    migrate(&args).exits_with(1).stderr_has("has swapped databases");
}

#[test]
fn a_source_that_copied_another_server_between_runs_is_read_from_the_start() {
    let source = with_lists(Release::Redis74, 1500);
    let other = tcp(Release::Redis74);
    add_noise(&other, "new", 1500, 5);
    let file = scratch(&source, "out.rdb");
    let checkpoint = scratch(&source, "checkpoint");
    let args = [&source.url(), &file, "--checkpoint", &checkpoint];
    interrupt(&args, &checkpoint, 0);
    follow(&source, &other);
    migrate(&args).success().stderr_has("started over");
    assert_equal(&other, &Server::load(Release::Redis74, &file));
}

#[test]
fn a_source_that_copies_a_smaller_server_in_mid_run_is_no_success() {
    let source = with_lists(Release::Redis74, 1500);
    let other = with_lists(Release::Redis74, 10);
    let from = mock::Mock::before(&source);
    let run = || migrate(&[&from.url(), &scratch(&source, "out.rdb")]);
    let outcome = from.during(run, ("DUMP", 10), || {
        follow(&source, &other);
        source.run("REPLICAOF NO ONE");
    });
    outcome.exits_with(1).stderr_has("took a copy of another server");
}

#[test]
fn a_file_gets_every_database_though_the_rule_for_conflicts_changes() {
    let source = with_lists(Release::Redis74, 10);
    source.run("SWAPDB 0 1");
    add_lists(&source, 1500);
    let file = scratch(&source, "out.rdb");
    let checkpoint = scratch(&source, "checkpoint");
    let args = [&source.url(), &file, "--checkpoint", &checkpoint, "--on-conflict", "replace"];
    interrupt(&args[..4], &checkpoint, 0);
    migrate(&args).success();
    assert_equal(&source, &Server::load(Release::Redis74, &file));
}

#[test]
fn keys_that_were_skipped_are_replaced_once_that_is_asked() {
    let source = with_lists(Release::Redis74, 1500);
    let destination = Server::start(Release::Redis74);
    add_noise(&destination, "list", 1500, 5);
    let checkpoint = scratch(&source, "checkpoint");
    let args = [&source.url(), &destination.url(), "--checkpoint", &checkpoint, "--on-conflict"];
    interrupt(&[&args[..], &["skip"]].concat(), &checkpoint, 0);
    migrate(&[&args[..], &["replace"]].concat()).success();
    assert_equal(&source, &destination);
}

#[test]
fn a_loss_before_the_cursor_is_not_forgotten() {
    let source = with_lists(Release::Redis74, 1500);
    source.run("SWAPDB 0 1");
    source.run("HSET hash field value");
    source.run("HEXPIRE hash 100000 FIELDS 1 field");
    for allows_loss in [false, true] {
        let destination = Server::start(Release::Redis70);
        let checkpoint = scratch(&destination, "checkpoint");
        let args = [&source.url(), &destination.url(), "--checkpoint", &checkpoint, "--allow-loss"];
        interrupt(&args, &checkpoint, 1);
        if allows_loss {
            migrate(&args).success().stderr_has("the earlier run lost data too");
        } else {
            migrate(&args[..4]).exits_with(1).stderr_has("hash field expiry");
        }
    }
}
