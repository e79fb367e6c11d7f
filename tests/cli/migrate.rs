//! `snapdict migrate`, as far as it needs no server.

use std::fs;

use crate::support::{fixture, snapdict};

#[test]
fn from_file_to_file_it_converts_and_verifies() {
    let directory = tempfile::tempdir().unwrap();
    let source = fixture("redis-7.4.rdb");
    let out = directory.path().join("out.rdb");
    snapdict!("migrate", source, out, "--target", "redis-6.2").exits_with(1).stderr_has("--allow-loss");
    snapdict!("migrate", source, out, "--dry-run").success().stdout_has("Would copy");
    assert!(!out.exists());
    let lossy = snapdict!("migrate", source, out, "--target", "redis-6.2", "--allow-loss", "--verify");
    lossy.success().stdout_has("; 0 different");
    snapdict!("migrate", source, out, "--target", "valkey-9.1").success();
    snapdict!("diff", source, out).success();
}

#[test]
fn no_file_is_given_two_roles() {
    let directory = tempfile::tempdir().unwrap();
    let source = directory.path().join("in.rdb");
    let out = directory.path().join("out.rdb");
    fs::copy(fixture("redis-7.4.rdb"), &source).unwrap();
    snapdict!("migrate", source, source, "--match", "none").exits_with(2).stderr_has("the same file");
    snapdict!("migrate", source, out, "--checkpoint", out).exits_with(2).stderr_has("the same file");
    let list = directory.path().join("names");
    fs::write(&list, "name\n").unwrap();
    for (flag, path) in [("--failed-keys", &list), ("--absent-keys", &out)] {
        snapdict!("migrate", source, out, "--keys-from", list, flag, path)
            .exits_with(2)
            .stderr_has("the same file");
    }
    snapdict!("migrate", source, list, "--keys-from", list).exits_with(2).stderr_has("the same file");
    assert_eq!(fs::read(list).unwrap(), b"name\n");
    assert_eq!(fs::read(source).unwrap(), fs::read(fixture("redis-7.4.rdb")).unwrap());
}
