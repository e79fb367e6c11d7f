//! From a file to a persistent store.

use super::*;
use crate::support::fixture;

#[test]
fn convert_makes_a_store_in_a_directory_once() {
    let scratch = Scratch::new();
    let dump = fixture("valkey-9.1.rdb");
    fs::create_dir(scratch.path("empty")).unwrap();
    for store in [scratch.path("log/"), scratch.path("empty")] {
        snapdict!("convert", dump, "-o", store).success().stdout_has("a new store of");
        snapdict!("diff", dump, store).success();
        snapdict!("exec", store, "SET", "added", "1").success();
        snapdict!("convert", dump, "-o", store).exits_with(2).stderr_has("already holds a store");
        snapdict!("exec", store, "GET", "added").success().stdout_is("1\n");
    }
    snapdict!("convert", dump, "-o", scratch.path("old/"), "--target", "redis-7.0").exits_with(1);
    assert!(!scratch.path("old").exists());
}

#[test]
fn no_other_command_takes_a_directory_for_its_file() {
    let scratch = Scratch::new();
    let (dump, lines) = (fixture("valkey-9.1.rdb"), fixture("sample.jsonl"));
    let out = scratch.path("new/");
    for refused in [
        snapdict!("export", dump, "-o", out),
        snapdict!("import", lines, "-o", out),
        snapdict!("salvage", dump, "-o", out),
        snapdict!("report", dump, "--html", out),
        snapdict!("migrate", dump, out),
    ] {
        refused.exits_with(2).stderr_has("writes one file");
    }
    assert_eq!(fs::read_dir(scratch.path("")).unwrap().count(), 0);
}
