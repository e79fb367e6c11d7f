//! The files of a live source, which no command may harm or be misled by.

use std::fs;
use std::os::unix::fs::symlink;

use super::failovers::replicated_cluster;
use super::snapshot::{diskless, requests, snapshot};
use super::*;
use crate::support::{run, snapdict};

#[track_caller]
fn assert_guarded(url: &str, file: &str) {
    let earlier = fs::read(file).ok();
    let directory = tempfile::tempdir().unwrap();
    let [other, names] = ["other.rdb", "names"].map(|name| directory.path().join(name));
    let [other, names] = [&other, &names].map(|path| path.to_str().unwrap());
    fs::write(names, "absent\n").unwrap();
    for job in [
        &["migrate", url, file, "--snapshot"][..],
        &["migrate", url, file, "--match", "*1"],
        &["migrate", url, other, "--failed-keys", file],
        &["migrate", url, other, "--checkpoint", file],
        &["migrate", url, other, "--keys-from", names, "--absent-keys", file],
        &["info", url, "--keys-from", names, "--absent-keys", file],
        &["export", url, "-o", file],
        &["report", url, "--snapshot", "--html", file],
    ] {
        run(job).exits_with(2).stderr_has("saves to and starts from");
        assert!(fs::read(file).ok() == earlier, "{job:?}");
    }
}

#[test]
fn no_output_replaces_a_dump_of_the_source_or_of_those_it_replicates_with() {
    let primary = with_lists(Release::Redis74, 10);
    let middle = replica_of(&primary);
    let last = replica_of(&middle);
    assert_guarded(&primary.unix_url(), &saved(&primary));
    assert_guarded(&last.url(), &saved(&primary));
    assert_guarded(&primary.url(), &saved(&middle));

    let link = scratch(&primary, "link");
    symlink(saved(&primary), &link).unwrap();
    fs::remove_file(saved(&primary)).unwrap();
    assert_guarded(&primary.url(), &link);
    migrate(&[&primary.url(), &saved(&primary)]).success();

    let (cluster, replica) = replicated_cluster();
    assert_guarded(&cluster.0[1].url(), &saved(&replica));
}

#[test]
fn no_output_goes_into_the_log_of_the_source() {
    for (release, name) in
        [(Release::Redis62, "appendonly.aof"), (Release::Valkey91, "appendonlydir/appendonly.aof.1.base.rdb")]
    {
        let source = Server::builder(release).args(["--appendonly", "yes"]).start();
        add_lists(&source, 10);
        let log = scratch(&source, name);
        assert_guarded(&source.url(), &log);
        migrate(&[&source.url(), &log]).exits_with(2).stderr_has("append-only log");
    }
}

#[test]
fn inputs_are_checked_before_the_fork() {
    let source = with_lists(Release::Redis62, 10);
    let [url, dump, missing] = [source.url(), saved(&source), scratch(&source, "missing.rdb")];
    source.run("SET later 1");
    for (file, cause) in [(&dump, "would rewrite this file"), (&missing, "missing.rdb")] {
        for job in ["diff", "report"] {
            snapdict!(job, file, &url, "--snapshot").exits_with(2).stderr_has(cause);
            snapdict!(job, &url, file, "--snapshot").exits_with(2).stderr_has(cause);
        }
    }
    assert_eq!(requests(&source), 0);
    snapdict!("diff", &dump, &url).exits_with(1).stdout_has("later");
    diskless(&source, "yes");
    snapdict!("diff", &dump, &url, "--snapshot").exits_with(1).stdout_has("later");

    diskless(&source, "no");
    let without_config = user_with(&source, "+psync +replconf +info");
    snapdict!("diff", &dump, without_config, "--snapshot").exits_with(2).stderr_has("was rewritten");

    let copy = scratch(&source, "copy.rdb");
    fs::copy(&dump, &copy).unwrap();
    let outcome = snapdict!("diff", copy, &url, "--snapshot").success();
    outcome.stderr_has(&format!("note: {url} rewrote"));
}

#[test]
fn a_dump_that_the_source_deletes_is_named() {
    let source = with_lists(Release::Redis74, 10);
    diskless(&source, "no");
    source.run("CONFIG SET rdb-del-sync-files yes");
    let dump = source.save();
    snapshot(&source.url(), &scratch(&source, "backup.rdb"), &[]).success().stderr_has("; it now deletes");
    wait_until("the dump is gone", || !dump.exists());
}
