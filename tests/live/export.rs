//! What `export`, `import` and `dump` write, judged by real servers.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use crate::harness::{
    Contents, Dataset, Module, Release, Server, assert_same, call, populate, populate_modules, redis_cli,
};
use crate::support::{run, snapdict};

/// Exports `file` as commands for `target`, and loads them with `redis-cli --pipe`.
fn pipe(file: &Path, target: &Server, options: &[&str]) {
    let commands = target.directory().join("commands");
    let [file, out] = [file, &commands].map(|path| path.to_str().unwrap());
    run([&["export", file, "--format", "resp", "-o", out], options].concat()).success();
    let mut client = Command::new(redis_cli());
    client.arg("-s").arg(target.socket()).arg("--pipe").stdin(File::open(commands).unwrap());
    let output = client.output().unwrap();
    assert!(output.status.success(), "{}: {output:?}", target.release());
}

/// Commands cannot say when a consumer was last seen.
fn without_consumer_times(server: &Server) -> Contents {
    let mut contents = Contents::read(server);
    for key in contents.keys.values_mut() {
        key.bookkeeping.retain(|label, _| !label.ends_with("-time"));
    }
    contents
}

/// Pending entries whose entries were trimmed away, deleted from the end, or are all gone.
fn add_orphaned_pending_entries(server: &Server) {
    for (key, kept) in [("orphans:some", 3), ("orphans:all", 0)] {
        for id in 1..=5 {
            drop(server.run(&format!("XADD {key} {id}-0 n {id}")));
        }
        server.run(&format!("XGROUP CREATE {key} g 0"));
        server.run(&format!("XREADGROUP GROUP g c STREAMS {key} >"));
        server.run(&format!("XTRIM {key} MAXLEN {kept}"));
        server.run(&format!("XDEL {key} 5-0"));
    }
}

#[test]
fn commands_rebuild_the_data_on_every_server_and_may_be_sent_twice() {
    for release in Release::ALL {
        let source = Server::start(release);
        let target = Server::start(release);
        populate(&source, Dataset::full());
        add_orphaned_pending_entries(&source);
        let file = source.save();
        for _ in 0..2 {
            pipe(&file, &target, &[]);
            assert_same(&without_consumer_times(&source), &without_consumer_times(&target));
        }
    }
}

#[test]
fn commands_cross_releases_and_lose_only_what_is_allowed() {
    let source = Server::start(Release::Redis86);
    populate(&source, Dataset::full());
    add_orphaned_pending_entries(&source);
    let file = source.save();
    for release in Release::ALL.into_iter().filter(|release| *release != Release::Redis86) {
        let target = Server::start(release);
        snapdict!("export", file, "--format", "resp", "--target", release.name()).exits_with(1).stdout_is("");
        pipe(&file, &target, &["--target", release.name(), "--allow-loss"]);
        assert_same(&without_consumer_times(&source).reduced_to(release), &without_consumer_times(&target));
    }
}

#[test]
fn commands_from_an_old_file_load_in_a_new_server() {
    let source = Server::start(Release::Redis62);
    let target = Server::start(Release::Valkey91);
    populate(&source, Dataset::full());
    add_orphaned_pending_entries(&source);
    pipe(&source.save(), &target, &["--target", "valkey-9.1"]);
    assert_same(&without_consumer_times(&source), &without_consumer_times(&target));
}

#[test]
fn module_values_travel_as_commands_and_as_json() {
    let builder = || Server::builder(Release::Redis74).modules([Module::Json, Module::Bloom]);
    let source = builder().start();
    let target = builder().start();
    populate_modules(&source);
    let file = source.save();
    pipe(&file, &target, &["--type", "module"]);
    assert_same(&Contents::read(&source), &Contents::read(&target));
    assert_same(&Contents::read(&source), &Contents::read(&builder().file(through_json(&file, &[])).start()));
}

fn through_json(file: &Path, options: &[&str]) -> String {
    let [json, imported] =
        ["jsonl", "imported"].map(|extension| file.with_extension(extension).to_str().unwrap().to_owned());
    snapdict!("export", file, "-o", json).success();
    run([&["import", &json, "-o", &imported], options].concat()).success();
    imported
}

#[test]
fn an_imported_export_is_equal_in_every_server() {
    for release in Release::ALL {
        let source = Server::start(release);
        populate(&source, Dataset::full());
        let target = Server::load(release, through_json(&source.save(), &["--target", release.name()]));
        assert_same(&Contents::read(&source), &Contents::read(&target));
    }
}

#[test]
fn a_dumped_key_is_restored_and_a_servers_payload_is_decoded() {
    let source = Server::start(Release::Redis86);
    let target = Server::start(Release::Valkey81);
    call!(source.connection(), "HSET", "k", "text", "\x07\x08\"'\\\n", "binary", b"\xff\x00");
    let file = source.save();
    let payload = snapdict!("dump", file, "k", "--target", "valkey-8.1").success().stdout;
    call!(target.connection(), "RESTORE", "k", 0, payload);
    assert_same(&Contents::read(&source), &Contents::read(&target));

    let saved = target.directory().join("payload");
    let exported = snapdict!("export", file).json();
    for style in ["--raw", "--no-raw"] {
        let reply = Command::new(redis_cli())
            .arg("-s")
            .arg(target.socket())
            .args([style, "dump", "k"])
            .output()
            .unwrap();
        fs::write(&saved, reply.stdout).unwrap();
        assert_eq!(snapdict!("decode", saved).success().json()["value"], exported["value"]);
    }
}
