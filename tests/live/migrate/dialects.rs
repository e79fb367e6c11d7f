//! Between servers and files of every release.

use std::path::Path;

use super::*;
use crate::harness::{Dataset, Module, Release, populate, populate_modules};
use crate::support::{fixture, run_with_stdin, snapdict};

fn filled(release: Release, dataset: Dataset) -> Server {
    let server = Server::start(release);
    populate(&server, dataset);
    server
}

#[test]
fn each_release_copies_to_each_other() {
    let destinations = Release::ALL.map(Server::start);
    for from in Release::ALL {
        let source = filled(from, Dataset::full());
        let before = Contents::read(&source);
        let changes = changes_made(&source);
        for destination in &destinations {
            let from = source.url();
            let to = destination.url();
            migrate(&[&from, &to, "--allow-loss", "--verify"]).success().stdout_has("; 0 different");
            assert_same(&before.clone().reduced_to(destination.release()), &Contents::read(destination));
            destination.run("FLUSHALL");
            let _ = destination.try_query::<()>("FUNCTION FLUSH");
        }
        assert_eq!(changes_made(&source), changes);
    }
}

fn changes_made(server: &Server) -> String {
    let info: String = server.query("INFO persistence");
    info.lines().find(|line| line.starts_with("rdb_changes_since")).unwrap().to_owned()
}

#[test]
fn redis_8_6_goes_to_valkey_9_1_with_no_option() {
    let source = filled(Release::Redis86, Dataset::full().lossless_for(Release::Valkey91));
    let destination = Server::start(Release::Valkey91);
    migrate(&[&source.url(), &destination.url()]).success().stdout_has("(valkey-9.1); 0 skipped, 0 failed");
    assert_equal(&source, &destination);
    snapdict!("diff", source.url(), destination.socket()).success();
    destination.run("RPUSH list:large more");
    snapdict!("diff", source.save(), destination.url())
        .exits_with(1)
        .stdout_has("~ db 0  list:large  (value)");
}

#[test]
fn files_go_to_servers_and_servers_to_files() {
    for (from, to) in Release::ALL.into_iter().zip(Release::ALL.into_iter().cycle().skip(2)) {
        let source = filled(from, Dataset::full().lossless_for(to));
        let destination = Server::start(to);
        migrate(&[&saved(&source), &destination.url(), "--verify"]).success();
        assert_equal(&source, &destination);

        let file = scratch(&source, "out.rdb");
        migrate(&[&source.url(), &file, "--verify"]).success().stdout_has(from.name());
        assert_equal(&source, &Server::load(from, &file));
        migrate(&[&source.url(), &file, "--verify", "--target", to.name()]).success();
        assert_equal(&source, &Server::load(to, &file));
    }
}

#[test]
fn a_loss_in_a_file_is_found_before_anything_is_written() {
    let file = fixture("redis-7.4.rdb");
    let destination = Server::start(Release::Redis62);
    let outcome = migrate(&[&file, &destination.url()]).exits_with(1);
    outcome.stderr_has("hash field expiry in").stderr_has("functions in").stderr_has("--allow-loss");
    assert_eq!(Contents::read(&destination), Contents::default());
    migrate(&[&file, &destination.url(), "--allow-loss"]).success().stderr_has("lost hash field expiry");
}

#[test]
fn a_loss_in_a_server_stops_the_run_short_of_that_key() {
    let source = filled(Release::Redis86, Dataset::full());
    let destination = Server::start(Release::Valkey91);
    migrate(&[&source.url(), &destination.url()]).exits_with(1).stderr_has("idempotency records in 1 key");
    assert!(!destination.query::<bool>("EXISTS stream:idmp"));
    let file = scratch(&source, "out.rdb");
    migrate(&[&source.url(), &file, "--target", "valkey-9.1"]).exits_with(1);
    assert!(!Path::new(&file).exists());
}

#[test]
fn a_damaged_file_writes_nothing_and_a_pipe_is_read_like_a_file() {
    let mut bytes = std::fs::read(fixture("redis-6.2.rdb")).unwrap();
    let destination = Server::start(Release::Redis70);
    let args = ["migrate", "-", &destination.url(), "--verify"];
    *bytes.last_mut().unwrap() ^= 1;
    run_with_stdin(args, &bytes).exits_with(1).stderr_has("wrong checksum");
    assert_eq!(size(&destination), 0);
    *bytes.last_mut().unwrap() ^= 1;
    run_with_stdin(args, &bytes).success();
    assert_equal(&Server::load(Release::Redis62, fixture("redis-6.2.rdb")), &destination);
}

#[test]
fn where_info_is_blocked_the_target_is_given() {
    let blocked = |release| Server::builder(release).args(["--rename-command", "INFO", ""]).start();
    let source = filled(Release::Redis74, Dataset::full());
    let middle = blocked(Release::Valkey91);
    let file = scratch(&source, "out.rdb");
    migrate(&[&source.url(), &middle.url()]).exits_with(2).stderr_has("--target");
    // The release is wrong about back-lengths, which must do no harm.
    migrate(&[&source.url(), &middle.url(), "--target", "valkey-9.0", "--verify"]).success();
    migrate(&[&middle.url(), &file]).success();
    assert_equal(&source, &Server::load(Release::Valkey91, &file));
}

#[test]
fn a_missing_module_is_named_and_other_keys_arrive() {
    let with_modules = || Server::builder(Release::Redis74).modules([Module::Json, Module::Bloom]).start();
    let source = with_modules();
    let able = with_modules();
    let unable = Server::start(Release::Redis86);
    populate_modules(&source);
    source.run("SET plain 1");
    migrate(&[&source.url(), &able.url(), "--verify"]).success();
    assert_equal(&source, &able);
    let outcome = migrate(&[&source.url(), &unable.url()]).exits_with(1).stdout_has("Copied 1 key");
    outcome
        .stdout_has("module type ReJSON-RL, whose module is missing")
        .stderr_has("2 keys could not be copied");
}

#[test]
fn filters_and_maps_choose_keys_and_a_dry_run_only_counts() {
    let source = filled(Release::Valkey81, Dataset::full());
    let destination = Server::start(Release::Redis74);
    let from = source.url();
    let to = destination.url();
    let args = [&from, &to, "--match", "only-in:*", "--type", "list", "--map-db", "15:2"];
    migrate(&[&args[..], &["--dry-run"]].concat()).success().stdout_has("Would copy 2 keys");
    assert_eq!(Contents::read(&destination), Contents::default());
    migrate(&args).success().stdout_has("Copied 2 keys");
    let places: Vec<_> = Contents::read(&destination).keys.into_keys().collect();
    assert_eq!(places, [(1, b"only-in:1".to_vec()), (2, b"only-in:15".to_vec())]);

    migrate(&[&from, &format!("{to}?db=7")]).exits_with(1).stderr_has("names database 7");
    migrate(&[&from, &to, "--map-db", "1:99"]).exits_with(1).stderr_has("database 99 is not available");
    migrate(&[&format!("{from}?db=1"), &format!("{to}?db=7"), "--verify"]).success();
    assert_eq!(Contents::read(&destination).filter(|db, _, _| db != 1 && db != 2).keys.len(), 2);
}

#[test]
fn expired_keys_are_skipped_or_revived() {
    let source = Server::start(Release::Redis74);
    let destination = Server::start(Release::Valkey91);
    for line in ["DEBUG SET-ACTIVE-EXPIRE 0", "SET old 1 PX 1", "HSET hash f 1", "HPEXPIRE hash 1 FIELDS 1 f"]
    {
        source.run(line);
    }
    thread::sleep(Duration::from_millis(5));
    let file = saved(&source);
    let to = destination.url();
    migrate(&[&file, &to, "--verify"]).success().stdout_has("skipped: 2 already expired");
    migrate(&[&file, &to, "--verify", "--expired", "persist"]).success().stdout_has("Copied 2 keys");
}

#[test]
fn a_source_that_shrinks_and_grows_in_mid_scan_gives_each_lasting_key_once() {
    let source = Server::start(Release::Redis74);
    add_lists(&source, 1500);
    let lasting = Contents::read(&source);
    let file = scratch(&source, "out.rdb");
    let mut running = Running::start(&[&source.url(), &file, "--rate-limit", "2000"]);
    while running.0.try_wait().unwrap().is_none() {
        source.run("DEBUG POPULATE 40000 passing");
        redis::cmd("EVAL")
            .arg("for n=0,39999 do redis.call('DEL','passing:'..n) end")
            .arg(0)
            .exec(&mut source.connection())
            .unwrap();
        thread::sleep(Duration::from_millis(200));
    }
    assert_eq!(running.status(), Some(0));
    let copy = Contents::read(&Server::load(Release::Redis74, &file));
    assert_same(&lasting, &copy.filter(|_, name, _| !name.starts_with(b"passing")));
}
