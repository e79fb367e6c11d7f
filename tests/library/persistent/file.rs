//! The form with one file.

use std::fs;
use std::time::Duration;

use snapdict::{Error, PersistentOptions, PersistentStore, Store};
use tempfile::tempdir;

use super::{get, set};
use crate::files::saved;
use crate::support::served::eventually;

#[test]
fn it_is_saved_on_an_interval_and_on_closing_unless_told_not_to() {
    let directory = tempdir().unwrap();
    let path = directory.path().join("state.rdb");
    let has = |key| Store::open(&path).is_ok_and(|store| store.db(0).contains(key));
    let store =
        PersistentOptions::new().save_interval(Some(Duration::from_millis(1))).open_file(&path).unwrap();
    set(&store, "unasked", "v").unwrap();
    eventually(|| has("unasked"));
    store.close().unwrap();

    set(&PersistentStore::open_file(&path).unwrap(), "dropped", "v").unwrap();
    let store = PersistentStore::open_file(&path).unwrap();
    set(&store, "unwanted", "v").unwrap();
    store.close_without_saving().unwrap();
    drop(store);
    assert!(has("dropped") && !has("unwanted"));
    assert_eq!(directory.path().read_dir().unwrap().count(), 1);
}

#[test]
fn writes_are_refused_while_saves_fail_and_nothing_is_dropped() {
    let directory = tempdir().unwrap();
    let path = directory.path().join("state.rdb");
    let store = PersistentStore::open_file(&path).unwrap();
    set(&store, "precious", "v").unwrap();
    fs::create_dir(&path).unwrap();
    assert!(store.sync().is_err() && store.close().is_err());
    assert!(matches!(set(&store, "more", "v"), Err(Error::NotWritable { .. })));

    fs::remove_dir(&path).unwrap();
    eventually(|| set(&store, "more", "v").is_ok());
    store.close().unwrap();
    let store = PersistentStore::open_file(&path).unwrap();
    assert!(get(&store, "precious").is_some() && get(&store, "more").is_some());
}

#[test]
fn a_file_that_it_could_not_save_is_refused_at_once() {
    let directory = tempdir().unwrap();
    let log = directory.path().join("appendonly.aof");
    fs::write(&log, [&saved(&Store::new())[..], b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$1\r\nv\r\n"].concat())
        .unwrap();
    for path in [&log, directory.path(), &directory.path().join("no/such/state.rdb")] {
        assert!(
            PersistentStore::open_file(path).unwrap_err().to_string().contains("cannot be changed"),
            "{path:?}"
        );
    }
}

#[test]
fn a_file_that_was_removed_is_saved_again() {
    let directory = tempdir().unwrap();
    let path = directory.path().join("state.rdb");
    let store = PersistentStore::open_file(&path).unwrap();
    store.write(|store| store.db_mut(0).increment("k", 1)).unwrap();
    store.sync().unwrap();
    fs::remove_file(&path).unwrap();
    store.close().unwrap();
    assert!(Store::open(&path).unwrap().db(0).contains("k"));
}
