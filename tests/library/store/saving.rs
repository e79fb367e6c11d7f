#![cfg(unix)]

use std::fs;
use std::io::Write;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use snapdict::rdb::Reader;
use snapdict::{AtomicFile, FileLock, SaveOptions, Store};

use crate::files::{data_of_store, read_all};
use crate::support::fixture;

fn names_in(directory: &Path) -> Vec<String> {
    let mut names: Vec<_> = directory
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .collect();
    names.sort();
    names
}

#[test]
fn a_save_follows_a_link_and_keeps_the_permissions() {
    let directory = tempfile::tempdir().unwrap();
    let link = directory.path().join("link.rdb");
    let real = directory.path().join("data/real.rdb");
    fs::create_dir(real.parent().unwrap()).unwrap();
    symlink("data/real.rdb", &link).unwrap();
    let mut store = Store::open_or_new(&link).unwrap();
    store.save(&link).unwrap();
    fs::set_permissions(&real, fs::Permissions::from_mode(0o640)).unwrap();
    store.db_mut(0).insert("k", "v");
    store.save(&link).unwrap();

    assert!(link.is_symlink() && Store::open(&real).unwrap().db(0).contains("k"));
    assert_eq!(real.metadata().unwrap().permissions().mode() & 0o777, 0o640);
    assert_eq!(names_in(real.parent().unwrap()), ["real.rdb"]);
}

#[test]
fn a_refused_save_leaves_the_old_file() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("dump.rdb");
    fs::write(&path, "precious").unwrap();
    assert!(
        Store::open(fixture("redis-7.4.rdb"))
            .unwrap()
            .save_with(&path, SaveOptions::new().target("rdb-9".parse().unwrap()))
            .is_err()
    );
    assert!(Store::open_or_new(&path).is_err(), "a file that is no snapshot must not count as missing");
    assert_eq!(
        (fs::read_to_string(&path).unwrap().as_str(), names_in(directory.path()).len()),
        ("precious", 1)
    );
}

#[test]
#[cfg(target_os = "linux")]
fn a_full_device_is_named_and_not_replaced() {
    let message = Store::new().save("/dev/full").unwrap_err().to_string();
    assert!(message.contains("/dev/full") && message.contains("No space left"), "{message}");
    assert!(!Path::new("/dev/full").is_file());
}

#[test]
fn a_dead_writers_file_is_cleared_up_and_a_live_ones_is_not() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("dump.rdb");
    let mut slow = AtomicFile::create(&path).unwrap();
    slow.write_all(b"slow").unwrap();
    fs::write(directory.path().join(".dump.rdb.snapdict-tmp1"), "left by a killed process").unwrap();
    fs::write(directory.path().join(".dump.rdb.snapdict-tmp2"), "and by another").unwrap();
    Store::new().save(&path).unwrap();
    assert_eq!(names_in(directory.path()), [".dump.rdb.snapdict-tmp0", "dump.rdb"]);
    slow.commit().unwrap();
    assert_eq!((fs::read_to_string(&path).unwrap().as_str(), names_in(directory.path()).len()), ("slow", 1));
}

#[test]
fn one_lock_covers_a_file_under_any_of_its_names() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("dump.rdb");
    let link = directory.path().join("link.rdb");
    symlink(&path, &link).unwrap();
    let lock = FileLock::acquire(&path).unwrap();
    Store::new().save(&path).unwrap();
    assert!(FileLock::try_acquire(&link).unwrap().is_none());
    drop(lock);
    assert_eq!(names_in(directory.path()), ["dump.rdb", "link.rdb"]);
}

#[test]
fn replacing_or_truncating_a_file_does_no_harm_to_its_readers() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("dump.rdb");
    let mut store = Store::new();
    for number in 0..30_000u32 {
        store.db_mut(0).insert(
            number.to_string(),
            format!("{:032x}", u128::from(number).wrapping_mul(u128::MAX / 7919)),
        );
    }
    store.save(&path).unwrap();

    let mut mapped = Reader::open(&path).unwrap();
    Store::new().save(&path).unwrap();
    assert!(read_all(&mut mapped).unwrap() == data_of_store(&store));

    store.save(&path).unwrap();
    let loaded = Store::open(&path).unwrap();
    let mut unmapped = Reader::from_read(fs::File::open(&path).unwrap()).unwrap();
    fs::File::create(&path).unwrap();
    assert!(matches!(read_all(&mut unmapped).unwrap_err().kind(), snapdict::rdb::ErrorKind::Truncated));
    assert!(data_of_store(&loaded) == data_of_store(&store), "a loaded store owes nothing to its file");
}

#[test]
fn a_slow_background_save_does_not_replace_a_later_one() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("state.rdb");
    let saved_state = || Store::open(&path).unwrap().db(0).get("state").unwrap().unwrap().to_vec();
    let mut store = Store::new();
    store.db_mut(0).insert("state", "older");
    let older = store.snapshot();
    store.db_mut(0).insert("state", "newer");
    let same = store.snapshot();
    store.save(directory.path().join(".").join("state.rdb")).unwrap();
    std::thread::scope(|scope| {
        let refusal =
            scope.spawn(|| older.clone().into_file(&path, SaveOptions::new())).join().unwrap().unwrap_err();
        assert!(refusal.to_string().contains("a later state"), "{refusal}");
        scope.spawn(|| same.save(&path).unwrap());
    });
    assert_eq!(saved_state(), b"newer");

    // On one thread the order is the program's own.
    store.save(&path).unwrap();
    older.save(&path).unwrap();
    assert_eq!(saved_state(), b"older");
}

#[test]
fn a_save_does_not_destroy_commands_that_were_not_read() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("appendonly.aof");
    let log =
        [&crate::files::saved(&Store::new())[..], b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$1\r\nv\r\n"].concat();
    std::fs::write(&path, &log).unwrap();
    let head = snapdict::LoadOptions::new().load(snapdict::rdb::Reader::open(&path).unwrap()).unwrap();
    assert!(head.save(&path).unwrap_err().to_string().contains("append-only file"));
    assert_eq!(std::fs::read(&path).unwrap(), log);

    let is_saved = Store::open(&path).unwrap().save(&path).is_ok();
    assert!(if is_saved {
        Store::open(&path).unwrap().db(0).contains("k")
    } else {
        std::fs::read(&path).unwrap() == log
    });
}
